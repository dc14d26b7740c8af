"""Cut a long query into clips, while decoding it only once and holding only about one clip in memory."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from afbench.audio.decode import (
    as_unreadable,
    channels_cancel,
    decode_blocks,
    libsndfile_opens,
    mixed_down,
    stereo_blocks,
)
from afbench.audio.scan import scan
from afbench.audio.streams import ForwardReader, resampled
from afbench.common.samples import Audio, fit_to_length


def query_seconds(path: Path) -> float:
    """Return the length of a query in seconds. Only the header of a WAV file is read, and any other file is scanned."""
    with as_unreadable(path):
        for sound in libsndfile_opens(path):
            if sound.format == "WAV":
                return float(sound.frames / sound.samplerate)
    return scan(path, is_query=True).seconds


def clips_of(path: Path, spans: Iterable[tuple[int, int]], rate: int, channels: int) -> Generator[Audio, None, None]:
    """Yield the audio of a query in each of the `spans`, converted to `rate` and to 1 or 2 `channels`.

    A span is a begin and an end, in samples at `rate`. Spans may overlap, but both their begins and their ends must
    increase. The file is resampled as one stream before it is cut, so the clips have no artefacts at their edges. If a
    span reaches beyond the end of the file, its clip is padded with silence.
    """
    scanned = scan(path, is_query=True)
    with closing(stereo_blocks(path) if scanned.channels > 2 else decode_blocks(path, is_query=True)) as decoded:
        blocks = _with_channels((block.samples for block in decoded), channels)
        reader = ForwardReader(resampled(blocks, scanned.rate, rate))
        clip, previous_begin, previous_end = np.zeros((0, channels), np.float32), 0, 0
        for begin, end in spans:
            overlap = clip[begin - previous_begin :]
            clip = fit_to_length(np.concatenate([overlap, *reader.read(max(begin, previous_end), end)]), end - begin)
            previous_begin, previous_end = begin, end
            yield clip


def _with_channels(blocks: Iterable[Audio], channels: int) -> Iterator[Audio]:
    """Convert mono or stereo blocks to `channels` channels. If two channels would cancel, only the first is used."""
    for block in blocks:
        audio = np.nan_to_num(block, posinf=0, neginf=0)
        if channels == 1:
            yield mixed_down(audio)
        else:
            yield audio[:, [0, 0]] if audio.shape[1] == 1 or channels_cancel(audio) else audio
