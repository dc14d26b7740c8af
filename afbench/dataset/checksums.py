"""The checksums that a packed dataset carries."""

from afbench.dataset.layout import Layout
from afbench.tables.text import read_text

CHECKSUMS = "SHA256SUMS"


def read_checksums(layout: Layout) -> dict[str, str]:
    """Each listed file's SHA-256, by its name in the dataset. A dataset that was never packed lists none."""
    if not (layout.root / CHECKSUMS).exists():
        return {}
    lines = (line.partition("  ") for line in read_text(layout.root / CHECKSUMS).split("\n") if line)
    return {name: digest for digest, _, name in lines}
