"""What the readers of all formats share."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from afbench.common.errors import AfbenchError

NUMBER = r" *(-?\d+(?:\.\d+)?) *"
_LONGEST_LINE = 10_000
Range = tuple[float, float]


class Result(NamedTuple):
    line: int
    query: str
    reference: str
    score: float | None = None
    query_range: Range | None = None
    reference_range: Range | None = None


def unreadable(name: str, line: int, text: str) -> AfbenchError:
    return AfbenchError(f"{name}, line {line}: this result cannot be read ({text[:100]!r}); mend or delete the line.")


def lines(name: str, text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise AfbenchError(
                f"{name}, line {number}: longer than the limit of {_LONGEST_LINE:,} characters; delete it."
            )
        yield number, line


def query_named_by(name: str) -> str:
    """For a format that does not say which query it answers, the output file's name does."""
    if name == "standard input":
        raise AfbenchError("This output does not name its query; save it as QUERY_ID.txt, one file for each query.")
    return re.sub(r"(?i)(\.(txt|log|out|json|csv|gz))+$", "", os.path.basename(name))
