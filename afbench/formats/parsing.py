"""Provide the constants and helper functions that the parsers of all matcher output formats share."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.segments import Segment

NUMBER = r" *(-?\d+(?:\.\d+)?) *"
_LONGEST_LINE = 10_000
# The pfann matcher writes this word in place of a reference if it cannot load a query. pfann writes both a detailed
# table and a plain list of query-reference pairs. The plain list looks like the output of the audfprint matcher, or the
# format of the MIREX evaluation campaign, so the parsers of those formats check for this word too.
FAILED = "error"
# A parser returns each match together with the number of the line on which it was found.
Found = tuple[int, Segment]
# This placeholder is used as the query id if a matcher's output does not name the query. It cannot clash with a real
# id, because afbench rejects any output that contains a NUL character.
UNNAMED = "\0"
NAME_THE_QUERIES = (
    "Put {query} in the query step of the matcher file, so that afbench runs the matcher once for each query. "
    "Alternatively, save each query's output as QUERY_ID.txt, and pass the folder that contains those files."
)


def unreadable(name: str, line: int, text: str) -> AfbenchError:
    """Build the error for a line that looks like a result but cannot be parsed."""
    return AfbenchError(f"{name}, line {line}: this result cannot be read ({text[:100]!r}); fix or delete the line.")


def ranked(candidates: Iterable[Found]) -> Iterator[Found]:
    """Yield `candidates` with their `candidate_rank` set, counting from 1 separately for each query.

    The candidates must already be sorted with the best first.
    """
    seen: Counter[str] = Counter()
    for line, segment in candidates:
        seen[segment.query_id] += 1
        yield line, replace(segment, candidate_rank=seen[segment.query_id])


def note_failures(name: str, failures: Sequence[tuple[int, str]]) -> None:
    """Log a warning about audio files that the matcher could not read. Each failure is a line number and a path."""
    if failures:
        note(
            f"{name}, line {failures[0][0]}: the matcher could not read {plural(len(failures), 'file')}, which counts "
            f"as no match: {first_few([repr(path) for _, path in failures])}."
        )


def lines(name: str, text: str, *, longest: int | None = _LONGEST_LINE, first: int = 1) -> Iterator[tuple[int, str]]:
    """Yield each line of `text` with its number, counting from `first`.

    A line of more than `longest` characters raises an error, because the parsers' regular expressions could be slow on
    it.
    """
    for number, line in enumerate(text.split("\n"), first):
        if longest and len(line) > longest:
            raise AfbenchError(
                f"{name}, line {number}: longer than the limit of {longest:,} characters; delete this line."
            )
        yield number, line
