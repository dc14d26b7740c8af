"""Render the results of `afbench run` as the self-contained HTML page `report.html`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from afbench.evaluation.robustness import Curves
from afbench.evaluation.worst_queries import Answer
from afbench.leaderboard.results import ConditionSummary, Results, ScoredSystem, TotalCost
from afbench.reporting import budget_tables, captions, change_tables, figures, leaderboard_tables, play_tables
from afbench.reporting.changed_queries import QueryExample
from afbench.reporting.clips import AlarmClips
from afbench.reporting.comparison import paired_differences
from afbench.reporting.pages import render_page
from afbench.reporting.play_timelines import MOST_CLIPS, PlaySection, clock

_AXIS_TITLES = {
    "snr": "Signal-to-noise ratio",
    "speech": "Music-to-speech ratio",
    "bitrate": "Bit rate",
    "direct": "Direct-to-reverberant ratio",
}


def leaderboard_page(
    board: Results,
    worst_queries: Mapping[str, Mapping[str, list[Answer]]],
    changed_queries: Mapping[str, Mapping[str, list[QueryExample]]],
    alarm_clips: Mapping[str, Sequence[AlarmClips]],
    plays: Mapping[str, PlaySection],
) -> str:
    """Return the HTML of a run's page.

    Args:
        board: The results of the run.
        worst_queries: The queries with the most errors, as `worst_queries[matcher][condition]`. Each `Answer` holds the
            data for plotting one query's annotations and matches on a timeline.
        changed_queries: Examples of queries whose F1 changed since the matcher's previous version. Those that got worse
            are in `changed_queries[matcher]["broken"]`, and those that improved in `changed_queries[matcher]["fixed"]`.
        alarm_clips: Audio clips of each matcher's highest-scoring false alarms, by matcher.
        plays: The timelines and the errors of each condition that is scored by play.
    """
    with figures.styled():
        alarms_plot = _alarms_plot(board)
        sweep_plots = _sweep_plots(board)
        cost_plots = _cost_plots(board)
    worst_by_condition: dict[str, list[Answer]] = {condition["name"]: [] for condition in board.conditions}
    for condition_name, timelines in worst_by_condition.items():
        for system in leaderboard_tables.scored(board):
            timelines += worst_queries.get(system["name"], {}).get(condition_name, ())
    return render_page(
        "leaderboard.html",
        board=board,
        heading=_heading(board) + (" (on part of the suite)" if board.only else ""),
        tables=leaderboard_tables,
        change_tables=change_tables,
        changed_queries=changed_queries,
        paired_differences=paired_differences,
        sweep_plots=sweep_plots,
        cost_plots=cost_plots,
        worst_by_condition=worst_by_condition,
        budget_tables=budget_tables,
        alarms_plot=alarms_plot,
        alarm_clips=alarm_clips,
        play_tables=play_tables,
        plays=plays,
        shown_tags=play_tables.shown_tags,
        clock=clock,
        most_clips=MOST_CLIPS,
    )


def _alarms_plot(board: Results) -> str | None:
    """Plot recall against false alarms per hour as SVG.

    Return None if the run has no false-alarm budget, or if every matcher failed.
    """
    systems = leaderboard_tables.scored(board)
    if not board.budget or not systems:
        return None
    curves = {system["name"]: system["budget"]["curve"] for system in systems}
    hours, budget = board.budget["hours"], board.budget["false_alarms_per_hour"]
    return figures.inline_svg(figures.alarms_figure(curves, hours, budget))


def _sweep_plots(board: Results) -> dict[str, str]:
    """Plot recall against the parameter that each sweep varies, and return the SVGs by the name of the condition."""
    systems = leaderboard_tables.ranked(board)
    names = [system["name"] for system in systems]
    plots = {}
    for condition in board.conditions:
        if curves := _sweep_curves(condition, systems):
            plots[condition["name"]] = figures.inline_svg(figures.robustness_figure(curves, names, "recall", line=0.5))
    return plots


def _cost_plots(board: Results) -> dict[str, str]:
    """Plot mean F1 against running time, once for the test queries and once for the tuning queries.

    The SVGs are returned under the keys "the test queries" and "the tuning queries". Results that were measured on
    another machine are omitted, because their times are not comparable.
    """
    test_points, tuning_points = {}, {}
    for system in leaderboard_tables.ranked(board):
        if system["machine"] != board.machine:
            continue
        if system["cost"]:
            test_points[system["name"]] = [(_running_seconds(system["cost"]), system["mean_score"] or 0)]
        tuning_points[system["name"]] = [
            (_running_seconds(trial["cost"]), trial["score"] or 0) for trial in system["tried"] if trial["cost"]
        ]
    return {
        label: figures.inline_svg(figures.cost_figure(points, label))
        for label, points in (("the test queries", test_points), ("the tuning queries", tuning_points))
        if any(points.values())
    }


def _running_seconds(cost: TotalCost) -> float:
    """Return the longer of CPU time and elapsed time, so that time spent waiting for a server counts as a cost."""
    return max(cost["cpu_seconds"], cost.get("wall_seconds", 0))


def _heading(board: Results) -> str:
    """Return the page's main heading, which states the outcome of the run in a few words."""
    if not (systems := leaderboard_tables.ranked(board)):
        return "No matcher is ranked"
    best = systems[0]
    if not board.comparisons:
        return f"{best['name']} has a mean F1 of {100 * (best['mean_score'] or 0):.1f}%"
    return f"{best['name']} ranks first" if board.comparisons[0]["is_better"] else "No clear winner"


def _sweep_curves(condition: ConditionSummary, systems: Sequence[ScoredSystem]) -> Curves | None:
    """Collect the matchers' recall curves for one condition, or return None if no matcher has one.

    The curves must be comparable. A matcher is therefore omitted if its output lacks the times that the condition's
    scoring level needs, so that a less strict scoring level was used. A matcher is also omitted if its curve covers
    different values of the swept parameter from the first matcher's curve.
    """
    curves = {}
    for system in systems:
        result = system["conditions"][condition["name"]]
        if "curve" in result and result["level"] == condition["level"]:
            curves[system["name"]] = result["curve"]
    if not curves:
        return None
    parameter = captions.swept_parameter(condition["sweep"] or "")
    first_curve = next(iter(curves.values()))
    lines = {
        name: pd.DataFrame({"rate": curve["rate"], "low": curve["low"], "high": curve["high"]})
        for name, curve in curves.items()
        if curve["values"] == first_curve["values"]
    }
    title = _AXIS_TITLES.get(parameter, parameter.capitalize())
    return Curves(parameter, title, first_curve["unit"], True, first_curve["values"], [], lines)
