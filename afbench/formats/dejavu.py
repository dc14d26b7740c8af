"""Parse the output of the Dejavu matcher.

Each query has its own output file, which contains a printed Python dict or JSON. The text is scanned for known keys,
and is never executed.

Dejavu always lists its best few references, which it calls songs, even if all are poor matches. Dejavu sorts the songs
by the number of hashes that align in time, but does not print that number. afbench therefore takes each song's rank
from its position in the list. The match score comes from a number that Dejavu does print, which counts all matching
hashes, whether aligned or not. The score is compared with thresholds, but does not affect the rank.
"""

import ast
import re
import warnings
from collections.abc import Iterator

from afbench.common.errors import AfbenchError
from afbench.common.segments import Segment
from afbench.formats.parsing import NAME_THE_QUERIES, UNNAMED, Found, ranked, unreadable

# Older versions of Dejavu print only None when there is no match.
SIGN = re.compile(r"""['"](song_name|fingerprint_time)['"] *:|\A\s*(None|null)\s*\Z""")
# These keys occur once for each query: `results` in the current version of Dejavu, and `match_time` in older ones.
_ONCE_PER_QUERY = ("results", "match_time")
_TEXT = r"""[bu]?(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
# A token is a brace, or a key (group 1) with an optional string value (group 2) or numeric value (group 3).
_TOKEN = re.compile(rf"""['"](\w+)['"] *:\s*(?:({_TEXT})|(?:np\.\w+\()?(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?))?|[{{}}]""")
_SCORES = ("hashes_matched_in_input", "confidence")


def read(name: str, text: str) -> Iterator[Found]:
    """Yield each candidate in Dejavu's output, with its line number and its rank."""
    return ranked(_songs(name, text))


def _songs(name: str, text: str) -> Iterator[Found]:
    """Yield a match for each dict that describes a song, and raise an error if the text covers several queries."""
    open_dicts: list[dict[str, str]] = []
    result_lines: list[int] = []
    line = 1
    position = 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", position, token.start())
        position = token.start()
        if token[0] == "{":
            open_dicts.append({})
        elif not open_dicts:
            raise unreadable(name, line, text[position:])
        elif token[1]:
            open_dicts[-1][token[1]] = token[2] or token[3] or ""
            if token[1] in _ONCE_PER_QUERY:
                result_lines.append(line)
        else:
            song = open_dicts.pop()
            if "song_id" not in song and "song_name" not in song:
                continue
            try:
                score, offset = _number(song, *_SCORES), _number(song, "offset_seconds")
                yield line, Segment(UNNAMED, _string(song["song_name"]), score=score, offset=offset)
            except (KeyError, ValueError, SyntaxError):
                raise unreadable(name, line, str(song)) from None
    if open_dicts:
        raise unreadable(name, line, text[position:])
    if len(result_lines) > 1:
        raise AfbenchError(
            f"{name}, line {result_lines[1]}: a second result begins here, but Dejavu does not name its queries. "
            + NAME_THE_QUERIES
        )


def _number(song: dict[str, str], *keys: str) -> float | None:
    """Look up each of `keys` in `song`, and return the first value found as a number, or None if there is none."""
    return next((float(song[key].strip("'\"")) for key in keys if key in song), None)


def _string(literal: str) -> str:
    """Decode a Python or JSON string literal."""
    with warnings.catch_warnings(action="ignore"):
        value = ast.literal_eval(literal)
    text = value.decode() if isinstance(value, bytes) else str(value)
    # JSON may escape a slash as \/, and writes characters above U+FFFF as surrogate pairs.
    if literal.startswith('"'):
        text = text.replace("\\/", "/").encode("utf-16", "surrogatepass").decode("utf-16")
    return text
