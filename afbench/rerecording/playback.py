"""The `playback` command, which joins a dataset's queries into one long file to be played and recorded.

A synchronisation signal, called a mark, is inserted before each query and after the last one. `afbench rerecord` uses
the marks to find the queries in the recording.
"""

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
_LEAD_IN = 1.0  # The file starts with this many seconds of silence, so that a loudspeaker can leave standby.
_LARGEST_WAV = 2**32 - 2**16  # A WAV file can hold this many bytes of audio, after allowing space for its header.
_BYTES_IN_A_SAMPLE = 4  # This covers both channels of the 16-bit stereo output.


@dataclass(frozen=True)
class Playback:
    """A summary of the file that `playback` wrote.

    Attributes:
        file: The path of the file to play.
        queries: The number of queries in the file.
        seconds: The duration of the file, in seconds.
    """

    file: Path
    queries: int
    seconds: float


def playback(dataset: PathLike, output: PathLike) -> Playback:
    """Join a dataset's queries into one long audio file, with a synchronisation marker before each query.

    Play the file through the signal path that you want to test, such as a loudspeaker, a room and a microphone. Record
    the result, and pass the recording to `rerecord`.

    Args:
        dataset: A dataset's folder or zip.
        output: The path of the file to write, which must end in `.wav` or `.flac`.

    Returns:
        The path of the file, its duration and the number of queries in it.

    Example:
        >>> afbench.playback("hard", "play.wav").file.name
        'play.wav'
    """
    output = Path(output)
    codec = output.suffix.lower().removeprefix(".")
    if codec not in _CODECS:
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
            write_blocks(_playback_blocks(queries, playlist.digest, rate), rate, codec, draft, software=PLAYBACK_TAG)
    remove_drafts(output.parent, output.name)
    return Playback(output, len(queries), seconds)


def _playback_blocks(queries: list[Meter], digest: str, rate: int) -> Iterator[Audio]:
    """Yield the audio of the whole playback file in stereo blocks. The queries keep their original amplitudes."""
    mark_amplitude = np.float32(mark_level(queries))
    *tunes, last_tune = marks.tunes(digest, range(len(queries) + 1))
    yield np.zeros((round(_LEAD_IN * rate), 2), np.float32)
    for tune, query in with_progress(zip(tunes, queries, strict=True), "Writing", len(queries)):
        yield _stereo(mark_amplitude * marks.mark(tune, rate)[:, None])
        blocks = map(_stereo, Meter(query.path).blocks())
        yield from resampled(blocks, query.rate, rate)
    yield _stereo(mark_amplitude * marks.mark(last_tune, rate)[:, None])


def _stereo(audio: Audio) -> Audio:
    """Return `audio` unchanged if it is stereo, and otherwise its mono mix in two identical channels."""
    return audio if audio.shape[1] == 2 else audio.mean(axis=1, keepdims=True).repeat(2, axis=1)
