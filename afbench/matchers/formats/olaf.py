"""Olaf: 11 columns, the older 10 (no offset) and 7 (no query), and JSON."""

import json
import re
from collections.abc import Iterator

from afbench.common.errors import AfbenchError, note
from afbench.matchers.formats.parsing import NUMBER, Result, lines, query_named_by, unreadable

_MATCH = rf" *(\d+) *,{NUMBER},{NUMBER},(.*), *\d+ *,{NUMBER},{NUMBER}"
_ROW = re.compile(rf" *\d+ *, *\d+ *, *([^ ].*?),(?:{NUMBER},)?{_MATCH}")
_NAMELESS_ROW = re.compile(_MATCH)
_HEADER = re.compile(r"(?i)\W*(query[ _]index|match[ _]count).*,|.*match count \(#\)")
SIGN = re.compile(
    rf'(?im)^\W*(query[ _]index *, *total|match[ _]count.*match[ _]id)|match count \(#\)|"query_path" *:'
    rf"|\A( *\d+ *, *\d+ *,[^\n]*\.\w{{2,4}} *,({NUMBER},)?)?"
    rf" *\d+ *,{NUMBER},{NUMBER},[^\n]*\.\w{{2,4}} *, *\d+ *,{NUMBER},{NUMBER}$"
)
_Row = tuple[int, float, Result]  # the block that it stands in, the block's offset, and times within the block


def results(name: str, text: str) -> list[Result]:
    rows = list(_from_json(name, text) if re.search(r'"query_path" *:', text) else _from_csv(name, text))
    blocks = {(result.query, block) for block, _, result in rows}
    found = [(offset, result) for _, offset, result in rows if result.score]
    if len(blocks) > len({query for query, _ in blocks}) and not any(offset for _, offset, _ in rows):
        note(
            f"{name}: a query is answered in several fragments, all at offset 0, so the times cannot be placed and "
            "only the file level is kept. Run Olaf without --fragmented."
        )
        return [result._replace(query_range=None, reference_range=None) for _, result in found]
    return [
        result._replace(query_range=(offset + result.query_range[0], offset + result.query_range[1]))
        for offset, result in found
        if result.query_range
    ]


def _from_csv(name: str, text: str) -> Iterator[_Row]:
    block = 0
    for number, line in lines(name, text):
        if _HEADER.match(line):
            block += 1
            continue
        if found := _ROW.fullmatch(line):
            query, offset, *cells = found.groups()
        elif found := _NAMELESS_ROW.fullmatch(line):
            query, offset, cells = query_named_by(name), None, list(found.groups())
        elif re.match(r" *\d+ *,", line) or len(re.findall(r", *-?\d+\.\d+", line)) > 1:
            raise unreadable(name, number, line)
        else:
            continue
        count, begin, end, reference_begin, reference_end = map(float, cells[:3] + cells[4:])
        yield (
            block,
            float(offset or 0),
            Result(number, query, cells[3], count, (begin, end), (reference_begin, reference_end)),
        )


def _from_json(name: str, text: str) -> Iterator[_Row]:
    """One object follows another, with nothing around them but perhaps log lines."""
    at, line, opening = 0, 1, re.compile(r"(?m)(?:^|(?<=\}))[ \t]*(\{)")
    while start := opening.search(text, at):
        line += text.count("\n", at, start.start(1))
        try:
            answer, at = json.JSONDecoder().raw_decode(text, start.start(1))
            query, offset = str(answer["query_path"]), float(answer.get("query_offset", 0))
            yield at, offset, Result(line, query, "")
            for match in answer["matches"]:
                ranges = [
                    (float(match[f"{axis}_start"]), float(match[f"{axis}_stop"])) for axis in ("query", "reference")
                ]
                yield at, offset, Result(line, query, str(match["path"]), float(match["match_count"]), *ranges)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            cause = f"no {error}" if isinstance(error, KeyError) else error
            raise AfbenchError(
                f"{name}, line {line}: this answer cannot be read ({cause}); run that query again."
            ) from error
        line += text.count("\n", start.start(1), at)
    if '"query_path"' in text[at:]:
        raise unreadable(name, line, text[at:].strip())
