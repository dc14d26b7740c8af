"""Split a run's audio into two parts: the catalogue, and the music and speech that are left out of the catalogue.

Negative queries, whose audio must not be in the catalogue, are cut from the held-out audio. They are used to count a
matcher's false alarms.

The split depends on the suite. A suite with a false-alarm budget needs hours of negative queries, which are made from
both music and speech. In a suite without a budget, at most one condition has negative queries, and only a few tracks of
music are held out for it.
"""

import functools
import math
import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.audio.ambience import SECONDS, synthetic_talk
from afbench.audio.encode import encode
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, capture_notes
from afbench.common.parallel import parallel_map
from afbench.common.store import Store
from afbench.common.version import VERSION
from afbench.corpus.track_lists import tracks_in
from afbench.generation.sources.tracks import Track, select_sources
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.suite import Condition, Suite
from afbench.tables.tracks import SHORTEST_USABLE, read_tracks

# To show the effect of catalogue size, a suite can repeat one condition with three catalogues of increasing size. The
# smallest catalogue has this fraction of the tracks.
_SMALLEST_CATALOGUE = 1 / 8
# In a suite with a false-alarm budget, at most this fraction of the tracks is held out to make negative queries.
_HELD_OUT_FRACTION = 1 / 3
# An hour of negative queries has about this many excerpts. afbench never holds out more tracks than there are excerpts,
# because the extra tracks would not be used.
_EXCERPTS_PER_HOUR = 360
# The audio for negative queries has one part of speech to nine parts of music, both by number of tracks and by total
# duration.
_SPEECH_TO_MUSIC_RATIO = 1 / 9
# This is the sample rate of synthetic speech in Hz.
_SPEECH_RATE = 16_000


@dataclass(frozen=True)
class AudioSplit:
    """The track lists of a run's `catalogue`, and of the `music` and `speech` that are held out of it."""

    catalogue: pd.DataFrame
    music: pd.DataFrame
    speech: pd.DataFrame


def split_audio(suite: Suite, size: Size, sources: Sources, out: Path, threads: int | None) -> AudioSplit:
    """Choose the audio that is held out of the catalogue.

    The choice depends on the whole suite, so it is the same whichever conditions are selected with `--only`.
    """
    if suite.has_budget:
        audio = _split_for_budget(sources, suite.negative_hours_at(size), suite.seed, out, threads)
        for condition, _ in suite.negative_chunks(size):
            if not _is_long_enough(suite, condition, audio.music).any():
                raise AfbenchError(
                    f"No track outside the catalogue is long enough for the condition {condition.name}, so its "
                    "negative queries would have no music; use --negatives-dir with longer tracks."
                )
        return audio
    is_held_out = sources.tracks["track_id"].isin(_held_out_without_budget(suite, size, sources.tracks, threads))
    return AudioSplit(sources.tracks[~is_held_out], sources.tracks[is_held_out], sources.tracks[:0])


def smallest_catalogue_pool(
    suite: Suite, condition: Condition, tracks: pd.DataFrame, held_out_fraction: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Choose at random the tracks for the smallest of the three catalogues, and return (chosen, remaining).

    `held_out_fraction` is the fraction of the chosen tracks that will later be held out for negative queries. Extra
    tracks are chosen to make up for them. For example, with 800 tracks the smallest catalogue should have 100. If
    `held_out_fraction` is 0.5, 200 tracks are chosen.
    """
    shuffled = tracks.iloc[random.Random(suite.seed).sample(range(len(tracks)), len(tracks))]
    is_usable = _is_long_enough(suite, condition, shuffled)
    pool_size = max(round(len(tracks) * _SMALLEST_CATALOGUE / (1 - held_out_fraction)), 2)
    pool = shuffled[is_usable][:pool_size] if is_usable.any() else shuffled
    return pool, shuffled.drop(pool.index)


def _is_long_enough(suite: Suite, condition: Condition, tracks: pd.DataFrame) -> pd.Series:
    """Return a mask of the `tracks` that are long enough for the shortest excerpt that a condition can use."""
    seconds = tracks["track_duration"]
    shortest = suite.chosen_profile(condition).typical.chunks.shortest
    margins = seconds.map(lambda duration: Track("", "", duration).margin)
    return (seconds >= SHORTEST_USABLE) & (seconds - 2 * margins >= shortest)


def _held_out_without_budget(suite: Suite, size: Size, tracks: pd.DataFrame, threads: int | None) -> list[str]:
    """Return the ids of the tracks to hold out in a suite that has no false-alarm budget.

    If a condition of the suite has negative queries, some tracks will be held out when its dataset is generated. This
    function repeats that random choice in advance, so that the other conditions can leave out the same tracks. If no
    condition has negative queries, the list is empty.
    """
    condition = next((condition for condition in suite.conditions if condition.negatives), None)
    if condition is None:
        return []
    with capture_notes():  # Generating the datasets repeats these warnings, so they are dropped here.
        pool, _ = smallest_catalogue_pool(suite, condition, tracks, condition.negatives)
        sources = select_sources(read_tracks(pool), {}, suite.chosen_profile(condition), False, threads)
    set_aside = sources.set_aside(suite.seed_for(condition.name), condition.chunks_at(size), condition.negatives, "all")
    return [track.id for track in set_aside.held_out]


def _split_for_budget(sources: Sources, hours: float, seed: int, out: Path, threads: int | None) -> AudioSplit:
    """Choose the music and speech for `hours` of negative queries, in a suite that has a false-alarm budget.

    If the user passed `--negatives-dir`, the music comes from that folder. Otherwise tracks are held out of the
    catalogue. The speech comes from the user's recordings, or is synthesised if there are none.
    """
    catalogue, music = sources.tracks, sources.negatives
    if music is None:
        usable = _usable(catalogue).sort_values("track_id")
        if len(usable) < 2:
            raise AfbenchError(
                "Measuring false alarms needs music that is not in the catalogue. To hold some of your music out, "
                f"afbench needs at least two tracks of {SHORTEST_USABLE} s or more; add tracks, or use --negatives-dir."
            )
        held_out_count = max(min(round(len(usable) * _HELD_OUT_FRACTION), math.ceil(hours * _EXCERPTS_PER_HOUR)), 1)
        music = usable.iloc[sorted(random.Random(f"{seed}/held out").sample(range(len(usable)), held_out_count))]
        catalogue = catalogue.drop(music.index)
    else:
        music = _with_id_prefix(music, "unknown-", catalogue)
    speech_seconds = min(hours * 3600, music["track_duration"].sum()) * _SPEECH_TO_MUSIC_RATIO
    # Synthetic speech is made in pieces that are `SECONDS` long, and each speech track needs at least one piece.
    speech_tracks = max(min(round(len(music) * _SPEECH_TO_MUSIC_RATIO), int(speech_seconds / SECONDS)), 1)
    speech = _recorded_speech(sources, speech_tracks, seed, threads)
    if speech is None:
        speech = _synthetic_speech(
            speech_tracks, math.ceil(speech_seconds / speech_tracks / SECONDS), seed, out, threads
        )
    return AudioSplit(catalogue, music, _with_id_prefix(speech, "speech-", pd.concat([catalogue, music])))


def _usable(tracks: pd.DataFrame) -> pd.DataFrame:
    """Return the tracks that are long enough to cut queries from."""
    return tracks[tracks["track_duration"] >= SHORTEST_USABLE]


def _with_id_prefix(tracks: pd.DataFrame, prefix: str, existing: pd.DataFrame) -> pd.DataFrame:
    """Add `prefix` to every track id. Add it again while any new id is the same as an id in `existing`."""
    ids = prefix + tracks["track_id"].astype(str)
    taken = existing["track_id"].astype(str).str.lower()
    while ids.str.lower().isin(taken).any():
        ids = prefix + ids
    return tracks.assign(track_id=ids)


def _recorded_speech(sources: Sources, track_count: int, seed: int, threads: int | None) -> pd.DataFrame | None:
    """Choose at random up to `track_count` of the user's speech recordings, or return None if none is usable."""
    if (folder := sources.recordings.get("speech")) is None:
        return None
    with capture_notes():  # Generating the datasets repeats these warnings, so they are dropped here.
        usable = _usable(tracks_in([folder], str(folder), threads, None))
    chosen = random.Random(f"{seed}/talk").sample(range(len(usable)), min(track_count, len(usable)))
    return usable.iloc[sorted(chosen)] if chosen else None


def _synthetic_speech(track_count: int, pieces: int, seed: int, out: Path, threads: int | None) -> pd.DataFrame:
    """Return a track list of synthetic speech, whose files are cached in the run folder `out`.

    There are `track_count` tracks. Each consists of `pieces` pieces of speech, which are `SECONDS` long.
    """
    key = {"afbench": VERSION, "the amount": key_of(track_count, pieces, seed)}
    folder = Store(out, out).get_or_make(
        "synthetic-talk", key, functools.partial(_write_speech, track_count, pieces, seed, threads)
    )
    return tracks_in([folder], str(folder), threads, None)


def _write_speech(track_count: int, pieces: int, seed: int, threads: int | None, folder: Path) -> None:
    """Write `track_count` files to `folder`. Each file consists of `pieces` pieces of synthetic speech."""

    def write(number: int) -> None:
        rng = np.random.default_rng([abs(seed), number])
        speech = np.concatenate([synthetic_talk(rng, _SPEECH_RATE) for _ in range(pieces)])
        encode(speech, _SPEECH_RATE, "flac", folder / f"synthetic{number + 1}.flac")

    list(parallel_map(write, range(track_count), threads))
