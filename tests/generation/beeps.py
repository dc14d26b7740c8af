"""Provide a track of beeps, and use it to check annotations without any of afbench's own measurements.

The track has a beep every quarter of a second, and every beep has its own frequency. The frequency of a beep in a query
therefore says where in the track it came from.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import soundfile
from scipy import signal

import afbench
from tests.helpers import track_list, write

RATE = 16000
TIMES = np.arange(0.125, 12, 0.25)
HERTZ = 600 * 1.035 ** (np.arange(len(TIMES)) * 11 % len(TIMES))


def beep_tracks() -> pd.DataFrame:
    """Write the 12 s track of beeps to the working folder, and return its track list."""
    time = np.arange(12 * RATE) / RATE
    audio = np.zeros(len(time))
    for centre, hertz in zip(TIMES, HERTZ, strict=True):
        near = slice(round((centre - 0.1) * RATE), round((centre + 0.1) * RATE))
        audio[near] = 0.2 * np.exp(-0.5 * ((time[near] - centre) / 0.015) ** 2) * np.sin(2 * np.pi * hertz * time[near])
    return track_list([write(Path("beeps.wav").absolute(), np.column_stack([audio, audio]), RATE)])


def profile_of(*effects: dict[str, Any], seconds: float = 8, per_query: int = 1, **joins: Any) -> dict[str, Any]:
    """Return a profile that applies all of `effects` to excerpts of `seconds`."""
    chunks = {"shortest": seconds, "longest": seconds, "per_query": per_query, "extra_per_query": 0}
    return {"chunks": chunks, "joins": joins, "stages": [{"one_of": [effect]} for effect in effects]}


def generate(profile: Any, tracks: pd.DataFrame | None = None, out: str = "set", **options: Any) -> pd.DataFrame:
    """Generate a small dataset of mono WAV files, by default from the beeps, and return its exact annotations."""
    options = {"chunks": 1, "seed": 1, "codec": "wav", "sample_rate": RATE, "mono": True, "threads": 1, **options}
    afbench.generate(beep_tracks() if tracks is None else tracks, out, profile=profile, **options)
    return pd.read_csv(f"{out}/annotations.exact.csv")


def query_of(query_id: str = "query0000", out: str = "set") -> np.ndarray:
    """Return the samples of a query, with one column per channel."""
    return soundfile.read(f"{out}/queries/{query_id}.wav", always_2d=True)[0]


def assert_true_to_the_beeps(annotations: pd.DataFrame, tolerance: float = 0.025, out: str = "set") -> None:
    """Assert that each annotated beep is heard at the annotated time and pitch, and that each beep is annotated."""
    for query_id, rows in annotations.groupby("query_id"):
        audio = query_of(str(query_id), out)[:, 0]
        power = signal.fftconvolve(audio**2, np.hanning(RATE // 20), "same")
        heard = signal.find_peaks(power, height=0.01 * power.max(), distance=RATE // 20)[0] / RATE
        assert all(((rows.query_begin <= time) & (time <= rows.query_end)).any() for time in heard)
        checked = 0
        for row in rows.itertuples():
            speed = row.tempo / 100
            assert abs((row.query_end - row.query_begin) * speed - (row.reference_end - row.reference_begin)) < 0.001
            inside = (row.reference_begin + 0.06 < TIMES) & (row.reference_end - 0.06 > TIMES)
            for time, hertz in zip(TIMES[inside], HERTZ[inside], strict=True):
                expected = row.query_begin + (time - row.reference_begin) / speed
                assert np.abs(heard - expected).min() <= tolerance, (row, time)
                beep = audio[max(round((expected - 0.06) * RATE), 0) : round((expected + 0.06) * RATE)]
                cents = 1200 * np.log2(np.abs(np.fft.rfft(beep, RATE)).argmax() / hertz)
                assert abs(cents - np.nan_to_num(row.pitch)) < 25, (row, time)
                checked += 1
        assert checked >= 0.7 * len(heard) > 0
