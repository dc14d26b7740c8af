"""Holding a matcher's embeddings against the length of the audio that they are of."""

from collections.abc import Mapping
from pathlib import Path

from afbench.audio.scan import duration_or_reason
from afbench.common.parallel import parallel_map
from afbench.embeddings.lengths import Embedded, embedded, some_of

_MOST_DECODED = 12  # a wrong hop or window shows in every file


def measured(embeddings: Mapping[str, Path], audio: Mapping[str, Path]) -> list[Embedded]:
    """The rows and the seconds of a few of the files that have both embeddings and readable audio."""
    names = some_of([name for name in embeddings if name in audio], _MOST_DECODED)
    lengths = zip(names, parallel_map(duration_or_reason, [audio[name] for name in names], None), strict=True)
    return embedded(embeddings, {name: seconds for name, seconds in lengths if isinstance(seconds, float)})
