"""An example embedding function that computes log-mel features and needs no training.

To benchmark your own model, replace the body of `embed`. afbench runs this script as described in log_mel.toml:

    python log_mel.py LIST FOLDER [HOP]

LIST is a text file with one WAV path per line. The script writes the embeddings of each file to FOLDER/ID.npy, where ID
is the file's name without its extension. HOP is the time between embeddings in seconds.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

RATE = 8000  # This is the sample rate in Hz. It must agree with log_mel.toml.
FFT_SIZE, FFT_HOP = 512, 250  # These are the spectrogram's frame length and hop, in samples.
FRAMES_PER_SECOND = RATE // FFT_HOP
BANDS, SLICES = 32, 4  # An embedding holds 32 mel bands for each quarter of a second.


@functools.cache
def mel_filters() -> np.ndarray:
    """Return triangular mel filters from 200 Hz to 3,800 Hz, as a matrix of shape (bands, FFT bins)."""
    edges = 700 * (np.geomspace(1 + 200 / 700, 1 + 3800 / 700, BANDS + 2) - 1)
    bin_frequencies = np.fft.rfftfreq(FFT_SIZE, 1 / RATE)
    filters = [np.interp(bin_frequencies, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)]
    return np.array(filters, np.float32)


def embed(samples: np.ndarray, hop: float = 0.5) -> np.ndarray:
    """Turn mono samples at `RATE` into an array with one embedding of 128 numbers per row.

    Each row describes one second of audio, and consecutive rows are `hop` seconds apart. These features change quickly
    over time, so a match is often missed if the query's rows start halfway between two of the reference's rows. A hop
    of 0.125 s keeps that misalignment small, and finds far more matches than the default.
    """
    if len(samples) < RATE:
        return np.zeros((0, BANDS * SLICES), np.float32)

    # Compute a mel spectrogram of shape (frames, bands).
    window = np.hanning(FFT_SIZE).astype(np.float32)
    frames = sliding_window_view(np.pad(samples, FFT_SIZE // 2), FFT_SIZE)[::FFT_HOP] * window
    energy = np.abs(np.fft.rfft(frames)) ** 2 @ mel_filters().T

    # Cut the spectrogram into segments of one second, and average over each quarter of a second (a slice). The shape
    # becomes (segments, bands, slices).
    segments = sliding_window_view(energy, FRAMES_PER_SECOND, axis=0)[:: round(hop * RATE / FFT_HOP)]
    slices = segments.reshape(len(segments), BANDS, SLICES, -1).mean(axis=3)
    log_mel = np.log(slices + 1e-3 * slices.mean(axis=(1, 2), keepdims=True) + 1e-12)

    # Subtract the mean of the two neighbouring bands, which removes the spectral slope. Then subtract half of each
    # band's mean over time, which weakens steady sounds. What remains is less affected by a room's acoustics.
    contrast = log_mel - (np.roll(log_mel, 1, axis=1) + np.roll(log_mel, -1, axis=1)) / 2
    contrast[:, [0, -1]] = 0  # The lowest and the highest band have only one neighbour.
    features = contrast - 0.5 * contrast.mean(axis=2, keepdims=True)
    return features.reshape(len(segments), -1).astype(np.float32)


if __name__ == "__main__":
    list_file, folder = Path(sys.argv[1]), Path(sys.argv[2])
    hop = float(sys.argv[3]) if len(sys.argv) > 3 else 0.5
    folder.mkdir(exist_ok=True)
    paths = [line for line in list_file.read_text(encoding="utf-8").split("\n") if line]
    for path in paths:
        samples, _ = soundfile.read(path, dtype="float32")
        np.save(folder / f"{Path(path).stem}.npy", embed(samples, hop))
