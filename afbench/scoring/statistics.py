"""Intervals and paired tests. The unit is the query, because the chunks of one query are not independent."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from afbench.scoring.case import Case
from afbench.scoring.groups import RATES, Level, f_score
from afbench.scoring.intervals import Floats, ratio

RESAMPLES = 2_000
SHUFFLES = 9_999
_FEWEST_QUERIES = 5
_CELLS_AT_ONCE = 5_000_000
Sums = Mapping[str, np.ndarray]  # each is (queries, groups), or (resamples, groups) once summed
Statistic = Callable[[Sums], Floats]


def by_query(case: Case, values: np.ndarray) -> Floats:
    """A value for each pair, summed for each query (rows) and for TOTAL and each tag (columns)."""
    pair = case.annotations.pair
    shape = len(case.query_ids), len(case.tags.sets)
    by_set = sparse.csr_array((values[pair].astype(float), (case.pair_query[pair], case.tags.codes)), shape=shape)
    return np.column_stack([np.bincount(case.pair_query, values, shape[0]), by_set @ case.tags.membership().T])


def rate(name: str, weight: float, pooled: bool = True) -> Statistic:
    """Recall, precision or F from summed counts, or from summed rates. NaN for a resample that holds no pair."""

    def statistic(sums: Sums) -> Floats:
        if pooled:
            size = sums["tp"] + sums["fp"] + sums["fn"]
            recall, precision = (
                ratio(sums["tp"], sums["tp"] + sums["fn"], 0),
                ratio(sums["tp"], sums["tp"] + sums["fp"], 1),
            )
        else:
            size = sums["size"]
            recall, precision = ratio(sums["recall"], size, 0), ratio(sums["precision"], size, 1)
        value = {"recall": recall, "precision": precision, "f_score": f_score(recall, precision, weight)}[name]
        return np.where(size > 0, value, np.nan)

    return statistic


def _batches(rounds: int, queries: int) -> Iterator[int]:
    size = max(_CELLS_AT_ONCE // max(queries, 1), 1)
    return (min(size, rounds - done) for done in range(0, rounds, size))


def resampled(sums: Sums, seed: int) -> Sums:
    """The sums over each bootstrap sample of the queries. One seed gives all tables of one length the same samples."""
    queries, rng = len(next(iter(sums.values()))), np.random.default_rng(seed)
    parts: dict[str, list[Floats]] = {name: [] for name in sums}
    for size in _batches(RESAMPLES, queries):
        picks = rng.integers(max(queries, 1), size=(size, queries)) + queries * np.arange(size)[:, None]
        weights = np.bincount(picks.ravel(), minlength=size * queries).reshape(size, queries).astype(float)
        for name, values in sums.items():
            parts[name].append(weights @ values)
    return {name: np.concatenate(rows) for name, rows in parts.items()}


def interval(samples: Floats, queries: np.ndarray, widest: tuple[float, float] = (0, 1)) -> tuple[Floats, Floats]:
    """The 95% interval of each column, which rests on that many `queries`; under five, the `widest` possible.

    Plain percentiles are too narrow for few queries, so they are widened as in Hesterberg,
    "What Teachers Should Know About the Bootstrap".
    """
    n = np.maximum(queries, 2)
    tails = special.ndtr(special.stdtrit(n - 1, 0.025) * np.sqrt(n / (n - 1)))
    with warnings.catch_warnings(action="ignore"):  # of a column that is all NaN
        bounds = [np.nanquantile(column, [tail, 1 - tail]) for column, tail in zip(samples.T, tails, strict=True)]
    low, high = np.array(bounds).reshape(-1, 2).T
    unknown = (queries < _FEWEST_QUERIES) | np.isnan(low)
    return np.where(unknown, widest[0], low), np.where(unknown, widest[1], high)


def rate_interval(samples: Floats, sizes: np.ndarray) -> tuple[Floats, Floats]:
    """`interval` for a rate, given the number of items in each query (rows) and column.

    Resampling cannot doubt a rate of exactly 0 or 1, so there the exact binomial bound for the items stands in.
    """
    low, high = interval(samples, (sizes > 0).sum(axis=0))
    bound = 0.025 ** (1 / np.maximum(sizes.sum(axis=0), 1))
    return np.where(low == 1, bound, low), np.where(high == 0, 1 - bound, high)


def with_intervals(case: Case, level: Level, weight: float, pooled: bool, seed: int) -> Level:
    """`level` with `_low` and `_high` beside the rates of TOTAL and of each tag, for the one average."""
    pooled = pooled and "tp" in level.total
    columns = {name: level.pairs[name].to_numpy() for name in (("tp", "fp", "fn") if pooled else RATES[:2])}
    sums = {name: by_query(case, values) for name, values in {**columns, "size": np.ones(case.pairs)}.items()}
    samples = resampled(sums, seed)
    bounds: dict[str, Floats] = {}
    for name in RATES:
        low, high = rate_interval(rate(name, weight, pooled)(samples), sums["size"])
        bounds |= {"pooled_" * pooled + f"{name}_low": low, "pooled_" * pooled + f"{name}_high": high}
    total = {**level.total, **{name: float(values[0]) for name, values in bounds.items()}}
    return replace(level, total=total, tags=level.tags.assign(**{name: values[1:] for name, values in bounds.items()}))


def totals(sums: Sums) -> Sums:
    return {name: values.sum(axis=0) for name, values in sums.items()}


def p_values(one: Sums, other: Sums, statistic: Statistic, seed: int) -> Floats:
    """For each column, how often swapping the two systems' answers to random queries gives as large a difference.

    Ties count, so that identical systems get 1.
    """
    ours, theirs = totals(one), totals(other)
    observed = np.abs(np.nan_to_num(statistic(ours)) - np.nan_to_num(statistic(theirs)))
    gaps = {name: other[name] - one[name] for name in one}
    queries, rng, as_large = len(gaps["tp"]), np.random.default_rng(seed), np.zeros(len(observed))
    for size in _batches(SHUFFLES, queries):
        swapped = rng.integers(2, size=(size, queries), dtype=np.int8).astype(float)
        moved = {name: swapped @ gap for name, gap in gaps.items()}
        first = statistic({name: ours[name] + moved[name] for name in one})
        second = statistic({name: theirs[name] - moved[name] for name in one})
        as_large += (np.abs(np.nan_to_num(first) - np.nan_to_num(second)) >= observed - 1e-12).sum(axis=0)
    return (as_large + 1) / (SHUFFLES + 1)


def holm(p: Floats) -> Floats:
    """P-values corrected for their number (Holm, "A Simple Sequentially Rejective Multiple Test Procedure")."""
    order = np.argsort(p, kind="stable")
    corrected = np.empty(len(p))
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return corrected
