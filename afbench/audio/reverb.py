"""Reverberation: LADSPA's, or convolution with a recorded or a synthetic room."""

import numpy as np
from scipy import fft

from afbench.audio import tools
from afbench.audio.acoustics import MEASURING_RATE
from afbench.audio.convolution import convolve
from afbench.audio.excerpts import read_excerpt
from afbench.audio.ladspa import through_plugin
from afbench.audio.scan import scan
from afbench.common.samples import Audio

# What stands in for tap_reverb, set to that plugin's measured response to a click at its defaults.
_TAP_DECAY_SECONDS = 1.4
_TAP_DIRECT_DB = 2.0
# Set to the spectra of 21 recorded rooms: their mean, their spread from octave to octave, and their ripple.
_COLOUR_HERTZ, _COLOUR_DB = 62.5 * 2.0 ** np.arange(9), np.array([-12, -7, -1, 0, -2, -6, -10, -16, -24])
_COLOUR_SPREAD_DB = 6
_WALLS, _LAST_WALL_SECONDS = 4, 0.03
_EARLY = 0.4  # the walls' share of the reverberation's energy
_BETWEEN_CHANNELS = np.array([[1, 1 / 3], [1 / 3, 1]])  # which gives their dense tails a correlation of 0.6
_FAINT_RESPONSE = 0.01  # under this peak, what comes out could be too quiet to measure


def reverberate(audio: Audio, rate: int) -> Audio:
    if tools.reverb_tool().found == tools.TAP_REVERB:
        return through_plugin(audio, rate, tools.TAP_REVERB, tools.TAP_REVERB)
    return convolve(audio, synthetic_room(rate, _TAP_DECAY_SECONDS, _TAP_DIRECT_DB, seed=0))


def synthetic_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """A direct sound, `direct_db` stronger than the noise that follows it and falls by 60 dB in `decay` seconds."""
    time = np.arange(round(decay * rate))[:, None] / rate
    tail = np.random.default_rng(seed).standard_normal((len(time), 2)) * 10 ** (-3 * time / decay) * (time > 0.005)
    response = tail / np.sqrt((tail**2).sum(axis=0)) * 10 ** (-direct_db / 20)
    response[0] = 1
    return response.astype(np.float32)


def coloured_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """A room as recorded ones are: a few walls reflect before the dense tail, and all that is coloured.

    The two channels share the walls. `direct_db` holds in the band in which `acoustics` measures it.
    """
    rng, time = np.random.default_rng(seed), np.arange(round(decay * rate))[:, None] / rate
    walls, gains = np.zeros_like(time), rng.normal(0, _COLOUR_SPREAD_DB, len(_COLOUR_HERTZ))
    delays = rng.uniform(0.004, min(_LAST_WALL_SECONDS, decay / 4), _WALLS)
    np.add.at(walls[:, 0], (delays * rate).astype(int), rng.uniform(0.5, 1, _WALLS) * rng.choice([-1, 1], _WALLS))
    dense = rng.standard_normal((len(time), 2)) @ _BETWEEN_CHANNELS * 10 ** (-3 * time / decay)
    tail = sum(share**0.5 * one / np.linalg.norm(one, axis=0) for share, one in ((_EARLY, walls), (1 - _EARLY, dense)))

    size = fft.next_fast_len(len(time) + rate // 10, real=True)
    hertz = fft.rfftfreq(size, 1 / rate)
    colour = 10 ** (np.interp(np.log(hertz + 1), np.log(_COLOUR_HERTZ), _COLOUR_DB + gains) / 20)
    tail = fft.irfft(fft.rfft(tail, size, axis=0) * colour[:, None], size, axis=0)[: len(time)] * (time > 0.003)
    power = np.abs(fft.rfft(tail, size, axis=0)[hertz <= MEASURING_RATE / 2]) ** 2  # the direct sound's is 1
    response = tail * 10 ** (-direct_db / 20) / np.sqrt(power.mean(axis=0))
    response[0] = 1
    return response.astype(np.float32)


def through_response(audio: Audio, path: str, seconds: float, rate: int) -> Audio:
    """`audio` through at most the first `seconds` of an impulse response, whose strongest sample adds no delay."""
    response = read_excerpt(path, 0, max(int(min(seconds, scan(path).seconds) * rate), 1), rate)
    if (peak := np.abs(response).max()) < _FAINT_RESPONSE:
        response = response / np.float32(peak or 1)
    return convolve(audio, response, direct=int(np.abs(response).sum(axis=1).argmax()))


def synthetic_microphone(rate: int, seed: int) -> Audio:
    """A small microphone: little bass, little treble, and three resonances or dips. Its delay is half its length."""
    rng, size = np.random.default_rng(seed), 2 * (rate // 40)
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / rate), 1)
    low, high = rng.uniform(80, 400), rng.uniform(4000, 12_000)
    gain = 1 / np.sqrt((1 + (low / hertz) ** 4) * (1 + (hertz / high) ** 4))
    for _ in range(3):
        centre, octaves, decibels = (
            np.exp(rng.uniform(np.log(400), np.log(6000))),
            rng.uniform(0.2, 0.8),
            rng.uniform(-8, 8),
        )
        gain *= 10 ** (decibels / 20 * np.exp(-((np.log2(hertz / centre) / octaves) ** 2)))
    return (np.roll(np.fft.irfft(gain, size), size // 2) * np.hanning(size)).astype(np.float32)[:, None]
