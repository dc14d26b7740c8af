"""Scan an audio file by decoding it once in full, and cache what was found.

A scan records the length of the decoded audio and the times at which the audio is audible. It lists the file's
irregularities, such as extra audio streams or corrupt data. It also records one landmark per 0.2-second window: the
position and the value of the sample with the largest magnitude. These landmarks are not fingerprints. When an excerpt
is later read by seeking into the file, they show whether the seek reached the right sample.
"""

import os
from collections.abc import Callable, Generator, Iterator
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
    plain_wav_blocks,
)
from afbench.audio.irregularities import Irregularity, diagnose, has_late_track
from afbench.audio.mp3 import is_own_mono_mp3
from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.audio.wav import plain_wav
from afbench.common.cache import Arrays, cached
from afbench.common.files import PathLike
from afbench.common.samples import Audio

# These source files are hashed into the cache key, so that a change to them invalidates the cached scans.
SCANNING_CODE = ("audio/scan.py", "audio/irregularities.py")
_WINDOWS_PER_SECOND = 5
# A window is audible if its peak exceeds this amplitude, which is -60 dBFS.
_AUDIBLE_PEAK = 1e-3
# Two decoders of the same codec may give slightly different values for a sample. The allowed difference is a fraction
# of the sample's magnitude plus a fraction of full scale.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 0.01, 1e-4
# A plain WAV file of up to this many bytes is scanned in about the time that it takes to look it up in the cache.
_LARGEST_UNCACHED = 1 << 20
# This callback receives a file's path and an iterator over its blocks as they are decoded.
BlockCallback = Callable[[PathLike, Iterator[Block]], object]


@dataclass(frozen=True)
class Scan:
    """A summary of an audio file, made by decoding it from start to end.

    Attributes:
        rate: The file's native sample rate.
        channels: The number of channels.
        samples: The number of samples per channel that were decoded.
        by_ffmpeg: Whether FFmpeg can decode the file. If not, libsndfile decoded it.
        peak_positions: The position of each window's landmark, as an index into the window's interleaved samples.
        values: The sample value of each window's landmark.
        irregularities: The properties of the file that make decoders disagree or lose audio.
    """

    rate: int
    channels: int
    samples: int
    by_ffmpeg: bool
    peak_positions: np.ndarray
    values: np.ndarray
    irregularities: Irregularity

    @property
    def seconds(self) -> float:
        return self.samples / self.rate

    @property
    def window(self) -> int:
        """Return the length of a window in samples."""
        return _window_length(self.rate)

    @property
    def audible_seconds(self) -> tuple[float, float] | None:
        """Return the start of the first audible window and the end of the last, or None if the file is silent."""
        audible = np.flatnonzero(np.abs(self.values) > _AUDIBLE_PEAK)
        if not len(audible):
            return None
        begin, end = int(audible[0]) * self.window, (int(audible[-1]) + 1) * self.window
        return begin / self.rate, min(end, self.samples) / self.rate

    def longest_audible_part(self, silence_seconds: float) -> tuple[float, float] | None:
        """Split the file at each silence of `silence_seconds` or more, and return the longest part's start and end.

        The result is None if the file is silent.
        """
        audible = np.flatnonzero(np.abs(self.values) > _AUDIBLE_PEAK)
        if not len(audible):
            return None
        parts = np.split(audible, np.flatnonzero(np.diff(audible) > silence_seconds * _WINDOWS_PER_SECOND) + 1)
        longest = max(parts, key=lambda part: part[-1] - part[0])
        begin, end = int(longest[0]) * self.window, (int(longest[-1]) + 1) * self.window
        return begin / self.rate, min(end, self.samples) / self.rate

    def confirms(self, audio: Audio, begin: int) -> bool:
        """Return whether the landmarks confirm that `audio` is the part of the file that starts at sample `begin`.

        `audio` must have the file's native sample rate and channels. The result is False unless `audio` covers at least
        one whole window, or the partial window at the end of the file.
        """
        first_window = -(-begin // self.window)  # Round up to the first window that starts inside `audio`.
        reaches_the_end = begin + len(audio) >= self.samples
        end = self.samples if reaches_the_end else (begin + len(audio)) // self.window * self.window
        if audio.shape[1] != self.channels or end <= first_window * self.window:
            return False
        windows = _split_into_windows(audio[first_window * self.window - begin : end - begin], self.window)
        peak_positions = self.peak_positions[first_window : first_window + len(windows)]
        values = self.values[first_window : first_window + len(windows)]
        # Each window must have the landmark's value at the landmark's position, and no sample of larger magnitude.
        actual = np.array([windows[np.arange(len(windows)), peak_positions], np.abs(windows).max(axis=1)])
        expected = np.array([values, np.abs(values)])
        return bool(np.allclose(actual, expected, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True))


def scan(path: PathLike, on_blocks: BlockCallback | None = None, *, is_query: bool = False) -> Scan:
    """Return the `Scan` of a file, from the cache if the same bytes were scanned before with the same tools.

    If the file has to be decoded, `on_blocks` receives the decoded blocks, so that the caller can process the audio
    without decoding it again. `on_blocks` is not called if the scan is cached. The scan of a small plain WAV file is
    never cached.

    The file is first decoded strictly, which fails on any extra audio stream, change of format or corrupt data. After
    such a failure the file is decoded again with those checks turned off, and `on_blocks` is called a second time.
    """

    def collect(decoded: Generator[Block, None, None]) -> _LandmarkCollector:
        """Collect the landmarks of all the file's blocks."""
        landmarks = _LandmarkCollector()
        with closing(decoded):
            blocks = map(landmarks.add, decoded)
            if on_blocks:
                on_blocks(path, blocks)
            # Decode any blocks that the callback did not consume, so that the landmarks cover the whole file.
            for _ in blocks:
                pass
        return landmarks

    def compute() -> Arrays:
        """Scan the file, first with strict decoding and then, if that fails, with tolerant decoding."""
        try:
            landmarks = collect(decode_blocks(path, is_query=is_query, strict=True))
            if has_late_track(path):
                landmarks.irregularities |= Irregularity.SEVERAL_TRACKS
        except StrictDecodeFailed:
            landmarks = collect(decode_blocks(path, is_query=is_query))
            if landmarks.is_by_ffmpeg:
                landmarks.irregularities |= diagnose(path, quick=is_query)
        return landmarks.arrays(path)

    with as_unreadable(path):
        if os.path.getsize(path) <= _LARGEST_UNCACHED and (wav := plain_wav(path)):
            arrays = collect(plain_wav_blocks(wav)).arrays(path)
        else:
            version = decoding_version(*SCANNING_CODE) + (quick_ffmpeg_version() if is_query else "")
            arrays = cached("scans", path, version, compute)
    rate, channels, samples, by_ffmpeg, irregularity_bits = arrays["shape"].tolist()
    return Scan(
        rate, channels, samples, bool(by_ffmpeg), arrays["places"], arrays["values"], Irregularity(irregularity_bits)
    )


def irregularities_of(path: PathLike, *, is_query: bool = False) -> Irregularity:
    """Return a file's irregularities.

    An unreadable file gives `Irregularity.NONE` rather than an error. The code that next reads the file will report the
    error.
    """
    try:
        with as_unreadable(path):
            is_mono_wav = any(sound.format == "WAV" and sound.channels == 1 for sound in libsndfile_opens(path))
            # Most queries are mono WAV files or mono MP3 files that afbench encoded. For these, the header is enough to
            # rule out irregularities.
            if is_mono_wav or is_own_mono_mp3(path):
                return Irregularity.NONE
        return scan(path, is_query=is_query).irregularities
    except Unreadable as error:
        if error.interrupted:
            raise
        return Irregularity.NONE


def duration(path: PathLike) -> float:
    """Return the length of a file's decoded audio in seconds. Raise `Unreadable` if it is silent or undecodable."""
    return audible_scan(path).seconds


def audible_scan(path: PathLike, on_blocks: BlockCallback | None = None) -> Scan:
    """Scan a file, and raise `Unreadable` if it is silent or FFmpeg cannot decode it."""
    if not (scanned := scan(path, on_blocks)).by_ffmpeg:
        raise Unreadable(path, "not decodable by FFmpeg")
    if scanned.audible_seconds is None:
        has_several_streams = Irregularity.SEVERAL_TRACKS in scanned.irregularities
        raise Unreadable(path, "silent in the first of several audio tracks" if has_several_streams else "silent")
    return scanned


def duration_or_reason(path: PathLike) -> float | str:
    """Return a file's duration in seconds or, if the file is unreadable or silent, a string with the reason."""
    try:
        return duration(path)
    except Unreadable as error:
        return error.reason


def _window_length(rate: int) -> int:
    return max(rate // _WINDOWS_PER_SECOND, 1)


def _split_into_windows(audio: Audio, window: int) -> Audio:
    """Reshape `audio` to one row per window, with the channels interleaved. The last row is padded with silence."""
    if missing := -len(audio) % window:
        audio = np.concatenate([audio, np.zeros((missing, audio.shape[1]), audio.dtype)])
    return audio.reshape(-1, window * audio.shape[1])


def _peak_positions(windows: Audio) -> np.ndarray:
    """Return `np.abs(windows).argmax(axis=1)` without copying the audio, which would take longer than the search."""
    rows, highest, lowest = np.arange(len(windows)), windows.argmax(axis=1), windows.argmin(axis=1)
    high, low = windows[rows, highest], -windows[rows, lowest]
    return np.where(high > low, highest, np.where(low > high, lowest, np.minimum(highest, lowest)))


def _has_opposite_channels(audio: Audio) -> bool:
    """Return whether a block is audible stereo whose channels cancel when they are mixed to mono.

    Channels that cancel have a negative dot product. That test is cheap and rules out most blocks, so it comes first.
    """
    if audio.shape[1] != 2 or not np.einsum("i,i", audio[::64, 0], audio[::64, 1]) < 0:
        return False
    return channels_cancel(audio) and bool(np.abs(audio).max() > _AUDIBLE_PEAK)


class _LandmarkCollector:
    """An accumulator that collects a file's landmarks, length and irregularities from its decoded blocks."""

    def __init__(self) -> None:
        self._peak_positions: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._samples = 0
        # This block holds the samples after the last complete window.
        self._remainder: Block | None = None
        self.irregularities = Irregularity.NONE

    @property
    def is_by_ffmpeg(self) -> bool:
        return self._remainder is not None and self._remainder.by_ffmpeg

    def add(self, block: Block) -> Block:
        """Record the next block of the file, and return the block unchanged."""
        if block.samples.shape[1] > 2:
            self.irregularities |= Irregularity.MANY_CHANNELS
        elif _has_opposite_channels(block.samples):
            self.irregularities |= Irregularity.OPPOSITE_CHANNELS
        self._samples += len(block.samples)
        window, pending = _window_length(block.rate), block.samples
        if self._remainder is not None:
            # Join only the window that spans the two blocks, because copying the whole block would be slow.
            missing = window - len(self._remainder.samples)
            joined = np.concatenate([self._remainder.samples, pending[:missing]])
            if len(joined) == window:
                self._record_landmarks(joined, block.rate)
            pending = pending[missing:] if len(joined) == window else joined
        complete_length = len(pending) - len(pending) % window
        self._record_landmarks(pending[:complete_length], block.rate)
        self._remainder = block._replace(samples=pending[complete_length:])
        return block

    def arrays(self, path: PathLike) -> Arrays:
        """Finish the last window, and return the scan as arrays to cache. Raise `Unreadable` if no audio was read."""
        if self._remainder is None or not self._samples:
            raise Unreadable(path, "not decodable as audio")
        remainder, rate, by_ffmpeg = self._remainder
        self._record_landmarks(remainder, rate)
        shape = np.array([rate, remainder.shape[1], self._samples, by_ffmpeg, self.irregularities.value])
        return {"shape": shape, "places": np.concatenate(self._peak_positions), "values": np.concatenate(self._values)}

    def _record_landmarks(self, audio: Audio, rate: int) -> None:
        """Record the position and the value of the peak sample in each window of `audio`."""
        windows = _split_into_windows(audio, _window_length(rate))
        self._peak_positions.append(_peak_positions(windows).astype(np.uint32))
        self._values.append(windows[np.arange(len(windows)), self._peak_positions[-1]])
