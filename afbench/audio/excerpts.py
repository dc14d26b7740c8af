"""Reading part of a file. Seeking is quick but can land anywhere, so what it gives is used only once confirmed."""

import math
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
)
from afbench.audio.scan import Scan, scan
from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, run
from afbench.common.samples import Audio

_LONGEST_LEAD = 0.5  # seconds
_WORTH_SEEKING = 60  # seconds into an MP3; up to there, decoding takes no longer than starting FFmpeg


def read_excerpt(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Exactly `length` samples of stereo from sample `begin`, both counted at `rate` from the start of the file."""
    with as_unreadable(path):
        audio = _by_libsndfile(path, begin, length, rate)
    if audio is None:
        audio = _by_ffmpeg(path, begin, length, rate)
    if len(audio) != length:
        raise Unreadable(path, "shorter than listed")
    return audio


def start_of_own_file(path: PathLike, length: int, rate: int, channels: int) -> Audio:
    """The first `length` samples of a file that afbench has just encoded, and which so needs no check."""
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
    """Up to `frames` samples from `first`, and none if libsndfile fails."""
    try:
        sound.seek(first)
        sound.seekable = lambda: False  # or soundfile seeks after the read, which Ogg does slowly
        return sound.read(frames, dtype="float32", always_2d=True)
    except soundfile.SoundFileError:
        return np.zeros((0, sound.channels), np.float32)


def _stereo(audio: Audio) -> Audio:
    return np.repeat(audio, 2, axis=1) if audio.shape[1] == 1 else audio


def _by_libsndfile(path: PathLike, begin: int, length: int, rate: int) -> Audio | None:
    """The excerpt with no program started; None if libsndfile cannot read it."""
    for sound in libsndfile_opens(path):
        scanned, own_rate = scan(path), sound.samplerate
        lead = _vorbis_lead(path) if sound.subtype == "VORBIS" else 0
        sees_only_a_part = scanned.seconds - sound.frames / own_rate > _LONGEST_LEAD  # as of joined files
        if lead is None or sees_only_a_part:
            return None
        # Start early, on an instant that is a whole sample at both rates. The margin lets the resampler settle.
        margin, step = rate // 20, rate // math.gcd(rate, own_rate)
        first = max(begin - margin, 0) // step * step
        own_first, frames = first * own_rate // rate, (begin + length + margin - first) * own_rate // rate
        read = _read(sound, own_first - lead, frames + 2 * scanned.window)
        audio = _stereo(resample(read[:frames], own_rate, rate)[begin - first :][:length])
        if len(audio) < length:
            return None
        if own_rate == scanned.rate and scanned.confirms(read, own_first):
            return audio
        counted = decode_excerpt(path, begin, length, rate)
        # Two Opus decoders can differ by more than the landmarks allow. A recipe's bytes are those of libsndfile's.
        return audio if sound.subtype == "OPUS" and _sound_alike(audio, counted, rate) else counted
    return None


def _vorbis_lead(path: PathLike) -> int | None:
    """The samples that FFmpeg plays before libsndfile's first: none, or one packet's. None for any other start.

    This only chooses the decoder and where it seeks to. What it then reads must still be confirmed.
    """

    def first_packet() -> Arrays:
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


def _sound_alike(one: Audio, other: Audio, rate: int) -> bool:
    """Whether every second of the two is the same sound, and best aligned with a shift of under half a millisecond."""
    if len(one) != len(other):
        return False
    for ours, theirs in zip(*(np.array_split(audio, max(len(one) // rate, 1)) for audio in (one, other)), strict=True):
        correlation = convolve(np.pad(ours, ((0, len(ours)), (0, 0))), theirs[::-1]).sum(axis=1)
        shift = int(correlation.argmax()) - (len(theirs) - 1)
        if abs(shift) > rate / 2000 or correlation.max() < 0.9 * np.linalg.norm(ours) * np.linalg.norm(theirs):
            return False
    return True


def _by_ffmpeg(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Only in MP3 does FFmpeg give the same samples after a seek, and even there not in the first frames."""
    second = begin // rate - 2
    if second >= _WORTH_SEEKING and Path(path).suffix.lower() == ".mp3":
        scanned = scan(path)
        first, frames = (second + 1) * scanned.rate, (length // rate + 4) * scanned.rate
        read = decode_excerpt(path, first, frames, scanned.rate, from_second=second)
        if scanned.confirms(_as_scanned(read, scanned), first):
            if rate == scanned.rate:
                return read[begin - first :][:length]
            return decode_excerpt(path, begin, length, rate, from_second=second)
    return decode_excerpt(path, begin, length, rate)


def _as_scanned(stereo: Audio, scanned: Scan) -> Audio:
    """FFmpeg makes stereo of mono by putting it into both channels at -3 dB."""
    return stereo[:, :1] * np.float32(2**0.5) if scanned.channels == 1 else stereo
