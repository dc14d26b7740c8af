"""The `compare` stage."""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from afbench.common.errors import UsageError, one_of
from afbench.common.files import PathLike
from afbench.evaluation.rules import Rules
from afbench.evaluation.systems import Field, Outputs, load_field
from afbench.evaluation.thresholds import threshold_scores
from afbench.scoring.alarms import false_alarms
from afbench.scoring.groups import RATES, rates
from afbench.scoring.intervals import TICKS
from afbench.scoring.statistics import Sums, holm, interval, p_values, rate, rate_interval, resampled, totals
from afbench.tables.reader import Source

SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Comparison:
    """`systems`, the best first, and `comparisons` are lists of records, as in the JSON output. Rates are pooled."""

    signature: str
    level: str
    metric: str
    target_precision: float
    systems: list[dict[str, Any]]
    comparisons: list[dict[str, Any]]


def compare(
    annotations: Source | None,
    matches: Outputs,
    *,
    dataset: PathLike | None = None,
    level: str | None = None,
    metric: str = "f_score",
    precision: float = 0.95,
    pex_compat: bool = False,
    resolution: float | None = None,
    min_score: float | None = None,
    seed: int = 0,
) -> Comparison:
    """Rank matchers by `metric`, and test each difference on the same queries.

    `matches` is a list of outputs, or a dict of them by name. `level` is seconds, coverage, files or events;
    by default the first that every table has the columns for. Recall is also given at `precision`.
    `dataset` is as in `evaluate`.
    """
    field = load_field(annotations, matches, dataset, level, Rules(pex_compat, resolution, min_score))
    return compare_field(field, metric, precision, seed)


def compare_field(field: Field, metric: str, precision: float, seed: int) -> Comparison:
    one_of(metric, RATES, "metric")
    if not 0 < precision <= 1 or seed < 0:
        raise UsageError("--precision must be above 0 and at most 1, as in 0.95, and --seed 0 or more.")
    sums = {system.name: field.sums(system) for system in field.systems}
    samples = {name: resampled(own, seed) for name, own in sums.items()}
    tags = field.systems[0].case.tags.names
    records: list[dict[str, Any]] = []
    for system in field.systems:
        total, *by_tag = _rows(field, sums[system.name], samples[system.name])
        records.append(
            {
                "name": system.name,
                **total,
                "tags": dict(zip(tags, by_tag, strict=True)),
                "wins": [],
                "clear_wins": [],
                "thresholds": threshold_scores(field, system, precision, seed) or None,
                "false_alarms": field.hours and false_alarms(system.case, field.hours),
                "cost": system.cost and asdict(system.cost),
            }
        )
    records.sort(key=lambda record: -record[metric])
    for record in records:
        record["rank"] = 1 + sum(other[metric] > record[metric] for other in records)
    _add_wins(records, sums, tags, seed)

    statistic, comparisons = rate(metric, field.weight), []
    for better, worse in itertools.combinations(records, 2):
        a, b = better["name"], worse["name"]
        gaps = (np.nan_to_num(statistic(samples[a])) - np.nan_to_num(statistic(samples[b])))[:, :1]
        low, high = interval(gaps, np.array([len(field.query_ids)]), widest=(-1, 1))
        (p,) = p_values(_column(sums[a], 0), _column(sums[b], 0), statistic, seed).tolist()
        bounds = {"low": float(low[0]), "high": float(high[0])}
        comparisons.append({"a": a, "b": b, "difference": better[metric] - worse[metric], **bounds, "p_uncorrected": p})
    corrected = holm(np.array([pair["p_uncorrected"] for pair in comparisons])).tolist()
    comparisons = [pair | {"p_value": p} for pair, p in zip(comparisons, corrected, strict=True)]
    return Comparison(field.signature, field.level, metric, precision, records, comparisons)


def _column(sums: Sums, column: int) -> Sums:
    return {name: sums[name][:, [column]] for name in ("tp", "fp", "fn")}


def _rows(field: Field, sums: Sums, samples: Sums) -> list[dict[str, float]]:
    """TOTAL, then each tag."""
    total = totals(sums)
    columns = rates(total["tp"], total["fp"], total["fn"], field.weight)
    for name in RATES:
        columns[f"{name}_low"], columns[f"{name}_high"] = rate_interval(rate(name, field.weight)(samples), sums["size"])
    unit = field.systems[0].case.unit / TICKS if field.level in ("seconds", "coverage") else 1
    columns |= {name: np.round(total[name] * unit, 6) for name in ("tp", "fp", "fn")} | {
        "pairs": total["size"].astype(int)
    }
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(values.tolist() for values in columns.values()), strict=True)
    ]


def _add_wins(records: list[dict[str, Any]], sums: dict[str, Sums], tags: list[str], seed: int) -> None:
    """A system wins a tag with the highest recall there; clearly, if a test against the next best says so."""
    if len(records) < 2 or not tags:
        return
    podiums = [sorted(records, key=lambda record: -record["tags"][tag]["recall"])[:2] for tag in tags]

    def side(place: int) -> Sums:
        columns = [_column(sums[podium[place]["name"]], 1 + at) for at, podium in enumerate(podiums)]
        return {name: np.hstack([column[name] for column in columns]) for name in columns[0]}

    for tag, (first, second), p in zip(
        tags, podiums, holm(p_values(side(0), side(1), rate("recall", 1), seed)), strict=True
    ):
        if first["tags"][tag]["recall"] > second["tags"][tag]["recall"]:
            first["wins"].append(tag)
            first["clear_wins"] += [tag] if p < SIGNIFICANT else []
