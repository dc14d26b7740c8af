"""What the readers of all formats share."""

import os
import re
from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.segments import Segment

NUMBER = r" *(-?\d+(?:\.\d+)?) *"
_LONGEST_LINE = 10_000
Found = tuple[int, Segment]  # a match, and the line that it was on


def unreadable(name: str, line: int, text: str) -> AfbenchError:
    return AfbenchError(f"{name}, line {line}: this result cannot be read ({text[:100]!r}); mend or delete the line.")


def lines(name: str, text: str, *, longest: int | None = _LONGEST_LINE, first: int = 1) -> Iterator[tuple[int, str]]:
    """Each line with its number. A limit on their length keeps the patterns quick."""
    for number, line in enumerate(text.split("\n"), first):
        if longest and len(line) > longest:
            raise AfbenchError(f"{name}, line {number}: longer than the limit of {longest:,} characters; delete it.")
        yield number, line


def query_named_by(name: str) -> str:
    """For a format that does not say which query it answers, the output file's name does."""
    if name == "standard input":
        raise AfbenchError("This output does not name its query; save it as QUERY_ID.txt, one file for each query.")
    return re.sub(r"(?i)(\.(txt|log|out|json|csv|gz))+$", "", os.path.basename(name))
