"""Build the tables for the conditions of a run that are scored by play, as in broadcast monitoring.

In this module, `board` holds the results of a run.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from afbench.common.errors import plural
from afbench.evaluation.results import Scores
from afbench.leaderboard.results import ConditionResult, ConditionSummary, Results
from afbench.reporting import captions
from afbench.reporting.tables import TextTable, percent
from afbench.scoring.confidence import total_interval
from afbench.scoring.options import ScoringOptions

_JOIN = f"{ScoringOptions().join:g} s"
# The tags for the kinds of play in a programme come first, in this order.
_KINDS = ("foreground", "jingle", "bed")


def play_tables(board: Results) -> Iterator[TextTable]:
    """Yield the tables of every condition that is scored by play."""
    for condition in board.conditions:
        yield from tables_of(board, condition)


def tables_of(board: Results, condition: ConditionSummary) -> list[TextTable]:
    """Return the tables of plays, of durations and of tags, or no tables if no matcher was scored by play."""
    results = {
        system["name"]: result
        for system in board.systems
        if system["status"] != "failed" and (result := system["conditions"][condition["name"]])["level"] == "plays"
    }
    if not results:
        return []
    name = condition["name"]
    return [_found_table(name, results), durations_table(f"Durations in {name}", results), _tags_table(name, results)]


def format_error(seconds: float | None) -> str:
    """Format an error in a duration, with its sign."""
    return "-" if seconds is None else f"{round(seconds, 1) + 0:+,.1f} s"


def shown_tags(tags: Collection[str]) -> list[str]:
    """Return the tags that are worth showing for a play, with the kinds of play first.

    A tag that only marks the absence of a distortion is left out. For programmes, so are the tags that describe a whole
    recording or that repeat another tag.
    """
    shown = [tag for tag in sorted(tags) if not tag.endswith((":exact", ":none"))]
    if any(tag.startswith("level:") for tag in tags):
        shown = [tag for tag in shown if not tag.startswith(("level:0dB", "codec:", "compression", "speed:"))]
    return sorted(shown, key=lambda tag: _KINDS.index(tag) if tag in _KINDS else len(_KINDS))


def _hours(result: ConditionResult) -> float:
    """Return the hours of recording on which `result` was measured."""
    return (result["false_alarms"] or {}).get("hours") or np.nan


def _found_table(name: str, results: dict[str, ConditionResult]) -> TextTable:
    """Tabulate the plays that each matcher found, its false reports and its cost."""
    rows = []
    for matcher, result in results.items():
        hours = _hours(result)
        low, high = total_interval(np.array(result["draws"]["fp"]), 1)
        false_reports = f"{result['fp'] / hours:,.1f} ({low / hours:,.1f}-{high / hours:,.1f})"
        cost = result["cost"] or {}
        cpu_seconds = cost.get("query_cpu_seconds")
        suffix = ""
        if cpu_seconds is None:
            cpu_seconds, suffix = cost.get("cpu_seconds"), " with indexing"
        channel_day = "-" if cpu_seconds is None else f"{cpu_seconds / 3600 / hours * 24:,.2f}{suffix}"
        rows.append([matcher, f"{result['tp']:,.0f}", percent(result, "recall"), false_reports, channel_day])
    first = next(iter(results.values()))
    caption = captions.join(
        f"The test recordings last {_hours(first):,.1f} h and hold {plural(int(first['tp'] + first['fn']), 'play')}.",
        f"A report is a run of matches to one reference with gaps of at most {_JOIN}. It is false if it overlaps no "
        f"play of that reference, or overhangs a play by more than {_JOIN}.",
        "A channel-day is 24 hours of audio.",
        captions.INTERVALS,
    )
    header = ["matcher", "plays found", "% of plays", "false reports per hour", "CPU hours per channel-day"]
    return TextTable(f"Plays in {name}", header, rows, caption=caption)


def durations_table(title: str, results: Mapping[str, Scores]) -> TextTable:
    """Tabulate how much of the played time each matcher reported, and how exact its durations are."""
    rows = [
        [
            matcher,
            f"{100 * result['seconds_recall']:.1f}",
            f"{result['seconds_over']:,.0f}",
            f"{result['seconds_under']:,.0f}",
            format_error(result["duration_error_median"]),
            format_error(result["duration_error_worst_tenth"]),
        ]
        for matcher, result in results.items()
    ]
    caption = (
        "Seconds over were reported but not played, and seconds under were played but not reported. The error is a "
        "found play's reported duration minus its true duration. A tenth of the found plays have an error at least as "
        "large as the last column."
    )
    header = ["matcher", "% of seconds found", "seconds over", "seconds under", "median error", "worst tenth"]
    return TextTable(title, header, rows, caption=caption)


def _tags_table(name: str, results: dict[str, ConditionResult]) -> TextTable:
    """Tabulate the plays that each matcher found, for each tag that sets some of the plays apart."""
    first = next(iter(results.values()))
    plays = {tag: scores["tp"] + scores["fn"] for tag, scores in first.get("tags", {}).items()}
    tags = [tag for tag in shown_tags(plays) if plays[tag] < first["tp"] + first["fn"]]
    rows = [
        [tag, f"{plays[tag]:,.0f}", *(f"{result['tags'][tag]['tp']:,.0f}" for result in results.values())]
        for tag in tags
    ]
    caption = "Each row gives the number of plays with one tag, and how many of them each matcher found."
    if "bed" in tags:
        caption += " A bed plays under speech, and its level is relative to that speech."
    if "resampled" in tags:
        caption += " A resampled song is played at another speed."
    return TextTable(f"Plays found in {name}, by tag", ["tag", "plays", *results], rows, caption=caption)
