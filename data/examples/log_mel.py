"""An example embedder: plain log-mel features, with nothing learnt. A trained model goes where `embed` is.

As a program, it writes ID.npy for each WAV in a list: LIST FOLDER [HOP].
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

RATE = 8000
FRAME, STEP = 512, 250  # samples; 32 steps are a second
BANDS, SLICES = 32, 4  # a row has this many mel bands for each quarter of its second


def mel_filters() -> np.ndarray:
    edges = 700 * (np.geomspace(1 + 200 / 700, 1 + 3800 / 700, BANDS + 2) - 1)
    hertz = np.fft.rfftfreq(FRAME, 1 / RATE)
    return np.array([np.interp(hertz, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)], np.float32)


def embed(samples: np.ndarray, hop: float = 0.5) -> np.ndarray:
    """From mono samples at `RATE`, a row of 128 numbers for each second of audio, every `hop` seconds.

    These features change quickly, so a query that falls between two rows is missed: a hop of 0.125 finds far more.
    """
    if len(samples) < RATE:
        return np.zeros((0, BANDS * SLICES), np.float32)
    frames = sliding_window_view(np.pad(samples, FRAME // 2), FRAME)[::STEP] * np.hanning(FRAME).astype(np.float32)
    energy = np.abs(np.fft.rfft(frames)) ** 2 @ mel_filters().T
    seconds = sliding_window_view(energy, 32, axis=0)[:: round(hop * RATE / STEP)]
    slices = seconds.reshape(len(seconds), BANDS, SLICES, -1).mean(axis=3)
    log_mel = np.log(slices + 1e-3 * slices.mean(axis=(1, 2), keepdims=True) + 1e-12)
    # What is left once the slope from band to band is taken, and most of what holds still, survives a room best.
    contrast = log_mel - (np.roll(log_mel, 1, axis=1) + np.roll(log_mel, -1, axis=1)) / 2
    contrast[:, [0, -1]] = 0
    return (contrast - 0.5 * contrast.mean(axis=2, keepdims=True)).reshape(len(seconds), -1).astype(np.float32)


if __name__ == "__main__":
    folder, hop = Path(sys.argv[2]), float(sys.argv[3]) if len(sys.argv) > 3 else 0.5
    folder.mkdir(exist_ok=True)
    for path in filter(None, Path(sys.argv[1]).read_text(encoding="utf-8").split("\n")):
        np.save(folder / f"{Path(path).stem}.npy", embed(soundfile.read(path, dtype="float32")[0], hop))
