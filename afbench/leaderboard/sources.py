"""Gather the audio that a run's datasets are made from: the user's music, and any recordings for distortions."""

import functools
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from afbench.audio.tools import tool_versions
from afbench.baseline.fingerprints import fingerprint_of
from afbench.baseline.version import code_version
from afbench.common.cache import content_hash, key_of
from afbench.common.errors import AfbenchError, first_few
from afbench.common.files import PathLike, atomic_path
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map
from afbench.common.store import Store
from afbench.common.version import VERSION
from afbench.corpus.filtering import filter_tracks
from afbench.corpus.track_lists import tracks_in
from afbench.leaderboard.speech import has_mostly_short_clips, is_joined_speech, join_clips
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame


@dataclass(frozen=True)
class Sources:
    """The audio that a run's datasets are made from, with hashes of its contents for use in cache keys.

    Attributes:
        tracks: The track list that remains after duplicates have been filtered out.
        music_key: A hash of the music before filtering.
        recordings: The user's folders of recordings for distortions, by kind: `noise`, `speech`, `impulses` (room
            impulse responses) or `microphones`.
        recordings_keys: A hash of each of those folders, by kind.
        negatives: The track list of the music in `--negatives-dir`, from which negative queries are cut. It is None if
            that option was not used, in which case some of `tracks` are held out of the catalogue instead.
        negatives_key: A hash of the music in `negatives`, or the text `held-out` if `negatives` is None.
    """

    tracks: pd.DataFrame
    music_key: str
    recordings: Mapping[str, Path]
    recordings_keys: Mapping[str, str]
    negatives: pd.DataFrame | None = None
    negatives_key: str = "held-out"

    @property
    def key(self) -> str:
        """Hash the contents and paths of the music and recordings. Paths matter because datasets link to them."""
        return key_of(self.music_key, self.recordings_keys, self.tracks["track_file"].tolist(), self.recordings)


def gather_sources(
    music: Path,
    recordings: Mapping[str, Path],
    out: Path,
    threads: int | None,
    scheduler: str | None,
    negatives_dir: Path | None = None,
) -> Sources:
    """List the music, filter out duplicate tracks, and join short clips of speech into longer recordings.

    The track lists and the joined speech are written to the run folder `out`. The filtered list and the speech are
    reused if their inputs have not changed.
    """
    if music.is_dir():
        # Duplicates are found by comparing fingerprints. The fingerprints are computed while the tracks are listed, so
        # that each track is decoded only once.
        listed = tracks_in([music], str(music), threads, scheduler, fingerprint_of)
    else:
        listed = read_tracks(music)
    write_frame(out / "tracks.csv", listed)
    music_key = content_key(listed["track_file"].tolist(), threads)
    key = {
        "the filter": f"{VERSION} {code_version()}",
        "the music": music_key,
        "the list": key_of(listed.to_numpy().tolist()),
    }
    filtered = Store(out / ".done", out).get_or_make(
        "distinct",
        key,
        lambda draft: filter_tracks(listed, draft / "distinct.csv", threads=threads, scheduler=scheduler),
    )
    for name in ("distinct.csv", "distinct.dropped.csv"):
        with atomic_path(out / name) as copy:
            shutil.copyfile(filtered / name, copy)

    recordings_keys = {kind: content_key(media_files(folder), threads) for kind, folder in recordings.items()}
    if "speech" in recordings and has_mostly_short_clips(recordings["speech"], threads):
        join_speech = functools.partial(join_clips, recordings["speech"], threads=threads)
        key = {**tool_versions(()), "the speech": recordings_keys["speech"]}
        # The folder is called `talk` to avoid overwriting a `speech` folder from afbench 1.1, to which saved datasets
        # may still link.
        joined_speech = Store(out, out).get_or_make("talk", key, join_speech, is_own_if_unrecorded=is_joined_speech)
        recordings = {**recordings, "speech": joined_speech}
    sources = Sources(read_tracks(out / "distinct.csv"), music_key, recordings, recordings_keys)
    if negatives_dir is None:
        return sources
    negatives = tracks_in([negatives_dir], str(negatives_dir), threads, scheduler)
    negative_files = set(map(os.path.realpath, negatives["track_file"]))
    music_files = set(map(os.path.realpath, listed["track_file"]))
    if overlap := sorted(negative_files & music_files):
        raise AfbenchError(
            f"--negatives-dir contains files that are also in the catalogue ({first_few(overlap)}); choose a folder "
            "that has none of the catalogue's tracks."
        )
    negatives_key = content_key(negatives["track_file"].tolist(), threads)[:12]
    return replace(sources, negatives=negatives, negatives_key=negatives_key)


def content_key(files: Sequence[PathLike], threads: int | None) -> str:
    """Hash the file names and the contents of `files`, skipping any that do not exist."""
    present = list(filter(os.path.isfile, files))
    return key_of([os.path.basename(file) for file in present], *parallel_map(content_hash, present, threads))
