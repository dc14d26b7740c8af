"""Reading audio. A position is a count of samples from the start of the file as FFmpeg decodes it."""

import os
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress

import numpy as np
import soundfile
import soxr

from afbench.audio import graphs
from afbench.audio.direct import Direct, is_one_mp3, open_direct
from afbench.audio.graphs import Audio
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, stream

_AUDIBLE_PEAK = 1e-3  # -60 dBFS
_BLOCK = 1 << 17
_FRAME_BYTES = 8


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
    if not os.access(path, os.R_OK):
        raise Unreadable(path, "not permitted to be read")
    try:
        yield
    except ProgramFailed as failure:
        reason = str(failure) if failure.interrupted else "not decodable as audio"
        raise Unreadable(path, reason, interrupted=failure.interrupted) from failure


def resampled(audio: Audio, rate: float, new_rate: float) -> Audio:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def excerpt(path: PathLike, begin: int, length: int, rate: int, *, seek: bool = True) -> Audio:
    """Exactly `length` samples of stereo from sample `begin`, both counted at `rate`.

    Most containers seek by coarse timestamps or from a video's start, so they are counted from the top.
    Without `seek` all are, which is slower, and right even past a damaged spot.
    """
    with _reading(path):
        audio = _direct_excerpt(path, begin, length, rate) if seek else None
        if audio is None:
            # FFmpeg seeks MP3 to the sample, but the first frames after a seek lack their bit reservoir: start early.
            second = max(begin // rate - 2, 0) if seek and is_one_mp3(path) else 0
            node = graphs.from_file(path, **({"ss": second} if second else {}))
            audio = _counted(graphs.to_pipe(node, rate), begin - second * rate, length)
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
            audio = _read(sound, frames)
        except soundfile.SoundFileError:
            return None
        audio = resampled(audio, sound.samplerate, rate)[begin - first :][:length]
    return None if len(audio) < length else np.repeat(audio, 2, axis=1) if audio.shape[1] == 1 else audio


def _read(sound: soundfile.SoundFile, frames: int) -> Audio:
    sound.seekable = lambda: False  # or soundfile seeks after each read, which MP3 must not do and Ogg does slowly
    return sound.read(frames, dtype="float32", always_2d=True)


def _counted(arguments: list[str], begin: int, length: int) -> Audio:
    """The counting is done here, because FFmpeg's own starts again wherever a file changes its format."""
    kept, skip, wanted = bytearray(), begin * _FRAME_BYTES, length * _FRAME_BYTES
    with closing(stream(arguments)) as blocks:
        for block in blocks:
            kept += block[skip:]
            skip = max(skip - len(block), 0)
            if len(kept) >= wanted:
                break
    return graphs.stereo(bytes(kept[:wanted]))


def mono_blocks(path: PathLike, rate: int) -> Generator[Audio, None, None]:
    """The whole file in mono, a block at a time."""
    with _reading(path):
        given = 0
        with open_direct(path, seeking=False) as direct, suppress(soundfile.SoundFileError):
            if direct and _ends_as_it_claims(direct.sound):
                for samples in _direct_blocks(direct, rate):
                    given += len(samples)
                    yield samples
                return
        for block in stream(graphs.to_pipe(graphs.from_file(path), rate, channels=1)):  # which reads past damage
            samples = np.frombuffer(block, dtype="<f4")
            yield samples[given:]
            given = max(given - len(samples), 0)


def _direct_blocks(direct: Direct, rate: int) -> Iterator[Audio]:
    sound = direct.sound
    resampler = soxr.ResampleStream(sound.samplerate, rate, 1, quality="MQ")
    yield resampler.resample_chunk(np.zeros(direct.lead, np.float32))
    while True:
        block = _read(sound, _BLOCK)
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


def duration_or_reason(path: PathLike) -> float | str:
    try:
        return duration(path)
    except Unreadable as fault:
        return fault.reason
