"""audfprint and audfprint2."""

import ast
import re
from collections.abc import Iterator

from afbench.common.segments import Segment, TimeRange
from afbench.matchers.formats.parsing import NUMBER, Found, lines, unreadable

_PREFIX = r"(?:[A-Z]+:audfprint2?:)?"
SIGN = re.compile(
    rf"(?m)^{_PREFIX}(\[['\"])?(Matched .* hashes|NOMATCH |Read fprints for )|^[A-Z]+:audfprint2?:"
    r"|\A[^\t\n]+\.\w{2,4}\t([^\t\n]+\.\w{2,4})?$"
)
_HASHES = rf"with{NUMBER}of +\d+ (?:common )?hashes(?: at rank +\d+)? *"
_RANGED = re.compile(rf"Matched{NUMBER}s starting at{NUMBER}s in (.+?) to time{NUMBER}s in (.+) {_HASHES}")
_PLAIN = re.compile(rf"Matched (.+?) +[\d.]+ sec \d+ raw hashes as (.+) at{NUMBER}s {_HASHES}")
_TERSE = re.compile(r"([^\t]+)\t([^\t]*)")


def read(name: str, text: str) -> Iterator[Found]:
    for number, line in _messages(name, text):
        if found := _RANGED.fullmatch(line):
            length, begin, reference_begin, score = (float(found[group]) for group in (1, 2, 4, 6))
            whole = TimeRange(0, length)
            yield number, Segment(found[3], found[5], whole.shifted(begin), whole.shifted(reference_begin), score)
        elif found := _PLAIN.fullmatch(line):
            yield number, Segment(found[1], found[2], score=float(found[4]), offset=float(found[3]))
        elif re.search(r"Matched |common hashes| s starting at ", line) and not re.search(r"NOMATCH|Analyzed|\t", line):
            raise unreadable(name, number, line)
        elif (found := _TERSE.fullmatch(line)) and found[2].strip():
            yield number, Segment(found[1], found[2])
        elif line.strip().count("\t") > 1:
            raise unreadable(name, number, line)


def _messages(name: str, text: str) -> Iterator[tuple[int, str]]:
    """On several cores, audfprint2 prints each query's messages as one Python list."""
    for number, whole in lines(name, text, longest=1_000_000):
        line = re.sub(f"^{_PREFIX}", "", whole)
        try:
            messages = list(map(str, ast.literal_eval(line))) if line.startswith(("['", '["')) else [line]
        except (ValueError, SyntaxError, RecursionError):
            raise unreadable(name, number, line) from None
        yield from ((number, message) for joined in messages for _, message in lines(name, joined, first=number))
