"""What the readers of all formats share."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.segments import Segment

NUMBER = r" *(-?\d+(?:\.\d+)?) *"
_LONGEST_LINE = 10_000
FAILED = "error"  # pfann's answer to a query that it could not load, in its table and in its list of pairs
Found = tuple[int, Segment]  # a match, and the line that it was on
UNNAMED = "\0"  # the query id in a format that has none; no text that is read holds this character
NAME_THE_QUERIES = (
    "Put {query} in the matcher's step, so that it is run once for each query; or save one file for each, as "
    "QUERY_ID.txt, and give their folder."
)


def unreadable(name: str, line: int, text: str) -> AfbenchError:
    return AfbenchError(f"{name}, line {line}: this result cannot be read ({text[:100]!r}); mend or delete the line.")


def ranked(candidates: Iterable[Found]) -> Iterator[Found]:
    """The `candidates`, which come best first, each with its rank among those of its query."""
    seen: Counter[str] = Counter()
    for line, segment in candidates:
        seen[segment.query_id] += 1
        yield line, replace(segment, candidate_rank=seen[segment.query_id])


def note_failures(name: str, failures: Sequence[tuple[int, str]]) -> None:
    """Speak up about files that the matcher could not read, each given as a line and a path."""
    if failures:
        note(
            f"{name}, line {failures[0][0]}: the matcher could not read {plural(len(failures), 'file')}, which counts "
            f"as no match: {first_few([repr(path) for _, path in failures])}."
        )


def lines(name: str, text: str, *, longest: int | None = _LONGEST_LINE, first: int = 1) -> Iterator[tuple[int, str]]:
    """Each line with its number. A limit on their length keeps the patterns quick."""
    for number, line in enumerate(text.split("\n"), first):
        if longest and len(line) > longest:
            raise AfbenchError(f"{name}, line {number}: longer than the limit of {longest:,} characters; delete it.")
        yield number, line
