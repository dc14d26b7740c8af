"""The columns of track lists, annotations and matches, in the order of Pex's toolkit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

IDS = ("reference_id", "query_id")
REFERENCE_RANGE = ("reference_begin", "reference_end")
QUERY_RANGE = ("query_begin", "query_end")
TIMES = (*REFERENCE_RANGE, *QUERY_RANGE)
SEGMENT = (*IDS, *TIMES)
RANK = "candidate_rank"  # of a match, from 1. Only the first is a claim; the others are runners-up
ANNOTATION = (
    *SEGMENT,
    *("tempo", "pitch", "echo_delay", "echo_decay", "high_pass", "low_pass", "reverb"),
    *("noise_type", "noise_file", "noise_color", "noise_seed", "noise_snr"),
    *("merge_prev", "merge_prev_duration", "merge_next", "merge_next_duration"),
)
TRACK = ("track_id", "track_file", "track_duration")


@dataclass(frozen=True)
class Column:
    """A column of the annotations that says how a chunk was distorted.

    `holds` is how its cells are read: as a `number`, as a `word` in any case, or as a `detail` that only tells one
    dataset from another. `tag` gives a cell's tag, or "" for none; a blank number has none. `may_hide` says whether a
    chunk with this cell can be too distorted for `verify` to find.
    """

    name: str
    holds: Literal["number", "word", "detail"] = "number"
    tag: Callable[[Any], str] | None = None
    may_hide: Callable[[Any], bool] | None = None


def tag_if_set(tag: str) -> Callable[[Any], str]:
    return lambda cell: tag if cell else ""


def is_set(cell: Any) -> bool:
    return bool(cell != "" and cell == cell)


# The columns that belong to the query, and so to no distortion.
QUERY_COLUMNS = (
    Column("merge_prev", "word", tag=lambda join: f"merge_prev:{join or 'begin'}"),
    Column("merge_prev_duration", "detail"),
    Column("merge_next", "word", tag=lambda join: f"merge_next:{join or 'end'}"),
    Column("merge_next_duration", "detail"),
    Column("sweep", "word", tag=lambda point: point and f"sweep:{point}"),
)
