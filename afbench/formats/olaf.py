"""Olaf: 11 columns; the older 10 (no offset), 7 (no query) and the layout of 2022; `monitor`; and JSON."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import NAME_THE_QUERIES, NUMBER, UNNAMED, Found, lines, unreadable

_MATCH = rf" *(\d+) *,{NUMBER},{NUMBER},(.*), *\d+ *,{NUMBER},{NUMBER}"
_QUERY = r" *\d+ *, *\d+(?:_([\d.]+)s)? *, *([^ ].*?),"  # `monitor` puts its offset behind the number of queries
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
    """A match, or with no score an answer of none. Its query times count from `offset`."""

    line: int
    answer: int  # Olaf gives one for each query, or for each fragment of one
    offset: float
    segment: Segment


def read(name: str, text: str) -> list[Found]:
    rows = list(_from_json(name, text) if re.search(r'"query_path" *:', text) else _from_csv(name, text))
    found = [row for row in rows if row.segment.score and row.segment.query]
    if _are_fragments(rows) and not any(row.offset for row in rows):
        # Olaf also repeats its header within one query, so that does not prove that there are several.
        or_several = f" Or are these several queries? {NAME_THE_QUERIES}" if rows[0].segment.query_id == UNNAMED else ""
        note(
            f"{name}: a query is answered in several fragments, all at offset 0, so the times cannot be placed and "
            f"only the file level is kept. Run Olaf without --fragmented.{or_several}"
        )
        return [(row.line, replace(row.segment, query=None, reference=None)) for row in found]
    return [(row.line, replace(row.segment, query=row.segment.ranges[0].shifted(row.offset))) for row in found]


def _are_fragments(rows: list[_Row]) -> bool:
    """Whether there are more answers than queries. With `--threads`, one query's rows can lie under several headers."""
    queries = {row.segment.query_id for row in rows}
    is_a_query_split = len({(row.segment.query_id, row.answer) for row in rows}) > len(queries)
    return is_a_query_split and len({row.answer for row in rows}) > len(queries)


def _from_csv(name: str, text: str) -> Iterator[_Row]:
    answer, has_names = 0, False
    for number, line in lines(name, text):
        if _TWO_QUERIES.search(line) or (has_names and _NAMELESS_ROW.fullmatch(line) and not _ROW.fullmatch(line)):
            raise AfbenchError(f"{name}, line {number}: the rows of two queries are mixed; run Olaf without --threads.")
        if _HEADER.match(line):
            answer += 1
        elif found := _ROW.fullmatch(line):
            start, query, offset, *cells = found.groups()
            has_names = True
            yield _Row(number, answer, float(start or offset or 0), _segment(query, *cells))
        elif found := _ROW_OF_2022.fullmatch(line):
            start, query, reference, count, query_less_reference, begin, end, _ = found.groups()
            in_reference = TimeRange(float(begin), float(end))
            segment = Segment(
                query, reference or "", in_reference.shifted(float(query_less_reference)), in_reference, float(count)
            )
            yield _Row(number, answer, float(start or 0), segment)
        elif found := _NAMELESS_ROW.fullmatch(line):
            yield _Row(number, answer, 0, _segment(UNNAMED, *found.groups()))
        elif re.match(r" *\d+ *,", line) or len(re.findall(r", *-?\d+\.\d+", line)) > 1:
            raise unreadable(name, number, line)


def _segment(query: str, count: str, begin: str, end: str, reference: str, *in_reference: str) -> Segment:
    return Segment(
        query, reference, TimeRange(float(begin), float(end)), TimeRange(*map(float, in_reference)), float(count)
    )


def _from_json(name: str, text: str) -> Iterator[_Row]:
    """One object follows another, with nothing around them but perhaps log lines."""
    at, line, opening = 0, 1, re.compile(r"(?m)(?:^|(?<=\}))[ \t]*(\{)")
    while start := opening.search(text, at):
        line += text.count("\n", at, start.start(1))
        try:
            answer, at = json.JSONDecoder().raw_decode(text, start.start(1))
            query, offset = str(answer["query_path"]), float(answer.get("query_offset", 0))
            yield _Row(line, at, offset, Segment(query, ""))
            for match in answer["matches"]:
                in_query, in_reference = [
                    TimeRange(float(match[f"{axis}_start"]), float(match[f"{axis}_stop"]))
                    for axis in ("query", "reference")
                ]
                segment = Segment(query, str(match["path"]), in_query, in_reference, float(match["match_count"]))
                yield _Row(line, at, offset, segment)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            cause = f"no {error}" if isinstance(error, KeyError) else error
            raise AfbenchError(
                f"{name}, line {line}: this answer cannot be read ({cause}); run that query again."
            ) from error
        line += text.count("\n", start.start(1), at)
    if '"query_path"' in text[at:]:
        raise unreadable(name, line, text[at:].strip())
