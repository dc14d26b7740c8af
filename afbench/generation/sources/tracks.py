"""Select the tracks and recordings that a dataset is generated from, and assign each track a role.

A track has one of three roles. A *queried* track is a reference from which queries are cut. A *distractor* is a
reference that is added only to enlarge the catalogue. A *held-out* track is not a reference. Negative queries are cut
from it, and a matcher should report no match for them.
"""

import filecmp
import hashlib
import math
import os
import random
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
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
    """A track's id, its path inside the dataset (`file`) and its duration in seconds."""

    id: str
    file: str
    seconds: float

    @property
    def margin(self) -> int:
        """Return the number of seconds at each end of the track that excerpts never include."""
        return 6 if self.seconds >= 30 else 2


@dataclass(frozen=True)
class Sources:
    """The audio that a dataset is generated from.

    Attributes:
        tracks: The references that queries are cut from.
        too_short: The tracks that are too short to cut queries from. They become references only with
            `--distractors all`.
        recordings: The user's noise, speech, impulse responses and unknown music, by kind.
        paths: A mapping from each file's path inside the dataset to its path on this machine.
        digest: A hash of the files' names, durations and sizes. It does not depend on where the files are stored.
        held_out: The tracks that negative queries are cut from.
        distractors: The tracks that become references even if no query uses them.
    """

    tracks: list[Track]
    too_short: list[Track]
    recordings: dict[str, list[Recording]]
    paths: dict[str, str]
    digest: str
    held_out: list[Track] = field(default_factory=list)
    distractors: list[Track] = field(default_factory=list)

    def set_aside(
        self,
        seed: int,
        chunks: int,
        negatives: float,
        distractors: int | Literal["all"],
        held_out: Collection[str] = (),
    ) -> "Sources":
        """Return a copy in which some tracks have been chosen as distractors and others held out for negatives.

        If `held_out` contains ids, exactly those tracks are held out. Otherwise, the held-out tracks are chosen at
        random, and `negatives` is the fraction of the non-distractor tracks to hold out. The number of held-out tracks
        is capped at the total number of chunks in the negative queries, because each chunk uses only one track.

        If `distractors` is `all`, every track that is not held out becomes a reference and can still be queried.
        """
        if not negatives and not distractors and not held_out:
            return self
        distractor_count = 0 if distractors == "all" else distractors
        available_count = len(self.tracks) - distractor_count
        requested = [track for track in self.tracks if track.id in held_out]
        if held_out and not requested:
            raise AfbenchError(
                f"No held-out track is long enough ({first_few(sorted(held_out))}); hold out longer tracks."
            )
        held_out_count = len(requested)
        if negatives and not held_out:
            proportional_count = int(available_count * negatives)
            negative_chunks = math.ceil(chunks * negatives / (1 - negatives))
            held_out_count = max(min(proportional_count, negative_chunks), 1)
        if available_count - held_out_count < 1:
            raise AfbenchError(
                f"{plural(len(self.tracks), 'usable track')} cannot give {plural(distractor_count, 'distractor')}, "
                f"{plural(held_out_count, 'held-out track')} for negatives, and at least one track to cut queries "
                "from. "
                "List more tracks, or lower --distractors or --negatives."
            )
        candidates = [track for track in self.tracks if track.id not in held_out]
        too_short = [track for track in self.too_short if track.id not in held_out]
        sampled = random.Random(f"{seed}/aside").sample(candidates, distractor_count + held_out_count - len(requested))
        reserved = sampled + requested
        # `reserved` starts with the distractors. Its other tracks are held out, and get paths in the held-out folder.
        moved = {
            track.file: track._replace(file=HELD_OUT + track.file.removeprefix(REFERENCES))
            for track in reserved[distractor_count:]
        }
        queried = sorted(set(self.tracks) - set(reserved))
        return replace(
            self,
            tracks=queried,
            too_short=too_short,
            paths=self.paths | {track.file: self.paths[old_file] for old_file, track in moved.items()},
            held_out=sorted(moved.values()),
            distractors=[*queried, *too_short] if distractors == "all" else sorted(reserved[:distractor_count]),
        )


def select_sources(
    track_table: pd.DataFrame,
    folders: Mapping[str, PathLike | None],
    chosen_profile: ChosenProfile,
    dry_run: bool,
    threads: int | None,
    *,
    mono: bool = False,
) -> Sources:
    """Select the tracks and recordings that a profile can use.

    Recordings are the user's files of noise, speech and impulse responses. `folders` gives the folder for each kind of
    recording, such as `noise`, or None if the user supplied none. Tracks that are missing or too short are skipped with
    a warning.
    """
    rows = zip(*(track_table[column].tolist() for column in TRACK), strict=True)
    track_paths = {Track(track_id, reference_name(track_id, path), seconds): path for track_id, path, seconds in rows}
    sizes = {track: _size(path) for track, path in track_paths.items()}
    if chosen_profile.profile.programme:
        usable = list(track_paths)
    else:
        usable = _long_enough(list(track_paths), chosen_profile.typical.chunks.shortest)
    missing = [track_paths[track] for track in usable if sizes[track] is None]
    if len(missing) < len(usable):
        report_skipped({"missing": missing} if missing else {})
        usable = [track for track in usable if sizes[track] is not None]
    elif not dry_run:
        hint = "list them again with 'afbench tracks'"
        raise AfbenchError(f"None of the listed tracks exists ({first_few(missing)}); {hint}.")
    too_short = sorted(track for track in track_paths.keys() - set(usable) if sizes[track] is not None)
    paths = {track.file: track_paths[track] for track in (*usable, *too_short)}

    recordings: dict[str, list[Recording]] = {}
    for kind, folder in folders.items():
        if folder is not None and kind not in chosen_profile.recordings:
            subject = "sweep" if chosen_profile.sweep else "profile"
            note(f"This {subject} uses no recorded {kind}, so {folder} is ignored.")
        elif folder is not None:
            found = usable_recordings(kind, Path(folder), threads, mono=mono)
            recordings[kind] = list(found)
            paths |= {recording.file: path for recording, path in found.items()}

    _refuse_listed_negatives(
        [paths[recording.file] for recording in recordings.get("negatives", ())], track_paths, sizes
    )

    hashed_values = [(track.file, track.seconds, sizes[track]) for track in usable]
    for recordings_of_kind in recordings.values():
        hashed_values += [
            (recording.file, recording.seconds, _size(paths[recording.file])) for recording in recordings_of_kind
        ]
    return Sources(usable, too_short, recordings, paths, hashlib.sha256(ascii(hashed_values).encode()).hexdigest())


def _refuse_listed_negatives(
    negatives: Iterable[str], track_paths: Mapping[Track, str], sizes: Mapping[Track, int | None]
) -> None:
    """Raise an error if a file of unknown music is identical to a listed track, whose plays would go unannotated."""
    paths_by_size = defaultdict(list)
    for track, path in track_paths.items():
        paths_by_size[sizes[track]].append(path)
    listed = [
        negative
        for negative in negatives
        if any(filecmp.cmp(negative, path, shallow=False) for path in paths_by_size[_size(negative)])
    ]
    if listed:
        raise AfbenchError(
            f"--negatives-dir contains files that are also in the track list ({first_few(listed)}); choose a folder of "
            "other music."
        )


def _long_enough(tracks: list[Track], shortest_chunk: float) -> list[Track]:
    """Return the tracks that are long enough for a chunk of `shortest_chunk` seconds, and warn about the others."""
    usable = [
        track
        for track in tracks
        if track.seconds >= SHORTEST_USABLE and track.seconds - 2 * track.margin >= shortest_chunk
    ]
    requirement = (
        f"at least {SHORTEST_USABLE} s of audio, including {shortest_chunk:g} s for a chunk after a few seconds are "
        "skipped at each end"
    )
    if not usable:
        raise AfbenchError(f"No track in the list is long enough: each needs {requirement}. List longer tracks.")
    if short := sorted(track.id for track in set(tracks).difference(usable)):
        note(
            f"Not using {plural(len(short), 'short track')}: a track needs {requirement}. "
            f"They are {summarise_with_file(short)}."
        )
    return usable


def _size(path: str) -> int | None:
    """Return the size of a file in bytes, or None if it does not exist."""
    return os.path.getsize(path) if os.path.isfile(path) else None
