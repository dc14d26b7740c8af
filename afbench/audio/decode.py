"""Reading audio. A position is a count of samples from the start of the file as FFmpeg decodes it."""

import os
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager

import numpy as np
import soundfile
import soxr

from afbench.audio import graphs
from afbench.audio.direct import Direct, open_direct
from afbench.audio.graphs import Audio
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, run, stream

_AUDIBLE_PEAK = 1e-3  # -60 dBFS
_BLOCK = 1 << 17
_SLOWEST_DECODING = 20  # times faster than playing


class Unreadable(AfbenchError):
    """A file gives no audio, or not the audio asked for."""

    def __init__(self, path: PathLike, reason: str, *, interrupted: bool = False) -> None:
        super().__init__(f"{path}: {reason}.")
        self.path = path
        self.reason = reason
        self.interrupted = interrupted


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    if not os.path.isfile(path):
        raise Unreadable(path, "missing")
    if not os.path.getsize(path):
        raise Unreadable(path, "empty")
    try:
        yield
    except ProgramFailed as failure:
        reason = str(failure) if failure.interrupted else "not decodable as audio"
        raise Unreadable(path, reason, interrupted=failure.interrupted) from failure


def resampled(audio: Audio, rate: float, new_rate: float) -> Audio:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def excerpt(path: PathLike, begin: int, length: int, rate: int) -> Audio:
    """Exactly `length` samples of stereo from sample `begin`, both counted at `rate`."""
    with _reading(path):
        audio = _direct_excerpt(path, begin, length, rate)
        if audio is None and re.search(r"(?i)\.mp3$", os.fspath(path)):
            audio = _mp3_excerpt(path, begin, length, rate)
        if audio is None:  # elsewhere a seek lands by coarse timestamps or by a video's start, so count from the top
            audio = _trimmed(graphs.from_file(path), begin, length, rate, begin)
    if len(audio) != length:
        raise Unreadable(path, "shorter than listed")
    return audio


def _direct_excerpt(path: PathLike, begin: int, length: int, rate: int) -> Audio | None:
    with open_direct(path) as direct:
        if direct is None:
            return None
        sound = direct.sound
        # Start early on an instant that is a whole sample at both rates; the margin lets the resampler settle.
        step = rate // np.gcd(rate, sound.samplerate)
        first = int(max(begin - rate // 20, 0) // step * step)
        try:
            sound.seek(first * sound.samplerate // rate - direct.lead)
            frames = (begin + length - first + rate // 20) * sound.samplerate // rate
            audio = sound.read(frames, dtype="float32", always_2d=True)
        except soundfile.SoundFileError:
            return None
        audio = resampled(audio, sound.samplerate, rate)[begin - first :][:length]
    return None if len(audio) < length else np.repeat(audio, 2, axis=1) if audio.shape[1] == 1 else audio


def _mp3_excerpt(path: PathLike, begin: int, length: int, rate: int) -> Audio | None:
    """FFmpeg seeks MP3 to the sample, but the first frames after a seek lack their bit reservoir: start early."""
    second = begin // rate - 2
    if second <= 0:
        return None
    try:
        return _trimmed(graphs.from_file(path, "mp3", ss=second), begin - second * rate, length, rate, begin)
    except ProgramFailed as failure:
        if failure.interrupted:
            raise
        return None


def _trimmed(node: graphs.Node, begin: int, length: int, rate: int, depth: int) -> Audio:
    node = node.filter("aformat", sample_fmts="flt", sample_rates=rate, channel_layouts="stereo")
    node = node.filter("atrim", start_sample=begin, end_sample=begin + length).filter("asetpts", "N/SR/TB")
    return graphs.stereo(run(graphs.to_pipe(node, rate), extra_time=depth / rate / _SLOWEST_DECODING))


def mono_blocks(path: PathLike, rate: int) -> Generator[Audio, None, None]:
    """The whole file in mono, a block at a time."""
    with _reading(path):
        with open_direct(path, seeking=False) as direct:
            if direct and _ends_as_it_claims(direct.sound):
                yield from _direct_blocks(path, direct, rate)
                return
        for block in stream(graphs.to_pipe(graphs.from_file(path), rate, channels=1)):
            yield np.frombuffer(block, dtype="<f4")


def _direct_blocks(path: PathLike, direct: Direct, rate: int) -> Iterator[Audio]:
    sound = direct.sound
    resampler = soxr.ResampleStream(sound.samplerate, rate, 1, quality="MQ")
    yield resampler.resample_chunk(np.zeros(direct.lead, np.float32))
    # Reading in blocks makes soundfile seek after each, which MP3 must not do and Ogg does slowly.
    sound.seekable = lambda: False
    while True:
        try:
            block = sound.read(_BLOCK, dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise Unreadable(path, "damaged") from error
        yield resampler.resample_chunk((block[:, 0] + block[:, -1]) * np.float32(0.5), last=len(block) < _BLOCK)
        if len(block) < _BLOCK:
            return


def _ends_as_it_claims(sound: soundfile.SoundFile) -> bool:
    if sound.format == "MP3":
        return True  # `open_direct` has held its header against the file's size
    tail = min(sound.frames, 256)
    try:
        sound.seek(sound.frames - tail)
        return len(sound.read(tail)) == tail and sound.seek(0) == 0
    except soundfile.SoundFileError:
        return False


def mono(path: PathLike, rate: int) -> Audio:
    return np.concatenate([np.zeros(0, np.float32), *mono_blocks(path, rate)])


def duration(path: PathLike) -> float:
    """Seconds of audio that really decode. A silent file is `Unreadable`."""
    claimed = None
    with _reading(path), open_direct(path, seeking=False) as direct:
        if direct and _ends_as_it_claims(direct.sound):
            claimed = (direct.lead + direct.sound.frames) / direct.sound.samplerate
    rate, samples, audible = 16_000, 0, False
    with closing(mono_blocks(path, rate)) as blocks:
        for block in blocks:
            samples += len(block)
            audible = audible or bool(np.abs(block).max(initial=0) > _AUDIBLE_PEAK)
            if audible and claimed:
                return claimed
    if not audible:
        raise Unreadable(path, "silent" if samples else "not decodable as audio")
    return samples / rate
