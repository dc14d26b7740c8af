"""What the readers of all formats share."""

from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.segments import Segment

NUMBER = r" *(-?\d+(?:\.\d+)?) *"
_LONGEST_LINE = 10_000
Found = tuple[int, Segment]  # a match, and the line that it was on
UNNAMED = "\0"  # the query id in a format that has none; no text that is read holds this character
NAME_THE_QUERIES = (
    "Put {query} in the matcher's step, so that it is run once for each query; or save one file for each, as "
    "QUERY_ID.txt, and give their folder."
)


def unreadable(name: str, line: int, text: str) -> AfbenchError:
    return AfbenchError(f"{name}, line {line}: this result cannot be read ({text[:100]!r}); mend or delete the line.")


def lines(name: str, text: str, *, longest: int | None = _LONGEST_LINE, first: int = 1) -> Iterator[tuple[int, str]]:
    """Each line with its number. A limit on their length keeps the patterns quick."""
    for number, line in enumerate(text.split("\n"), first):
        if longest and len(line) > longest:
            raise AfbenchError(f"{name}, line {number}: longer than the limit of {longest:,} characters; delete it.")
        yield number, line
