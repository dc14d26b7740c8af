"""The tracks and recordings that a dataset is cut from, and where they are on this machine."""

import hashlib
import math
import os
import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import PathLike
from afbench.common.notes import summarise_with_file
from afbench.corpus.listing import report_skipped
from afbench.dataset.layout import HELD_OUT, REFERENCES, reference_name
from afbench.distortions.effect import Recording
from afbench.generation.profiles.choice import ChosenProfile
from afbench.generation.sources.recordings import usable_recordings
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
class Sources:
    tracks: list[Track]  # that queries are cut from
    too_short: list[Track]  # for that, though they can be distractors
    recordings: dict[str, list[Recording]]
    paths: dict[str, str]  # by name in the dataset
    digest: str  # of names, durations and sizes, so the same wherever the files are
    held_out: list[Track] = field(default_factory=list)  # for queries that have no answer
    distractors: list[Track] = field(default_factory=list)  # references, whether or not a query uses them

    def set_aside(
        self,
        seed: int,
        chunks: int,
        negatives: float,
        distractors: int | Literal["all"],
        held_out: Collection[str] = (),
    ) -> "Sources":
        """With tracks chosen as distractors, and held out for negatives.

        Negatives get their share of the tracks, but no more than they have chunks. With `all`, no track is kept from
        the queries for being a distractor, and every one that is not held out is a reference. If `held_out` has
        any ids, just those tracks are held out.
        """
        if not negatives and not distractors:
            return self
        unqueried = 0 if distractors == "all" else distractors
        free = len(self.tracks) - unqueried
        chosen = [track for track in self.tracks if track.id in held_out]
        if held_out and not chosen:
            raise AfbenchError(f"No held-out track is long enough ({first_few(sorted(held_out))}); use longer ones.")
        held = len(chosen)
        if negatives and not held_out:
            held = max(min(int(free * negatives), math.ceil(chunks * negatives / (1 - negatives))), 1)
        if free - held < 1:
            raise AfbenchError(
                f"{plural(len(self.tracks), 'usable track')} cannot give {plural(unqueried, 'distractor')} and "
                f"{held} for negatives, and leave one to query; list more tracks, or ask for fewer."
            )
        others = [track for track in self.tracks if track.id not in held_out]
        too_short = [track for track in self.too_short if track.id not in held_out]
        aside = random.Random(f"{seed}/aside").sample(others, unqueried + held - len(chosen)) + chosen
        moved = {one.file: one._replace(file=HELD_OUT + one.file.removeprefix(REFERENCES)) for one in aside[unqueried:]}
        queried = sorted(set(self.tracks) - set(aside))
        return replace(
            self,
            tracks=queried,
            paths=self.paths | {track.file: self.paths[old] for old, track in moved.items()},
            held_out=sorted(moved.values()),
            distractors=[*queried, *too_short] if distractors == "all" else sorted(aside[:unqueried]),
        )


def select_sources(
    listed: pd.DataFrame,
    folders: Mapping[str, PathLike | None],
    chosen: ChosenProfile,
    dry_run: bool,
    threads: int | None,
    *,
    mono: bool = False,
) -> Sources:
    """The tracks of a list that the `chosen` profile can use, and the recordings in `folders`, by kind."""
    rows = zip(*(listed[column].tolist() for column in TRACK), strict=True)
    every = {Track(name, reference_name(name, path), seconds): path for name, path, seconds in rows}
    sizes = {track: _size(path) for track, path in every.items()}
    usable = _long_enough(list(every), chosen.typical.chunks.shortest)
    missing = [every[track] for track in usable if sizes[track] is None]
    if len(missing) < len(usable):
        report_skipped({"missing": missing} if missing else {})
        usable = [track for track in usable if sizes[track] is not None]
    elif not dry_run:
        cure = "list them again with 'afbench tracks'"
        raise AfbenchError(f"None of the listed tracks exists ({first_few(missing)}); {cure}.")
    too_short = sorted(track for track in every.keys() - set(usable) if sizes[track] is not None)
    paths = {track.file: every[track] for track in (*usable, *too_short)}

    recordings: dict[str, list[Recording]] = {}
    for kind, folder in folders.items():
        if folder is not None and kind not in chosen.recordings:
            note(f"This {'sweep' if chosen.sweep else 'profile'} uses no recorded {kind}, so {folder} is ignored.")
        elif folder is not None:
            found = usable_recordings(kind, Path(folder), threads, mono=mono)
            recordings[kind] = list(found)
            paths |= {recording.file: path for recording, path in found.items()}

    facts = [(track.file, track.seconds, sizes[track]) for track in usable]
    facts += [(one.file, one.seconds, _size(paths[one.file])) for found in recordings.values() for one in found]
    return Sources(usable, too_short, recordings, paths, hashlib.sha256(ascii(facts).encode()).hexdigest())


def _long_enough(tracks: list[Track], shortest_chunk: float) -> list[Track]:
    usable = [
        one for one in tracks if one.seconds >= SHORTEST_USABLE and one.seconds - 2 * one.margin >= shortest_chunk
    ]
    needed = f"{SHORTEST_USABLE} s, and room for a chunk of {shortest_chunk:g} s"
    if not usable:
        raise AfbenchError(f"No track in the list is long enough: each needs {needed}. List longer tracks.")
    if short := sorted(track.id for track in set(tracks).difference(usable)):
        note(
            f"Not using {plural(len(short), 'short track')}: a track needs {needed}. They are {summarise_with_file(short)}."
        )
    return usable


def _size(path: str) -> int | None:
    return os.path.getsize(path) if os.path.isfile(path) else None
