"""Decode audio files from their start with FFmpeg, or directly if they are plain WAV files.

Throughout afbench, a position in a file is defined as the number of samples that are decoded before it. Timestamps and
headers are ignored, so positions stay consistent in a file that has gaps, is corrupt, or was concatenated from several
files.

If a file has several audio streams, only the first is used. The sample rate can change within a stream, so a file's
*native* sample rate is defined as the sample rate at the start of that stream.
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
from afbench.audio.wav import PlainWav, plain_wav
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, stream
from afbench.common.samples import Audio, has_one_channel

_BYTES_IN_A_STEREO_SAMPLE = 8
# The number of samples in a block, for audio that is not streamed from FFmpeg.
_BLOCK_SAMPLES = 1 << 17
# Channels are considered to cancel if their mean has less than this fraction of the first channel's energy.
_CANCELLED_ENERGY_FRACTION = 0.01


class Unreadable(AfbenchError):
    """An error for a file from which the requested audio cannot be read.

    Attributes:
        path: The file.
        reason: A phrase that completes the sentence "The file is ...", such as "missing" or "empty". If the decoder was
            interrupted, it is the message of that failure instead.
        interrupted: Whether the decoder stalled or was killed, in which case the file itself may be valid.
    """

    def __init__(self, path: PathLike, reason: str, *, interrupted: bool = False) -> None:
        super().__init__(f"{path}: {reason}.")
        self.path = path
        self.reason = reason
        self.interrupted = interrupted

    def __reduce__(self) -> tuple[object, ...]:
        """Support pickling, so that the error can be sent back from another process."""
        return type(self), (self.path, self.reason), vars(self)


class StrictDecodeFailed(Exception):
    """Raised by `decode_blocks(strict=True)` if a file has several audio streams, changes format or is corrupt."""


class Block(NamedTuple):
    """A run of consecutive samples at the file's native sample rate, with one column per channel.

    `by_ffmpeg` is false only if libsndfile decoded the file because FFmpeg could not open it.
    """

    samples: Audio
    rate: int
    by_ffmpeg: bool = True


@contextmanager
def as_unreadable(path: PathLike) -> Iterator[None]:
    """Raise `Unreadable` if `path` is missing, empty or inaccessible, or if a program fails in the `with` block."""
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
    """Resample `audio` from `rate` to `new_rate`. If the rates are equal, return the same array."""
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def decode_blocks(path: PathLike, *, is_query: bool = False, strict: bool = False) -> Generator[Block, None, None]:
    """Decode a whole file and yield its audio in blocks.

    Set `is_query` if the file is a query. Queries are short and numerous, so they are read with the decoder that starts
    fastest. If FFmpeg cannot open the file, libsndfile is tried, because an existing dataset may contain a reference
    that only libsndfile can read.

    If `strict` is true, raise `StrictDecodeFailed` unless the file has exactly one audio stream, which has a constant
    format and decodes without errors.
    """
    with as_unreadable(path):
        if wav := plain_wav(path):
            yield from plain_wav_blocks(wav)
            return
        decoded_mp3 = read_own_mp3(path) if is_query else None
        if decoded_mp3:
            samples, rate = decoded_mp3
            # Yield blocks rather than one array, because `mixed_down` decides for each block whether the channels
            # cancel.
            yield from (
                Block(samples[first:][:_BLOCK_SAMPLES], rate) for first in range(0, len(samples), _BLOCK_SAMPLES)
            )
            return
        started = False
        try:
            for block in _ffmpeg_blocks(path, is_query, strict):
                started = True
                yield block
        except ProgramFailed as failure:
            if strict and not failure.interrupted:
                raise StrictDecodeFailed from failure
            if started or failure.interrupted:
                raise
            yield from _libsndfile_blocks(path)


def plain_wav_blocks(wav: PlainWav) -> Generator[Block, None, None]:
    """Read a whole plain WAV file, and yield its audio in blocks."""
    for samples in wav.read(_BLOCK_SAMPLES):
        yield Block(samples, wav.rate)


def _ffmpeg_blocks(path: PathLike, is_query: bool, strict: bool) -> Iterator[Block]:
    """Decode a whole file with FFmpeg, with the checks of `_strict_blocks` if `strict` is true."""
    return _strict_blocks(path, is_query) if strict else _wav_blocks(ffmpeg_io.from_file(path), is_query)


def _libsndfile_blocks(path: PathLike) -> Iterator[Block]:
    """Decode a whole file with libsndfile, stopping at the first error. Raise `Unreadable` if it cannot be opened."""
    for sound in libsndfile_opens(path):
        sound.seekable = lambda: False
        with suppress(soundfile.SoundFileError):
            while len(samples := sound.read(_BLOCK_SAMPLES, dtype="float32", always_2d=True)):
                yield Block(samples, sound.samplerate, by_ffmpeg=False)
        return
    raise Unreadable(path, "not decodable as audio")


def libsndfile_opens(path: PathLike) -> Iterator[soundfile.SoundFile]:
    """Open a plain mono or stereo WAV, AIFF, FLAC or Ogg file with libsndfile, and yield the open file.

    Nothing is yielded for any other file. The body of a `for` loop over this generator therefore runs once if the file
    is supported, and not at all otherwise.
    """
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
    """Decode a file with options that make FFmpeg fail on anything unusual, at no extra cost in time.

    All audio streams are sent to one WAV output, which can only hold one stream, so a second stream causes an error.
    FFmpeg's option `reinit_filter` is turned off, so a change of sample rate or channels within the stream causes an
    error too.
    """
    with open(path, "rb") as file:
        is_ogg = file.read(4) == b"OggS"
    # If several Ogg files were concatenated, FFmpeg 9 sometimes stops decoding where two of them meet. It reports an
    # error for this only with the `xerror` option. That option is not used for other containers, because it rejects an
    # incomplete last packet, which most captured broadcasts have.
    error_options: dict[str, object] = {"xerror": None} if is_ogg else {"max_error_rate": 0}
    return _wav_blocks(ffmpeg_io.from_file(path, "a", reinit_filter=0), is_query, **error_options)


def _wav_blocks(source: ffmpeg_io.Node, quick: bool, **options: object) -> Generator[Block, None, None]:
    """Run FFmpeg to convert `source` to 32-bit float WAV on a pipe, and yield the samples in blocks."""
    output = source.output("pipe:1", format="wav", acodec="pcm_f32le", map_metadata=-1, flush_packets=0, **options)
    with closing(stream(ffmpeg_io.arguments(output, quick=quick))) as pieces:
        if not (first_piece := next(pieces, b"")):
            return
        with soundfile.SoundFile(io.BytesIO(first_piece)) as header:
            rate, channels = header.samplerate, header.channels
        # The samples follow the eight-byte header of the WAV file's "data" section.
        buffer = first_piece[first_piece.index(b"data", 36) + 8 :]
        while buffer:
            complete_samples = len(buffer) // (4 * channels)
            yield Block(np.frombuffer(buffer, "<f4", complete_samples * channels).reshape(-1, channels), rate)
            piece = next(pieces, b"")
            if not piece:
                break
            # The bytes of an incomplete sample are carried over to the next block.
            buffer = buffer[4 * channels * complete_samples :] + piece


def stereo_blocks(path: PathLike) -> Generator[Block, None, None]:
    """Decode a whole file to stereo at its native sample rate, and yield the audio in blocks.

    Three methods are tried in turn: FFmpeg's downmix, FFmpeg with only the first two channels, and libsndfile.
    """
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
    """Return up to `length` stereo samples of a file, starting at sample `begin` of the audio resampled to `rate`.

    By default, the position is found by decoding all the audio before it. If `from_second` is specified, FFmpeg first
    seeks to that time, but `begin` still counts from the start of the file. Seeking can be inaccurate, so the caller
    must then check the result.
    """
    seek_options = {"ss": from_second} if from_second else {}
    source = ffmpeg_io.from_file(path, "a:0", reinit_filter=0, **seek_options)
    skip = begin - from_second * rate
    with as_unreadable(path):
        for node in (source, _first_two_channels(source)):
            try:
                return _read_sample_range(ffmpeg_io.to_pipe(node, rate), skip, length)
            except ProgramFailed as failure:
                if failure.interrupted:
                    raise
    return _resample_across_changes(path, begin, length, rate)


def _first_two_channels(source: ffmpeg_io.Node) -> ffmpeg_io.Node:
    """Select the first two channels. This works when FFmpeg cannot mix a file down, as with a microphone array."""
    return source.filter("pan", "stereo|c0<c0|c1<c1")


def _resample_across_changes(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Read an excerpt of a file whose format changes part-way, using one resampler from the start of the file.

    FFmpeg's own resampling cannot be used. FFmpeg starts a new resampler at each change and loses the samples that were
    buffered in the old one, which shifts all later audio.
    """
    with closing(stereo_blocks(path)) as blocks:
        pieces = [np.zeros((0, 2), np.float32)]
        if first := next(blocks, None):
            audio = resampled((block.samples for block in itertools.chain([first], blocks)), first.rate, rate)
            pieces += ForwardReader(audio).read(begin, begin + length)
        return np.concatenate(pieces)


def _read_sample_range(arguments: list[str], begin: int, length: int) -> Audio:
    """Run an FFmpeg command that writes stereo float samples, and return up to `length` of them from sample `begin`."""
    excerpt_bytes = bytearray()
    bytes_to_skip = begin * _BYTES_IN_A_STEREO_SAMPLE
    bytes_wanted = length * _BYTES_IN_A_STEREO_SAMPLE
    with closing(stream(arguments)) as pieces:
        for piece in pieces:
            excerpt_bytes += piece[bytes_to_skip:]
            bytes_to_skip = max(bytes_to_skip - len(piece), 0)
            if len(excerpt_bytes) >= bytes_wanted:
                break
    return ffmpeg_io.from_bytes(bytes(excerpt_bytes[:bytes_wanted]))


def channels_cancel(audio: Audio) -> bool:
    """Return whether the channels have opposite polarity, so that their mean is almost silent."""
    decimated = np.nan_to_num(audio[::16]).astype(np.float64)
    return bool(np.square(decimated.mean(axis=1)).sum() < _CANCELLED_ENERGY_FRACTION * np.square(decimated[:, 0]).sum())


def mixed_down(audio: Audio) -> Audio:
    """Mix `audio` down to one column. The result is the mean of the channels, or the first channel if they cancel."""
    channels = audio.T[:1] if has_one_channel(audio) or channels_cancel(audio) else audio.T
    return (sum(channels[1:], channels[0]) / np.float32(len(channels)))[:, None]


def mono_blocks(
    path: PathLike, rate: int, *, is_query: bool = False, decoded: Iterator[Block] | None = None
) -> Generator[Audio, None, None]:
    """Decode a whole file to mono at `rate`, and yield the audio in one-dimensional blocks.

    A caller that is already decoding the file can pass the blocks as `decoded`, to avoid decoding the file twice. A
    file with more than two channels is first mixed down to stereo. Excerpts for queries are mixed down in the same way.
    """
    with closing(decode_blocks(path, is_query=is_query)) as native_blocks, closing(stereo_blocks(path)) as stereo:
        blocks = decoded or native_blocks
        if first := next(blocks, None):
            has_many_channels = first.samples.shape[1] > 2
            yield from _as_mono(stereo if has_many_channels else itertools.chain([first], blocks), rate)


def _as_mono(blocks: Iterable[Block], rate: int) -> Generator[Audio, None, None]:
    """Mix each block down to mono, and resample the blocks to `rate` as one continuous stream."""
    resampler = None
    for samples, native_rate, _ in blocks:
        resampler = resampler or soxr.ResampleStream(native_rate, rate, 1, quality="MQ")
        yield resampler.resample_chunk(mixed_down(samples)[:, 0])
    if resampler:
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def mono(path: PathLike, rate: int, *, is_query: bool = False) -> Audio:
    """Decode a whole file to a one-dimensional mono array at `rate`."""
    return np.concatenate([np.zeros(0, np.float32), *mono_blocks(path, rate, is_query=is_query)])
