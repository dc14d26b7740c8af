"""Check that embedding files have the number of rows that the duration of their audio implies.

An embedding file has one row per frame. Frames start `hop` seconds apart and last `window` seconds. If the user
declares the wrong hop or window, the times of all matches are wrong, so this module detects the mistake and suggests
the right values.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, first_few, note
from afbench.embeddings.files import open_rows

_SLACK = 0.2  # This tolerance in seconds allows for a codec's padding and for the model's internal framing.
# This fraction of a file's duration is added to the tolerance, because the user may have rounded the hop, and that
# error accumulates over the frames.
_DRIFT = 0.002
_MOST_FILES = 300  # At most this many files are checked.


class EmbeddingLength(NamedTuple):
    """The number of embedding `rows` of a file, and the duration of its audio in `seconds`."""

    name: str
    rows: int
    seconds: float


def embedding_lengths(files: Mapping[str, Path], seconds: Mapping[str, float]) -> list[EmbeddingLength]:
    """Return the row count and audio duration of up to `_MOST_FILES` of the `files`.

    `seconds` gives the known durations by id. Files whose duration is not known are skipped.
    """
    names = [name for name in files if name in seconds]
    return [
        EmbeddingLength(files[name].name, len(open_rows(files[name])), seconds[name]) for name in evenly_spaced(names)
    ]


def evenly_spaced(names: list[str], limit: int = _MOST_FILES) -> list[str]:
    """Return at most `limit` of the `names`, at evenly spaced positions."""
    step = math.ceil(len(names) / limit) or 1
    return names[::step]


def check_rows(references: list[EmbeddingLength], queries: list[EmbeddingLength], hop: float, window: float) -> None:
    """Raise an error or issue a warning if the row counts do not agree with `hop` and `window`.

    Audio of `s` seconds should give `(s - window) / hop + 1` rows, rounded up or down. A model that pads its input may
    add up to one window at each end.

    An error is raised if the row counts clearly point to a different hop. An error is also raised if most references,
    or most queries, have the wrong number of rows. Smaller discrepancies cause a warning.
    """

    def long_enough(files: list[EmbeddingLength]) -> list[EmbeddingLength]:
        return [file for file in files if file.seconds > 2 * window or file.rows > 1]

    kinds = [long_enough(references), long_enough(queries)]
    all_files = [*kinds[0], *kinds[1]]
    if not all_files:
        return
    misfits = {file for file in all_files if not _fits(file, hop, window)}
    longest = max(misfits or all_files, key=lambda file: file.seconds)
    are_mostly_wrong = any(2 * len(misfits.intersection(files)) > len(files) for files in kinds)
    fitted_hop = _fitted_hop(all_files)
    if fitted_hop and not _hop_explains_all(all_files, hop) and _hop_explains_all(all_files, fitted_hop):
        raise _length_error(longest, f"{_hop_and_window(all_files, fitted_hop)}, not {hop:g} and {window:g}")
    if are_mostly_wrong and not _are_padded_to_blocks(all_files, hop, window):
        raise _length_error(longest, _describe_implied_values(longest, all_files, hop, window))
    median_remainder = float(np.median([_remainder(file, hop) for file in all_files]))
    if misfits and not _hop_explains_all(all_files, hop):
        examples = [f"{file.name} has {file.rows:,} rows for {file.seconds:.1f} s" for file in sorted(misfits)]
        note(
            f"Some embedding files do not have one row per {hop:g} s of audio ({first_few(examples)}). "
            "Check that they were computed from this dataset's audio."
        )
    elif not window - hop - _SLACK <= median_remainder <= window + hop + _SLACK:
        more_or_fewer = "more" if median_remainder < window else "fewer"
        implied = _describe_implied_values(longest, all_files, hop, window)
        note(
            f"The embeddings have {more_or_fewer} rows than their audio should give. "
            f"If the model does not pad or trim the audio, that implies {implied}. "
            "Correct the hop or window, or the times of the matches will be wrong."
        )


def _length_error(longest: EmbeddingLength, implied: str) -> AfbenchError:
    """Build the error for a wrong hop or window. `implied` describes the values that the files suggest."""
    return AfbenchError(
        f"{longest.name} has {longest.rows:,} rows for {longest.seconds:.1f} s of audio. Together with the other "
        f"files, that implies {implied}. Check that each file was embedded in full, and that the hop and window are "
        "those of your model. In a matcher file, set them under [embeddings]. With `match`, use --hop and --window. "
        "If you pass an embedding function to `run`, set the function's attributes hop and window."
    )


def _remainder(file: EmbeddingLength, hop: float) -> float:
    """Return the seconds from the start of the last frame to the end of the audio.

    If `hop` is right and the model does not pad, the result lies between `window` and `window + hop`.
    """
    return file.seconds - (file.rows - 1) * hop


def _slack(file: EmbeddingLength) -> float:
    """Return the tolerance for one file, in seconds."""
    return _SLACK + _DRIFT * file.seconds


def _fits(file: EmbeddingLength, hop: float, window: float) -> bool:
    """Return whether a file's row count agrees with `hop` and `window`, allowing for padding."""
    return -window - hop - _slack(file) <= _remainder(file, hop) <= window + 2 * hop + _slack(file)


def _hop_explains_all(files: list[EmbeddingLength], hop: float) -> bool:
    """Return whether the row counts of all files agree with `hop`, whatever the window is.

    With the right hop, `_remainder` is about the same for every file. With a wrong hop, it varies with the duration.
    """
    return bool(np.ptp([_remainder(file, hop) for file in files]) <= hop + 2 * max(map(_slack, files)))


def _fitted_hop(files: list[EmbeddingLength]) -> float | None:
    """Estimate the hop as the slope of duration against row count.

    The estimate is precise enough to distinguish a hop of 0.48 s from one of 0.5 s. The result is None unless the files
    have at least three different row counts and three different durations.
    """
    rows = [file.rows for file in files]
    seconds = [file.seconds for file in files]
    return float(np.polyfit(rows, seconds, 1)[0]) if min(len(set(rows)), len(set(seconds))) > 2 else None


def _are_padded_to_blocks(files: list[EmbeddingLength], hop: float, window: float) -> bool:
    """Return whether the model appears to pad each file to a whole number of blocks of at most 30 s.

    Such padding adds rows at the end, and so does not change the time of any real frame.
    """
    counts = sorted({file.rows for file in files})
    block = hop * np.gcd.reduce(np.diff(counts)) if len(counts) > 2 else 0
    return 3 * hop < block <= 30 and all(-block - hop <= _remainder(file, hop) <= window + hop for file in files)


def _hop_and_window(files: list[EmbeddingLength], fitted_hop: float) -> str:
    """Describe the hop and the window that the files imply, for use in a message."""
    uncertainty = fitted_hop / np.ptp([file.rows for file in files])
    hop = _roundest(fitted_hop - uncertainty, fitted_hop + uncertainty)
    return f"a hop of about {hop:g} s and a window of about {max(_implied_window(files, hop), 0):g} s"


def _implied_window(files: list[EmbeddingLength], hop: float) -> float:
    """Return a round estimate of the window that the files imply for this `hop`."""
    remainders = [_remainder(file, hop) for file in files]
    return _roundest(max(remainders) - hop, min(remainders))


def _describe_implied_values(
    longest: EmbeddingLength, all_files: list[EmbeddingLength], hop: float, window: float
) -> str:
    """Describe which hop or window would explain the row counts, for use in a message.

    A wrong window causes the same discrepancy in every file, whereas a wrong hop causes a larger one in longer files.
    If all files have similar durations, the two mistakes look the same, so the text offers both a hop and a window.
    """
    remainders = [_remainder(file, hop) for file in all_files]
    covered = max(longest.seconds - window, 0)
    hops = (covered / max(rows, 1) for rows in (longest.rows, longest.rows - 1))
    hop_text = f"a hop of about {_roundest(*hops):g} s, not {hop:g}"
    window_text = f"a window of about {_implied_window(all_files, hop):g} s, not {window:g}"
    if np.median(remainders) < hop / 2 or not _hop_explains_all(all_files, hop):
        return hop_text
    lengths_differ = longest.seconds > 1.5 * min(file.seconds for file in all_files)
    return window_text if lengths_differ else f"{hop_text}; or {window_text}"


def _roundest(bound: float, other_bound: float) -> float:
    """Return a round number between two bounds, such as 0.5 for 0.47 and 0.52. It has 1 to 3 significant digits."""
    low, high = sorted((bound, other_bound))
    rounded = [float(f"{(low + high) / 2:.{digits}g}") for digits in (1, 2, 3)]
    return next((number for number in rounded if low - 1e-9 <= number <= high + 1e-9), rounded[-1])
