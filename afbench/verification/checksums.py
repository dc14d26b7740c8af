"""Holding a dataset's files to the checksums that it was packed with."""

from collections.abc import Iterator

from afbench.common.files import sha256
from afbench.common.parallel import parallel_map
from afbench.dataset.checksums import read_checksums
from afbench.dataset.layout import Layout, audio_files


def checksum_faults(layout: Layout, threads: int | None) -> Iterator[str]:
    """A sentence for each listed file that is missing or has changed. Only files of the dataset are ever opened."""
    if not (listed := read_checksums(layout)):
        return
    present = {path.name: path for path in layout.root.glob("*") if path.is_file()}
    present |= {f"croissant/{path.name}": path for path in layout.root.glob("croissant/*") if path.is_file()}
    present |= {path.relative_to(layout.root).as_posix(): path for path in audio_files(layout.root) if path.is_file()}
    digests = parallel_map(lambda name: name in present and sha256(present[name]), listed, threads)
    for (name, expected), digest in zip(listed.items(), digests, strict=True):
        if digest != expected:
            yield f"{name} {'does not have its checksum' if digest else 'has a checksum but is missing'}."
