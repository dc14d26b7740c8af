"""What a run's datasets are made from: the distinct tracks, and the user's recordings."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.audio.tools import tool_versions
from afbench.baseline.fingerprints import fingerprint_of
from afbench.baseline.version import code_version
from afbench.common.cache import key_of
from afbench.common.names import media_files
from afbench.common.version import VERSION
from afbench.corpus.filtering import filter_tracks
from afbench.corpus.listing import tracks_in
from afbench.leaderboard.speech import has_mostly_short_clips, is_joined_speech, join_clips
from afbench.leaderboard.stamps import Stamps, content_key
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame


@dataclass(frozen=True)
class Sources:
    """The tracks that pass the filter, and folders of recordings by kind, each with a key for its content."""

    tracks: pd.DataFrame
    music_key: str
    recordings: Mapping[str, Path]
    recordings_keys: Mapping[str, str]

    @property
    def key(self) -> str:
        """With their places, which a dataset's links hold."""
        return key_of(self.music_key, self.recordings_keys, self.tracks["track_file"].tolist(), self.recordings)


def gather_sources(
    music: Path, recordings: Mapping[str, Path], stamps: Stamps, threads: int | None, scheduler: str | None
) -> Sources:
    # The filter's fingerprints are made as the tracks are listed, so that each is decoded once.
    listed = (
        tracks_in([music], str(music), threads, scheduler, fingerprint_of) if music.is_dir() else read_tracks(music)
    )
    write_frame(stamps.out / "tracks.csv", listed)
    music_key, distinct = content_key(listed["track_file"].tolist(), threads), stamps.out / "distinct.csv"
    filtering = functools.partial(filter_tracks, listed, distinct, threads=threads, scheduler=scheduler)
    stamps.make(distinct, key_of(VERSION, code_version(), music_key, listed.to_numpy().tolist()), filtering)

    keys = {kind: content_key(media_files(folder), threads) for kind, folder in recordings.items()}
    if "speech" in recordings and has_mostly_short_clips(recordings["speech"], threads):
        talk = stamps.out / "talk"  # not `speech`, to which the kept datasets of afbench 1.1 link
        joining = functools.partial(join_clips, recordings["speech"], threads=threads)
        stamps.make_folder(talk, key_of(tool_versions(()), keys["speech"]), joining, media_files, is_joined_speech)
        recordings = {**recordings, "speech": talk}
    return Sources(read_tracks(distinct), music_key, recordings, keys)
