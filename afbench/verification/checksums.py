"""Check a dataset's files against the checksums that were recorded when it was packaged."""

from collections.abc import Iterator

from afbench.common.files import sha256
from afbench.common.parallel import parallel_map
from afbench.dataset.checksums import read_checksums
from afbench.dataset.layout import Layout, audio_files


def checksum_errors(layout: Layout, threads: int | None) -> Iterator[str]:
    """Yield a message for each file in the checksum list that is missing or has changed.

    A name from the checksum list is never used as a path. It is only compared with the names of the files that were
    found in the dataset. A name such as `../file` therefore cannot cause a file outside the dataset to be read.
    """
    if not (checksums := read_checksums(layout)):
        return
    present = {path.name: path for path in layout.root.glob("*") if path.is_file()}
    present |= {f"croissant/{path.name}": path for path in layout.root.glob("croissant/*") if path.is_file()}
    present |= {path.relative_to(layout.root).as_posix(): path for path in audio_files(layout.root) if path.is_file()}
    digests = parallel_map(lambda name: name in present and sha256(present[name]), checksums, threads)
    for (name, expected), digest in zip(checksums.items(), digests, strict=True):
        if digest != expected:
            problem = "does not match its checksum" if digest else "has a checksum but is missing"
            yield f"{name} {problem}."
