"""Synthesise background sound for a street, a park and a crowd, from seeded noise and oscillators.

Each ambience is a stereo loop that lasts `SECONDS` seconds. The module also synthesises a single voice of any length.
"""

import functools
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from afbench.audio.convolution import frequency_response
from afbench.audio.decode import resample
from afbench.common.samples import Audio, fit_to_length

SECONDS = 24
_RATE = 16_000
_LENGTH = SECONDS * _RATE
# The FFT size for filtering one syllable, in samples. Every syllable is shorter than this.
_SYLLABLE_FFT_SIZE = 5120
_Wave = NDArray[np.float64]
# These are the first three formant frequencies, in Hz, of five vowels.
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (270, 2290, 3010), (570, 840, 2410), (300, 870, 2240))


def _noise(rng: np.random.Generator, low: float, high: float, length: int = _LENGTH) -> _Wave:
    """Return noise of unit power whose spectrum rolls off below `low` Hz and above `high` Hz."""
    hertz = fft.rfftfreq(length, 1 / _RATE)
    wave = fft.irfft(fft.rfft(rng.standard_normal(length)) * hertz / (hertz + low) / np.hypot(1, hertz / high), length)
    return wave / wave.std()


def _stereo_noise(rng: np.random.Generator, low: float, high: float) -> _Wave:
    """Return two independent channels of noise in the band from `low` to `high` Hz."""
    return np.column_stack([_noise(rng, low, high), _noise(rng, low, high)])


def _random_envelope(rng: np.random.Generator, control_points: int) -> _Wave:
    """Return a looping gain envelope that interpolates between evenly spaced random values from 0 to 1."""
    return np.interp(
        np.arange(_LENGTH), np.linspace(0, _LENGTH, control_points, False), rng.random(control_points), period=_LENGTH
    )


def _add_to_mix(mix: _Wave, sound: _Wave, start: int, pan: float) -> None:
    """Add a mono sound to the stereo `mix` in place, from sample `start`, wrapping around at the end of the loop.

    `pan` ranges from 0 (left) to 1 (right).
    """
    start %= _LENGTH
    before_end = min(len(sound), _LENGTH - start)
    for channel, gain in enumerate(np.sqrt([1 - pan, pan])):
        mix[start : start + before_end, channel] += sound[:before_end] * gain
        mix[: len(sound) - before_end, channel] += sound[before_end:] * gain


def _street(rng: np.random.Generator) -> _Wave:
    """Synthesise a street with a low rumble, passing cars whose engines fall in pitch, and two car horns."""
    mix = _stereo_noise(rng, 30, 200)
    for start in range(0, _LENGTH, 3 * _RATE):
        time = np.linspace(-1, 1, 6 * _RATE)
        cycles = np.cumsum(rng.uniform(35, 80) * (1 - 0.05 * np.tanh(4 * time))) / _RATE
        car = _noise(rng, 300, 1200, len(time)) + 1.5 * (cycles % 1 - 0.5)
        envelope = rng.uniform(0.6, 2) * np.cos(time * np.pi / 2) ** 4
        _add_to_mix(mix, car * envelope, start + int(rng.integers(_RATE)), rng.random())
    for start in rng.integers(_LENGTH, size=2):
        phase = 2 * np.pi * rng.uniform(380, 460) * np.arange(_RATE // 2) / _RATE
        horn = np.tanh(2 * np.sin(phase)) + np.tanh(2 * np.sin(1.26 * phase))
        _add_to_mix(mix, horn * np.hanning(len(horn)) ** 0.2, int(start), rng.random())
    return mix


def _park(rng: np.random.Generator) -> _Wave:
    """Synthesise a park with wind, rustling leaves and birdsong."""
    wind = _stereo_noise(rng, 40, 300) * (0.4 + _random_envelope(rng, 9))[:, None]
    leaves = 0.5 * _stereo_noise(rng, 2500, 5000) * _random_envelope(rng, 14)[:, None]
    mix = wind + leaves
    for start in rng.integers(_LENGTH, size=26):
        pitch = rng.uniform(2200, 5200)
        glide = rng.uniform(-0.3, 0.3)
        pan = rng.random()
        length = rng.integers(700, 2200)
        chirp = np.sin(2 * np.pi * np.cumsum(pitch * np.linspace(1, 1 + glide, length)) / _RATE) * np.hanning(length)
        for repeat in range(rng.integers(2, 7)):
            _add_to_mix(mix, chirp * rng.uniform(0.8, 2), int(start + repeat * length * 1.5), pan)
    return mix


def _vowel_response(formants: tuple[int, ...]) -> np.ndarray:
    """Return the frequency response of a series of two-pole resonators, one for each formant frequency."""
    denominators = [[1, -2 * 0.975 * np.cos(2 * np.pi * hertz / _RATE), 0.975**2] for hertz in formants]
    return np.prod([frequency_response([1], denominator, _SYLLABLE_FFT_SIZE) for denominator in denominators], axis=0)


def _crowd(rng: np.random.Generator) -> _Wave:
    """Synthesise a crowd of eight voices that speak meaningless syllables."""
    vowel_responses = [_vowel_response(formants) for formants in _VOWELS]
    mix = 0.15 * _stereo_noise(rng, 100, 800)
    for _ in range(8):
        pitch = rng.uniform(95, 230)
        pan = rng.random()
        gain = rng.uniform(0.5, 1.5)
        start = int(rng.integers(_RATE))
        while start < _LENGTH:
            length = int(rng.integers(1900, 4800))
            cycles = np.cumsum(pitch * np.linspace(rng.uniform(0.85, 1.2), rng.uniform(0.85, 1.2), length)) / _RATE
            voice = cycles % 1 - 0.5 + 0.05 * rng.standard_normal(length)
            voice = np.diff(voice, prepend=0)
            voice = fft.irfft(
                fft.rfft(voice, _SYLLABLE_FFT_SIZE) * vowel_responses[rng.integers(len(vowel_responses))]
            )[:length]
            _add_to_mix(mix, gain * voice / voice.std() * np.hanning(length), start, pan)
            start += length + (int(rng.integers(_RATE)) if rng.random() < 0.2 else 0)
    return mix


def synthetic_talk(rng: np.random.Generator, rate: int) -> Audio:
    """Return `SECONDS` seconds of synthetic crowd voices. Each state of `rng` gives different audio."""
    return _normalise_and_resample(_crowd(rng), rate)


def synthetic_voice(seed: int, length: int, rate: int) -> Audio:
    """Return `length` mono samples of one synthetic speaker, who utters meaningless syllables without pausing.

    Each `seed` gives a different speaker. A syllable is a vowel with a gliding pitch, and may begin with a hiss.
    """
    rng = np.random.default_rng(seed)
    pitch = rng.uniform(95, 230)
    vocal_tract_scale = rng.uniform(0.92, 1.15)
    vowel_responses = [_vowel_response(tuple(round(f * vocal_tract_scale) for f in vowel)) for vowel in _VOWELS]
    speech = np.zeros(length * _RATE // rate + 2 * _SYLLABLE_FFT_SIZE, np.float32)
    start = 0
    while start < len(speech) - _SYLLABLE_FFT_SIZE:
        syllable_length = int(rng.integers(1900, 4800))
        glide = np.linspace(rng.uniform(0.8, 1.25), rng.uniform(0.8, 1.25), syllable_length)
        cycles = np.cumsum(pitch * glide) / _RATE
        source = np.diff(cycles % 1 + 0.05 * rng.standard_normal(syllable_length), prepend=0)
        response = vowel_responses[rng.integers(len(vowel_responses))]
        vowel = fft.irfft(fft.rfft(source, _SYLLABLE_FFT_SIZE) * response)[:syllable_length]
        syllable = vowel / vowel.std() * np.hanning(syllable_length) ** 0.5
        if rng.random() < 0.4:
            syllable[:1000] += 0.2 * np.diff(rng.standard_normal(1001)) * np.hanning(1000)
        speech[start : start + syllable_length] = 0.05 * rng.uniform(0.5, 1.2) * syllable
        start += syllable_length
    return fit_to_length(resample(speech[:, None], _RATE, rate), length)


def _normalise_and_resample(mix: _Wave, rate: int) -> Audio:
    """Scale a mix so that it peaks at half of full scale, and resample it to `rate`."""
    normalised = (0.5 * mix / np.abs(mix).max()).astype(np.float32)
    return fit_to_length(resample(normalised, _RATE, rate), SECONDS * rate)


AMBIENCES: dict[str, Callable[[np.random.Generator], _Wave]] = {
    "synthetic-street": _street,
    "synthetic-park": _park,
    "synthetic-crowd": _crowd,
}
_synthesis_lock = threading.Lock()


@functools.lru_cache(maxsize=len(AMBIENCES))
def _synthesise(name: str, rate: int) -> Audio:
    """Synthesise the named ambience. Its name is used as the random seed, so the result is always the same."""
    return _normalise_and_resample(AMBIENCES[name](np.random.default_rng(list(name.encode()))), rate)


def ambience(name: str, rate: int) -> Audio:
    """Return the loop for one of the `AMBIENCES` at `rate` Hz. Threads share one cached copy of each loop."""
    with _synthesis_lock:
        return _synthesise(name, rate)
