"""One matcher's matches on one dataset, made ready to be counted. No other matcher has any part in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.evaluation.systems import Benchmark, load_benchmark
from afbench.leaderboard.datasets import Dataset
from afbench.scoring.claims import with_best_claims
from afbench.scoring.level import Level
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.suite_score import Counts
from afbench.scoring.tally import Tally
from afbench.tables.reader import Source

_FINEST_FIRST = ("seconds", "coverage", "files")


def load(dataset: Dataset, name: str, matches: Source) -> Benchmark:
    """Its draws are all those of the dataset, and so are the same for every matcher."""
    levels = ["seconds", dataset.condition.scored_at, *(["identification"] if dataset.condition.hit_rates else [])]
    loaded = load_benchmark(None, {name: matches}, dataset.folder, list(map(level_named, levels)), ScoringOptions())
    return replace(loaded, every_query=tuple(dataset.seconds))


def as_claims(benchmark: Benchmark, seconds: Mapping[str, float], threshold: float | None = None) -> Benchmark:
    """With only the matches that reach `threshold`. One that gives only an offset claims all the query's `seconds`."""
    (system,) = benchmark.systems
    matches = system.matches
    if "offset" in matches and "reference_begin" not in matches:
        offset = matches["offset"]
        end = matches.get("query_end", matches["query_id"].astype(object).map(seconds).astype(float))
        begin = (-offset).clip(matches.get("query_begin", 0), end)
        times = {"reference_begin": (offset + begin).clip(0), "reference_end": (offset + end).clip(0)}
        matches = matches.assign(**times, query_begin=begin, query_end=end).drop(columns="offset")
    if threshold is not None and "score" in matches:
        matches = matches[matches["score"] >= threshold]
    return Benchmark(benchmark.truth, [replace(system, matches=matches)], benchmark.options, benchmark.every_query)


def level_for(dataset: Dataset, benchmark: Benchmark) -> Level:
    """The level that the suite names; for a matcher that lacks the times for it, the finest that it can give."""
    levels = map(level_named, _FINEST_FIRST[_FINEST_FIRST.index(dataset.condition.scored_at) :])
    return next(level for level in levels if benchmark.has_columns(level.needs))


def tallies(benchmark: Benchmark, level: Level) -> Sequence[Tally]:
    """The matches as given, and with only the best claim for each moment where the level minds the place."""
    tally = benchmark.tally(benchmark.systems[0], level)
    minds_the_place = "reference_begin" in level.needs
    return tally, Tally(level, with_best_claims(tally.pairing), tally.options) if minds_the_place else tally


def counts_by_draw(benchmark: Benchmark, level: Level) -> Counts:
    def table(tally: Tally) -> np.ndarray:
        draws = benchmark.draws(tally.pairing)
        sums = [
            np.bincount(draws.of_query[tally.row_queries], tally.counts[name], draws.count)
            for name in ("tp", "fp", "fn")
        ]
        return tally.as_reported(np.column_stack(sums).astype(float))

    return Counts(*map(table, tallies(benchmark, level)))


def with_negatives(matches: pd.DataFrame, negatives: pd.DataFrame) -> pd.DataFrame:
    """Both tables as one, in which the queries of `negatives` have names that no annotation has."""
    tables = [matches, negatives.assign(query_id=[negative_id(name) for name in negatives["query_id"]])]
    return pd.concat(
        [table.astype({"query_id": object, "reference_id": object}) for table in tables if len(table)] or [matches]
    )


def negative_id(query: str) -> str:
    return f"negative-{query}"
