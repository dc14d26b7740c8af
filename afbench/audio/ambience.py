"""Three synthetic ambiences, made from seeded noise and oscillators. Each is a stereo loop."""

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
_SYLLABLE = 5120  # samples, at the most
_Wave = NDArray[np.float64]
# The first three formants, in Hz, of five vowels.
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (270, 2290, 3010), (570, 840, 2410), (300, 870, 2240))


def _noise(rng: np.random.Generator, low: float, high: float, length: int = _LENGTH) -> _Wave:
    """Unit-power noise that falls away below `low` and above `high` Hz."""
    hertz = fft.rfftfreq(length, 1 / _RATE)
    wave = fft.irfft(fft.rfft(rng.standard_normal(length)) * hertz / (hertz + low) / np.hypot(1, hertz / high), length)
    return wave / wave.std()


def _bed(rng: np.random.Generator, low: float, high: float) -> _Wave:
    return np.column_stack([_noise(rng, low, high), _noise(rng, low, high)])


def _swell(rng: np.random.Generator, turns: int) -> _Wave:
    return np.interp(np.arange(_LENGTH), np.linspace(0, _LENGTH, turns, False), rng.random(turns), period=_LENGTH)


def _place(mix: _Wave, sound: _Wave, at: int, pan: float) -> None:
    mix[(at + np.arange(len(sound))) % _LENGTH] += sound[:, None] * np.sqrt([1 - pan, pan])


def _street(rng: np.random.Generator) -> _Wave:
    """Rumble, passing cars with engines that fall in pitch, and two horns."""
    mix = _bed(rng, 30, 200)
    for at in range(0, _LENGTH, 3 * _RATE):
        time = np.linspace(-1, 1, 6 * _RATE)
        turns = np.cumsum(rng.uniform(35, 80) * (1 - 0.05 * np.tanh(4 * time))) / _RATE
        car = _noise(rng, 300, 1200, len(time)) + 1.5 * (turns % 1 - 0.5)
        nearness = rng.uniform(0.6, 2) * np.cos(time * np.pi / 2) ** 4
        _place(mix, car * nearness, at + int(rng.integers(_RATE)), rng.random())
    for at in rng.integers(_LENGTH, size=2):
        phase = 2 * np.pi * rng.uniform(380, 460) * np.arange(_RATE // 2) / _RATE
        horn = np.tanh(2 * np.sin(phase)) + np.tanh(2 * np.sin(1.26 * phase))
        _place(mix, horn * np.hanning(len(horn)) ** 0.2, int(at), rng.random())
    return mix


def _park(rng: np.random.Generator) -> _Wave:
    """Wind, leaves and birds."""
    mix = _bed(rng, 40, 300) * (0.4 + _swell(rng, 9))[:, None] + 0.5 * _bed(rng, 2500, 5000) * _swell(rng, 14)[:, None]
    for at in rng.integers(_LENGTH, size=26):
        pitch, glide, pan, length = (
            rng.uniform(2200, 5200),
            rng.uniform(-0.3, 0.3),
            rng.random(),
            rng.integers(700, 2200),
        )
        chirp = np.sin(2 * np.pi * np.cumsum(pitch * np.linspace(1, 1 + glide, length)) / _RATE) * np.hanning(length)
        for repeat in range(rng.integers(2, 7)):
            _place(mix, chirp * rng.uniform(0.8, 2), int(at + repeat * length * 1.5), pan)
    return mix


def _crowd(rng: np.random.Generator) -> _Wave:
    """Eight voices that speak syllables with no meaning."""
    poles = [[[1, -2 * 0.975 * np.cos(2 * np.pi * hertz / _RATE), 0.975**2] for hertz in vowel] for vowel in _VOWELS]
    vowels = [np.prod([frequency_response([1], formant, _SYLLABLE) for formant in vowel], axis=0) for vowel in poles]
    mix = 0.15 * _bed(rng, 100, 800)
    for _ in range(8):
        pitch, pan, level, at = rng.uniform(95, 230), rng.random(), rng.uniform(0.5, 1.5), int(rng.integers(_RATE))
        while at < _LENGTH:
            length = int(rng.integers(1900, 4800))
            turns = np.cumsum(pitch * np.linspace(rng.uniform(0.85, 1.2), rng.uniform(0.85, 1.2), length)) / _RATE
            voice = turns % 1 - 0.5 + 0.05 * rng.standard_normal(length)
            voice = np.diff(voice, prepend=0)
            voice = fft.irfft(fft.rfft(voice, _SYLLABLE) * vowels[rng.integers(len(vowels))])[:length]
            _place(mix, level * voice / voice.std() * np.hanning(length), at, pan)
            at += length + (int(rng.integers(_RATE)) if rng.random() < 0.2 else 0)
    return mix


def synthetic_talk(rng: np.random.Generator, rate: int) -> Audio:
    """Return `SECONDS` of synthetic voices, which differ with the state of `rng`."""
    return _levelled(_crowd(rng), rate)


def _levelled(mix: _Wave, rate: int) -> Audio:
    return fit_to_length(resample((0.5 * mix / np.abs(mix).max()).astype(np.float32), _RATE, rate), SECONDS * rate)


AMBIENCES: dict[str, Callable[[np.random.Generator], _Wave]] = {
    "synthetic-street": _street,
    "synthetic-park": _park,
    "synthetic-crowd": _crowd,
}
_making = threading.Lock()


@functools.lru_cache(maxsize=len(AMBIENCES))
def _made(name: str, rate: int) -> Audio:
    return _levelled(AMBIENCES[name](np.random.default_rng(list(name.encode()))), rate)


def ambience(name: str, rate: int) -> Audio:
    with _making:
        return _made(name, rate)
