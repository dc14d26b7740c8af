"""A run's results as tables and as a page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from afbench.common.numbers import format_number
from afbench.evaluation.robustness import LEAST_RATE_TO_HALVE, Curves
from afbench.leaderboard.results import ConditionResult, Leaderboard, RankedSystem, TotalCost
from afbench.leaderboard.score import Scored
from afbench.reporting import comparison as comparison_tables
from afbench.reporting import figures
from afbench.reporting.pages import render_page
from afbench.reporting.tables import TextTable, percent


def main_table(board: Leaderboard) -> TextTable:
    names = [one["name"] for one in board.conditions if one["in_table"]]
    rows = []
    for system in board.systems:
        if system["status"] == "ok":
            records = [system["conditions"][name] for name in names]
            rows.append(
                [system["name"], *(percent(one, one["metric"]) for one in records), f"{100 * system['mean_score']:.1f}"]
            )
        else:
            rows.append([system["name"], *["failed"] * (len(names) + 1)])
    title = (
        "Recall (for clips, the top-1 hit rate) in percent, with 95% intervals; the score is the mean F1 or hit rate"
    )
    return TextTable(title, ["matcher", *names, "score"], rows)


def precision_table(board: Leaderboard) -> TextTable:
    names = [one["name"] for one in board.conditions if one["in_table"] and one["level"] != "identification"]
    rows = [
        [one["name"], *(percent(one["conditions"][name], "precision") for name in names)] for one in _finished(board)
    ]
    return TextTable("Precision in percent", ["matcher", *names], rows if names else [])


def breaking_points(board: Leaderboard) -> TextTable:
    names = [one["name"] for one in board.conditions if one["sweep"]]

    def cell(record: ConditionResult) -> str:
        if "curve" not in record:
            return "-"
        if record["curve"]["halves_at"] is None:
            return f"always under {LEAST_RATE_TO_HALVE:.0%}"
        points = " and ".join(
            format_number(round(value, 1 if abs(value) < 20 else 0)) for value in record["curve"]["halves_at"]
        )
        return f"{points} {record['curve']['unit']}".replace(" %", "%") if points else "does not halve"

    rows = [[one["name"], *(cell(one["conditions"][name]) for name in names)] for one in _finished(board)]
    return TextTable(
        "Breaking points: where recall falls to half of the matcher's best", ["matcher", *names], rows if names else []
    )


def catalogue_table(board: Leaderboard) -> TextTable:
    def cells(record: ConditionResult) -> list[str]:
        alarms, best = record["false_alarms"] or {}, record["thresholds"] and record["thresholds"]["best"]
        rate, low, high = (alarms[f"negative_episodes_per_hour{end}"] for end in ("", "_low", "_high"))
        per_hour = "-" if rate is None else f"{rate:,.0f} ({low:,.0f}-{high:,.0f})"
        threshold = f"{best['threshold']:.4g}" if best else "-"
        return [
            f"{record['references']:,}",
            percent(record, "recall"),
            percent(record, "precision"),
            per_hour,
            threshold,
        ]

    rows = [[one["name"], *cells(record)] for one in _finished(board) for record in one["catalogue_sizes"]]
    header = ["matcher", "references", "recall", "precision", "false alarms / h", "best threshold"]
    return TextTable(
        "The same queries against three catalogues; false alarms are episodes in queries with no answer", header, rows
    )


def cost_table(board: Leaderboard) -> TextTable:
    def cells(cost: TotalCost) -> list[str]:
        megabytes = cost["index_bytes_per_hour"] and cost["index_bytes_per_hour"] / 1e6
        figures_ = (cost["index_cpu_seconds"], cost["query_cpu_seconds"], cost["cpu_seconds"], cost["peak_memory_mb"])
        return [
            *("-" if value is None else f"{value:,.0f}" for value in figures_),
            "-" if megabytes is None else f"{megabytes:.1f}",
        ]

    rows = [[one["name"], *cells(one["cost"])] for one in _finished(board) if one["cost"]]
    return TextTable(
        "Cost", ["matcher", "index, CPU s", "queries, CPU s", "all, CPU s", "peak MB", "index, MB / h"], rows
    )


def leaderboard_tables(board: Leaderboard) -> list[TextTable]:
    return [make(board) for make in (main_table, precision_table, breaking_points, catalogue_table, cost_table)]


def sounds_note(board: Leaderboard) -> str:
    by_origin = {
        origin: [kind for kind, own in board.sounds.items() if own == origin] for origin in ("recorded", "synthetic")
    }
    return " ".join(f"{origin.capitalize()}: {', '.join(kinds)}." for origin, kinds in by_origin.items() if kinds)


def _finished(board: Leaderboard) -> list[RankedSystem]:
    return [system for system in board.systems if system["status"] == "ok"]


def leaderboard_page(board: Leaderboard, scored: Sequence[Scored]) -> str:
    names = [system["name"] for system in _finished(board)]
    whole = [one for one in scored if one.dataset.has_whole_catalogue]
    with figures.styled():
        curves = {
            one.dataset.condition.name: figures.inline_svg(
                figures.robustness_figure(_titled(one.curves), names, one.main.metric)
            )
            for one in whole
            if one.curves
        }
        costs = {
            one["name"]: (one["cost"]["cpu_seconds"], one["mean_score"]) for one in _finished(board) if one["cost"]
        }
        cost_plot = figures.inline_svg(figures.cost_figure(costs)) if costs else None
    return render_page(
        "leaderboard.html",
        board=board,
        tables={make.__name__: make(board) for make in (main_table, breaking_points, catalogue_table, cost_table)},
        details=whole,
        comparison_tables=comparison_tables,
        curves=curves,
        saturated=[one.dataset.condition.name for one in whole if one.curves and _is_saturated(one.curves.lines)],
        cost_plot=cost_plot,
        sounds=sounds_note(board),
    )


def _titled(curves: Curves) -> Curves:
    return replace(
        curves,
        title={"snr": "SNR", "speech": "Music over speech", "bitrate": "Bit rate"}.get(
            curves.name, curves.name.capitalize()
        ),
    )


def _is_saturated(lines: Mapping[str, pd.DataFrame]) -> bool:
    return any(line["rate"].min() >= 0.5 for line in lines.values())
