"""The `playback` stage: a dataset's queries as one long file, with a mark before each."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.audio.streams import resampled, write_blocks
from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike, atomic_path, remove_drafts
from afbench.common.outputs import PLAYBACK_TAG, Kind, check_output
from afbench.common.progress import with_progress
from afbench.common.samples import Audio
from afbench.dataset.archive import open_dataset
from afbench.rerecording import marks
from afbench.rerecording.meter import Meter, mark_level, measured
from afbench.rerecording.playlist import Playlist, refuse_output_among_audio
from afbench.rerecording.spool import RATE

_CODECS = ("wav", "flac")
_LEAD_IN = 1.0  # seconds, for a loudspeaker to wake up
_LARGEST_WAV = 2**32 - 2**16  # bytes of audio, with room for the header
_BYTES_IN_A_SAMPLE = 4  # 16 bits, stereo


@dataclass(frozen=True)
class Playback:
    """What `playback` wrote.

    Attributes:
        file: The file to play.
        queries: How many queries it holds.
        seconds: Its length.
    """

    file: Path
    queries: int
    seconds: float


def playback(dataset: PathLike, output: PathLike) -> Playback:
    """Write a dataset's queries as one long file, to be played through a channel and given to `rerecord`.

    Args:
        dataset: A dataset's folder or zip.
        output: The file to write, which ends in `.wav` or `.flac`.

    Returns:
        The file, with its length and the number of its queries.

    Example:
        >>> afbench.playback("hard", "play.wav").file.name
        'play.wav'
    """
    output = Path(output)
    if (codec := output.suffix.lower().removeprefix(".")) not in _CODECS:
        raise UsageError(f"{output} must end in .wav or .flac. If your player needs another format, convert that file.")
    refuse_output_among_audio(output, dataset)
    check_output(output, Kind.PLAYBACK, dataset)
    with open_dataset(dataset, lambda member: "queries/" in member or member.endswith((".csv", ".json"))) as layout:
        playlist = Playlist.of(layout)
        queries = [measured(path) for path in with_progress(playlist.files, "Reading", len(playlist.files))]
        rate = max(RATE, *(query.rate for query in queries))
        seconds = _LEAD_IN + sum(query.seconds for query in queries) + (len(queries) + 1) * marks.MARK
        if codec == "wav" and seconds * rate * _BYTES_IN_A_SAMPLE > _LARGEST_WAV:
            problem = f"would last {seconds / 3600:.1f} hours, and a WAV file holds only 4 GB"
            raise AfbenchError(f"{output} {problem}; write {output.with_suffix('.flac')} instead.")
        with atomic_path(output) as draft:
            write_blocks(_programme(queries, playlist.digest, rate), rate, codec, draft, software=PLAYBACK_TAG)
    remove_drafts(output.parent, output.name)
    return Playback(output, len(queries), seconds)


def _programme(queries: list[Meter], digest: str, rate: int) -> Iterator[Audio]:
    """All that is played, in stereo. The queries keep their own levels."""
    level = np.float32(mark_level(queries))
    *tunes, last_tune = marks.tunes(digest, range(len(queries) + 1))
    yield np.zeros((round(_LEAD_IN * rate), 2), np.float32)
    for tune, query in with_progress(zip(tunes, queries, strict=True), "Writing", len(queries)):
        yield _stereo(level * marks.mark(tune, rate)[:, None])
        blocks = map(_stereo, Meter(query.path).blocks())
        yield from resampled(blocks, query.rate, rate)
    yield _stereo(level * marks.mark(last_tune, rate)[:, None])


def _stereo(audio: Audio) -> Audio:
    return audio if audio.shape[1] == 2 else audio.mean(axis=1, keepdims=True).repeat(2, axis=1)
