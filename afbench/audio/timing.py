"""Measure how an unknown audio effect changes timing and pitch, by passing a test signal through it.

The test signal, or *probe*, is a sequence of short notes with random lengths and frequencies, so that every part of it
can be recognised. The output is compared with the probe in short windows. The timing is accepted only if all windows
lie on one straight line, which is described by a delay and a speed.

Waveforms are compared first, which gives the delay to the sample. That fails if the effect changes the speed or the
pitch. The onsets of the notes are then compared instead.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from afbench.audio.decode import resample
from afbench.common.samples import Audio

SLOWEST, FASTEST = 0.25, 4
# No window may be further than this many seconds from the measured line.
TOLERANCE = 0.02
# Onsets and pitch are analysed at this sample rate. The onset curve has one value for each `_FRAME` seconds.
_RATE = 8000
_FRAME = 0.002
_WAVEFORM_WINDOW, _ONSET_WINDOW = 0.5, 1.5
# Each window is searched for this many seconds on either side of its expected position.
_SEARCH = 0.08
# A waveform is found if its correlation peak exceeds this multiple of the median. Unrelated audio reaches about 4.
_MIN_WAVEFORM_PEAK = 7
# Onsets are found if their correlation coefficient reaches the first value in every window, and the second on average.
_MIN_ONSET_CORRELATION, _MIN_MEAN_ONSET_CORRELATION = 0.5, 0.7
# A probe of fewer seconds than this has so few notes that a wrong speed could fit their onsets by chance.
SHORTEST_FOR_ONSETS = 4
# A window is silent if its power is below this fraction of the mean. A few such windows, as in dropouts, are skipped.
_SILENT_POWER, _MOST_SILENT = 0.01, 1 / 3
# The output is muted where its power is below this fraction of the mean. Shorter gaps than `_SHORTEST_GAP` seconds
# count as dropouts, and stay within an annotation. Power is measured in blocks of `_BLOCK` seconds.
_MUTED_POWER, _SHORTEST_GAP, _BLOCK = 1e-5, 1.0, 0.01
_PITCH_STEP_CENTS = 10
# A pitch shift is found if the correlation coefficient of the spectra reaches this value.
_MIN_PITCH_CORRELATION = 0.2
# Only the notes above this frequency are used, because in low notes a frequency shift resembles a pitch shift.
_LOWEST_PITCH_HERTZ = 600


class UnknownTiming(Exception):
    """An error for an effect whose timing cannot be measured. The message is a phrase that says why."""


class Timing(NamedTuple):
    """A linear change of timing, in which the input's time `t` is heard at the time `delay + t / speed`."""

    delay: float
    speed: float

    def input_range(self, input_seconds: float, output_seconds: float) -> tuple[float, float]:
        """Return the part of the input that is heard in the output, in seconds."""
        return max(-self.delay * self.speed, 0), min((output_seconds - self.delay) * self.speed, input_seconds)


class MappedPart(NamedTuple):
    """The part of the input from `begin` to `end` seconds, and the timing with which it is said to be in the output."""

    begin: float
    end: float
    timing: Timing


def probe(length: int, rate: int, channels: int, *, has_silence: bool = True) -> Audio:
    """Return `length` samples of the probe.

    With `has_silence`, a probe of 8 s or more contains a silence, which exposes effects that remove silences. The
    second channel is a quieter copy of the first, so that the probe survives both a downmix and the subtraction of the
    channels.
    """
    notes = _notes(rate, math.ceil(length / rate / 60))[:length]
    audio = notes[:, None] * np.array([1, 0.5][:channels], np.float32)
    if has_silence and length >= 8 * rate:
        audio[3 * rate : round(4.1 * rate)] = 0
    return audio


@functools.lru_cache(maxsize=2)
def _notes(rate: int, minutes: int) -> Audio:
    """Synthesise the notes of the probe. Each is five sinusoids and some noise, with a sharp attack and a decay."""
    rng = np.random.default_rng(0)
    notes, length = [], 0
    while length < 60 * minutes * rate:
        time = np.arange(round(rng.uniform(0.06, 0.22) * rate), dtype=np.float32) / rate
        hertz = np.exp(rng.uniform(np.log(200), np.log(3000), (5, 1))).astype(np.float32)
        sound = np.sin(2 * np.pi * hertz * time).sum(axis=0) + 0.5 * rng.standard_normal(len(time), np.float32)
        notes.append(0.07 * sound * np.exp(-2.5 * time / time[-1]) * np.minimum(time / 0.001, 1))
        length += len(time)
    return np.concatenate(notes).astype(np.float32)


def measure_timing(source: Audio, output: Audio, rate: int) -> Timing:
    """Return the delay and the speed with which the probe `source` is heard in `output`, or raise `UnknownTiming`."""
    if len(output) < rate // 10 or not np.abs(output).max() > 1e-6:
        raise UnknownTiming("its output is silent or shorter than 0.1 s")
    original, processed = source[:, 0], _strongest_channel(output)
    _check_channels_agree(output, rate)
    timing = _by_waveform(original, processed, rate) or _by_onsets(original, processed, rate)
    begin, end = timing.input_range(len(source) / rate, len(output) / rate)
    if end - begin < len(source) / rate / 2:
        raise UnknownTiming("it drops more than half of its input")
    return timing


def _check_channels_agree(output: Audio, rate: int) -> None:
    """Raise `UnknownTiming` if one channel clearly plays the probe much later than the other."""
    start = output[: 10 * rate]
    powers = np.square(start).sum(axis=0)
    if len(powers) < 2 or powers.min() <= _SILENT_POWER * powers.max():
        return
    correlation = _whitened_correlation(start[:, 0], start[:, 1])
    distance = abs(int(correlation.argmax()) - len(start)) / rate
    nearby = correlation[max(len(start) - round(_SEARCH * rate), 0) : len(start) + round(_SEARCH * rate)]
    if correlation.max() > max(3 * _MIN_WAVEFORM_PEAK * np.median(correlation), 2 * nearby.max()):
        raise UnknownTiming(f"it delays one channel by {distance:.2f} s relative to the other")


def heard_ranges(source: Audio, output: Audio, rate: int, part: MappedPart) -> list[tuple[float, float]]:
    """Return the ranges of a `part` of the probe `source` that remain if the gaps which the effect mutes are left out.

    Silence in the probe itself is not a gap, unless the effect mutes the audio next to it.
    """
    begin, end, timing = part
    edges = np.linspace(begin, end, max(round((end - begin) / _BLOCK), 1) + 1)

    def is_silent(audio: Audio, times: np.ndarray) -> np.ndarray:
        positions = np.rint(times * rate).astype(int).clip(0, len(audio))
        energy = np.append(0, np.square(audio[positions[0] : positions[-1]], dtype=float).sum(axis=1).cumsum())
        return np.diff(energy[positions - positions[0]]) <= _MUTED_POWER * np.diff(positions) * energy[-1] / len(energy)

    has_notes = ~is_silent(source, edges)
    is_muted = is_silent(output, timing.delay + edges / timing.speed)
    silences = np.flatnonzero(np.diff(is_muted, prepend=False, append=False)).reshape(-1, 2)
    gaps = [gap for gap in silences if has_notes[slice(*gap)].sum() * _BLOCK >= _SHORTEST_GAP]
    bounds = [begin, *(float(edges[index]) for gap in gaps for index in gap), end]
    return [(first, last) for first, last in zip(bounds[::2], bounds[1::2], strict=True) if first < last]


def _strongest_channel(audio: Audio) -> Audio:
    return audio[:, np.square(audio).sum(axis=0).argmax()]


def _windows(begin: float, end: float, seconds: float) -> Iterator[tuple[float, float]]:
    """Yield windows of about `seconds` that overlap by half, and together cover the time from `begin` to `end`."""
    edges = np.linspace(begin, end, max(round(2 * (end - begin) / seconds), 2) + 1).tolist()
    return zip(edges, edges[2:], strict=False)


def _audible_windows(
    original: Audio, processed: Audio, rate: int, timing: Timing, seconds: float
) -> list[tuple[float, float]]:
    """Return the windows of the input that should be audible in the output, or none if too many are silent there."""

    def is_audible(audio: Audio, mean_power: float, begin: float, end: float) -> bool:
        # Each third must be audible, because a window that is mostly silent has too few notes to be located.
        thirds = np.array_split(audio[max(round(begin * rate), 0) : round(end * rate)], 3)
        return all(len(third) and np.square(third).mean() > _SILENT_POWER * mean_power for third in thirds)

    begin, end = timing.input_range(len(original) / rate, len(processed) / rate)
    if end <= begin:
        return []
    input_power = float(np.square(original).mean())
    windows = [window for window in _windows(begin, end, seconds) if is_audible(original, input_power, *window)]
    heard = processed[max(round(timing.delay * rate), 0) : round((timing.delay + end / timing.speed) * rate) + 1]
    output_power = float(np.square(heard).mean())
    audible = [
        window
        for window in windows
        if is_audible(processed, output_power, *(timing.delay + time / timing.speed for time in window))
    ]
    return audible if len(audible) >= (1 - _MOST_SILENT) * len(windows) else []


def _whitened_correlation(audio: Audio, piece: Audio) -> np.ndarray:
    """Correlate `piece` with `audio`, so that index `i` of the result is for a lag of `i - len(piece)` samples.

    The result is an envelope, so that the phase response of a filter does not move its peak.
    """
    size = fft.next_fast_len(len(audio) + len(piece))
    spectrum = fft.rfft(audio, size) * fft.rfft(piece, size).conj()
    spectrum /= np.abs(spectrum) + 0.01 * np.abs(spectrum).mean() + 1e-20
    return np.roll(np.abs(fft.ifft(spectrum, size)), len(piece))[: len(audio) + len(piece)]


def _by_waveform(original: Audio, processed: Audio, rate: int) -> Timing | None:
    """Return the delay if the waveform of every window is found at about the same delay, and otherwise None.

    Raise `UnknownTiming` if most windows are found there, but another is clearly found far from its place.
    """
    start = original[: 10 * rate]
    delay = int(_whitened_correlation(processed[: 30 * rate], start).argmax()) - len(start)
    timing = Timing(delay / rate, 1)
    windows = _audible_windows(original, processed, rate, timing, _WAVEFORM_WINDOW)
    search = round(_SEARCH * rate)
    lost = []
    for window in windows:
        begin, end = (round(time * rate) for time in window)
        correlation = _whitened_correlation(processed[max(begin + delay, 0) : end + delay], original[begin:end])
        nearby = correlation[max(end - begin - search, 0) : end - begin + search]
        is_in_place = abs(int(correlation.argmax()) - (end - begin)) <= TOLERANCE * rate
        if not is_in_place or nearby.max() < _MIN_WAVEFORM_PEAK * np.median(nearby):
            lost.append((begin, end))
            if 2 * len(lost) > len(windows):
                return None
    for begin, end in lost[:10]:
        correlation = _whitened_correlation(processed, original[begin:end])
        distance = abs(int(correlation.argmax()) - end - delay) / rate
        if distance > _SEARCH and correlation.max() > 3 * _MIN_WAVEFORM_PEAK * np.median(correlation):
            raise UnknownTiming(f"it moves a part of the audio by {distance:.2f} s relative to the rest")
    return timing if windows and not lost else None


def _onsets(audio: Audio, rate: int) -> np.ndarray:
    """Return the spectral flux of `audio`, which peaks wherever a note begins, with one value per `_FRAME`."""
    size, hop = 128, round(_FRAME * _RATE)
    frames = sliding_window_view(np.pad(resample(audio, rate, _RATE), size // 2), size)[::hop]
    power = np.abs(fft.rfft(frames * np.hanning(size).astype(np.float32))) ** 2
    levels = np.pad(np.log(power + 0.1 * power.mean() + 1e-20), ((4, 4), (0, 0)), mode="edge")
    return np.convolve(np.maximum(levels[8:] - levels[:-8], 0).sum(axis=1), np.hanning(15), "same")


def _locate(source: np.ndarray, output: np.ndarray, timing: Timing, window: tuple[float, float]) -> tuple[float, float]:
    """Search the onset curve `output` for a window of the onset curve `source`, near where `timing` predicts it.

    Return how many seconds later than predicted the window fits best, and the correlation coefficient there.
    """
    first, last = (round((timing.delay + time / timing.speed) / _FRAME) for time in window)
    search = round(_SEARCH / _FRAME)
    expected = np.interp((np.arange(first, last) - timing.delay / _FRAME) * timing.speed, range(len(source)), source)
    expected -= expected.mean()
    nearby = np.interp(np.arange(first - search, last + search), np.arange(len(output)), output)
    spreads = sliding_window_view(nearby, len(expected)).std(axis=1) * len(expected) ** 0.5
    correlation = np.correlate(nearby, expected) / (spreads * np.linalg.norm(expected) + 1e-20)
    return (int(correlation.argmax()) - search) * _FRAME, float(correlation.max())


def _first_guess(source: np.ndarray, output: np.ndarray, speeds: Sequence[float]) -> Timing:
    """Return the timing, among those with one of `speeds`, at which the first seconds of the onset curves fit best."""
    step = 4  # This search uses only every fourth value of the curves.
    source, output = source[: round(6 / _FRAME)], output[: round(40 / _FRAME) : step]
    size = fft.next_fast_len(len(output) + round(len(source) / SLOWEST / step) + 1)
    output_spectrum = fft.rfft(output - output.mean(), size)
    best, best_score = Timing(0, 1), -np.inf
    for speed in speeds:
        expected = np.interp(np.arange(0, len(source), step * speed), np.arange(len(source)), source)
        expected -= expected.mean()
        correlation = fft.irfft(output_spectrum * fft.rfft(expected, size).conj(), size)
        lag = int(correlation.argmax())
        score = correlation[lag] / (np.linalg.norm(expected) + 1e-20)
        if score > best_score:
            best, best_score = Timing((lag if lag < len(output) else lag - size) * step * _FRAME, speed), score
    return best


def _by_onsets(original: Audio, processed: Audio, rate: int) -> Timing:
    """Fit a delay and a speed to the onsets of the notes, or raise `UnknownTiming` if no line fits them all."""
    if len(original) < SHORTEST_FOR_ONSETS * rate:
        raise UnknownTiming(
            f"it changes the waveform, and can then be measured only on {SHORTEST_FOR_ONSETS} s or more"
        )
    source, output = _onsets(original, rate), _onsets(processed, rate)
    likely_speeds = [1, float(np.clip(len(original) / len(processed), SLOWEST, FASTEST))]
    problem = ""
    for speeds in (likely_speeds, np.geomspace(SLOWEST, FASTEST, 700).tolist()):
        timing = _first_guess(source, output, speeds)
        # The line is refitted to ever more of the windows, so that it never strays beyond the range of the search.
        for horizon in (6, 12, 24, 48, 96, 192, np.inf):
            windows = _audible_windows(original, processed, rate, timing, _ONSET_WINDOW)
            located = [(sum(w) / 2, *_locate(source, output, timing, w)) for w in windows if w[0] < horizon]
            found = [(time, lag) for time, lag, correlation in located if correlation >= _MIN_ONSET_CORRELATION]
            if not found:
                break
            times, lags = np.array(found).T
            slope, offset = np.polyfit(times, lags, 1) if len(found) > 2 else (0, lags.mean())
            timing = Timing(timing.delay + float(offset), 1 / (1 / timing.speed + float(slope)))
            if horizon > len(original) / rate:
                break
        timing = _rounded(timing, len(original) / rate)
        windows = _audible_windows(original, processed, rate, timing, _ONSET_WINDOW)
        fits = [_locate(source, output, timing, window) for window in windows]
        lost = sum(correlation < _MIN_ONSET_CORRELATION for _, correlation in fits)
        worst = max((abs(lag) for lag, _ in fits), default=0)
        if not fits:
            problem = problem or "too much of its output is silent"
        elif lost:
            problem = (
                f"{round(100 * lost / len(fits))}% of a test signal is not where any constant speed and delay would "
                "put it, so the effect reverses, reorders or hides the audio, or its speed varies"
            )
        elif np.mean([correlation for _, correlation in fits]) < _MIN_MEAN_ONSET_CORRELATION:
            problem = "its output resembles a test signal too little to be sure of the timing"
        elif worst > TOLERANCE:
            problem = f"its timing wanders up to {1000 * worst:.0f} ms from a constant speed"
        elif not SLOWEST <= timing.speed <= FASTEST:
            problem = f"it changes the speed to {timing.speed:.0%}, which is outside {SLOWEST:.0%} to {FASTEST:.0%}"
        else:
            return timing
    raise UnknownTiming(problem)


def _rounded(timing: Timing, seconds: float) -> Timing:
    """Round the speed to a whole percentage, if that moves neither end of `seconds` of audio by more than 4 ms."""
    speed = max(round(timing.speed, 2), 0.01)
    shift = seconds / 2 * (1 / timing.speed - 1 / speed)
    return Timing(timing.delay + shift, speed) if abs(shift) <= 0.004 else timing


def check_time_map(source: Audio, output: Audio, rate: int, parts: Sequence[MappedPart], tolerance: float) -> None:
    """Raise `UnknownTiming` unless all `parts` of the probe `source` are in `output`, within `tolerance` seconds.

    A long part is located by itself. A short part has too few notes for that, so the onsets that the whole map predicts
    are also compared with the output. The probe must have no silence.
    """
    if any(heard_ranges(source, output, rate, part) != [part[:2]] for part in parts if part.end - part.begin >= 1):
        raise UnknownTiming("its output is silent where its time map says that the input is heard")
    original, processed = _onsets(source[:, 0], rate), _onsets(_strongest_channel(output), rate)
    predicted, has_notes, is_short = np.zeros(len(processed)), *np.zeros((2, len(processed)), bool)
    fits = []
    for begin, end, timing in parts:
        first, last = (round((timing.delay + time / timing.speed) / _FRAME) for time in (begin, end))
        frames = np.arange(first, min(last, len(processed)))
        times = (frames * _FRAME - timing.delay) * timing.speed
        predicted[frames] += np.interp(times / _FRAME, np.arange(len(original)), original)
        has_notes[frames] = True
        if end - begin < _ONSET_WINDOW / 2:
            is_short[frames] = True
        else:
            fits += [_locate(original, processed, timing, window) for window in _windows(begin, end, _ONSET_WINDOW)]
    # Only the frames in which the map predicts notes are compared, because the function may put anything in between.
    kept = np.flatnonzero(has_notes)
    for window in _windows(0, len(kept) * _FRAME, _ONSET_WINDOW):
        if is_short[kept[round(window[0] / _FRAME) : round(window[1] / _FRAME)]].any():
            fits.append(_locate(predicted[kept], processed[kept], Timing(0, 1), window))
    if any(correlation < _MIN_ONSET_CORRELATION for _, correlation in fits):
        raise UnknownTiming("a test signal is not where its time map says")
    if (error := max((abs(lag) for lag, _ in fits), default=0)) > tolerance:
        raise UnknownTiming(f"a test signal is {1000 * error:.0f} ms from where its time map says")


def measure_pitch(source: Audio, output: Audio, rate: int, speed: float) -> float:
    """Return the pitch shift in cents from a part of the probe to `output`, which is that part played at `speed`.

    The result is 0 if there is no clear shift. It is exactly that of resampling by `speed` if it is close to that.
    """
    size = 1024
    hertz = 50 * 2 ** (np.arange(0, 1200 * np.log2(_RATE / 2 / 50), _PITCH_STEP_CENTS) / 1200)
    centres = np.arange(0.05, min(len(source) / rate, 20) - 0.04, 0.05)

    def spectra(audio: Audio, times: np.ndarray) -> np.ndarray:
        """Return the peaks of the spectrum at each of `times`, on a logarithmic frequency axis."""
        padded = np.pad(resample(audio, rate, _RATE), (size // 2, size))
        frames = sliding_window_view(padded, size)[np.rint(times * _RATE).astype(int)] * np.hanning(size)
        magnitudes = np.abs(fft.rfft(frames, 4 * size))[:, np.rint(hertz * 4 * size / _RATE).astype(int)]
        return np.sqrt(magnitudes) - np.sqrt(magnitudes).mean(axis=1, keepdims=True)

    if not len(centres):
        return 0
    before, after = spectra(source[:, 0], centres), spectra(_strongest_channel(output), centres / speed)
    before[:, hertz < _LOWEST_PITCH_HERTZ] = 0
    bins = 2 * len(hertz)
    # Subtracting the mean spectrum leaves the notes, and removes the colouring of any filter.
    before, after = (values - values.mean(axis=0) for values in (before, after))
    correlation = fft.fftshift(fft.irfft((fft.rfft(after, bins) * fft.rfft(before, bins).conj()).sum(axis=0), bins))
    peak = int(correlation[1:-1].argmax()) + 1
    if not correlation[peak] > _MIN_PITCH_CORRELATION * np.linalg.norm(before) * np.linalg.norm(after):
        return 0
    left, middle, right = correlation[peak - 1 : peak + 2]
    cents = (peak - len(hertz) + (left - right) / (2 * (left - 2 * middle + right))) * _PITCH_STEP_CENTS
    exact = min((0, 1200 * math.log2(speed)), key=lambda candidate: abs(candidate - cents))
    return exact if abs(exact - cents) < _PITCH_STEP_CENTS else float(round(cents))
