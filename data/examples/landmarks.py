"""A small example matcher: pairs of spectral peaks vote for a track and an offset. It knows no change of tempo or
pitch.

landmarks.py index REFERENCE_LIST INDEX
landmarks.py query QUERY_LIST INDEX OUTPUT
"""

import csv
import sys
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter

RATE, FRAME, HOP = 8000, 1024, 256
FEWEST_VOTES = 12


def landmarks(path: str) -> np.ndarray:
    """A row for each pair of peaks: a hash of their two frequencies and their distance, and the first one's frame."""
    samples = np.pad(soundfile.read(path, dtype="float32")[0], FRAME // 2)
    spectrogram = np.abs(np.fft.rfft(sliding_window_view(samples, FRAME)[::HOP] * np.hanning(FRAME)))[:, :512]
    frame, frequency = np.nonzero((spectrogram == maximum_filter(spectrogram, (15, 31))) & (spectrogram > 0.01))
    pairs = []
    for later in range(1, 9):
        distance = frame[later:] - frame[:-later]
        hashes = frequency[:-later] << 15 | frequency[later:] << 6 | distance
        pairs.append(np.column_stack([hashes, frame[:-later]])[distance < 64])
    return np.concatenate(pairs)


def index(paths: list[str], folder: Path) -> None:
    table = np.concatenate([np.insert(landmarks(path), 2, track, axis=1) for track, path in enumerate(paths)])
    np.savez(folder / "index.npz", table=table[np.argsort(table[:, 0])], ids=[Path(path).stem for path in paths])


def query(paths: list[str], folder: Path, output: str) -> None:
    with np.load(folder / "index.npz") as stored:
        (hashes, frames, tracks), ids = np.ascontiguousarray(stored["table"].T), stored["ids"]
    with open(output, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["reference_id", "query_id", "reference_begin", "reference_end", "query_begin", "query_end", "score"]
        )
        for path in paths:
            votes: dict[tuple[int, int], list[int]] = {}  # the query's frames, by track and offset
            for own_hash, frame in landmarks(path).tolist():
                for row in range(*np.searchsorted(hashes, [own_hash, own_hash + 1])):
                    votes.setdefault((tracks[row], frames[row] - frame), []).append(frame)
            best = dict(sorted(votes, key=lambda line: len(votes[line])))  # each track's last offset has most votes
            for track, offset in best.items():
                if len(voters := votes[track, offset]) >= FEWEST_VOTES:
                    in_query = np.array([min(voters), max(voters)])
                    seconds = np.concatenate([in_query + offset, in_query]) * HOP / RATE
                    writer.writerow([ids[track], Path(path).stem, *seconds, len(voters)])


if __name__ == "__main__":
    step, listed, folder, *output = sys.argv[1:]
    files = [line for line in Path(listed).read_text(encoding="utf-8").split("\n") if line]
    index(files, Path(folder)) if step == "index" else query(files, Path(folder), output[0])
