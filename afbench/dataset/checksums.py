"""Read the `SHA256SUMS` file that `afbench package` adds to a dataset."""

from afbench.dataset.layout import Layout
from afbench.tables.text import read_text

CHECKSUMS = "SHA256SUMS"


def read_checksums(layout: Layout) -> dict[str, str]:
    """Return the SHA-256 of each file, keyed by the file's path inside the dataset.

    The result is empty if the dataset has no `SHA256SUMS` file.
    """
    if not (layout.root / CHECKSUMS).exists():
        return {}
    lines = (line.partition("  ") for line in read_text(layout.root / CHECKSUMS).split("\n") if line)
    return {name: digest for digest, _, name in lines}
