"""Define the columns of track lists, annotations and matches.

The columns are in the same order as in Pex's audio fingerprinting benchmark toolkit, whose files afbench can read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

IDS = ("reference_id", "query_id")
REFERENCE_RANGE = ("reference_begin", "reference_end")
QUERY_RANGE = ("query_begin", "query_end")
TIMES = (*REFERENCE_RANGE, *QUERY_RANGE)
SEGMENT = (*IDS, *TIMES)
# A matcher may list several candidate references for a query, ranked from 1. This column holds the rank. Only rank 1
# counts as the matcher's result. The other candidates, called runners-up, count towards hit rates such as top-10.
RANK = "candidate_rank"
ANNOTATION = (
    *SEGMENT,
    *("tempo", "pitch", "echo_delay", "echo_decay", "high_pass", "low_pass", "reverb"),
    *("noise_type", "noise_file", "noise_color", "noise_seed", "noise_snr"),
    *("merge_prev", "merge_prev_duration", "merge_next", "merge_next_duration"),
)
# This optional column of the annotations holds the user's own tags.
TAGS = "tags"
# Tempo is a percentage of the original tempo. A value outside this range is probably in another unit, such as 1.1
# written for 110%.
TEMPO_RANGE = (5, 2_000)
TRACK = ("track_id", "track_file", "track_duration")


@dataclass(frozen=True)
class Column:
    """A column of the annotations that describes how a chunk (an excerpt placed in a query) was distorted.

    Attributes:
        name: The column's name in the header.
        holds: How the cells are read. `number` means a numeric value, and `word` means case-insensitive text.
            `detail` means text, such as a random seed, that is used only to tell one dataset from another.
        tag: A function that returns the tag for a cell, or "" for no tag. A tag is a label such as `noise:5dB` by which
            results are grouped. A blank cell in a numeric column has no tag.
        may_fail_verify: A function that takes a cell and returns whether the distortion may be so strong that `afbench
            verify` cannot find the chunk. That command checks the annotations by locating each chunk in its query's
            audio.
    """

    name: str
    holds: Literal["number", "word", "detail"] = "number"
    tag: Callable[[Any], str] | None = None
    may_fail_verify: Callable[[Any], bool] | None = None


def tag_if_set(tag: str) -> Callable[[Any], str]:
    """Build a tag function that returns `tag` for any cell that is neither empty nor zero."""
    return lambda cell: tag if cell else ""


def is_set(cell: Any) -> bool:
    """Check whether a cell has a value, which means that it is neither an empty string nor NaN."""
    return bool(cell != "" and cell == cell)


# These columns describe how the query was assembled, so they do not belong to any one distortion. The `merge` columns
# say how a chunk is joined to the previous chunk and the next chunk. `sweep` holds the value of the parameter that a
# sweep varies. In a programme, `play` is the role of the music, and `play_level` is its level in dB relative to speech.
# In a mash-up, `mix_level` is the chunk's level in dB relative to the loudest other chunk. `repeated_effects` names the
# effects whose columns an earlier effect had already filled.
QUERY_COLUMNS = (
    Column("merge_prev", "word", tag=lambda join: f"merge_prev:{join or 'begin'}"),
    Column("merge_prev_duration", "detail"),
    Column("merge_next", "word", tag=lambda join: f"merge_next:{join or 'end'}"),
    Column("merge_next_duration", "detail"),
    Column("sweep", "word", tag=lambda point: point and f"sweep:{point}"),
    Column("mix_level", tag=lambda level: f"mix:{level:g}dB", may_fail_verify=is_set),
    Column("repeated_effects", "word", may_fail_verify=is_set),
    Column("play", "word", tag=str),
    Column("play_level", tag=lambda level: f"level:{level:g}dB"),
)
