"""Dejavu: a printed dict or JSON, one file for each query. It is scanned for keys, never run.

It lists its best few songs, however poor, by the number of hashes that line up in time. It does not print that number,
so the order is kept as a rank. The score, which counts hashes whether they line up or not, serves only for thresholds.
"""

import ast
import re
import warnings
from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.segments import Segment
from afbench.formats.parsing import NAME_THE_QUERIES, UNNAMED, Found, ranked, unreadable

SIGN = re.compile(
    r"""['"](song_name|fingerprint_time)['"] *:|\A\s*(None|null)\s*\Z"""
)  # older versions: None for no match
_ONCE_IN_AN_ANSWER = ("results", "match_time")  # keys of the present version, and of older ones
_TEXT = r"""[bu]?(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_TOKEN = re.compile(rf"""['"](\w+)['"] *:\s*(?:({_TEXT})|(?:np\.\w+\()?(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?))?|[{{}}]""")
_SCORES = ("hashes_matched_in_input", "confidence")


def read(name: str, text: str) -> Iterator[Found]:
    return ranked(_songs(name, text))


def _songs(name: str, text: str) -> Iterator[Found]:
    open_dicts: list[dict[str, str]] = []
    answers: list[int] = []  # the line of each
    line, at = 1, 0
    for token in _TOKEN.finditer(text):
        line, at = line + text.count("\n", at, token.start()), token.start()
        if token[0] == "{":
            open_dicts.append({})
        elif not open_dicts:
            raise unreadable(name, line, text[at:])
        elif token[1]:
            open_dicts[-1][token[1]] = token[2] or token[3] or ""
            answers += [line] if token[1] in _ONCE_IN_AN_ANSWER else []
        elif {"song_id", "song_name"} & (song := open_dicts.pop()).keys():
            try:
                score, offset = _number(song, *_SCORES), _number(song, "offset_seconds")
                yield line, Segment(UNNAMED, _string(song["song_name"]), score=score, offset=offset)
            except (KeyError, ValueError, SyntaxError):
                raise unreadable(name, line, str(song)) from None
    if open_dicts:
        raise unreadable(name, line, text[at:])
    if len(answers) > 1:
        raise AfbenchError(
            f"{name}, line {answers[1]}: a second answer begins, but Dejavu does not name its queries. "
            + NAME_THE_QUERIES
        )


def _number(song: dict[str, str], *keys: str) -> float | None:
    """The value of the first of `keys` that is there, in quotes or not."""
    return next((float(song[key].strip("'\"")) for key in keys if key in song), None)


def _string(literal: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        value = ast.literal_eval(literal)
    text = value.decode() if isinstance(value, bytes) else str(value)
    if literal.startswith('"'):  # JSON writes a slash as \/, and a rare character as two halves
        text = text.replace("\\/", "/").encode("utf-16", "surrogatepass").decode("utf-16")
    return text
