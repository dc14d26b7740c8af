"""Tables and notes about the false alarms in the results of `afbench run`.

A false alarm is a match in a negative query, which is a query whose audio is not in the catalogue. The false-alarm
budget is the number of false alarms per hour that a matcher is allowed. Each matcher's threshold (the minimum match
score that is accepted) is chosen so that the matcher stays within the budget.

In this module, `board` holds the results of a run, and `system` is one matcher's record in those results.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from afbench.common.errors import plural
from afbench.common.numbers import format_number
from afbench.dataset.layout import Layout
from afbench.leaderboard.results import BudgetSummary, FalseAlarm, Results, ScoredSystem
from afbench.reporting import captions
from afbench.reporting.clips import AlarmClips, cut_alarm_clips
from afbench.reporting.tables import TextTable, format_threshold
from afbench.scoring.budget import hours_to_verify

_STRICTER_FACTOR = 10  # A note says how much audio would be needed to test a budget this many times stricter.
# If the negative queries are cut from fewer tracks than this, the confidence intervals can be too narrow.
_MIN_SOURCE_TRACKS = 30


def _format_rounded(value: float) -> str:
    """Format a false-alarm rate or a number of hours with two significant digits, or as a whole number from 10 up."""
    if value >= 10:
        return f"{value:,.0f}"
    if value >= 1e-4:
        return format_number(float(f"{value:.2g}"))
    return f"{value:.2g}"


def rate_with_interval(rate: float, low: float, high: float, scale: float = 1) -> str:
    """Format a false-alarm rate and its confidence interval, after multiplying all three numbers by `scale`."""
    return f"{_format_rounded(scale * rate)} ({_format_rounded(scale * low)}-{_format_rounded(scale * high)})"


def alarm_rate(system: ScoredSystem, scale: float = 1) -> str:
    """Format a matcher's false alarms per hour and their confidence interval, multiplied by `scale`."""
    rates = system["false_alarms_per_hour"], system["false_alarms_per_hour_low"], system["false_alarms_per_hour_high"]
    return rate_with_interval(*rates, scale)


def _systems_with_budget(board: Results) -> list[ScoredSystem]:
    """Return the matchers whose false alarms were measured against a budget."""
    return [system for system in board.systems if system["status"] != "failed" and "budget" in system]


def _catalogue_scale(board: Results) -> float | None:
    """Return `--catalogue-size` divided by the number of tracks in the run's catalogue, or None without that option."""
    if not board.budget or not board.budget["catalogue_size"]:
        return None
    return board.budget["catalogue_size"] / _catalogue_tracks(board, board.budget)


def _catalogue_tracks(board: Results, budget: BudgetSummary) -> int:
    """Return the number of tracks in the catalogue against which false alarms were counted.

    The short references are known only for the run's own catalogue, and not for that of an external dataset.
    """
    return budget["references"] - (board.short_references if budget["references"] == board.references else 0)


def alarm_header(board: Results) -> list[str]:
    """Return the names of the false-alarm columns.

    The first column is the measured rate. With `--catalogue-size`, a second estimates the rate for that many tracks.
    """
    if board.budget and _catalogue_scale(board):
        return ["false alarms per hour", f"scaled to {board.budget['catalogue_size']:,} tracks"]
    return ["false alarms per hour"]


def alarm_cells(board: Results, system: ScoredSystem) -> list[str]:
    """Return a matcher's cells for the columns that `alarm_header` names."""
    if scale := _catalogue_scale(board):
        return [alarm_rate(system), alarm_rate(system, scale)]
    return [alarm_rate(system)]


def deployment_table(board: Results) -> TextTable:
    """Tabulate the threshold to use for each matcher, with the matcher's recall and false alarms at that threshold."""
    reasons = {"budget": "budget", "tuning": "best F1", None: "-"}
    rows = []
    for system in _systems_with_budget(board):
        at_budget = system["budget"]
        rows.append(
            [
                system["name"],
                format_threshold(system["threshold"]),
                reasons[at_budget["threshold_set_by"]],
                f"{100 * at_budget['recall']:.1f}",
                *alarm_cells(board, system),
                "-" if at_budget["micro_ap"] is None else f"{100 * at_budget['micro_ap']:.1f}",
            ]
        )
    header = ["matcher", "threshold", "set by", "recall", *alarm_header(board), "micro-AP"]
    caption = captions.join(
        "To get these results with a matcher, accept only the matches whose match score is at least its threshold.",
        "The threshold is the lowest that meets the false-alarm budget, unless a higher threshold gave a better F1 on "
        'the tuning queries. The column "set by" says which of these applies.',
        "Recall is how much of the ground truth was found, averaged over the same conditions as the mean F1.",
        captions.MICRO_AP,
        "Recall and micro-AP are percentages.",
        captions.INTERVALS,
    )
    return TextTable("Threshold to use for each matcher", header, rows, caption=caption)


def length_table(board: Results) -> TextTable:
    """Tabulate how long a clip must be for each ranked matcher to reach 50% and 90% recall at its threshold."""

    def format_length(seconds: float | None) -> str:
        return "not reached" if seconds is None else f"{seconds:.1f} s"

    rows = []
    for system in _systems_with_budget(board):
        if system["status"] != "ok":
            continue
        for condition_name, result in system["conditions"].items():
            if "length_for_50" in result:
                lengths = result["length_for_50"], result.get("length_for_90")
                rows.append([system["name"], condition_name, *map(format_length, lengths)])
    caption = (
        "Each row shows how long a clip must be for the matcher to identify 50% and 90% of the clips at its threshold. "
        "Lengths are interpolated between those that were tested. "
        '"Not reached" means that even the longest clips were identified less often than that.'
    )
    header = ["matcher", "condition", "50% identified", "90% identified"]
    return TextTable("Clip length needed for identification", header, rows, (0, 1), caption)


def shared_audio_table(board: Results) -> TextTable:
    """List the matches in negative queries that were not counted as false alarms.

    Each row names the track that a negative query was cut from, and the reference that it matched. Such a match is not
    a false alarm if the two tracks contain the same audio, or if the user listed them together in the `--related` file.
    """
    matchers_by_pair: dict[tuple[str, str], list[str]] = {}
    for system in _systems_with_budget(board):
        for pair in dict.fromkeys((alarm["track"], alarm["reference"]) for alarm in system["budget"]["shared"]):
            matchers_by_pair.setdefault(pair, []).append(system["name"])
    rows = [[*pair, ", ".join(names)] for pair, names in matchers_by_pair.items()]
    header = ["track outside the catalogue", "reference", "matched by"]
    return TextTable("Shared audio and related tracks", header, rows, (0, 1, 2), captions.SHARED_AUDIO)


def budget_notes(board: Results, *, is_brief: bool = False) -> list[str]:
    """Describe the audio in which false alarms were counted, and warn if there is too little of it.

    The notes also say how much audio a stricter budget or a larger catalogue would need. If `is_brief` is set, the
    advice about a stricter budget is omitted. A run without a budget has no notes.
    """
    if not (budget := board.budget):
        return []
    allowed_rate, distinct_hours = budget["false_alarms_per_hour"], budget["distinct_hours"]
    hours_needed = hours_to_verify(allowed_rate)
    blocks = budget.get("blocks", 0)
    sources = [f"{plural(budget['tracks'], 'track')} of music or speech"] if budget["tracks"] else []
    sources += [f"{plural(blocks, 'five-minute block')} of the tuning recordings"] if blocks else []
    audio_note = (
        f"False alarms were counted in {_format_rounded(budget['hours'])} h of audio that is not in the catalogue, "
        f"cut from {' and '.join(sources)}."
    )
    if distinct_hours < 0.95 * budget["hours"]:
        audio_note += (
            f" Only {_format_rounded(distinct_hours)} h of it is distinct; "
            "the rest repeats the same audio with other distortions."
        )
    notes = [audio_note]
    if (budget["tracks"] or blocks) < _MIN_SOURCE_TRACKS:
        kind, cure = "tracks", "Use --negatives-dir to supply more music that is not in the catalogue."
        if not budget["tracks"]:
            kind, cure = "blocks", "Set aside more recordings for tuning."
        notes.append(
            f"Because that audio comes from fewer than {_MIN_SOURCE_TRACKS} {kind}, the confidence intervals may be "
            f"too narrow. {cure}"
        )
    if hours_needed > distinct_hours:
        # Two digits could hide a small shortage, and the note would then seem to contradict itself.
        format_limit = _format_rounded if distinct_hours < 0.9 * hours_needed else "{:.4g}".format
        notes.append(
            f"There is too little distinct audio to confirm a rate of {_format_rounded(allowed_rate)} per hour, which "
            f"needs at least {format_limit(hours_needed)} h. Even if a matcher has no false alarms, this run shows "
            f"only that its rate is below {format_limit(hours_needed * allowed_rate / distinct_hours)} per hour. "
            "Use a larger --size, or set negative_hours in a suite file."
        )
    elif not is_brief:
        notes.append(
            f"Confirming a budget that is {_STRICTER_FACTOR} times stricter would need at least "
            f"{_format_rounded(_STRICTER_FACTOR * hours_needed)} h of audio without a false alarm, and a budget of "
            f"1 per day would need {math.ceil(hours_to_verify(1 / 24))} h."
        )
    if scale := _catalogue_scale(board):
        notes.append(
            f"The scaled rate estimates the false alarms per hour with {budget['catalogue_size']:,} tracks instead of "
            f"this run's {_catalogue_tracks(board, budget):,}. It assumes that false alarms grow in "
            "proportion to the size of the catalogue, and that your tracks resemble these in kind and length. The "
            "scaled rate is too high for a matcher that checks only a fixed number of shortlisted tracks, because its "
            "false alarms grow more slowly. "
            f"To meet the budget with {budget['catalogue_size']:,} tracks, a matcher must stay below "
            f"{_format_rounded(allowed_rate / scale)} per hour in this run, and confirming that needs at least "
            f"{_format_rounded(hours_needed * scale)} h of negative queries."
        )
    return notes


def alarm_clips(alarms: Sequence[FalseAlarm], out: Path) -> list[AlarmClips]:
    """For each false alarm, cut a clip of the query and a clip of the reference. `out` is the run's folder."""
    clips = []
    for alarm in alarms:
        clips += cut_alarm_clips([alarm], Layout.of(out / alarm["dataset"]), 1)
    return clips
