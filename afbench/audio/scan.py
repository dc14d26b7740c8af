"""What one decode of a whole file shows: its length, where it is audible, and landmarks to check a seek against."""

from dataclasses import dataclass

import numpy as np

from afbench.audio.decode import Unreadable, as_unreadable, decode_blocks
from afbench.audio.version import decoding_version
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.samples import Audio

_WINDOWS_IN_A_SECOND = 5
_AUDIBLE_PEAK = 1e-3  # -60 dBFS
# How far two decoders of one codec may differ in a sample: a share of its size, and a share of full scale.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 0.01, 1e-4


@dataclass(frozen=True)
class Scan:
    """A file as FFmpeg decodes it from the start.

    Each window of a fifth of a second has one landmark: the place and the value of its largest sample.
    """

    rate: int
    channels: int
    samples: int
    by_ffmpeg: bool
    places: np.ndarray  # counted within the window, over all channels
    values: np.ndarray

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    @property
    def window(self) -> int:
        return _window(self.rate)

    @property
    def audible_seconds(self) -> tuple[float, float] | None:
        """From the first window that can be heard to the end of the last; None if the file is silent."""
        audible = np.flatnonzero(np.abs(self.values) > _AUDIBLE_PEAK)
        if not len(audible):
            return None
        begin, end = int(audible[0]) * self.window, (int(audible[-1]) + 1) * self.window
        return begin / self.rate, min(end, self.samples) / self.rate

    def confirms(self, audio: Audio, begin: int) -> bool:
        """Whether `audio`, at the file's own rate, has every landmark that the file has from sample `begin` on."""
        first = -(-begin // self.window)
        reaches_the_end = begin + len(audio) >= self.samples
        end = self.samples if reaches_the_end else (begin + len(audio)) // self.window * self.window
        if audio.shape[1] != self.channels or end <= first * self.window:
            return False
        windows = _windows(audio[first * self.window - begin : end - begin], self.window)
        places, values = (column[first : first + len(windows)] for column in (self.places, self.values))
        found = np.array([windows[np.arange(len(windows)), places], np.abs(windows).max(axis=1)])
        expected = np.array([values, np.abs(values)])
        return bool(np.allclose(found, expected, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True))


def scan(path: PathLike) -> Scan:
    """Decode a whole file, or look up what an earlier decode of the same bytes by the same tools showed."""
    with as_unreadable(path):
        arrays = cached("scans", path, decoding_version("audio/scan.py"), lambda: _landmarks(path))
    rate, channels, samples, by_ffmpeg = arrays["shape"].tolist()
    return Scan(rate, channels, samples, bool(by_ffmpeg), arrays["places"], arrays["values"])


def duration(path: PathLike) -> float:
    """Seconds of audio that really decode. A silent file is `Unreadable`."""
    if not (scanned := scan(path)).by_ffmpeg:
        raise Unreadable(path, "not decodable by FFmpeg")
    if scanned.audible_seconds is None:
        raise Unreadable(path, "silent")
    return scanned.seconds


def duration_or_reason(path: PathLike) -> float | str:
    try:
        return duration(path)
    except Unreadable as fault:
        return fault.reason


def _window(rate: int) -> int:
    return max(rate // _WINDOWS_IN_A_SECOND, 1)


def _windows(audio: Audio, window: int) -> Audio:
    """A row for each window, with its channels interleaved. The last is filled up with silence."""
    if missing := -len(audio) % window:
        audio = np.pad(audio, ((0, missing), (0, 0)))
    return audio.reshape(-1, window * audio.shape[1])


def _landmarks(path: PathLike) -> Arrays:
    places: list[np.ndarray] = []
    values: list[np.ndarray] = []

    def mark(audio: Audio) -> None:
        windows = _windows(audio, _window(rate))
        places.append(np.abs(windows).argmax(axis=1).astype(np.uint32))
        values.append(windows[np.arange(len(windows)), places[-1]])

    samples, waiting = 0, None
    for block, rate, by_ffmpeg in decode_blocks(path):
        samples += len(block)
        shape = [rate, block.shape[1], samples, by_ffmpeg]
        waiting = block if waiting is None else np.concatenate([waiting, block])
        whole = len(waiting) - len(waiting) % _window(rate)
        mark(waiting[:whole])
        waiting = waiting[whole:]
    if waiting is None or not samples:
        raise Unreadable(path, "not decodable as audio")
    mark(waiting)
    return {"shape": np.array(shape), "places": np.concatenate(places), "values": np.concatenate(values)}
