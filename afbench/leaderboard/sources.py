"""What a run's datasets are made from: the distinct tracks, and the user's recordings."""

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
from afbench.corpus.listing import tracks_in
from afbench.leaderboard.speech import has_mostly_short_clips, is_joined_speech, join_clips
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame


@dataclass(frozen=True)
class Sources:
    """The tracks that pass the filter, and folders of recordings by kind, each with a key for its content.

    `negatives` lists the user's music for queries that have no answer, if there is any.
    """

    tracks: pd.DataFrame
    music_key: str
    recordings: Mapping[str, Path]
    recordings_keys: Mapping[str, str]
    negatives: pd.DataFrame | None = None
    negatives_key: str = "held-out"

    @property
    def key(self) -> str:
        """With their places, which a dataset's links hold."""
        return key_of(self.music_key, self.recordings_keys, self.tracks["track_file"].tolist(), self.recordings)


def gather_sources(
    music: Path,
    recordings: Mapping[str, Path],
    out: Path,
    threads: int | None,
    scheduler: str | None,
    negatives_dir: Path | None = None,
) -> Sources:
    """List and filter the music, and join short clips of speech. The results go to the run folder `out`."""
    # The filter's fingerprints are made as the tracks are listed, so that each is decoded once.
    listed = (
        tracks_in([music], str(music), threads, scheduler, fingerprint_of) if music.is_dir() else read_tracks(music)
    )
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

    keys = {kind: content_key(media_files(folder), threads) for kind, folder in recordings.items()}
    if "speech" in recordings and has_mostly_short_clips(recordings["speech"], threads):
        joining = functools.partial(join_clips, recordings["speech"], threads=threads)
        key = {**tool_versions(()), "the speech": keys["speech"]}
        # The folder is not called `speech`, because the kept datasets of afbench 1.1 link to that.
        talk = Store(out, out).get_or_make("talk", key, joining, is_own_if_unrecorded=is_joined_speech)
        recordings = {**recordings, "speech": talk}
    sources = Sources(read_tracks(out / "distinct.csv"), music_key, recordings, keys)
    if negatives_dir is None:
        return sources
    negatives = tracks_in([negatives_dir], str(negatives_dir), threads, scheduler)
    if both := sorted(
        set(map(os.path.realpath, negatives["track_file"])) & set(map(os.path.realpath, listed["track_file"]))
    ):
        raise AfbenchError(
            f"--negatives-dir has files of the catalogue ({first_few(both)}); keep the two folders apart."
        )
    return replace(
        sources, negatives=negatives, negatives_key=content_key(negatives["track_file"].tolist(), threads)[:12]
    )


def content_key(files: Sequence[PathLike], threads: int | None) -> str:
    """Hash the names and the contents of those `files` that exist."""
    present = list(filter(os.path.isfile, files))
    return key_of([os.path.basename(file) for file in present], *parallel_map(content_hash, present, threads))
