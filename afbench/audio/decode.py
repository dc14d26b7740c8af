"""Decoding a file from its start with FFmpeg. This defines a position: the number of samples decoded before it.

Time stamps and headers play no part, so a gap, a join or damage in a file moves nothing. A file's audio is its first
audio track, at the sample rate with which that track begins.
"""

import io
import itertools
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from afbench.audio import ffmpeg_io
from afbench.audio.mp3 import read_own_mp3
from afbench.audio.streams import ForwardReader, resampled
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, stream
from afbench.common.samples import Audio, has_one_channel

_BYTES_IN_A_STEREO_SAMPLE = 8
_BLOCK = 1 << 17  # samples
_CANCELLED = 0.01  # the share of its energy under which a mix of channels has lost the sound


class Unreadable(AfbenchError):
    """A file gives no audio, or not the audio asked for."""

    def __init__(self, path: PathLike, reason: str, *, interrupted: bool = False) -> None:
        super().__init__(f"{path}: {reason}.")
        self.path = path
        self.reason = reason
        self.interrupted = interrupted

    def __reduce__(self) -> tuple[object, ...]:
        """So that it can come back from another process."""
        return type(self), (self.path, self.reason), vars(self)


class StrictDecodeFailed(Exception):
    """A strict decode met a second audio track, a change of format or an error."""


class Block(NamedTuple):
    """Consecutive samples at the file's own rate, with a column for each of its channels."""

    samples: Audio
    rate: int
    by_ffmpeg: bool = True


@contextmanager
def as_unreadable(path: PathLike) -> Iterator[None]:
    """Turn whatever stops the body from decoding `path` into `Unreadable`."""
    if not os.path.isfile(path):
        raise Unreadable(path, "missing")
    if not os.path.getsize(path):
        raise Unreadable(path, "empty")
    if not os.access(path, os.R_OK):
        raise Unreadable(path, "not permitted to be read")
    try:
        yield
    except ProgramFailed as failure:
        reason = str(failure) if failure.interrupted else "not decodable as audio"
        raise Unreadable(path, reason, interrupted=failure.interrupted) from failure


def resample(audio: Audio, rate: float, new_rate: float) -> Audio:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def decode_blocks(path: PathLike, *, is_query: bool = False, strict: bool = False) -> Generator[Block, None, None]:
    """Decode the whole file. Queries are many and short, so they go to the decoder that starts fastest.

    A stored dataset may have a reference that FFmpeg cannot open and libsndfile can. That one is read too.
    A `strict` decode raises `StrictDecodeFailed` unless the file is one audio track, in one format and undamaged.
    """
    with as_unreadable(path):
        if is_query and (own := read_own_mp3(path)):
            samples, rate = own  # in blocks, since each is mixed down as suits it
            yield from (Block(samples[first:][:_BLOCK], rate) for first in range(0, len(samples), _BLOCK))
            return
        started = False
        try:
            for block in _strict_blocks(path, is_query) if strict else _wav_blocks(ffmpeg_io.from_file(path), is_query):
                started = True
                yield block
        except ProgramFailed as failure:
            if strict and not failure.interrupted:
                raise StrictDecodeFailed from failure
            if started or failure.interrupted:
                raise
            yield from _libsndfile_blocks(path)


def _libsndfile_blocks(path: PathLike) -> Iterator[Block]:
    for sound in libsndfile_opens(path):
        sound.seekable = lambda: False
        with suppress(soundfile.SoundFileError):
            while len(samples := sound.read(_BLOCK, dtype="float32", always_2d=True)):
                yield Block(samples, sound.samplerate, by_ffmpeg=False)
        return
    raise Unreadable(path, "not decodable as audio")


def libsndfile_opens(path: PathLike) -> Iterator[soundfile.SoundFile]:
    """Yield the open file once, if it is plain mono or stereo WAV, AIFF, FLAC or Ogg."""
    with open(path, "rb") as file:
        if file.read(4) not in (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS"):
            return
    name = os.fsencode(path) if os.name == "posix" else path
    with suppress(soundfile.SoundFileError), soundfile.SoundFile(name) as sound:
        if (
            sound.channels <= 2
            and sound.frames
            and sound.subtype.startswith(("PCM_", "FLOAT", "DOUBLE", "VORBIS", "OPUS"))
        ):
            yield sound


def _strict_blocks(path: PathLike, is_query: bool) -> Iterator[Block]:
    """Decode a file with options that cost nothing, but make FFmpeg fail on anything unusual.

    WAV holds only one track, so a second one is an error. Without `reinit_filter`, so is a change of format.
    """
    with open(path, "rb") as file:
        is_ogg = file.read(4) == b"OggS"
    # FFmpeg 9 stops at some joins in an Ogg file, and only `xerror` reports that. In other containers, `xerror` would
    # also reject the incomplete last packet with which most captures end.
    errors: dict[str, object] = {"xerror": None} if is_ogg else {"max_error_rate": 0}
    return _wav_blocks(ffmpeg_io.from_file(path, "a", reinit_filter=0), is_query, **errors)


def _wav_blocks(source: ffmpeg_io.Node, quick: bool, **options: object) -> Generator[Block, None, None]:
    output = source.output("pipe:1", format="wav", acodec="pcm_f32le", map_metadata=-1, flush_packets=0, **options)
    with closing(stream(ffmpeg_io.arguments(output, quick=quick))) as pieces:
        if not (first := next(pieces, b"")):
            return
        with soundfile.SoundFile(io.BytesIO(first)) as header:
            rate, channels = header.samplerate, header.channels
        waiting = first[first.index(b"data", 36) + 8 :]
        while waiting:
            whole = len(waiting) // (4 * channels)
            yield Block(np.frombuffer(waiting, "<f4", whole * channels).reshape(-1, channels), rate)
            piece = next(pieces, b"")
            waiting = piece and waiting[4 * channels * whole :] + piece


def stereo_blocks(path: PathLike) -> Generator[Block, None, None]:
    """Decode the whole file to stereo, at the sample rate with which it begins."""
    source = ffmpeg_io.from_file(path)
    with as_unreadable(path):
        for node in (source, _first_two_channels(source)):
            started = False
            try:
                with closing(_wav_blocks(node, quick=False, ac=2)) as blocks:
                    for block in blocks:
                        started = True
                        yield block
                return
            except ProgramFailed as failure:
                if started or failure.interrupted:
                    raise
        yield from (block._replace(samples=block.samples[:, [0, -1]]) for block in _libsndfile_blocks(path))


def decode_excerpt(path: PathLike, begin: int, length: int, rate: int, *, from_second: int = 0) -> Audio:
    """Up to `length` samples of stereo from sample `begin`, found by decoding all that comes before them.

    With `from_second`, FFmpeg first seeks there, and the caller must check that it landed in the right place.
    """
    source = ffmpeg_io.from_file(path, "a:0", reinit_filter=0, **({"ss": from_second} if from_second else {}))
    skip = begin - from_second * rate
    with as_unreadable(path):
        for node in (source, _first_two_channels(source)):
            try:
                return _count_out(ffmpeg_io.to_pipe(node, rate), skip, length)
            except ProgramFailed as failure:
                if failure.interrupted:
                    raise
    return _resample_across_changes(path, begin, length, rate)


def _first_two_channels(source: ffmpeg_io.Node) -> ffmpeg_io.Node:
    """Select two channels of a layout that FFmpeg cannot mix down, such as that of a microphone array."""
    return source.filter("pan", "stereo|c0<c0|c1<c1")


def _resample_across_changes(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Read an excerpt of a file that changes its format, with one resampler from the start of the file.

    FFmpeg starts a new resampler at each change and loses the samples in the old one, which moves all later audio.
    """
    with closing(stereo_blocks(path)) as blocks:
        pieces = [np.zeros((0, 2), np.float32)]
        if first := next(blocks, None):
            audio = resampled((block.samples for block in itertools.chain([first], blocks)), first.rate, rate)
            pieces += ForwardReader(audio).read(begin, begin + length)
        return np.concatenate(pieces)


def _count_out(arguments: list[str], begin: int, length: int) -> Audio:
    kept, skip, wanted = bytearray(), begin * _BYTES_IN_A_STEREO_SAMPLE, length * _BYTES_IN_A_STEREO_SAMPLE
    with closing(stream(arguments)) as pieces:
        for piece in pieces:
            kept += piece[skip:]
            skip = max(skip - len(piece), 0)
            if len(kept) >= wanted:
                break
    return ffmpeg_io.from_bytes(bytes(kept[:wanted]))


def channels_cancel(audio: Audio) -> bool:
    """Whether the channels are each other's opposite, so that their mean is next to silent."""
    sample = np.nan_to_num(audio[::16]).astype(np.float64)
    return bool(np.square(sample.mean(axis=1)).sum() < _CANCELLED * np.square(sample[:, 0]).sum())


def mixed_down(audio: Audio) -> Audio:
    """One column: the mean of the channels or, if they cancel, the first of them."""
    channels = audio.T[:1] if has_one_channel(audio) or channels_cancel(audio) else audio.T
    return (sum(channels[1:], channels[0]) / np.float32(len(channels)))[:, None]


def mono_blocks(
    path: PathLike, rate: int, *, is_query: bool = False, decoded: Iterator[Block] | None = None
) -> Generator[Audio, None, None]:
    """Mix the whole file down to mono at `rate`. `decoded` holds its blocks, if it is being decoded anyway.

    More than two channels are first mixed down to stereo, as they are when a query is cut from them.
    """
    with closing(decode_blocks(path, is_query=is_query)) as own, closing(stereo_blocks(path)) as stereo:
        blocks = decoded or own
        if first := next(blocks, None):
            yield from _as_mono(stereo if first.samples.shape[1] > 2 else itertools.chain([first], blocks), rate)


def _as_mono(blocks: Iterable[Block], rate: int) -> Generator[Audio, None, None]:
    resampler = None
    for samples, own_rate, _ in blocks:
        resampler = resampler or soxr.ResampleStream(own_rate, rate, 1, quality="MQ")
        yield resampler.resample_chunk(mixed_down(samples)[:, 0])
    if resampler:
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def mono(path: PathLike, rate: int, *, is_query: bool = False) -> Audio:
    return np.concatenate([np.zeros(0, np.float32), *mono_blocks(path, rate, is_query=is_query)])
