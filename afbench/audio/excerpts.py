"""Read an excerpt of an audio file at an exact sample position.

A position is defined by decoding the file from its start with FFmpeg, which is slow. Seeking is fast, but can land in
the wrong place. The audio that is read after a seek is therefore checked against landmarks. A landmark is the position
and value of the largest sample in a short window, which `scan` records during one full decode. If the check fails, the
file is decoded from its start.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import soundfile

from afbench.audio import ffmpeg_io
from afbench.audio.convolution import convolve
from afbench.audio.decode import (
    Unreadable,
    as_unreadable,
    decode_blocks,
    decode_excerpt,
    libsndfile_opens,
    mixed_down,
    resample,
    stereo_blocks,
)
from afbench.audio.scan import Scan, scan
from afbench.audio.streams import ForwardReader, resampled
from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, run
from afbench.common.samples import Audio

# libsndfile may see only part of a concatenated file. It is not used if the length that it reports is more than this
# many seconds shorter than the length that FFmpeg decodes.
_MAX_MISSING_SECONDS = 0.5
# A seek in an MP3 is only worthwhile if it skips at least this many seconds. Decoding a shorter stretch takes no longer
# than starting FFmpeg.
_WORTH_SEEKING = 60
# `read_excerpt_in_blocks` holds an excerpt in memory if it has at most this many samples, which take 32 MB.
_LONGEST_IN_MEMORY = 1 << 22


def read_excerpt(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Return exactly `length` stereo samples of a file, starting at sample `begin` of the audio resampled to `rate`.

    Raise `Unreadable` if the file cannot be decoded or ends too early.
    """
    with as_unreadable(path):
        audio = _by_libsndfile(path, begin, length, rate)
    if audio is None:
        audio = _by_ffmpeg(path, begin, length, rate)
    if len(audio) != length:
        raise Unreadable(path, "shorter than listed")
    return audio


def read_excerpt_in_blocks(path: PathLike, begin: int, length: int, rate: int, block_samples: int) -> Iterator[Audio]:
    """Yield the excerpt that `read_excerpt` returns, in blocks of `block_samples` samples and with bounded memory.

    A long excerpt is decoded in one pass from the start of the file. Reading each block separately would decode some
    formats from the start each time. It could also change the decoder part-way, and with it the level of a mono file.
    """
    starts = range(begin, begin + length, block_samples)
    if length <= _LONGEST_IN_MEMORY:
        audio = read_excerpt(path, begin, length, rate)
        yield from (audio[start - begin :][:block_samples] for start in starts)
        return
    with closing(stereo_blocks(path)) as decoded:
        if not (first := next(decoded, None)):
            raise Unreadable(path, "shorter than listed")
        native_audio = (block.samples for block in itertools.chain([first], decoded))
        reader = ForwardReader(resampled(native_audio, first.rate, rate))
        for start in starts:
            end = min(start + block_samples, begin + length)
            audio = np.concatenate([np.zeros((0, 2), np.float32), *reader.read(start, end)])
            if len(audio) < end - start:
                raise Unreadable(path, "shorter than listed")
            yield audio


def read_freshly_encoded(path: PathLike, length: int, rate: int, channels: int) -> Audio:
    """Return the first `length` samples, at `rate`, of a file that afbench has just encoded.

    Such a file is known to be well formed, so it is not scanned or checked.
    """
    for sound in libsndfile_opens(path):
        frames = (length + rate // 20) * sound.samplerate // rate
        audio = resample(_read(sound, 0, frames), sound.samplerate, rate)[:length]
        return audio if channels == 1 else _stereo(audio)
    if channels == 2:
        return decode_excerpt(path, 0, length, rate)
    if not (blocks := list(decode_blocks(path, is_query=True))):
        raise Unreadable(path, "empty")
    return resample(mixed_down(np.concatenate([block.samples for block in blocks])), blocks[0].rate, rate)[:length]


def _read(sound: soundfile.SoundFile, first: int, frames: int) -> Audio:
    """Read up to `frames` samples from sample `first` of an open file. Return an empty array if libsndfile fails."""
    try:
        sound.seek(first)
        # Otherwise soundfile would seek again after the read, which is slow in Ogg files.
        sound.seekable = lambda: False
        return sound.read(frames, dtype="float32", always_2d=True)
    except soundfile.SoundFileError:
        return np.zeros((0, sound.channels), np.float32)


def _stereo(audio: Audio) -> Audio:
    """Duplicate mono audio into two channels, and return stereo audio unchanged."""
    return np.repeat(audio, 2, axis=1) if audio.shape[1] == 1 else audio


def _by_libsndfile(path: PathLike, begin: int, length: int, rate: int) -> Audio | None:
    """Read an excerpt by seeking with libsndfile, or return None if libsndfile cannot read it.

    This is fast because it usually needs no subprocess. If the landmarks do not confirm the position, the excerpt is
    decoded from the start of the file with FFmpeg.
    """
    for sound in libsndfile_opens(path):
        scanned = scan(path)
        native_rate = sound.samplerate
        lead = _vorbis_lead(path) if sound.subtype == "VORBIS" else 0
        misses_part_of_file = scanned.seconds - sound.frames / native_rate > _MAX_MISSING_SECONDS
        if lead is None or misses_part_of_file:
            return None
        # Read a margin on both sides so that the resampler can settle, and start at an instant that falls on a whole
        # sample at both sample rates.
        margin = rate // 20
        step = rate // math.gcd(rate, native_rate)
        first = max(begin - margin, 0) // step * step
        native_first = first * native_rate // rate
        frames = (begin + length + margin - first) * native_rate // rate
        native_audio = _read(sound, native_first - lead, frames + 2 * scanned.window)
        audio = _stereo(resample(native_audio[:frames], native_rate, rate)[begin - first :][:length])
        if len(audio) < length:
            return None
        if native_rate == scanned.rate and scanned.confirms(native_audio, native_first):
            return audio
        decoded_from_start = decode_excerpt(path, begin, length, rate)
        # Two Opus decoders can differ by more than the landmark check allows, even at the right position. Prefer
        # libsndfile's audio if it is correctly aligned. Existing datasets were made with libsndfile, and rendering
        # their recipes again must give the same bytes.
        return (
            audio if sound.subtype == "OPUS" and _is_same_audio(audio, decoded_from_start, rate) else decoded_from_start
        )
    return None


def _vorbis_lead(path: PathLike) -> int | None:
    """Return a Vorbis file's lead: the number of samples at its start that FFmpeg decodes but libsndfile skips.

    The lead is normally 0 or the length of one packet. For any other lead, return None, so that libsndfile is not used.
    The caller subtracts the lead from its seek position, and must still check the audio that it reads.
    """

    def first_packet() -> Arrays:
        """Read the lead and the duration of the first packet, in samples, from FFmpeg's listing of packets."""
        listing = ffmpeg_io.from_file(path).output("pipe:1", format="framecrc", c="copy", aframes=1, copyts=None)
        try:
            line = run(ffmpeg_io.arguments(listing, quick=True)).splitlines()[-1]
            _, _, time, duration, *_ = line.split(b",")
            return {"lead": np.array(-int(time) - int(duration)), "duration": np.array(int(duration))}
        except (ProgramFailed, ValueError, IndexError) as failure:
            if getattr(failure, "interrupted", False):
                raise
            return {"lead": np.array(0), "duration": np.array(0)}

    version = f"{decoding_version('audio/excerpts.py')} {quick_ffmpeg_version()}"
    packet = cached("first-packets", path, version, first_packet)
    return int(packet["lead"]) if packet["lead"] in (0, packet["duration"]) else None


def _is_same_audio(audio: Audio, expected: Audio, rate: int) -> bool:
    """Return whether two arrays contain the same audio with the same timing.

    In every second, the normalised cross-correlation must reach 0.9, and its peak must be within 0.5 ms of zero lag.
    """
    if len(audio) != len(expected):
        return False
    seconds = max(len(audio) // rate, 1)
    for part, expected_part in zip(np.array_split(audio, seconds), np.array_split(expected, seconds), strict=True):
        correlation = convolve(np.pad(part, ((0, len(part)), (0, 0))), expected_part[::-1]).sum(axis=1)
        shift = int(correlation.argmax()) - (len(expected_part) - 1)
        if abs(shift) > rate / 2000 or correlation.max() < 0.9 * np.linalg.norm(part) * np.linalg.norm(expected_part):
            return False
    return True


def _by_ffmpeg(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Read an excerpt with FFmpeg, seeking if the file is an MP3 and the excerpt is far from its start.

    MP3 is the only format for which FFmpeg gives the same samples after a seek as in a full decode. Even then the first
    frames after the seek differ, so the seek goes to at least two seconds before the excerpt.
    """
    seek_second = begin // rate - 2
    if seek_second >= _WORTH_SEEKING and Path(path).suffix.lower() == ".mp3":
        scanned = scan(path)
        first = (seek_second + 1) * scanned.rate
        frames = (length // rate + 4) * scanned.rate
        native_audio = decode_excerpt(path, first, frames, scanned.rate, from_second=seek_second)
        if scanned.confirms(_to_scanned_channels(native_audio, scanned), first):
            if rate == scanned.rate:
                return native_audio[begin - first :][:length]
            return decode_excerpt(path, begin, length, rate, from_second=seek_second)
    return decode_excerpt(path, begin, length, rate)


def _to_scanned_channels(stereo: Audio, scanned: Scan) -> Audio:
    """Undo FFmpeg's conversion to stereo if the scanned file is mono, so that the landmarks can be compared.

    FFmpeg converts mono to stereo by copying the signal to both channels at -3 dB.
    """
    return stereo[:, :1] * np.float32(2**0.5) if scanned.channels == 1 else stereo
