"""Short clips of speech, joined into running talk. Left alone, one prompt would loop for the length of a chunk."""

import re
from pathlib import Path

import numpy as np

from afbench.audio.encode import encode
from afbench.audio.excerpts import read_excerpt
from afbench.audio.scan import scan
from afbench.common.files import atomic_path
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map
from afbench.common.samples import Audio
from afbench.corpus.listing import measure_durations

_SHORT_SECONDS, _JOINED_SECONDS = 15, 120
_RATE = 22050
_PEAK = 0.5


def has_mostly_short_clips(folder: Path, threads: int | None) -> bool:
    files = media_files(folder)
    sample = measure_durations([str(file) for file in files[:: 1 + len(files) // 20]], threads)
    return len(files) > 1 and bool(sample) and float(np.median(list(sample.values()))) < _SHORT_SECONDS


def join_clips(folder: Path, target: Path, threads: int | None) -> None:
    """Join the clips under `folder`, each without its silent ends, into two-minute files in `target`."""
    seconds = measure_durations([str(file) for file in media_files(folder)], threads)
    waiting: list[Audio] = []
    for number, clip in enumerate(parallel_map(_trimmed, seconds, threads), 1):
        waiting.append(clip)
        if number == len(seconds) or sum(map(len, waiting)) >= _JOINED_SECONDS * _RATE:
            with atomic_path(target / f"talk{number:06}.flac") as draft:
                encode(np.concatenate(waiting), _RATE, "flac", draft)
            waiting = []


def is_joined_speech(path: Path) -> bool:
    """Return whether a file has a name that `join_clips` gives."""
    return re.fullmatch(r"talk\d{6}\.flac", path.name) is not None


def _trimmed(path: str) -> Audio:
    begin, end = scan(path).audible_seconds or (0, 0)
    clip = np.nan_to_num(read_excerpt(path, int(begin * _RATE), max(int((end - begin) * _RATE) - 2, 1), _RATE))
    return clip * np.float32(_PEAK / (np.abs(clip).max() or 1))
