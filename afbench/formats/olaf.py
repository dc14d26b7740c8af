"""Parse the output of the Olaf matcher.

Olaf prints JSON or CSV, and four versions of its CSV are supported. The current version has 11 columns. An older
version has 10 columns, because it lacks the offset (see below). A third version has 7 columns, because it does not
identify the query. The fourth version, from 2022, gives times only in the reference, with the time difference between
the query and the reference.

With `olaf monitor` or `--fragmented`, Olaf cuts a query into consecutive fragments and searches for each separately.
Query times are then measured from the start of the fragment. The fragment's start time in the query is called its
offset.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import NAME_THE_QUERIES, NUMBER, UNNAMED, Found, lines, unreadable

_MATCH = rf" *(\d+) *,{NUMBER},{NUMBER},(.*), *\d+ *,{NUMBER},{NUMBER}"
# A row starts with the query's number, the total number of queries, and the query's name. `olaf monitor` appends the
# fragment's offset to the total. For example, `1_5.0s` means a total of 1 query and an offset of 5 seconds.
_QUERY = r" *\d+ *, *\d+(?:_([\d.]+)s)? *, *([^ ].*?),"
_ROW = re.compile(rf"{_QUERY}(?:{NUMBER},)?{_MATCH}")
_ROW_OF_2022 = re.compile(rf"{_QUERY} *\d+ *,(?:(.*),)? *(\d+) *,{NUMBER},{NUMBER},{NUMBER},{NUMBER}")
_NAMELESS_ROW = re.compile(_MATCH)
_HEADER = re.compile(r"(?i)\W*(query[ _]index|match[ _]count).*,|.*match count \(#\)")
_TWO_QUERIES = re.compile(r", -?\d+\.\d{3}, (\d+ ,[-\d.]+ ,[-\d.]+, )?(\d+ ,\d+ ,|query_index)")
SIGN = re.compile(
    rf'(?im)^\W*(query[ _]index *, *total|match[ _]count.*match[ _]id)|match count \(#\)|"query_path" *:'
    rf"|\A( *\d+ *, *\d+(_[\d.]+s)? *,[^\n]*\.\w{{2,4}} *,({NUMBER},)?)?"
    rf" *\d+ *,({NUMBER},{NUMBER},[^\n]*\.\w{{2,4}} *, *\d+ *|[^\n]*\.\w{{2,4}} "
    rf"*, *\d+ *,{NUMBER},{NUMBER}),{NUMBER},{NUMBER}$"
)


class _Row(NamedTuple):
    """A row of Olaf's output. A row with no match score, or a score of 0, means that nothing was found.

    Attributes:
        line: The row's line number.
        block: A number that identifies the block of output that contains the row. Olaf prints one block for each query,
            or for each fragment of a query.
        offset: The fragment's start time in the query, in seconds, or 0 if the query was not cut into fragments.
        segment: The match.
    """

    line: int
    block: int
    offset: float
    segment: Segment


def read(name: str, text: str) -> list[Found]:
    """Return each match in Olaf's output with its line number, with query times measured from the query's start."""
    rows = list(_from_json(name, text) if re.search(r'"query_path" *:', text) else _from_csv(name, text))
    matches = [row for row in rows if row.segment.score and row.segment.query]
    if _are_fragments(rows) and not any(row.offset for row in rows):
        # If the rows do not name their query, each block could be either a fragment or a separate query, so the warning
        # mentions both possibilities.
        or_several = f" Or are these several queries? {NAME_THE_QUERIES}" if rows[0].segment.query_id == UNNAMED else ""
        note(
            f"{name}: the results for a query come in several fragments, all at offset 0, so their times are unknown "
            "and only the 'files' scoring level, which ignores times, can be used. "
            f"Run Olaf without --fragmented.{or_several}"
        )
        return [(row.line, replace(row.segment, query=None, reference=None)) for row in matches]
    return [(row.line, replace(row.segment, query=row.segment.ranges[0].shifted(row.offset))) for row in matches]


def _are_fragments(rows: list[_Row]) -> bool:
    """Check whether Olaf split the queries into fragments, which gives more blocks of output than queries.

    It is not enough that one query appears in several blocks. That also happens with Olaf's `--threads` option, which
    interleaves the output of different queries.
    """
    queries = {row.segment.query_id for row in rows}
    is_a_query_split = len({(row.segment.query_id, row.block) for row in rows}) > len(queries)
    return is_a_query_split and len({row.block for row in rows}) > len(queries)


def _from_csv(name: str, text: str) -> Iterator[_Row]:
    """Yield the rows of any version of Olaf's CSV output. Each header line starts a new block."""
    block = 0
    has_query_names = False
    for number, line in lines(name, text):
        if _TWO_QUERIES.search(line) or (
            has_query_names and _NAMELESS_ROW.fullmatch(line) and not _ROW.fullmatch(line)
        ):
            raise AfbenchError(f"{name}, line {number}: the rows of two queries are mixed; run Olaf without --threads.")
        if _HEADER.match(line):
            block += 1
        elif parsed := _ROW.fullmatch(line):
            monitor_offset, query, offset, *cells = parsed.groups()
            has_query_names = True
            yield _Row(number, block, float(monitor_offset or offset or 0), _segment(query, *cells))
        elif parsed := _ROW_OF_2022.fullmatch(line):
            monitor_offset, query, reference, count, query_minus_reference, begin, end, _ = parsed.groups()
            in_reference = TimeRange(float(begin), float(end))
            segment = Segment(
                query, reference or "", in_reference.shifted(float(query_minus_reference)), in_reference, float(count)
            )
            yield _Row(number, block, float(monitor_offset or 0), segment)
        elif parsed := _NAMELESS_ROW.fullmatch(line):
            yield _Row(number, block, 0, _segment(UNNAMED, *parsed.groups()))
        elif re.match(r" *\d+ *,", line) or len(re.findall(r", *-?\d+\.\d+", line)) > 1:
            raise unreadable(name, number, line)


def _segment(query: str, count: str, begin: str, end: str, reference: str, *in_reference: str) -> Segment:
    """Build a match from the cells of a CSV row, with Olaf's count of matching fingerprints as the match score."""
    return Segment(
        query, reference, TimeRange(float(begin), float(end)), TimeRange(*map(float, in_reference)), float(count)
    )


def _from_json(name: str, text: str) -> Iterator[_Row]:
    """Yield the rows of Olaf's JSON output, which is a series of objects, possibly with log lines between them.

    Each object also yields one row without a match, so that `_are_fragments` also sees the queries and fragments in
    which Olaf found nothing.
    """
    opening = re.compile(r"(?m)(?:^|(?<=\}))[ \t]*(\{)")
    position = 0
    line = 1
    while start := opening.search(text, position):
        line += text.count("\n", position, start.start(1))
        try:
            result, position = json.JSONDecoder().raw_decode(text, start.start(1))
            query, offset = str(result["query_path"]), float(result.get("query_offset", 0))
            yield _Row(line, position, offset, Segment(query, ""))
            for match in result["matches"]:
                in_query, in_reference = [
                    TimeRange(float(match[f"{axis}_start"]), float(match[f"{axis}_stop"]))
                    for axis in ("query", "reference")
                ]
                segment = Segment(query, str(match["path"]), in_query, in_reference, float(match["match_count"]))
                yield _Row(line, position, offset, segment)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            cause = f"no {error}" if isinstance(error, KeyError) else error
            raise AfbenchError(
                f"{name}, line {line}: this result cannot be read ({cause}); run that query again."
            ) from error
        line += text.count("\n", start.start(1), position)
    if '"query_path"' in text[position:]:
        raise unreadable(name, line, text[position:].strip())
