"""What a run says of false alarms: the answer for deployment, and the alarms themselves."""

import math
from collections.abc import Sequence
from pathlib import Path

from afbench.common.errors import plural
from afbench.common.numbers import format_exactly, format_number
from afbench.dataset.layout import Layout
from afbench.leaderboard.results import FalseAlarm, Results, ScoredSystem
from afbench.reporting.clips import AlarmClips, cut_alarm_clips
from afbench.reporting.tables import TextTable
from afbench.scoring.budget import hours_to_show

_STRICTER_BY = 10
_FEWEST_TRACKS = 30


def per_hour(rate: float) -> str:
    """Write a rate or a number of hours with two significant digits, or as a whole number from 10 up."""
    return f"{rate:,.0f}" if rate >= 10 else format_number(float(f"{rate:.2g}")) if rate >= 1e-4 else f"{rate:.2g}"


def rate_with_interval(rate: float, low: float, high: float, scale: float = 1) -> str:
    """Write a rate of false alarms with its interval, all multiplied by `scale`."""
    return f"{per_hour(scale * rate)} ({per_hour(scale * low)}-{per_hour(scale * high)})"


def alarm_rate(system: ScoredSystem, scale: float = 1) -> str:
    """Write a matcher's false alarms an hour with their interval, times `scale`."""
    rates = system["false_alarms_per_hour"], system["false_alarms_per_hour_low"], system["false_alarms_per_hour_high"]
    return rate_with_interval(*rates, scale)


def _measured(board: Results) -> list[ScoredSystem]:
    return [system for system in board.systems if system["status"] != "failed" and "budget" in system]


def _scale(board: Results) -> float | None:
    """Return how many times larger the user's catalogue is than the run's, if its size was given."""
    budget = board.budget
    return budget["catalogue_size"] / budget["references"] if budget and budget["catalogue_size"] else None


def deployment_table(board: Results) -> TextTable:
    """Give each matcher's threshold, with what it finds and how often it errs there."""
    scale = _scale(board)

    def cells(system: ScoredSystem) -> list[str]:
        own, threshold = system["budget"], system["threshold"]
        reason = {"budget": "budget", "tuning": "best F1", None: "-"}[own["threshold_set_by"]]
        return [
            "none" if threshold is None else format_exactly(threshold),
            reason,
            f"{100 * own['recall']:.1f}",
            alarm_rate(system),
            *([alarm_rate(system, scale)] if scale else []),
            "-" if own["micro_ap"] is None else f"{100 * own['micro_ap']:.1f}",
        ]

    scaled = [f"scaled to {board.budget['catalogue_size']:,} tracks"] if board.budget and scale else []
    header = ["matcher", "threshold", "set by", "recall", "false alarms / h", *scaled, "micro-AP"]
    title = "To deploy: accept a match whose score reaches the threshold; recall and micro-AP are in percent"
    return TextTable(title, header, [[system["name"], *cells(system)] for system in _measured(board)])


def length_table(board: Results) -> TextTable:
    """Give the lengths of clip at which half, and nine in ten, are identified at each matcher's threshold."""
    rows = [
        [system["name"], name, *("not reached" if one is None else f"{one:.1f} s" for one in lengths)]
        for system in _measured(board)
        if system["status"] == "ok"
        for name, result in system["conditions"].items()
        if "length_for_50" in result
        for lengths in [(result["length_for_50"], result.get("length_for_90"))]
    ]
    title = "Time to a sure answer: the shortest length tried, or between two, that identifies this share of clips"
    return TextTable(title, ["matcher", "condition", "50%", "90%"], rows, (0, 1))


def shared_table(board: Results) -> TextTable:
    """List the pairs of tracks between which matches were not counted as false."""
    finders: dict[tuple[str, str], list[str]] = {}
    for system in _measured(board):
        for pair in dict.fromkeys((alarm["track"], alarm["reference"]) for alarm in system["budget"]["shared"]):
            finders.setdefault(pair, []).append(system["name"])
    rows = [[*pair, ", ".join(names)] for pair, names in finders.items()]
    title = "Shared audio and related tracks: these matches count neither as right nor as false"
    return TextTable(title, ["outside the catalogue", "reference", "found by"], rows, (0, 1, 2))


def budget_notes(board: Results) -> list[str]:
    """Say what the rates rest on, and how much testing a stricter budget or a larger catalogue needs."""
    if not (budget := board.budget):
        return []
    rate, hours = budget["false_alarms_per_hour"], budget["hours"]
    needed = hours_to_show(rate)
    notes = [
        f"False alarms are counted in {per_hour(hours)} h of audio with no answer, cut from "
        f"{plural(budget['tracks'], 'track')} of music or talk, against {plural(budget['references'], 'reference')}."
    ]
    if (hours := budget["distinct_hours"]) < 0.95 * budget["hours"]:
        notes.append(f"Only {per_hour(hours)} h of it is distinct; the rest repeats that under other distortions.")
    if budget["tracks"] < _FEWEST_TRACKS:
        notes.append(
            f"With fewer than {_FEWEST_TRACKS} such tracks the intervals can be too narrow; give --negatives-dir more."
        )
    if needed > hours:
        notes.append(
            f"That is too short to show a rate of {per_hour(rate)} an hour, which needs at least "
            f"{per_hour(needed)} h. Even with no false alarm, it shows only a rate under "
            f"{per_hour(needed * rate / hours)} an hour. Use a larger --size, or set negative_hours in a suite."
        )
    else:
        notes.append(
            f"To show a budget {_STRICTER_BY} times as strict takes at least {per_hour(_STRICTER_BY * needed)} h "
            f"without a false alarm, and 1 a day takes {math.ceil(hours_to_show(1 / 24))} h."
        )
    if scale := _scale(board):
        notes.append(
            "The scaled rate assumes that false alarms grow in proportion to the catalogue, and that your tracks are "
            f"like these in kind and length. To keep {budget['catalogue_size']:,} tracks within the budget, a matcher "
            f"must stay under {per_hour(rate / scale)} an hour here, which takes at least {per_hour(needed * scale)} h "
            "of negatives to show. The scaled rate is too high for a matcher that verifies only its best candidates."
        )
    return notes


def alarm_clips(alarms: Sequence[FalseAlarm], out: Path) -> list[AlarmClips]:
    """Return, for each false alarm of the run in `out`, URLs that hold the start of its query and its reference."""
    return [clips for alarm in alarms for clips in cut_alarm_clips([alarm], Layout.of(out / alarm["dataset"]), 1)]
