"""An evaluation's totals and weakest tags, as tables for people."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from afbench.common.numbers import format_number
from afbench.evaluation.evaluate import Evaluation
from afbench.evaluation.verdict import rate_label
from afbench.reporting.pex_text import own_columns, own_score, rate_columns
from afbench.reporting.tables import TextTable, percent
from afbench.scoring.level import COUNTS, Level
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.levels import level_named

_MOST_WEAK_TAGS = 5
_WIDEST_INTERVAL = 0.75  # of a tag that is worth naming
_ROWS = {"pair": "pairs", "annotation": "trials", "query": "queries"}
_NOTABLE_LOSS = 0.02
Row = Mapping[str, Any]


def summarised(evaluation: Evaluation) -> Evaluation:
    """With only the totals and the tags."""
    levels = {name: LevelScores(scores.total, scores.tags) for name, scores in evaluation.levels.items()}
    return replace(evaluation, levels=levels)


def weakest_tags(total: Row, tags: Mapping[Any, Row], rate: str) -> list[str]:
    """The distortions under which `rate` falls furthest below the total, of those with chunks enough to tell."""
    distortions = [
        tag for tag in tags if not tag.startswith(("merge_", "sweep:length")) and not tag.endswith((":exact", ":none"))
    ]
    known = [tag for tag in distortions if tags[tag][f"{rate}_high"] - tags[tag][f"{rate}_low"] < _WIDEST_INTERVAL]
    weak = [tag for tag in known if tags[tag][rate] < total[rate] - _NOTABLE_LOSS]
    return sorted(weak, key=lambda tag: tags[tag][rate])[:_MOST_WEAK_TAGS]


def f_note(level: Level) -> list[str]:
    return ["F weights precision nine to one against recall."] if level.from_pex else []


def f_label(level: Level, rate: str) -> str:
    return "F1" if rate == "f_score" and not level.from_pex else rate_label(rate)


def summary_tables(evaluation: Evaluation, all_tags: bool) -> Iterator[TextTable]:
    """A table for each level. Without `all_tags`, only the seconds level, or else the first, has its weakest tags."""
    main = "seconds" if "seconds" in evaluation.levels else next(iter(evaluation.levels))
    for name, scores in evaluation.levels.items():
        level, pooled = level_named(name), evaluation.is_pooled(name)
        rates, counts = rate_columns(evaluation, name), [count for count in COUNTS if count in scores.total]
        every_tag: dict[Any, Any] = scores.tags.to_dict("index")
        tags = {tag: row for tag, row in every_tag.items() if not tag.startswith("length:")}
        if not all_tags:
            found = ("pooled_" if pooled else "") + level.found_rate
            tags = {tag: tags[tag] for tag in weakest_tags(scores.total, tags, found)} if name == main else {}
        rows = [
            [label, *(percent(row, rate) for rate in rates), *(format_number(round(row[count], 1)) for count in counts)]
            for label, row in {"TOTAL": scores.total, **tags}.items()
        ]
        title = f"{name}, " + ("pooled" if pooled else "mean over " + _ROWS[level.row])
        title += ", with the weakest tags" if tags and not all_tags else ""
        yield TextTable(title, ["", *(f_label(level, rate) for rate in level.headline), *map(str.upper, counts)], rows)
        by_length: dict[Any, Any] = scores.lengths.to_dict("index")
        lengths = [[length, *(percent(row, rate) for rate in rates)] for length, row in by_length.items()]
        yield TextTable(f"{name}, by length", ["", *level.headline], lengths)
        others = [[score, own_score(scores.total[score])] for score in own_columns(evaluation, name)]
        yield TextTable(f"Other scores of {name}", ["", "TOTAL"], others)
    yield alarm_table({"": evaluation.false_alarms} if evaluation.false_alarms else {})


def summary_notes(evaluation: Evaluation, all_tags: bool) -> Iterator[str]:
    yield "Rates are in percent, with 95% intervals in brackets."
    yield from dict.fromkeys(line for name in evaluation.levels for line in f_note(level_named(name)))
    yield "A tag's row counts the chunks that have that distortion, so it never sees a wholly false match."
    if not all_tags:
        yield "--all-tags shows every tag."


def alarm_table(alarms: Mapping[str, Row]) -> TextTable:
    """`alarms` holds each matcher's false alarms, by its name."""

    def with_interval(own: Row, rate: str) -> str:
        return (
            "no times"
            if own[rate] is None
            else f"{own[rate]:,.1f} ({own[f'{rate}_low']:,.1f}-{own[f'{rate}_high']:,.1f})"
        )

    rows = [
        [
            f"{name}, {audio}" if name else audio,
            f"{own[f'{prefix}hours']:.2f}",
            with_interval(own, f"{prefix}episodes_per_hour"),
            with_interval(own, f"{prefix}seconds_per_hour"),
            f"{own[f'{prefix}per_hour']:,.1f}",
        ]
        for name, own in alarms.items()
        for prefix, audio in (("", "all queries"), ("negative_", "with no answer"))
        if own[f"{prefix}hours"]
    ]
    return TextTable("False alarms per hour", ["", "hours", "episodes", "false seconds", "rows"], rows)
