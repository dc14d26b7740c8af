"""audfprint and audfprint2."""

import re
from collections.abc import Iterator

from afbench.matchers.formats.parsing import NUMBER, Result, lines, unreadable

_PREFIX = r"(?:[A-Z]+:audfprint2?:)?"
SIGN = re.compile(
    rf"(?m)^{_PREFIX}(Matched .* hashes|NOMATCH |Read fprints for )|^[A-Z]+:audfprint2?:"
    r"|\A[^\t\n]+\.\w{2,4}\t([^\t\n]+\.\w{2,4})?$"
)
_HASHES = rf"with{NUMBER}of +\d+ (?:common )?hashes(?: at rank +\d+)? *"
_RANGED = re.compile(rf"Matched{NUMBER}s starting at{NUMBER}s in (.+?) to time{NUMBER}s in (.+) {_HASHES}")
_PLAIN = re.compile(rf"Matched (.+?) +[\d.]+ sec \d+ raw hashes as (.+) at{NUMBER}s {_HASHES}")
_TERSE = re.compile(r"([^\t]+)\t([^\t]*)")


def results(name: str, text: str) -> Iterator[Result]:
    for number, whole in lines(name, text):
        line = re.sub(f"^{_PREFIX}", "", whole)
        if found := _RANGED.fullmatch(line):
            length, begin, reference_begin, score = (float(found[group]) for group in (1, 2, 4, 6))
            ranges = (begin, begin + length), (reference_begin, reference_begin + length)
            yield Result(number, _audio(found[3]), _audio(found[5]), score, *ranges)
        elif found := _PLAIN.fullmatch(line):
            yield Result(number, _audio(found[1]), _audio(found[2]), float(found[4]))
        elif re.search(r"Matched |common hashes| s starting at ", line) and not re.search(r"NOMATCH|Analyzed|\t", line):
            raise unreadable(name, number, line)
        elif (found := _TERSE.fullmatch(line)) and found[2].strip():
            yield Result(number, _audio(found[1]), _audio(found[2]))
        elif line.strip().count("\t") > 1:
            raise unreadable(name, number, line)


def _audio(path: str) -> str:
    """Precomputed fingerprints stand for the audio of the same name."""
    return re.sub(r"\.afp[tk]$", "", path)
