"""MIREX's audio fingerprinting task: a query's path, a tab, and a reference's path."""

import re
from collections.abc import Iterator

from afbench.common.segments import Segment
from afbench.matchers.formats.parsing import Found, lines, unreadable

SIGN = re.compile(r"\A\s*(?!(?i:query|reference)\W?(id)?\t)[^\t\n]*[\d/][^\t\n]*\t[^\t\n]*(\n|\Z)")


def read(name: str, text: str) -> Iterator[Found]:
    for number, line in lines(name, text):
        query, *references = line.strip().split("\t")
        if len(references) > 1:
            raise unreadable(name, number, line)
        if references:
            yield number, Segment(query, references[0])
