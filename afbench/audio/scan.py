"""What one decode of a whole file shows: its length, where it is audible, and landmarks to check a seek against."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from afbench.audio.decode import (
    Block,
    StrictDecodeFailed,
    Unreadable,
    as_unreadable,
    channels_cancel,
    decode_blocks,
    libsndfile_opens,
)
from afbench.audio.irregularities import Irregularity, diagnose, has_late_track
from afbench.audio.mp3 import is_own_mono_mp3
from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.samples import Audio

SCANNING_CODE = ("audio/scan.py", "audio/irregularities.py")
_WINDOWS_IN_A_SECOND = 5
_AUDIBLE_PEAK = 1e-3  # -60 dBFS
# How far two decoders of one codec may differ in a sample: a share of its size, and a share of full scale.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 0.01, 1e-4
Listener = Callable[[PathLike, Iterator[Block]], object]  # takes a file's path, and its blocks as they are decoded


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
    irregularities: Irregularity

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


def scan(path: PathLike, listen: Listener | None = None, *, is_query: bool = False) -> Scan:
    """Decode a whole file, or look up what an earlier decode of the same bytes by the same tools showed.

    If the file must be decoded, `listen` is handed its blocks on their way, and so needs no decode of its own.
    """

    def decode(strict: bool) -> _Landmarks:
        landmarks = _Landmarks()
        with closing(decode_blocks(path, is_query=is_query, strict=strict)) as decoded:
            blocks = map(landmarks.add, decoded)
            if listen:
                listen(path, blocks)
            for _ in blocks:  # those that nobody has listened to
                pass
        return landmarks

    def compute() -> Arrays:
        try:
            landmarks = decode(strict=True)
            if has_late_track(path):
                landmarks.irregularities |= Irregularity.SEVERAL_TRACKS
        except StrictDecodeFailed:
            landmarks = decode(strict=False)
            if landmarks.is_by_ffmpeg:
                landmarks.irregularities |= diagnose(path, quick=is_query)
        return landmarks.arrays(path)

    with as_unreadable(path):
        version = decoding_version(*SCANNING_CODE) + (quick_ffmpeg_version() if is_query else "")
        arrays = cached("scans", path, version, compute)
    rate, channels, samples, by_ffmpeg, found = arrays["shape"].tolist()
    return Scan(rate, channels, samples, bool(by_ffmpeg), arrays["places"], arrays["values"], Irregularity(found))


def irregularities_of(path: PathLike, *, is_query: bool = False) -> Irregularity:
    """Return a file's irregularities. An unreadable file has none, and is reported by whatever reads it next."""
    try:
        with as_unreadable(path):
            is_mono_wav = any(sound.format == "WAV" and sound.channels == 1 for sound in libsndfile_opens(path))
            if is_mono_wav or is_own_mono_mp3(path):  # these are most queries, and their headers settle it
                return Irregularity.NONE
        return scan(path, is_query=is_query).irregularities
    except Unreadable as fault:
        if fault.interrupted:
            raise
        return Irregularity.NONE


def duration(path: PathLike) -> float:
    """Seconds of audio that really decode. A silent file is `Unreadable`."""
    return audible_scan(path).seconds


def audible_scan(path: PathLike, listen: Listener | None = None) -> Scan:
    """Scan a file, and raise `Unreadable` if it is silent or FFmpeg cannot decode it."""
    if not (scanned := scan(path, listen)).by_ffmpeg:
        raise Unreadable(path, "not decodable by FFmpeg")
    if scanned.audible_seconds is None:
        has_others = Irregularity.SEVERAL_TRACKS in scanned.irregularities
        raise Unreadable(path, "silent in the first of several audio tracks" if has_others else "silent")
    return scanned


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


def _has_opposite_channels(audio: Audio) -> bool:
    """Check whether a block is audible and its channels cancel. The product rules out most blocks at little cost."""
    if audio.shape[1] != 2 or not np.einsum("i,i", audio[::64, 0], audio[::64, 1]) < 0:
        return False
    return channels_cancel(audio) and bool(np.abs(audio).max() > _AUDIBLE_PEAK)


class _Landmarks:
    """Those of the blocks that have been added."""

    def __init__(self) -> None:
        self._places: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._samples = 0
        self._rest: Block | None = None  # what has come since the last whole window
        self.irregularities = Irregularity.NONE

    @property
    def is_by_ffmpeg(self) -> bool:
        return self._rest is not None and self._rest.by_ffmpeg

    def add(self, block: Block) -> Block:
        if block.samples.shape[1] > 2:
            self.irregularities |= Irregularity.MANY_CHANNELS
        elif _has_opposite_channels(block.samples):
            self.irregularities |= Irregularity.OPPOSITE_CHANNELS
        self._samples += len(block.samples)
        waiting = block.samples if self._rest is None else np.concatenate([self._rest.samples, block.samples])
        whole = len(waiting) - len(waiting) % _window(block.rate)
        self._mark(waiting[:whole], block.rate)
        self._rest = block._replace(samples=waiting[whole:])
        return block

    def arrays(self, path: PathLike) -> Arrays:
        if self._rest is None or not self._samples:
            raise Unreadable(path, "not decodable as audio")
        rest, rate, by_ffmpeg = self._rest
        self._mark(rest, rate)
        shape = np.array([rate, rest.shape[1], self._samples, by_ffmpeg, self.irregularities.value])
        return {"shape": shape, "places": np.concatenate(self._places), "values": np.concatenate(self._values)}

    def _mark(self, audio: Audio, rate: int) -> None:
        windows = _windows(audio, _window(rate))
        self._places.append(np.abs(windows).argmax(axis=1).astype(np.uint32))
        self._values.append(windows[np.arange(len(windows)), self._places[-1]])
