"""Synthesise the *mark*, a synchronisation signal that lets afbench find the queries in a recording.

Messages and help texts call it a "marker".

`afbench playback` joins the queries into one long file, with a mark before each query and after the last one:

    | silence | sweep | tones | silence |  the query  | silence | sweep | ...

The sine sweep provides precise timing, and the sequence of tones, called a *tune*, identifies the next query. Each tune
is pseudo-random, and is derived from a hash of the dataset and of the query's number in the playback order. The
detector compares the recorded tones with every tune of the dataset, and picks the most similar tune. A mark can
therefore be identified even if many of its tones are lost, and the marks of a different dataset do not match.

Do not change any constant in this module, because users' existing recordings could then no longer be decoded.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from scipy.signal.windows import tukey

from afbench.common.samples import Audio

LOWEST, HIGHEST = 500, 3500  # Small loudspeakers, telephones and codecs all preserve this frequency range, in Hz.

# These durations are in seconds. The long final silence lets the mark's reverberation fade before the query starts. In
# a room with a decay time of 2 s, it fades by 47 dB.
SILENCE_BEFORE, SWEEP, TONE, SILENCE_AFTER = 0.5, 1.0, 0.064, 1.58
TONES = 30  # This is the number of tones in a tune.
SWEEP_TO_QUERY = SWEEP + TONES * TONE + SILENCE_AFTER  # The query starts this many seconds after the sweep starts.
MARK = SILENCE_BEFORE + SWEEP_TO_QUERY  # A whole mark lasts this many seconds.

# The frequency range is divided into `BANDS` bands, each with `PITCHES` possible tone frequencies, `PITCH_STEP` Hz
# apart. Successive tones cycle through the bands, so that the echo of a tone fades before its band is used again.
BANDS, PITCHES = 6, 16
PITCH_STEP = (HIGHEST - LOWEST) / (BANDS * PITCHES)

# Every fifth tone is the same in all marks. These tones show that a sound is a mark and not music, even if the mark
# belongs to another dataset and so its tune is unknown.
IS_COMMON = np.arange(TONES) % 5 == 0
COMMON_PITCHES = np.array([3, 12, 6, 9, 1, 14])


def tunes(digest: str, positions: Iterable[int]) -> np.ndarray:
    """Return the tunes for the dataset whose hash is `digest`.

    The result has one row of pitch indices for each of `positions`, which are positions in the playback order.
    """
    hashes = b"".join(hashlib.sha256(f"{digest} {position}".encode()).digest()[:TONES] for position in positions)
    pitches = np.frombuffer(hashes, np.int8).reshape(-1, TONES) % PITCHES
    pitches[:, IS_COMMON] = COMMON_PITCHES
    return pitches


def sweep(rate: int) -> Audio:
    """Return the linear sine sweep in mono. Its ends are faded to reduce the side lobes of its autocorrelation."""
    time = np.arange(round(SWEEP * rate)) / rate
    cycles = LOWEST * time + (HIGHEST - LOWEST) / SWEEP * time**2 / 2
    return (np.sin(2 * np.pi * cycles) * tukey(len(time), 0.2)).astype(np.float32)


def mark(tune: np.ndarray, rate: int) -> Audio:
    """Return a whole mark for `tune`, including its silences, in mono and at full scale."""
    audio = np.zeros(round(MARK * rate), np.float32)
    audio[round(SILENCE_BEFORE * rate) :][: round(SWEEP * rate)] = sweep(rate)
    time = np.arange(round(TONE * rate)) / rate
    fade = tukey(len(time), 0.25)
    for index, pitch in enumerate(tune.tolist()):
        hertz = LOWEST + (index % BANDS * PITCHES + pitch) * PITCH_STEP
        begin = round((SILENCE_BEFORE + SWEEP + index * TONE) * rate)
        audio[begin : begin + len(time)] = np.sin(2 * np.pi * hertz * time) * fade
    return audio
