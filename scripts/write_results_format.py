#!/usr/bin/env python3
"""Print the end of docs/formats.md, which describes `results.json` from the docstrings of its types."""

import inspect
import re
import typing
from collections.abc import Iterator

from typing_extensions import is_typeddict
from write_api_reference import section

from afbench.leaderboard.results import Results

HEAD = """## results.json

`python scripts/write_results_format.py` makes this section from the types in the code. `compare`'s JSON shares some."""


def types_within(hint: object) -> Iterator[type]:
    """The types that a hint names, those that they are built on, and those that their keys name."""
    if isinstance(hint, type) and (is_typeddict(hint) or hint is Results):
        yield hint
        inner = [*typing.get_type_hints(hint).values(), *getattr(hint, "__orig_bases__", ())]
    else:
        inner = list(typing.get_args(hint))
    for one in inner:
        yield from types_within(one)


def described(kind: type) -> str:
    summary, _, keys = (inspect.getdoc(kind) or "").partition("\n\nAttributes:\n")
    bases = [base.__name__ for base in getattr(kind, "__orig_bases__", ()) if is_typeddict(base)]
    hints = typing.get_type_hints(kind)

    def with_its_type(line: re.Match[str]) -> str:
        named = {name for name in re.findall(r"\.([A-Z]\w+)", str(hints.get(line[1]))) if name in NAMES}
        return line[0] + "".join(f" See `{name}`." for name in sorted(named))

    listed = re.sub(r"(?m)^- `(\w+)`.*$", with_its_type, section("Attributes", keys))
    lead = " ".join(
        [f"**`{kind.__name__}`.**", *summary.split(), *(f"It has the keys of `{base}` too." for base in bases)]
    )
    return f"{lead}\n\n{listed}"


TYPES = list(dict.fromkeys(types_within(Results)))
NAMES = {kind.__name__ for kind in TYPES}

if __name__ == "__main__":
    print("\n\n".join([HEAD, *map(described, TYPES)]))
