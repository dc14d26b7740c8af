"""audfprint and audfprint2.

Every match that they print has passed `--min-count`, and so is a claim. Their own "rank" is a track's place before
its hashes were lined up; matches are ordered by the hashes that did line up, which is the score here.
"""

import ast
import re
import warnings
from collections.abc import Iterator

from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import FAILED, NUMBER, Found, lines, note_failures, unreadable

_PREFIX = r"(?:[A-Z]+:audfprint2?:)?"
SIGN = re.compile(
    rf"(?m)^{_PREFIX}(\[['\"])?(Matched .* hashes|NOMATCH |Read fprints for )|^[A-Z]+:audfprint2?:"
    r"|\A(?![\s\S]*?\t[^\t\n]*\t[^\s])[^\t\n]+\.\w{2,4}\t([^\t\n]+\.\w{2,4})?$"
)
_HASHES = rf"with{NUMBER}of +\d+ (?:common )?hashes(?: at rank +\d+)? *"
_RANGED = re.compile(rf"Matched{NUMBER}s starting at{NUMBER}s in (.+?) to time{NUMBER}s in (.+) {_HASHES}")
_PLAIN = re.compile(rf"Matched (.+?) +[\d.]+ sec \d+ raw hashes as (.+) at{NUMBER}s {_HASHES}")
_SKIPPED = re.compile(r"wavfile2peaks: Error reading (.+) skipping *")  # with --continue-on-error
_TERSE = re.compile(r"([^\t]+)\t([^\t]*)")


def read(name: str, text: str) -> Iterator[Found]:
    failures = []
    for number, line in _messages(name, text):
        if found := _SKIPPED.fullmatch(line) or re.fullmatch(rf"([^\t]+)\t{FAILED}", line):
            failures.append((number, found[1]))
        elif found := _RANGED.fullmatch(line):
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
    note_failures(name, failures)


def _messages(name: str, text: str) -> Iterator[tuple[int, str]]:
    """On several cores, audfprint2 prints each query's messages as one Python list."""
    for number, whole in lines(name, text, longest=1_000_000):
        line = re.sub(f"^{_PREFIX}", "", whole)
        try:
            messages = _listed(line) if line.startswith(("['", '["')) else [line]
        except (ValueError, TypeError, SyntaxError, RecursionError):
            raise unreadable(name, number, line) from None
        yield from ((number, message) for joined in messages for _, message in lines(name, joined, first=number))


def _listed(line: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):  # about a stray backslash
        return list(map(str, ast.literal_eval(line)))
