"""One matcher's matches on one dataset, made ready to be counted. No other matcher has any part in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.common.names import id_of
from afbench.evaluation.ranking import all_and_best_claims
from afbench.evaluation.systems import Benchmark, load_benchmark
from afbench.evaluation.thresholds import pooled_ratios_at
from afbench.evaluation.truth import load_truth
from afbench.leaderboard.datasets import Dataset
from afbench.scoring.level import Level, f_score
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import Floats, Ints
from afbench.scoring.suite_score import Counts, f1
from afbench.scoring.tally import Tally
from afbench.tables.reader import Source
from afbench.tables.table import categorical

FINEST_FIRST = ("seconds", "coverage", "files")


def load(dataset: Dataset, name: str, matches: Source) -> Benchmark:
    """Its draws are all those of the dataset, and so are the same for every matcher."""
    levels = ["seconds", dataset.condition.scored_at, *(["identification"] if dataset.condition.hit_rates else [])]
    loaded = load_benchmark(None, {name: matches}, dataset.folder, list(map(level_named, levels)), ScoringOptions())
    return _with_every_query(loaded, dataset)


def load_truth_of(dataset: Dataset) -> Benchmark:
    """As `load`, with no matcher."""
    finer = not level_named(dataset.condition.scored_at).from_pex
    truth = load_truth(None, dataset.folder, times=True, finer=finer, agreement=None)
    return _with_every_query(Benchmark(truth, [], ScoringOptions()), dataset)


def _with_every_query(benchmark: Benchmark, dataset: Dataset) -> Benchmark:
    """A given dataset may annotate its queries by their files' names; here they go by their ids."""
    named = benchmark.truth.annotations["query_id"].cat
    if dataset.condition.dataset and len(named.categories):
        ids = categorical(named.codes.to_numpy(), [id_of(name) for name in named.categories])
        benchmark.truth.annotations["query_id"] = ids
    return replace(benchmark, every_query=tuple(dataset.seconds))


def as_claims(benchmark: Benchmark, seconds: Mapping[str, float], threshold: float | None = None) -> Benchmark:
    """Keep only the matches that reach `threshold`, and give them ranges as `with_ranges` does."""
    (system,) = benchmark.systems
    matches = with_ranges(system.matches, seconds)
    if threshold is not None and "score" in matches:
        matches = matches[matches["score"] >= threshold]
    return Benchmark(benchmark.truth, [replace(system, matches=matches)], benchmark.options, benchmark.every_query)


def with_ranges(matches: pd.DataFrame, seconds: Mapping[str, float]) -> pd.DataFrame:
    """Turn offsets into ranges. A match that gives only an offset claims all the `seconds` of its query."""
    if "offset" not in matches or "reference_begin" in matches:
        return matches
    offset = matches["offset"]
    end = matches.get("query_end", matches["query_id"].astype(object).map(seconds).astype(float))
    begin = (-offset).clip(matches.get("query_begin", 0), end)
    times = {"reference_begin": (offset + begin).clip(0), "reference_end": (offset + end).clip(0)}
    return matches.assign(**times, query_begin=begin, query_end=end).drop(columns="offset")


def f1_and_recall_at(thresholds: Floats, both: Sequence[Tally]) -> tuple[Floats, Floats]:
    """Return the pooled F1 and the recall at each threshold, each the lower of the two ways of counting."""
    rates = []
    for tally in both:
        ratios = pooled_ratios_at(tally, thresholds)
        rates.append((f_score(ratios["recall"].rate, ratios["precision"].rate, 1), ratios["recall"].rate))
    lower_f1, lower_recall = np.min(rates, axis=0)
    return lower_f1, lower_recall


def level_for(dataset: Dataset, benchmark: Benchmark) -> Level:
    """The level that the suite names; for a matcher that lacks the times for it, the finest that it can give."""
    levels = map(level_named, FINEST_FIRST[FINEST_FIRST.index(dataset.condition.scored_at) :])
    return next(level for level in levels if benchmark.has_columns(level.needs))


def is_easier(level: str, than: str) -> bool:
    return than in FINEST_FIRST[: FINEST_FIRST.index(level)]


def tallies(benchmark: Benchmark, level: Level) -> Sequence[Tally]:
    return all_and_best_claims(benchmark.tally(benchmark.systems[0], level))


def counts_by_group(benchmark: Benchmark, level: Level) -> Counts:
    return group_counts(benchmark, tallies(benchmark, level))


def group_counts(benchmark: Benchmark, both: Sequence[Tally]) -> Counts:
    all_matches, best_claim = (_sums(one, benchmark.draws(one.pairing).of_query, benchmark.group_count) for one in both)
    return Counts(all_matches, best_claim)


def query_scores(benchmark: Benchmark, both: Sequence[Tally]) -> list[float]:
    """Each query's F1, the lower of the two ways of counting, in the order of their ids."""
    ids = benchmark.group_of_query.index
    tables = [_sums(one, ids.get_indexer(pd.Index(one.pairing.query_ids, dtype=object)), len(ids)) for one in both]
    return f1_of_each(tables)


def f1_of_each(tables: Sequence[Floats]) -> list[float]:
    """For each row, the lowest F1 that the tables give it; or 1, if it has nothing to find and nothing claimed."""
    return np.min([np.where(table.any(axis=1), f1(table), 1) for table in tables], axis=0).round(3).tolist()


def _sums(tally: Tally, group_of_query: Ints, groups: int) -> Floats:
    """TP, FP and FN, with a row for each group of queries."""
    sums = [np.bincount(group_of_query[tally.row_queries], tally.counts[name], groups) for name in ("tp", "fp", "fn")]
    return tally.as_reported(np.column_stack(sums).astype(float))


def with_negatives(matches: pd.DataFrame, negatives: pd.DataFrame) -> pd.DataFrame:
    """Both tables as one, in which the queries of `negatives` have names that no annotation has."""
    tables = [matches, negatives.assign(query_id=[negative_id(name) for name in negatives["query_id"]])]
    return pd.concat(
        [table.astype({"query_id": object, "reference_id": object}) for table in tables if len(table)] or [matches]
    )


def negative_id(query: str) -> str:
    return f"negative-{query}"
