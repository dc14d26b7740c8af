"""Parse the output of the audfprint and audfprint2 matchers.

These programs print only matches that have passed their `--min-count` threshold, so every printed match is scored. If a
query has several matches, they are not treated as ranked alternatives.

The programs first shortlist references by the number of hashes that they share with the query. They then count how many
of those hashes align in time, and this count is used as the match score. The "rank" that they print is only a
reference's position in the shortlist, so it is ignored.
"""

import ast
import re
import warnings
from collections.abc import Iterator

from afbench.common.segments import Segment, TimeRange
from afbench.formats.parsing import FAILED, NUMBER, Found, lines, note_failures, unreadable

_PREFIX = r"(?:[A-Z]+:audfprint2?:)?"
# Text that matches this pattern is detected as audfprint's output.
SIGN = re.compile(
    rf"(?m)^{_PREFIX}(\[['\"])?(Matched .* hashes|NOMATCH |Read fprints for )|^[A-Z]+:audfprint2?:"
    r"|\A(?![\s\S]*?\t[^\t\n]*\t[^\s])[^\t\n]+\.\w{2,4}\t([^\t\n]+\.\w{2,4})?$"
)
_HASHES = rf"with{NUMBER}of +\d+ (?:common )?hashes(?: at rank +\d+)? *"
# A match is printed in one of three layouts. `_RANGED` has time ranges, `_PLAIN` has only an offset into the reference,
# and `_TERSE` has only the query and the reference.
_RANGED = re.compile(rf"Matched{NUMBER}s starting at{NUMBER}s in (.+?) to time{NUMBER}s in (.+) {_HASHES}")
_PLAIN = re.compile(rf"Matched (.+?) +[\d.]+ sec \d+ raw hashes as (.+) at{NUMBER}s {_HASHES}")
# audfprint prints this message for an unreadable file when it is run with --continue-on-error.
_SKIPPED = re.compile(r"wavfile2peaks: Error reading (.+) skipping *")
_TERSE = re.compile(r"([^\t]+)\t([^\t]*)")


def read(name: str, text: str) -> Iterator[Found]:
    """Yield each match in audfprint's output with its line number, and report unreadable audio files in a warning."""
    failures = []
    for number, line in _messages(name, text):
        if parsed := _SKIPPED.fullmatch(line) or re.fullmatch(rf"([^\t]+)\t{FAILED}", line):
            failures.append((number, parsed[1]))
        elif parsed := _RANGED.fullmatch(line):
            length, begin, reference_begin, score = (float(parsed[group]) for group in (1, 2, 4, 6))
            span = TimeRange(0, length)
            yield number, Segment(parsed[3], parsed[5], span.shifted(begin), span.shifted(reference_begin), score)
        elif parsed := _PLAIN.fullmatch(line):
            yield number, Segment(parsed[1], parsed[2], score=float(parsed[4]), offset=float(parsed[3]))
        elif re.search(r"Matched |common hashes| s starting at ", line) and not re.search(r"NOMATCH|Analyzed|\t", line):
            raise unreadable(name, number, line)
        elif (parsed := _TERSE.fullmatch(line)) and parsed[2].strip():
            yield number, Segment(parsed[1], parsed[2])
        elif line.strip().count("\t") > 1:
            raise unreadable(name, number, line)
    note_failures(name, failures)


def _messages(name: str, text: str) -> Iterator[tuple[int, str]]:
    """Yield each message that audfprint printed, with its line number and without any logging prefix.

    A message is normally one line. However, when audfprint2 runs on several cores, it prints all of a query's messages
    on one line, as a Python list.
    """
    for number, raw_line in lines(name, text, longest=1_000_000):
        line = re.sub(f"^{_PREFIX}", "", raw_line)
        try:
            messages = _parse_list(line) if line.startswith(("['", '["')) else [line]
        except (ValueError, TypeError, SyntaxError, RecursionError):
            raise unreadable(name, number, line) from None
        for message in messages:
            for _, message_line in lines(name, message, first=number):
                yield number, message_line


def _parse_list(line: str) -> list[str]:
    """Parse a line that contains a Python list of messages."""
    # A backslash in a path would otherwise cause a warning about an invalid escape sequence.
    with warnings.catch_warnings(action="ignore"):
        return list(map(str, ast.literal_eval(line)))
