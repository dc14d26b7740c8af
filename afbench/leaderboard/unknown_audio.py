"""Parting a run's audio into the catalogue, and the music and talk that queries with no answer are cut from."""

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
from afbench.common.store import Store
from afbench.common.version import VERSION
from afbench.corpus.listing import tracks_in
from afbench.generation.sources.tracks import Track, select_sources
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.suite import Condition, Suite
from afbench.tables.tracks import SHORTEST_USABLE, read_tracks

_SMALLEST_CATALOGUE = 1 / 8  # of the tracks
_HELD_OUT_SHARE = 1 / 3  # of the tracks, at the most
_EXCERPTS_IN_AN_HOUR = 360  # More tracks than this for each hour of negatives would hardly be used.
_TALK_FOR_EACH_OF_MUSIC = 1 / 9  # both of tracks and of seconds, so that a tenth of the negatives is talk
_TALK_RATE = 16_000


@dataclass(frozen=True)
class UnknownAudio:
    """The track lists of a run's `catalogue`, and of the `music` and the `talk` that are not in it."""

    catalogue: pd.DataFrame
    music: pd.DataFrame
    talk: pd.DataFrame


def unknown_audio(suite: Suite, size: Size, sources: Sources, out: Path, threads: int | None) -> UnknownAudio:
    """Choose the audio that stays outside the catalogue, which is the same whichever conditions are run."""
    if suite.has_budget:
        audio = _for_a_budget(sources, suite.negative_hours_at(size), suite.seed, out, threads)
        for condition, _ in suite.negative_chunks(size):
            if not _can_be_cut(suite, condition, audio.music).any():
                raise AfbenchError(
                    f"No track outside the catalogue is long enough for the condition {condition.name}, so its "
                    "negatives would have no music; give --negatives-dir longer tracks."
                )
        return audio
    is_held_out = sources.tracks["track_id"].isin(_held_out_by_a_condition(suite, size, sources.tracks, threads))
    return UnknownAudio(sources.tracks[~is_held_out], sources.tracks[is_held_out], sources.tracks[:0])


def pool_and_others(
    suite: Suite, condition: Condition, tracks: pd.DataFrame, held_out_share: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tracks that the smallest catalogue is made from, of which a share may be held out, and the rest."""
    shuffled = tracks.iloc[random.Random(suite.seed).sample(range(len(tracks)), len(tracks))]
    is_usable = _can_be_cut(suite, condition, shuffled)
    pool_size = max(round(len(tracks) * _SMALLEST_CATALOGUE / (1 - held_out_share)), 2)
    pool = shuffled[is_usable][:pool_size] if is_usable.any() else shuffled
    return pool, shuffled.drop(pool.index)


def _can_be_cut(suite: Suite, condition: Condition, tracks: pd.DataFrame) -> pd.Series:
    """Return which `tracks` are long enough for the shortest chunk of a condition."""
    seconds, shortest = tracks["track_duration"], suite.chosen_profile(condition).typical.chunks.shortest
    margins = seconds.map(lambda own: Track("", "", own).margin)
    return (seconds >= SHORTEST_USABLE) & (seconds - 2 * margins >= shortest)


def _held_out_by_a_condition(suite: Suite, size: Size, tracks: pd.DataFrame, threads: int | None) -> list[str]:
    """Return the ids of the tracks that the condition with negatives holds out in a suite that has no budget."""
    condition = next((one for one in suite.conditions if one.negatives), None)
    if condition is None:
        return []
    with capture_notes():  # Generating gives them.
        pool, _ = pool_and_others(suite, condition, tracks, condition.negatives)
        sources = select_sources(read_tracks(pool), {}, suite.chosen_profile(condition), False, threads)
    aside = sources.set_aside(suite.seed_for(condition.name), condition.chunks_at(size), condition.negatives, "all")
    return [track.id for track in aside.held_out]


def _for_a_budget(sources: Sources, hours: float, seed: int, out: Path, threads: int | None) -> UnknownAudio:
    """Choose audio for so many `hours` of negatives. Tracks are held out unless the user gave other music."""
    catalogue, music = sources.tracks, sources.negatives
    if music is None:
        usable = _usable(catalogue).sort_values("track_id")
        if len(usable) < 2:
            raise AfbenchError(
                f"Measuring false alarms needs music that is not in the catalogue, and two tracks of {SHORTEST_USABLE} "
                "s or more to hold one out; add tracks, or give --negatives-dir."
            )
        count = max(min(round(len(usable) * _HELD_OUT_SHARE), math.ceil(hours * _EXCERPTS_IN_AN_HOUR)), 1)
        music = usable.iloc[sorted(random.Random(f"{seed}/held out").sample(range(len(usable)), count))]
        catalogue = catalogue.drop(music.index)
    else:
        music = _renamed(music, "unknown-", catalogue)
    seconds = min(hours * 3600, music["track_duration"].sum()) * _TALK_FOR_EACH_OF_MUSIC
    tracks = max(min(round(len(music) * _TALK_FOR_EACH_OF_MUSIC), int(seconds / SECONDS)), 1)
    talk = _recorded_talk(sources, tracks, seed, threads)
    if talk is None:
        talk = _synthetic_talk(tracks, math.ceil(seconds / tracks / SECONDS), seed, out, threads)
    return UnknownAudio(catalogue, music, _renamed(talk, "speech-", pd.concat([catalogue, music])))


def _usable(tracks: pd.DataFrame) -> pd.DataFrame:
    return tracks[tracks["track_duration"] >= SHORTEST_USABLE]


def _renamed(tracks: pd.DataFrame, prefix: str, others: pd.DataFrame) -> pd.DataFrame:
    """Put `prefix` before every id, as many times as it takes for none to be an id of the `others`."""
    ids, taken = prefix + tracks["track_id"].astype(str), others["track_id"].astype(str).str.lower()
    while ids.str.lower().isin(taken).any():
        ids = prefix + ids
    return tracks.assign(track_id=ids)


def _recorded_talk(sources: Sources, tracks: int, seed: int, threads: int | None) -> pd.DataFrame | None:
    if (folder := sources.recordings.get("speech")) is None:
        return None
    with capture_notes():  # Generating gives them.
        usable = _usable(tracks_in([folder], str(folder), threads, None))
    chosen = random.Random(f"{seed}/talk").sample(range(len(usable)), min(tracks, len(usable)))
    return usable.iloc[sorted(chosen)] if chosen else None


def _synthetic_talk(tracks: int, pieces: int, seed: int, out: Path, threads: int | None) -> pd.DataFrame:
    key = {"afbench": VERSION, "the amount": key_of(tracks, pieces, seed)}
    folder = Store(out, out).get_or_make("synthetic-talk", key, functools.partial(_write_talk, tracks, pieces, seed))
    return tracks_in([folder], str(folder), threads, None)


def _write_talk(tracks: int, pieces: int, seed: int, folder: Path) -> None:
    for number in range(tracks):
        rng = np.random.default_rng([abs(seed), number])
        talk = np.concatenate([synthetic_talk(rng, _TALK_RATE) for _ in range(pieces)])
        encode(talk, _TALK_RATE, "flac", folder / f"synthetic{number + 1}.flac")
