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
    """`s` seconds give `(s - window) / hop + 1` rows, rounded either way. Padding may add a window at each end.

    It is an error if the files show another hop, or if most of the references or of the queries do not fit.
    """
    kinds = [[one for one in files if one.seconds > 2 * window or one.rows > 1] for files in (references, queries)]
    if not (every := [*kinds[0], *kinds[1]]):
        return
    wrong = {one for one in every if not _fits(one, hop, window)}
    longest = max(wrong or every, key=lambda one: one.seconds)
    are_mostly_wrong = any(2 * len(wrong.intersection(files)) > len(files) for files in kinds)
    fitted = _fitted_hop(every)
    if fitted and not _are_alike(every, hop) and _are_alike(every, fitted):
        raise _refusal(longest, f"{_hop_and_window(every, fitted)}, not {hop:g} and {window:g}")
    if are_mostly_wrong and not _are_padded_to_blocks(every, hop, window):
        raise _refusal(longest, _what_is_implied(longest, every, hop, window))
    spare = float(np.median([_uncovered(one, hop) for one in every]))
    if wrong and not _are_alike(every, hop):
        some = [f"{one.name} has {one.rows:,} for {one.seconds:.1f} s" for one in sorted(wrong)]
        note(f"Some embeddings do not have a row for each {hop:g} s ({first_few(some)}). Are they of this audio?")
    elif not window - hop - _SLACK <= spare <= window + hop + _SLACK:
        note(
            f"The embeddings have {'more' if spare < window else 'fewer'} rows than their audio should give. If the "
            f"model does not pad or trim it, that implies {_what_is_implied(longest, every, hop, window)}. "
            "Give the right value, or the times of matches will be off."
        )


def _refusal(longest: Embedded, implied: str) -> AfbenchError:
    return AfbenchError(
        f"{longest.name} has {longest.rows:,} rows for {longest.seconds:.1f} s of audio. With the other files, "
        f"that implies {implied}. Embed the whole of each file, and give the model's hop and window: to `match`, "
        "under [embeddings] in its file, or, for `run`, on the function."
    )


def _uncovered(file: Embedded, hop: float) -> float:
    """The seconds from the last row's beginning to the end of the audio: a window, and less than a hop more."""
    return file.seconds - (file.rows - 1) * hop


def _slack(file: Embedded) -> float:
    return _SLACK + _DRIFT * file.seconds


def _fits(file: Embedded, hop: float, window: float) -> bool:
    return -window - hop - _slack(file) <= _uncovered(file, hop) <= window + 2 * hop + _slack(file)


def _are_alike(files: list[Embedded], hop: float) -> bool:
    """Whether at this hop some one window, with any padding, explains every file."""
    return bool(np.ptp([_uncovered(one, hop) for one in files]) <= hop + 2 * max(map(_slack, files)))


def _fitted_hop(files: list[Embedded]) -> float | None:
    """The seconds that a row adds, where there are enough lengths to tell. This shows even 0.48 from 0.5."""
    rows, seconds = [one.rows for one in files], [one.seconds for one in files]
    return float(np.polyfit(rows, seconds, 1)[0]) if min(len(set(rows)), len(set(seconds))) > 2 else None


def _are_padded_to_blocks(files: list[Embedded], hop: float, window: float) -> bool:
    """Whether the model fills each file up to a whole number of blocks, of 30 s at most. That moves no row."""
    counts = sorted({one.rows for one in files})
    block = hop * np.gcd.reduce(np.diff(counts)) if len(counts) > 2 else 0
    return 3 * hop < block <= 30 and all(-block - hop <= _uncovered(one, hop) <= window + hop for one in files)


def _hop_and_window(files: list[Embedded], fitted: float) -> str:
    doubt = fitted / np.ptp([one.rows for one in files])
    hop = _roundest(fitted - doubt, fitted + doubt)
    return f"a hop of about {hop:g} s and a window of about {max(_window(files, hop), 0):g} s"


def _window(files: list[Embedded], hop: float) -> float:
    uncovered = [_uncovered(one, hop) for one in files]
    return _roundest(max(uncovered) - hop, min(uncovered))


def _what_is_implied(longest: Embedded, every: list[Embedded], hop: float, window: float) -> str:
    """A wrong window is off by the same time in every file, and a wrong hop by more in a longer one."""
    uncovered, covered = [_uncovered(one, hop) for one in every], max(longest.seconds - window, 0)
    hops = (covered / max(rows, 1) for rows in (longest.rows, longest.rows - 1))
    says_hop = f"a hop of about {_roundest(*hops):g} s, not {hop:g}"
    says_window = f"a window of about {_window(every, hop):g} s, not {window:g}"
    if np.median(uncovered) < hop / 2 or not _are_alike(every, hop):
        return says_hop
    lengths_differ = longest.seconds > 1.5 * min(one.seconds for one in every)
    return says_window if lengths_differ else f"{says_hop}; or {says_window}"


def _roundest(one: float, other: float) -> float:
    """The number with the fewest digits, and at most three, that lies between two."""
    low, high = sorted((one, other))
    rounded = [float(f"{(low + high) / 2:.{digits}g}") for digits in (1, 2, 3)]
    return next((number for number in rounded if low - 1e-9 <= number <= high + 1e-9), rounded[-1])
