"""Build the tables of `afbench evaluate --summary`: each scoring level's totals, and the matcher's weakest tags.

A tag labels the chunks of audio that have a particular distortion, as in `noise:pink`. The weakest tags are those on
which the matcher did worst.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from afbench.common.numbers import format_number
from afbench.evaluation.evaluate import Evaluation
from afbench.evaluation.verdict import rate_label
from afbench.reporting import captions
from afbench.reporting.pex_text import format_metric, level_specific_columns, rate_columns
from afbench.reporting.tables import TextTable, percent
from afbench.scoring.level import COUNTS, Level
from afbench.scoring.level_scores import LevelScores
from afbench.scoring.levels import level_named

_MAX_WEAK_TAGS = 5
_MAX_INTERVAL_WIDTH = 0.75  # A tag whose confidence interval is this wide has too few chunks to judge.
_MIN_SHORTFALL = 0.02  # A tag is listed as weak only if it is more than 2 percentage points below TOTAL.
_AVERAGED_UNITS = {"pair": "pairs", "annotation": "chunks", "query": "queries"}
Row = Mapping[str, Any]


def summarised(evaluation: Evaluation) -> Evaluation:
    """Return a copy of an evaluation that contains only the totals and the rows for tags."""
    levels = {name: LevelScores(scores.total, scores.tags) for name, scores in evaluation.levels.items()}
    return replace(evaluation, levels=levels)


def weakest_tags(total: Row, tags: Mapping[Any, Row], rate: str) -> list[str]:
    """Return the distortion tags for which the metric `rate` is furthest below its overall value, worst first.

    Tags with too few chunks are ignored. So are tags that name no distortion: those for the transition between two
    chunks (`merge_`), for the length of a chunk, and for the absence of a distortion (`:exact` and `:none`).
    """
    distortions = [
        tag for tag in tags if not tag.startswith(("merge_", "sweep:length")) and not tag.endswith((":exact", ":none"))
    ]
    reliable = [
        tag for tag in distortions if tags[tag][f"{rate}_high"] - tags[tag][f"{rate}_low"] < _MAX_INTERVAL_WIDTH
    ]
    weak = [tag for tag in reliable if tags[tag][rate] < total[rate] - _MIN_SHORTFALL]
    return sorted(weak, key=lambda tag: tags[tag][rate])[:_MAX_WEAK_TAGS]


def level_rate_label(level: Level, rate: str) -> str:
    """Return the column name for the metric `rate`, such as recall.

    The scoring levels that come from Pex's benchmark toolkit give precision more weight than recall in `f_score`, which
    is then labelled "F". At all other levels, `f_score` is the ordinary "F1".
    """
    return "F1" if rate == "f_score" and not level.from_pex else rate_label(rate)


def summary_tables(evaluation: Evaluation, all_tags: bool) -> Iterator[TextTable]:
    """Yield the tables for each scoring level, and then a table of false alarms.

    With `all_tags`, every level lists all its tags. Otherwise only the weakest tags are listed, and only for one
    scoring level. That level is `seconds` (which counts matched time) if it was scored, and otherwise the first level
    in `evaluation`.
    """
    main_level = "seconds" if "seconds" in evaluation.levels else next(iter(evaluation.levels))
    for level_name, scores in evaluation.levels.items():
        level = level_named(level_name)
        is_pooled = evaluation.is_pooled(level_name)
        rates = rate_columns(evaluation, level_name)
        counts = [count for count in COUNTS if count in scores.total]

        rows_by_tag: dict[Any, Any] = scores.tags.to_dict("index")
        tags = {tag: row for tag, row in rows_by_tag.items() if not tag.startswith("length:")}
        if not all_tags:
            found_rate = ("pooled_" if is_pooled else "") + level.found_rate
            shown_tags = weakest_tags(scores.total, tags, found_rate) if level_name == main_level else []
            tags = {tag: tags[tag] for tag in shown_tags}
        rows = [
            [label, *(percent(row, rate) for rate in rates), *(format_number(round(row[count], 1)) for count in counts)]
            for label, row in {"TOTAL": scores.total, **tags}.items()
        ]
        average = "pooled" if is_pooled else f"mean over {_AVERAGED_UNITS[level.row]}"
        header = ["", *(level_rate_label(level, rate) for rate in level.headline), *map(str.upper, counts)]
        caption = captions.describe_level(level_name)
        if tags and all_tags:
            caption += " Each row below TOTAL is one tag."
        elif tags:
            caption += f" The rows below TOTAL are the tags with the lowest {rate_label(level.found_rate)}."
        yield TextTable(f"{level_name}, {average}", header, rows, caption=caption)

        rows_by_length: dict[Any, Any] = scores.lengths.to_dict("index")
        rows = [[length, *(percent(row, rate) for rate in rates)] for length, row in rows_by_length.items()]
        caption = "Each row covers the chunks of one length."
        yield TextTable(f"{level_name}, by chunk length", ["length", *level.headline], rows, caption=caption)

        rows = [[name, format_metric(scores.total[name])] for name in level_specific_columns(evaluation, level_name)]
        caption = "Each row is a metric that only this level has. These values are not percentages."
        yield TextTable(f"Other metrics of the {level_name} level", ["metric", "TOTAL"], rows, caption=caption)
    yield alarm_table({"": evaluation.false_alarms} if evaluation.false_alarms else {})


def summary_notes(evaluation: Evaluation, all_tags: bool) -> Iterator[str]:
    """Yield notes that define the terms used in the tables of `summary_tables`."""
    levels = [level_named(name) for name in evaluation.levels]
    pooled_note = "Pooled rates are computed from the summed counts of all queries."
    has_pooled_rates = any(map(evaluation.is_pooled, evaluation.levels))
    yield captions.join("Rates are in percent.", captions.INTERVALS, pooled_note if has_pooled_rates else "")
    yield from dict.fromkeys(filter(None, map(captions.describe_rates, levels)))
    if any(level.has_counts for level in levels):
        yield captions.COUNTS
    yield captions.join(
        captions.TAGS,
        "A match to a reference that is not in the query has no tag, so it counts only in TOTAL.",
        "" if all_tags else "Use --all-tags to list every tag.",
    )


def alarm_table(alarms_by_matcher: Mapping[str, Row]) -> TextTable:
    """Tabulate each matcher's false alarms per hour, in all queries and in the negative queries alone.

    The keys of `alarms_by_matcher` are the matchers' names. A single matcher may have an empty name.
    """

    def with_interval(alarms: Row, rate: str) -> str:
        if alarms[rate] is None:
            return "no times"
        return f"{alarms[rate]:,.1f} ({alarms[f'{rate}_low']:,.1f}-{alarms[f'{rate}_high']:,.1f})"

    rows = [
        [
            f"{name}, {audio}" if name else audio,
            f"{alarms[f'{prefix}hours']:.2f}",
            with_interval(alarms, f"{prefix}episodes_per_hour"),
            with_interval(alarms, f"{prefix}seconds_per_hour"),
            f"{alarms[f'{prefix}per_hour']:,.1f}",
        ]
        for name, alarms in alarms_by_matcher.items()
        for prefix, audio in (("", "all queries"), ("negative_", "negative queries"))
        if alarms[f"{prefix}hours"]
    ]
    caption = captions.join(
        "The last three columns count false matches per hour of query audio in three ways: as episodes (adjacent "
        "matches to one reference count once), as falsely matched seconds, and as rows of the matches file.",
        "Negative queries contain no audio from the catalogue.",
        captions.INTERVALS,
    )
    header = ["", "hours of audio", "episodes", "seconds", "rows"]
    return TextTable("False matches per hour", header, rows, caption=caption)
