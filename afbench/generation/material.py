"""The tracks and recordings that a dataset is cut from, and where they are on this machine."""

import hashlib
import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.errors import AfbenchError, count, note, some
from afbench.common.files import PathLike
from afbench.common.names import media_files
from afbench.corpus.listing import distinct_ids, playable, report_skipped
from afbench.dataset.layout import SOURCES, reference_name
from afbench.generation.effects.base import Sound
from afbench.generation.plan import Track
from afbench.tables.tracks import SHORTEST_USABLE

_UNSURE_END = 0.005  # seconds of a recording that a resampler may round away


@dataclass(frozen=True)
class Material:
    tracks: list[Track]
    sounds: dict[str, list[Sound]]
    paths: dict[str, str]  # by name in the dataset
    digest: str  # of names, durations and sizes, so the same wherever the files are


def gather(
    listed: pd.DataFrame, folders: Mapping[str, PathLike | None], shortest: float, dry_run: bool, threads: int | None
) -> Material:
    """The usable tracks of a list, and the recordings in `folders`, by kind. `shortest` is that of a chunk."""
    rows = zip(*(listed[column].tolist() for column in ("track_id", "track_file", "track_duration")), strict=True)
    every = [(Track(name, reference_name(name, path), seconds), path) for name, path, seconds in rows]
    usable = {
        track: path
        for track, path in every
        if track.seconds >= SHORTEST_USABLE and track.seconds - 2 * track.margin >= shortest
    }
    needed = f"{SHORTEST_USABLE} s, and room for a chunk of {shortest:g} s"
    if not usable:
        raise AfbenchError(f"No track in the list is long enough: each needs {needed}. List longer tracks.")
    if len(usable) < len(every):
        note(f"Not using {count(len(every) - len(usable), 'short track')}: a track needs {needed}.")
    sizes = {track.file: _size(path) for track, path in usable.items()}
    missing = [path for track, path in usable.items() if sizes[track.file] is None]
    if len(missing) < len(usable):
        report_skipped({"missing": missing} if missing else {})
        usable = {track: path for track, path in usable.items() if sizes[track.file] is not None}
    elif not dry_run:
        raise AfbenchError(
            f"None of the listed tracks exists ({some(missing)}); list them again with 'afbench tracks'."
        )
    paths = {track.file: path for track, path in usable.items()}
    sounds = {kind: _recordings(kind, Path(folder), paths, threads) for kind, folder in folders.items() if folder}
    facts = [(track.file, track.seconds, sizes[track.file]) for track in usable]
    facts += [(sound.file, sound.seconds, _size(paths[sound.file])) for found in sounds.values() for sound in found]
    return Material(list(usable), sounds, paths, hashlib.sha256(ascii(facts).encode()).hexdigest())


def _size(path: str) -> int | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _recordings(kind: str, folder: Path, paths: dict[str, str], threads: int | None) -> list[Sound]:
    """The audible recordings in `folder`. Their places are added to `paths`."""
    seconds = playable([os.path.abspath(path) for path in media_files(folder)], threads)
    files = [file for file in seconds if seconds[file] > 2 * _UNSURE_END]
    if not files:
        raise AfbenchError(f"{folder} holds no audio to use as {kind}; name a folder of recordings.")
    names = [
        reference_name(name, os.path.basename(file), f"{SOURCES}/{kind}")
        for name, file in zip(distinct_ids(files), files, strict=True)
    ]
    paths |= zip(names, files, strict=True)
    return [Sound(name, round(seconds[file] - _UNSURE_END, 3)) for name, file in zip(names, files, strict=True)]
