"""Join short clips of speech into longer recordings of continuous speech.

Speech is mixed into queries as a distortion. A speech file that is shorter than the music is looped, so a short clip
would repeat the same few words, which does not sound like real speech.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from afbench.audio.encode import encode
from afbench.audio.excerpts import read_excerpt
from afbench.audio.scan import scan
from afbench.common.files import atomic_path
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map, usable_cores
from afbench.common.samples import Audio
from afbench.corpus.listing import measure_durations

# Clips are joined if their median length is less than this many seconds.
_SHORT_SECONDS = 15
# Clips are added to a file until it is at least this many seconds long, and then a new file is started.
_JOINED_SECONDS = 120
# This is the sample rate of the joined files in Hz, which is enough for speech.
_RATE = 22050
# Every clip is scaled to this peak amplitude, so that the clips are similarly loud.
_PEAK = 0.5
# At most this many files are encoded at once, which limits the audio that waits in memory.
_MAX_ENCODERS = 2


def has_mostly_short_clips(folder: Path, threads: int | None) -> bool:
    """Return whether a folder has several audio files, most of them short. Up to 20 files are measured."""
    files = media_files(folder)
    sampled_durations = measure_durations([str(file) for file in files[:: 1 + len(files) // 20]], threads)
    return (
        len(files) > 1
        and bool(sampled_durations)
        and float(np.median(list(sampled_durations.values()))) < _SHORT_SECONDS
    )


def join_clips(folder: Path, target: Path, threads: int | None) -> None:
    """Join the clips in `folder` into files of about two minutes, and write those files to `target`.

    Any silence at the start and the end of each clip is removed.
    """
    seconds = measure_durations([str(file) for file in media_files(folder)], threads)

    def joined() -> Iterator[tuple[Path, Audio]]:
        """Yield the path and the audio of each joined file."""
        pending_clips: list[Audio] = []
        for number, clip in enumerate(parallel_map(_trimmed, seconds, threads), 1):
            pending_clips.append(clip)
            if number == len(seconds) or sum(map(len, pending_clips)) >= _JOINED_SECONDS * _RATE:
                yield target / f"talk{number:06}.flac", np.concatenate(pending_clips)
                pending_clips = []

    for _ in parallel_map(lambda file: _write_flac(*file), joined(), min(usable_cores(threads), _MAX_ENCODERS)):
        pass


def _write_flac(path: Path, audio: Audio) -> None:
    """Write one joined file atomically."""
    with atomic_path(path) as draft:
        encode(audio, _RATE, "flac", draft)


def is_joined_speech(path: Path) -> bool:
    """Return whether a file is named like the files that `join_clips` writes."""
    return re.fullmatch(r"talk\d{6}\.flac", path.name) is not None


def _trimmed(path: str) -> Audio:
    """Read a clip without its leading and trailing silence, and normalise its peak amplitude."""
    begin, end = scan(path).audible_seconds or (0, 0)
    clip = np.nan_to_num(read_excerpt(path, int(begin * _RATE), max(int((end - begin) * _RATE) - 2, 1), _RATE))
    return clip * np.float32(_PEAK / (np.abs(clip).max() or 1))
