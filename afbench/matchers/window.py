"""Describe and validate a matcher's *window*, which is the length of the clips that long queries are cut into."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from afbench.common.errors import UsageError
from afbench.matchers.settings import Value, as_argument

# These keys of a matcher file or a setting are read by afbench, and are not passed to the matcher.
WINDOW_KEYS = ("window", "hop")
# A query that lasts longer than this is a long recording. Built-in matchers receive all other queries whole.
LONG_RECORDING_SECONDS = 600
_SHORTEST_SECONDS = 0.1


@dataclass(frozen=True)
class Window:
    """A rule for cutting long queries into clips.

    Attributes:
        seconds: The length of each clip.
        hop: The time from the start of one clip to the start of the next, in seconds.
        longest_whole: The length in seconds of the longest query that is not cut. It is at least `seconds`.
    """

    seconds: float
    hop: float
    longest_whole: float

    def spans(self, samples: int, rate: int) -> list[tuple[int, int]]:
        """Return the begin and end, in samples, of each clip of a query that has `samples` samples at `rate`.

        The last clip ends where the query ends, and may therefore start less than one hop after the clip before it.
        Every clip then has the full length, and no audio is left out.
        """
        length = min(round(self.seconds * rate), samples)
        last_begin, begin, begins = samples - length, 0, []
        while begin < last_begin:
            begins.append(begin)
            # If the window is not a whole number of samples, rounding must not leave a gap between two clips.
            begin = min(round(len(begins) * self.hop * rate), begin + length)
        return [(begin, begin + length) for begin in (*begins, last_begin)]


# The built-in matchers that have no usable monitoring mode get long recordings in these clips. The length is that of
# Olaf's own fragments. The overlap ensures that any 5 s of audio lie wholly inside one clip.
BUILTIN_WINDOW = Window(30, 25, LONG_RECORDING_SECONDS)


def window_of(values: Mapping[str, Value]) -> Window | None:
    """Build a `Window` from the keys `window` and `hop` of `values`, or return None if queries are passed whole.

    A `window` of 0 means whole queries. The `hop` is then ignored, so that a grid of settings can include that case.
    The values may be text, as they are when they come from `--set`.
    """
    if "window" not in values:
        if "hop" in values:
            raise UsageError("hop has no effect without window; add window, which is the clips' length in seconds.")
        return None
    if _number(values["window"]) == 0:
        return None
    seconds = _seconds("window", values["window"])
    hop = _seconds("hop", values.get("hop", seconds))
    if hop > seconds:
        raise UsageError(
            f"hop ({hop:g} s) is longer than window ({seconds:g} s), so the audio between clips would be skipped; "
            f"use a hop of at most {seconds:g}."
        )
    return Window(seconds, hop, seconds)


def _seconds(key: str, value: Value) -> float:
    """Convert the value of `key` to seconds, or raise a `UsageError` if it is not a number in the allowed range."""
    if not _SHORTEST_SECONDS <= (seconds := _number(value)) <= LONG_RECORDING_SECONDS:
        raise UsageError(
            f"{key} is '{as_argument(value)}', but must be a number of seconds "
            f"from {_SHORTEST_SECONDS} to {LONG_RECORDING_SECONDS}."
        )
    return seconds


def _number(value: Value) -> float:
    """Convert a value to a number, or to NaN if it is not one."""
    try:
        return float(as_argument(value))
    except ValueError:
        return math.nan
