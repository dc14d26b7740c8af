"""Compute checksums of the source audio, to detect files whose contents change after a dataset is generated.

Only the files that the queries use are read, because a small dataset may use just a few tracks of a large collection.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from afbench.common.cache import content_hash
from afbench.common.parallel import Workers
from afbench.common.progress import with_progress
from afbench.dataset.manifest import read_manifest


def checksums_of(names: Iterable[str], paths: Mapping[str, str], workers: Workers) -> dict[str, str]:
    """Return the SHA-256 of each file in `names`, skipping those that are not in `paths` or cannot be read.

    A file's name is its path inside the dataset. `paths` maps each name to the path from which the file is read.
    """
    known = sorted(paths.keys() & set(names))
    digests = with_progress(workers.map(_checksum, [paths[name] for name in known]), "Reading", len(known))
    return {name: digest for name, digest in zip(known, digests, strict=True) if digest}


def changed_files(recorded: Mapping[str, str], current: Mapping[str, str]) -> list[str]:
    """Return the names of the files whose `current` checksum differs from a `recorded` one."""
    return [name for name, digest in current.items() if recorded.get(name, digest) != digest]


def add_checksums(manifest_file: Path, paths: Mapping[str, str], names: Iterable[str]) -> None:
    """Update `manifest_file` so that it has a checksum for each readable file in `names`.

    A manifest that has no checksums at all, such as one from afbench 1.1.0, is left unchanged.
    """
    manifest = read_manifest(manifest_file)
    if not manifest or not manifest.checksums:
        return
    computed = {name: _checksum(paths[name]) for name in set(names) - manifest.checksums.keys()}
    added = {name: digest for name, digest in computed.items() if digest}
    if added:
        manifest.model_copy(update={"checksums": manifest.checksums | added}).write(manifest_file)


def _checksum(path: str) -> str | None:
    """Return the SHA-256 of a file, or None if it cannot be read."""
    try:
        return content_hash(path)
    except OSError:
        return None
