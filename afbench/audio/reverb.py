"""Reverberation: LADSPA's, or convolution with a recorded or a synthetic room."""

import numpy as np

from afbench.audio import tools
from afbench.audio.convolution import convolve
from afbench.audio.excerpts import read_excerpt
from afbench.audio.ladspa import through_plugin
from afbench.audio.scan import scan
from afbench.common.samples import Audio

# What stands in for tap_reverb, set to that plugin's measured response to a click at its defaults.
_TAP_DECAY_SECONDS = 1.4
_TAP_DIRECT_DB = 2.0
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
