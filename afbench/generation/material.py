"""The tracks and recordings that a dataset is cut from, and where they are on this machine."""

import hashlib
import math
import os
import random
import stat
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from afbench.common.errors import AfbenchError, count, note, some
from afbench.common.files import PathLike
from afbench.corpus.listing import report_skipped
from afbench.dataset.layout import HELD_OUT, REFERENCES, reference_name
from afbench.generation.effects.base import Sound
from afbench.generation.recordings import usable_recordings
from afbench.tables.columns import TRACK
from afbench.tables.tracks import SHORTEST_USABLE


class Track(NamedTuple):
    id: str
    file: str  # its name in the dataset
    seconds: float

    @property
    def margin(self) -> int:
        """Seconds at each end that are never used."""
        return 6 if self.seconds >= 30 else 2


@dataclass(frozen=True)
class Material:
    tracks: list[Track]
    sounds: dict[str, list[Sound]]
    paths: dict[str, str]  # by name in the dataset
    digest: str  # of names, durations and sizes, so the same wherever the files are
    held_out: list[Track] = field(default_factory=list)  # for queries that have no answer
    distractors: list[Track] = field(default_factory=list)  # references that no query uses

    def divided(self, seed: int, chunks: int, negatives: float, distractors: int) -> "Material":
        """With tracks set aside. Negatives get their share of the tracks, but no more than they have chunks."""
        if not negatives and not distractors:
            return self
        free = len(self.tracks) - distractors
        held = negatives and max(min(int(free * negatives), math.ceil(chunks * negatives / (1 - negatives))), 1)
        if free - held < 1:
            raise AfbenchError(
                f"{count(len(self.tracks), 'usable track')} cannot give {count(distractors, 'distractor')} and "
                f"{int(held)} for negatives, and leave one to query; list more tracks, or ask for fewer."
            )
        aside = random.Random(f"{seed}/aside").sample(self.tracks, distractors + int(held))
        moved = {
            one.file: one._replace(file=HELD_OUT + one.file.removeprefix(REFERENCES)) for one in aside[distractors:]
        }
        return replace(
            self,
            tracks=sorted(set(self.tracks) - set(aside)),
            paths=self.paths | {track.file: self.paths[old] for old, track in moved.items()},
            held_out=sorted(moved.values()),
            distractors=sorted(aside[:distractors]),
        )


def gather(
    listed: pd.DataFrame, folders: Mapping[str, PathLike], shortest: float, dry_run: bool, threads: int | None
) -> Material:
    """The usable tracks of a list, and the recordings in `folders`, by kind. `shortest` is that of a chunk."""
    rows = zip(*(listed[column].tolist() for column in TRACK), strict=True)
    every = [(Track(name, reference_name(name, path), seconds), path) for name, path, seconds in rows]
    usable = {
        track: path
        for track, path in every
        if track.seconds >= SHORTEST_USABLE and track.seconds - 2 * track.margin >= shortest
    }
    needed = f"{SHORTEST_USABLE} s, and room for a chunk of {shortest:g} s"
    if not usable:
        raise AfbenchError(f"No track in the list is long enough: each needs {needed}. List longer tracks.")
    if short := [track.id for track, _ in every if track not in usable]:
        note(f"Not using {count(len(short), 'short track')}: a track needs {needed}. They are {some(short, 200)}.")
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
    sounds = {}
    for kind, folder in folders.items():
        recordings = usable_recordings(kind, Path(folder), threads)
        sounds[kind] = list(recordings)
        paths |= {sound.file: path for sound, path in recordings.items()}
    facts = [(track.file, track.seconds, sizes[track.file]) for track in usable]
    facts += [(sound.file, sound.seconds, _size(paths[sound.file])) for found in sounds.values() for sound in found]
    return Material(list(usable), sounds, paths, hashlib.sha256(ascii(facts).encode()).hexdigest())


def _size(path: str) -> int | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
