"""Load one matcher's matches on one dataset, and count its true positives, false positives and false negatives.

The matches are always counted twice. The first count uses all matches. The second uses only the best claims: where
several matches to the same reference overlap in a query, only the highest-scoring one is kept. The reported F1 and
recall are the lower of the two results, so a matcher cannot gain by guessing many positions in the reference for the
same part of a query.

A `Tally` holds the result of one such count. An argument called `both_tallies` has the tally of all matches followed by
the tally of the best claims. A `Benchmark` holds a dataset's ground truth together with a matcher's matches.

Counts are summed by query group. A group is one query, one block of a long recording or, in a sweep, all the queries
made from one excerpt. Confidence intervals and paired tests treat each group as one observation. No count depends on
the other matchers in the run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.common.names import id_of
from afbench.evaluation.ranking import all_and_best_claims
from afbench.evaluation.systems import Benchmark, load_benchmark
from afbench.evaluation.truth import load_truth
from afbench.leaderboard.datasets import Dataset
from afbench.scoring.level import Level
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TICKS, Floats, Ints
from afbench.scoring.suite_score import Counts, f1
from afbench.scoring.tally import Tally
from afbench.tables.reader import Source
from afbench.tables.table import categorical

# These are the scoring levels that a suite can use, from the strictest to the easiest. `seconds` needs a match's times
# in both the query and the reference, `coverage` and `plays` need only its times in the query, and `files` needs none.
FINEST_FIRST = ("seconds", "coverage", "plays", "files")


def load_with_matches(dataset: Dataset, name: str, matches: Source) -> Benchmark:
    """Load a dataset's ground truth together with the matches of the matcher called `name`.

    The result includes every query of the dataset, even one with no annotation and no match, so that the query groups
    are the same for every matcher.
    """
    levels = ["seconds", dataset.condition.scored_at]
    if dataset.condition.hit_rates:
        levels.append("identification")
    options = ScoringOptions(resolution=dataset.condition.resolution)
    loaded = load_benchmark(None, {name: matches}, dataset.folder, list(map(level_named, levels)), options)
    return _include_all_queries(loaded, dataset)


def load_ground_truth(dataset: Dataset) -> Benchmark:
    """Load a dataset's ground truth and query groups, without any matcher's matches."""
    options = ScoringOptions(resolution=dataset.condition.resolution)
    finer = level_named(dataset.condition.scored_at).unit(options) % TICKS != 0
    truth = load_truth(None, dataset.folder, times=True, finer=finer, agreement=None)
    return _include_all_queries(Benchmark(truth, [], options), dataset)


def _include_all_queries(benchmark: Benchmark, dataset: Dataset) -> Benchmark:
    """Return the benchmark with the dataset's full list of query ids and their lengths attached.

    The annotations of an external (user-supplied) dataset may identify a query by its file name, such as `a.wav`. This
    function modifies those annotations so that they use the query's id, such as `a`.
    """
    query_names = benchmark.truth.annotations["query_id"].cat
    if dataset.condition.dataset and len(query_names.categories):
        ids = categorical(query_names.codes.to_numpy(), [id_of(name) for name in query_names.categories])
        benchmark.truth.annotations["query_id"] = ids
    truth = replace(benchmark.truth, query_seconds=dataset.seconds)
    return replace(benchmark, truth=truth, all_query_ids=tuple(dataset.seconds))


def accepted_matches(benchmark: Benchmark, seconds: Mapping[str, float], threshold: float | None = None) -> Benchmark:
    """Return a copy of the benchmark that has only the matches whose score is at least `threshold`.

    If the threshold is None, or the matcher reports no match scores, all matches are accepted. Some matchers report
    only an offset, which is the time in the reference at which the query begins. `with_ranges` converts offsets to
    begin and end times. It needs `seconds`, which maps each query's id to its duration.
    """
    (system,) = benchmark.systems
    matches = with_ranges(system.matches, seconds)
    if threshold is not None and "score" in matches:
        matches = matches[matches["score"] >= threshold]
    return Benchmark(benchmark.truth, [replace(system, matches=matches)], benchmark.options, benchmark.all_query_ids)


def with_ranges(matches: pd.DataFrame, seconds: Mapping[str, float]) -> pd.DataFrame:
    """Replace the `offset` column of a table of matches with begin and end times in the reference and the query.

    An offset is the time in the reference at which the query begins. If a match has no query times, it is taken to
    cover the whole query, whose length is looked up in `seconds`. For example, an offset of 30 in a 10-second query
    means that seconds 0 to 10 of the query match seconds 30 to 40 of the reference.
    """
    if "offset" not in matches or "reference_begin" in matches:
        return matches
    offset = matches["offset"]
    end = matches.get("query_end", matches["query_id"].astype(object).map(seconds).astype(float))
    begin = (-offset).clip(matches.get("query_begin", 0), end)
    times = {"reference_begin": (offset + begin).clip(0), "reference_end": (offset + end).clip(0)}
    return matches.assign(**times, query_begin=begin, query_end=end).drop(columns="offset")


def level_for(dataset: Dataset, benchmark: Benchmark) -> Level:
    """Return the scoring level to use for a matcher on a dataset.

    Normally this is the level that the suite asks for. If the matches lack the time columns for that level, the
    strictest level that works without those columns is returned.
    """
    levels = map(level_named, FINEST_FIRST[FINEST_FIRST.index(dataset.condition.scored_at) :])
    return next(level for level in levels if benchmark.has_columns(level.needs))


def is_easier(level: str, than: str) -> bool:
    """Return whether the scoring level called `level` is less strict than the one called `than`."""
    return than in FINEST_FIRST[: FINEST_FIRST.index(level)]


def tallies(benchmark: Benchmark, level: Level) -> Sequence[Tally]:
    """Count the matches of the benchmark's only matcher twice: with all matches, and with only the best claims."""
    return all_and_best_claims(benchmark.tally(benchmark.systems[0], level))


def group_counts(benchmark: Benchmark, both_tallies: Sequence[Tally]) -> Counts:
    """Sum the TP, FP and FN of both tallies by query group."""
    all_matches, best_claim = (
        _sum_by_group(tally, tally.row_groups(benchmark.query_groups(tally.pairing)), benchmark.group_count)
        for tally in both_tallies
    )
    return Counts(all_matches, best_claim)


def query_scores(benchmark: Benchmark, both_tallies: Sequence[Tally]) -> list[float]:
    """Return the F1 of each query, in the order of the query ids.

    Each F1 is computed from both tallies, and the lower result is returned.
    """
    ids = benchmark.group_of_query.index
    tables = []
    for tally in both_tallies:
        positions = ids.get_indexer(pd.Index(tally.pairing.query_ids, dtype=object))
        tables.append(_sum_by_group(tally, positions[tally.row_queries], len(ids)))
    return f1_of_each(tables)


def f1_of_each(tables: Sequence[Floats]) -> list[float]:
    """Return one F1 for each row of the `tables`, rounded to three decimals.

    Each table has the columns TP, FP and FN, and a given row describes the same query or group in every table. A row's
    F1 is computed in every table, and the lowest result is returned. A row whose counts are all zero had nothing to
    find and no matches, so its F1 is 1.
    """
    f1_by_table = [np.where(table.any(axis=1), f1(table), 1) for table in tables]
    return np.min(f1_by_table, axis=0).round(3).tolist()


def _sum_by_group(tally: Tally, group_of_row: Ints, groups: int) -> Floats:
    """Return a table with the columns TP, FP and FN, and one row for each group of queries."""
    sums = [np.bincount(group_of_row, tally.counts[name], groups) for name in ("tp", "fp", "fn")]
    return tally.as_reported(np.column_stack(sums).astype(float))


def with_negatives(matches: pd.DataFrame, negatives: pd.DataFrame) -> pd.DataFrame:
    """Append `negatives`, a table of the matches in negative queries, to `matches`.

    The negative queries come from another dataset, so their ids are changed to avoid a clash with an annotated query.
    """
    tables = [matches, negatives.assign(query_id=[negative_id(name) for name in negatives["query_id"]])]
    non_empty = [table.astype({"query_id": object, "reference_id": object}) for table in tables if len(table)]
    return pd.concat(non_empty or [matches])


def negative_id(query: str) -> str:
    """Return an id for a negative query that cannot collide with the id of an annotated query."""
    return f"negative-{query}"
