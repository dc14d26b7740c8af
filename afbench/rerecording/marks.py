"""The mark that is played before each query, and after the last.

    | silence | sweep | tones | silence |  the query  | silence | sweep | ...

The sweep gives the time, and the tones say which query comes next. They spell no number: each place in each dataset
has a tune of its own, drawn from a hash, and a listener takes the tune that agrees with most of what was heard. So
many tones may be lost, and no tune of another dataset fits.

Takes that users have made depend on every number here.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from scipy.signal.windows import tukey

from afbench.common.samples import Audio

LOWEST, HIGHEST = 500, 3500  # Hz; small loudspeakers, telephones and codecs all pass this

# In seconds. The long silence lets the mark die away: by 47 dB in a room whose decay time is 2 s.
SILENCE_BEFORE, SWEEP, TONE, SILENCE_AFTER = 0.5, 1.0, 0.064, 1.58
TONES = 30
SWEEP_TO_QUERY = SWEEP + TONES * TONE + SILENCE_AFTER
MARK = SILENCE_BEFORE + SWEEP_TO_QUERY

# A tone is one of the pitches of a band. The bands take turns, so that an echo fades before its band is used again.
BANDS, PITCHES = 6, 16
PITCH_STEP = (HIGHEST - LOWEST) / (BANDS * PITCHES)

# Every fifth tone is the same in all marks, which tells a mark of another dataset from music.
IS_COMMON = np.arange(TONES) % 5 == 0
COMMON_PITCHES = np.array([3, 12, 6, 9, 1, 14])


def tunes(digest: str, places: Iterable[int]) -> np.ndarray:
    """A row for each place in the order of playing, with the pitch of each of its tones."""
    hashes = b"".join(hashlib.sha256(f"{digest} {place}".encode()).digest()[:TONES] for place in places)
    pitches = np.frombuffer(hashes, np.int8).reshape(-1, TONES) % PITCHES
    pitches[:, IS_COMMON] = COMMON_PITCHES
    return pitches


def sweep(rate: int) -> Audio:
    """Mono. Its ends are faded, which keeps the sides of its correlation's peak low."""
    time = np.arange(round(SWEEP * rate)) / rate
    cycles = LOWEST * time + (HIGHEST - LOWEST) / SWEEP * time**2 / 2
    return (np.sin(2 * np.pi * cycles) * tukey(len(time), 0.2)).astype(np.float32)


def mark(tune: np.ndarray, rate: int) -> Audio:
    """A whole mark with its silences, in mono and at full scale."""
    audio = np.zeros(round(MARK * rate), np.float32)
    audio[round(SILENCE_BEFORE * rate) :][: round(SWEEP * rate)] = sweep(rate)
    time = np.arange(round(TONE * rate)) / rate
    fade = tukey(len(time), 0.25)
    for turn, pitch in enumerate(tune.tolist()):
        hertz = LOWEST + (turn % BANDS * PITCHES + pitch) * PITCH_STEP
        begin = round((SILENCE_BEFORE + SWEEP + turn * TONE) * rate)
        audio[begin : begin + len(time)] = np.sin(2 * np.pi * hertz * time) * fade
    return audio
