"""The checksums of the audio that queries are cut from, which show when a file has changed under its name.

Only files that are drawn are read, since a few queries may come from a very large collection.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from afbench.common.cache import content_hash
from afbench.common.parallel import Workers
from afbench.common.progress import with_progress
from afbench.dataset.manifest import read_manifest


def checksums_of(names: Iterable[str], paths: Mapping[str, str], workers: Workers) -> dict[str, str]:
    """The SHA-256 of each of `names` that `paths` locates and that can be read."""
    known = sorted(paths.keys() & set(names))
    digests = with_progress(workers.map(_checksum, [paths[name] for name in known]), "Reading", len(known))
    return {name: digest for name, digest in zip(known, digests, strict=True) if digest}


def changed_files(recorded: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [name for name, digest in now.items() if recorded.get(name, digest) != digest]


def add_checksums(manifest_file: Path, paths: Mapping[str, str], names: Iterable[str]) -> None:
    """Add to a manifest those of `names` that it lacks. One that has no checksums, as from afbench 1.1.0, gets none."""
    if (manifest := read_manifest(manifest_file)) and manifest.checksums:
        added = {name: digest for name in set(names) - manifest.checksums.keys() if (digest := _checksum(paths[name]))}
        if added:
            manifest.model_copy(update={"checksums": manifest.checksums | added}).write(manifest_file)


def _checksum(path: str) -> str | None:
    try:
        return content_hash(path)
    except OSError:
        return None
