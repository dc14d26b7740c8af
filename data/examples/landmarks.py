"""A small example matcher that identifies audio by landmarks, which are pairs of peaks in the spectrogram.

The index step stores a hash of every landmark in the references. In the query step, each landmark of a query looks up
its hash and votes for the tracks and time offsets at which that hash occurs. A track is reported as a match if one of
its offsets gets enough votes. The matcher does not recognise audio whose tempo or pitch has been changed.

afbench runs these two commands, as described in landmarks.toml. Each list is a text file with one WAV path per line.

    python landmarks.py index REFERENCE_LIST INDEX_FOLDER
    python landmarks.py query QUERY_LIST INDEX_FOLDER OUTPUT_CSV
"""

import csv
import os
import sys
from pathlib import Path

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter

RATE = 8000  # This is the sample rate in Hz. It must agree with landmarks.toml.
FRAME, HOP = 1024, 256  # These are the spectrogram's frame length and hop, in samples.

# A match is reported only if at least this many landmarks agree on its track and offset.
FEWEST_VOTES = 12

# Each peak is paired with this many later peaks. The number is read from the environment, so that a matcher file can
# set it under `env` and let afbench try several values.
FAN_OUT = int(os.environ.get("FAN_OUT", "8"))

COLUMNS = ["reference_id", "query_id", "reference_begin", "reference_end", "query_begin", "query_end", "score"]


def landmarks(path: str) -> np.ndarray:
    """Return the landmarks of an audio file. Each row holds a landmark's hash and the frame of its first peak."""
    samples, _ = soundfile.read(path, dtype="float32")
    windowed_frames = sliding_window_view(np.pad(samples, FRAME // 2), FRAME)[::HOP] * np.hanning(FRAME)
    spectrogram = np.abs(np.fft.rfft(windowed_frames))[:, :512]

    # A peak is the largest value in its neighbourhood (frames by frequency bins), and is not nearly silent.
    is_peak = (spectrogram == maximum_filter(spectrogram, (15, 31))) & (spectrogram > 0.01)
    peak_frames, peak_bins = np.nonzero(is_peak)

    # Pair each peak with each of the next few peaks. The hash packs the two frequency bins (9 bits each) and the
    # number of frames between the peaks (6 bits) into one integer.
    pairs = []
    for shift in range(1, FAN_OUT + 1):
        frames_apart = peak_frames[shift:] - peak_frames[:-shift]
        hashes = (peak_bins[:-shift] << 15) | (peak_bins[shift:] << 6) | frames_apart
        rows = np.column_stack([hashes, peak_frames[:-shift]])
        pairs.append(rows[frames_apart < 64])
    return np.concatenate(pairs)


def index(paths: list[str], folder: Path) -> None:
    """Save the landmarks of all references in `folder`, as a table of (hash, frame, track) that is sorted by hash."""
    table = np.concatenate([np.insert(landmarks(path), 2, track, axis=1) for track, path in enumerate(paths)])
    sorted_table = table[np.argsort(table[:, 0])]
    np.savez(folder / "index.npz", table=sorted_table, ids=[Path(path).stem for path in paths])


def query(paths: list[str], folder: Path, output: str) -> None:
    """Look up each query in the index in `folder`, and write the matches to the CSV file `output`."""
    with np.load(folder / "index.npz") as stored:
        reference_hashes, reference_frames, reference_tracks = np.ascontiguousarray(stored["table"].T)
        reference_ids = stored["ids"]
    with open(output, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for path in paths:
            # For each track and offset, collect the query frames that vote for it.
            votes: dict[tuple[int, int], list[int]] = {}
            for query_hash, query_frame in landmarks(path).tolist():
                first_row, end_row = np.searchsorted(reference_hashes, [query_hash, query_hash + 1])
                for row in range(first_row, end_row):
                    offset = reference_frames[row] - query_frame
                    votes.setdefault((reference_tracks[row], offset), []).append(query_frame)

            # Find each track's best offset. Offsets with more votes come later, and so overwrite those with fewer.
            best_offsets = {}
            for track, offset in sorted(votes, key=lambda track_and_offset: len(votes[track_and_offset])):
                best_offsets[track] = offset

            # A match extends from its first vote to its last, and its score is the number of votes.
            for track, offset in best_offsets.items():
                voting_frames = votes[track, offset]
                if len(voting_frames) >= FEWEST_VOTES:
                    query_span = np.array([min(voting_frames), max(voting_frames)])
                    seconds = np.concatenate([query_span + offset, query_span]) * HOP / RATE
                    writer.writerow([reference_ids[track], Path(path).stem, *seconds, len(voting_frames)])


if __name__ == "__main__":
    step, list_file, folder, *output = sys.argv[1:]
    files = [line for line in Path(list_file).read_text(encoding="utf-8").split("\n") if line]
    if step == "index":
        index(files, Path(folder))
    else:
        query(files, Path(folder), output[0])
