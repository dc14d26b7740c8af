"""Whether embeddings have as many rows as their audio should give. With a wrong hop, every time would be wrong."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, first_few, note
from afbench.embeddings.files import open_rows

_SLACK = 0.2  # seconds, for a codec's padding and a model's own frames
_DRIFT = 0.002  # of a file's length, for a hop that was rounded
_MOST_FILES = 300


class Embedded(NamedTuple):
    name: str
    rows: int
    seconds: float


def embedded(files: Mapping[str, Path], seconds: Mapping[str, float]) -> list[Embedded]:
    """Some of the `files` whose audio's length is known."""
    names = [name for name in files if name in seconds]
    return [Embedded(files[name].name, len(open_rows(files[name])), seconds[name]) for name in some_of(names)]


def some_of(names: list[str], most: int = _MOST_FILES) -> list[str]:
    return names[:: -(-len(names) // most) or 1]


def check_rows(references: list[Embedded], queries: list[Embedded], hop: float, window: float) -> None:
    """`s` seconds give `(s - window) / hop + 1` rows, rounded either way. Padding may add a window at each end."""
    every = [one for one in (*references, *queries) if one.seconds > 2 * window or one.rows > 1]
    wrong = {
        one
        for one in every
        if not -window - hop - _slack(one) <= _uncovered(one, hop) <= window + 2 * hop + _slack(one)
    }
    for kind, files in (("references", references), ("queries", queries)):
        if len(own := [one for one in files if one in wrong]) > len(set(every).intersection(files)) / 2:
            raise AfbenchError(_what_is_implied(kind, own, every, hop, window))
    if wrong:
        some = [f"{one.name} has {one.rows:,} for {one.seconds:.1f} s" for one in sorted(wrong)]
        note(f"Some embeddings do not have a row for each {hop:g} s ({first_few(some)}). Are they of this audio?")
    elif every and (spare := float(np.median([_uncovered(one, hop) for one in every]))) < window - hop - _SLACK:
        note(
            f"The embeddings have more rows than a window of {window:g} s allows. If the model does not pad its audio, "
            f"its window is about {max(spare - hop / 2, hop):.2g} s; say so, or the ends of matches will be off."
        )


def _uncovered(file: Embedded, hop: float) -> float:
    """The seconds from the last row's beginning to the end of the audio: a window, and less than a hop more."""
    return file.seconds - (file.rows - 1) * hop


def _slack(file: Embedded) -> float:
    return _SLACK + _DRIFT * file.seconds


def _what_is_implied(kind: str, wrong: list[Embedded], every: list[Embedded], hop: float, window: float) -> str:
    """A wrong window is off by the same time in every file, and a wrong hop by more in a longer one."""
    longest = max(wrong, key=lambda one: one.seconds)
    found = f"{longest.name} has {longest.rows:,} rows for {longest.seconds:.1f} s, and other {kind} are like it"
    where = "as hop and window: to `match`, under [embeddings] in the matcher's file, or, for `run`, on the function"
    uncovered = [_uncovered(one, hop) for one in every]
    implied_hop = (longest.seconds - window) / max(longest.rows - 0.5, 1)
    says_hop = f"a hop of about {implied_hop:.2g} s, not {hop:g}"
    says_window = f"a window of about {np.median(uncovered) - hop / 2:.2g} s, not {window:g}"
    if min(uncovered) < 0 or np.ptp(uncovered) > hop + 2 * _slack(longest):
        implied = says_hop
    elif longest.seconds > 1.5 * min(one.seconds for one in every):
        implied = says_window
    else:
        implied = f"{says_hop}; or {says_window}"
    return f"{found}. That implies {implied}. Embed the whole of each file, and give the model's own values {where}."
