"""Choose the conditions on which a run tunes its matchers."""

from collections.abc import Sequence

import pandas as pd

from afbench.common.errors import capture_notes, note, plural
from afbench.generation.planning.plan import Plan
from afbench.generation.sources.tracks import select_sources
from afbench.leaderboard.suite import Condition, tunable
from afbench.leaderboard.suite_maker import SuiteMaker
from afbench.scoring.tuning import FEWEST_TUNING_QUERIES, TUNING_FRACTION
from afbench.tables.tracks import read_tracks


def conditions_to_tune_on(maker: SuiteMaker, previously_tuned_on: Sequence[str]) -> list[Condition]:
    """Return the conditions to generate tuning queries for, or an empty list if there would be too few queries.

    A full run tunes on every main condition (one that counts towards the mean F1), except external datasets that do not
    set `tuning`. A run with `--only` tunes on just the selected conditions. If those give too few tuning queries, it
    tunes on the same conditions as a full run.

    There is an exception if a run with `--only` will be compared with an earlier run. It then tunes on the same
    conditions as the earlier run did, which are named in `previously_tuned_on`. With different tuning queries, an
    unchanged matcher could get a different threshold, and so appear to have changed.
    """
    eligible = tunable(maker.suite.conditions)
    if previously_tuned_on:
        preferred = [condition for condition in eligible if condition.name in previously_tuned_on]
    else:
        preferred = [condition for condition in eligible if condition in maker.conditions]
    is_partial = len(maker.conditions) < len(maker.suite.conditions)
    if not eligible:
        note(
            "This suite generates no queries to tune on, so each matcher uses its first setting and all its "
            "matches are accepted. To enable tuning, add a condition with a profile, or set the key 'tuning' for a "
            "dataset."
        )
    is_enough = _has_recordings(preferred) or _count_chunks(maker, preferred) >= FEWEST_TUNING_QUERIES
    return _require_enough_queries(maker, preferred if is_partial and is_enough else eligible)


def _require_enough_queries(maker: SuiteMaker, tuned_on: list[Condition]) -> list[Condition]:
    """Return `tuned_on` if these conditions give enough tuning queries, or else warn and return an empty list."""
    if not tuned_on or _has_recordings(tuned_on):
        return tuned_on
    if (chunks := _count_chunks(maker, tuned_on)) < FEWEST_TUNING_QUERIES:
        _note_too_few(f"at most {plural(chunks, 'excerpt')}")
        return []
    queries = 0
    for condition in tuned_on:
        for tracks, name, chunks in maker.tuning_parts(condition):
            queries += _count_queries(maker, condition, tracks, name, chunks)
            if queries >= FEWEST_TUNING_QUERIES:
                return tuned_on
    _note_too_few(plural(queries, "query", "queries"))
    return []


def _count_chunks(maker: SuiteMaker, conditions: Sequence[Condition]) -> int:
    """Return the number of excerpts in the tuning datasets of these conditions."""
    return sum(condition.tuning_chunks_at(maker.size) for condition in conditions)


def _count_queries(maker: SuiteMaker, condition: Condition, tracks: pd.DataFrame, name: str, chunks: int) -> int:
    """Return the number of queries that a tuning dataset would have, without generating any audio."""
    with capture_notes():  # Generating the dataset repeats these warnings, so they are dropped here.
        chosen = maker.suite.chosen_profile(condition)
        sources = select_sources(read_tracks(tracks), {}, chosen, False, maker.threads)
    seed = maker.suite.seed_for(condition.name, name)
    return Plan(chosen.profile, sources, chunks, seed, "mp3", maker.suite.sample_rate, sweep=chosen.sweep).queries


def _has_recordings(conditions: Sequence[Condition]) -> bool:
    """Return whether any of `conditions` is tuned on recordings, whose amount the suite sets explicitly."""
    return any(condition.uses_unannotated_time for condition in conditions)


def _note_too_few(amount: str) -> None:
    """Warn that the run is not tuned, because the suite gives only `amount` to tune on."""
    needed = round(FEWEST_TUNING_QUERIES / TUNING_FRACTION)
    note(
        f"This suite gives {amount} to tune on, which is too few. Each matcher therefore uses its first setting, and "
        f"gets a threshold only if a false-alarm budget requires one. Tuning needs about {needed} queries in the "
        "conditions that count towards the mean F1; raise the value of 'chunks' for those conditions in the suite."
    )
