"""A run's results as a page."""

from collections.abc import Mapping, Sequence

import pandas as pd

from afbench.evaluation.robustness import Curves
from afbench.evaluation.worst_queries import Answer
from afbench.leaderboard.results import ConditionSummary, Results, ScoredSystem, TotalCost
from afbench.reporting import budget_tables, change_tables, figures
from afbench.reporting import leaderboard_tables as tables
from afbench.reporting.changed_queries import ShownQuery
from afbench.reporting.comparison import paired_differences
from afbench.reporting.pages import render_page

_TITLES = {
    "snr": "SNR",
    "speech": "Music over speech",
    "bitrate": "Bit rate",
    "direct": "Direct sound over reverberation",
}


def leaderboard_page(
    board: Results,
    worst_answers: Mapping[str, Mapping[str, list[Answer]]],
    changed: Mapping[str, Mapping[str, list[ShownQuery]]],
    alarm_clips: Mapping[str, Sequence[tuple[str | None, str | None]]] | None = None,
) -> str:
    """Render the page. `worst_answers` is by matcher and condition; `changed` has the queries that changed.

    `alarm_clips` has the sound of each matcher's strongest false alarms.
    """
    ranked = tables.ranked(board)
    timed_here = [one for one in ranked if one["machine"] == board.machine]
    costs = {one["name"]: [(_seconds(one["cost"]), one["mean_score"] or 0)] for one in timed_here if one["cost"]}
    tried = {
        one["name"]: [(_seconds(own["cost"]), own["score"] or 0) for own in one["tried"] if own["cost"]]
        for one in timed_here
    }
    with figures.styled():
        alarms_plot = _alarms_plot(board)
        curves = {
            one["name"]: figures.inline_svg(
                figures.robustness_figure(own, [one["name"] for one in ranked], "recall", line=0.5)
            )
            for one in board.conditions
            if (own := _curves(one, ranked))
        }
        cost_plots = {
            label: figures.inline_svg(figures.cost_figure(points, label))
            for label, points in (("the test queries", costs), ("the tuning queries", tried))
            if any(points.values())
        }
    worst = {
        condition["name"]: [
            answer
            for system in tables.scored(board)
            for answer in worst_answers.get(system["name"], {}).get(condition["name"], ())
        ]
        for condition in board.conditions
    }
    return render_page(
        "leaderboard.html",
        board=board,
        heading=_heading(board) + (", in part of the suite" if board.only else ""),
        tables=tables,
        change_tables=change_tables,
        changed=changed,
        paired_differences=paired_differences,
        curves=curves,
        cost_plots=cost_plots,
        worst=worst,
        budget_tables=budget_tables,
        alarms_plot=alarms_plot,
        alarm_clips=alarm_clips or {},
    )


def _alarms_plot(board: Results) -> str | None:
    if not board.budget or not (systems := tables.scored(board)):
        return None
    points = {system["name"]: system["budget"]["curve"] for system in systems}
    curves = {
        name: ([point["false_alarms_per_hour"] for point in own], [point["recall"] for point in own])
        for name, own in points.items()
    }
    hours, budget = board.budget["hours"], board.budget["false_alarms_per_hour"]
    return figures.inline_svg(figures.alarms_figure(curves, hours, budget))


def _seconds(cost: TotalCost) -> float:
    """Return CPU time or wall time, whichever is longer, so that a matcher that waits for a server is not free."""
    return max(cost["cpu_seconds"], cost.get("wall_seconds", 0))


def _heading(board: Results) -> str:
    if not (ranked := tables.ranked(board)):
        return "No matcher is ranked"
    if not board.comparisons:
        return f"{ranked[0]['name']} scores {100 * (ranked[0]['mean_score'] or 0):.1f}"
    return f"{ranked[0]['name']} ranks first" if board.comparisons[0]["is_better"] else "No clear winner"


def _curves(condition: ConditionSummary, systems: Sequence[ScoredSystem]) -> Curves | None:
    results = {system["name"]: system["conditions"][condition["name"]] for system in systems}
    curves = {
        name: own["curve"] for name, own in results.items() if "curve" in own and own["level"] == condition["level"]
    }
    if not curves:
        return None
    axis, first = (condition["sweep"] or "").partition("=")[0].strip().lower(), next(iter(curves.values()))
    lines = {
        name: pd.DataFrame({"rate": own["rate"], "low": own["low"], "high": own["high"]})
        for name, own in curves.items()
        if own["values"] == first["values"]
    }
    return Curves(axis, _TITLES.get(axis, axis.capitalize()), first["unit"], True, first["values"], [], lines)
