"""Collect the row counts of embedding files and the durations of their audio, so that the two can be compared.

An embedding file has one row per frame of audio. The user declares the time between frames (the *hop*) and the length
of a frame (the *window*). `afbench.embeddings.lengths.check_rows` detects a wrong hop or window by comparing the row
counts with the durations.
"""

from collections.abc import Mapping
from pathlib import Path

from afbench.audio.scan import duration_or_reason
from afbench.common.parallel import parallel_map
from afbench.embeddings.lengths import EmbeddingLength, embedding_lengths, evenly_spaced

_MOST_DECODED = 12  # A wrong hop or window affects every file, so decoding this many files is enough.


def measure_lengths(embeddings: Mapping[str, Path], audio: Mapping[str, Path]) -> list[EmbeddingLength]:
    """Return the number of embedding rows and the audio duration for each of a few audio files.

    Both arguments map ids to paths. An id is left out if it has no embedding file, or if its audio is unreadable.
    """
    names = evenly_spaced([name for name in embeddings if name in audio], _MOST_DECODED)
    lengths = zip(names, parallel_map(duration_or_reason, [audio[name] for name in names], None), strict=True)
    return embedding_lengths(embeddings, {name: seconds for name, seconds in lengths if isinstance(seconds, float)})
