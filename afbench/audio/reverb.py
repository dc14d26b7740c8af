"""Reverberation: LADSPA's, or convolution with a recorded or a synthetic room."""

import numpy as np
from scipy import fft

from afbench.audio import tools
from afbench.audio.acoustics import MEASURING_RATE
from afbench.audio.convolution import convolve
from afbench.audio.excerpts import read_excerpt
from afbench.audio.ladspa import through_plugin
from afbench.audio.scan import scan
from afbench.common.samples import Audio, has_one_channel

# What stands in for tap_reverb, set to that plugin's measured response to a click at its defaults.
_TAP_DECAY_SECONDS = 1.4
_TAP_DIRECT_DB = 2.0
# Set to the spectra of 21 recorded rooms: their mean, their spread from octave to octave, and their ripple.
_LOWEST_HERTZ, _COLOUR_DB = 62.5, (-12, -7, -1, 0, -2, -6, -10, -16, -24)  # a gain for each octave from there
_COLOUR_SPREAD_DB = 5
_RIPPLE_DB, _RIPPLES_IN_AN_OCTAVE = 3, 8
_BETWEEN_CHANNELS = np.array([[1, 1 / 3], [1 / 3, 1]])  # which gives their tails a correlation of 0.6
_SECONDS_TO_COMPARE = 10
_FAINT_RESPONSE = 0.01  # under this peak, what comes out could be too quiet to measure


def reverberate(audio: Audio, rate: int) -> Audio:
    if tools.reverb_tool().found == tools.TAP_REVERB:
        return through_plugin(audio, rate, tools.TAP_REVERB, tools.TAP_REVERB)
    return convolve(audio, as_heard(synthetic_room(rate, _TAP_DECAY_SECONDS, _TAP_DIRECT_DB, seed=0), audio))


def as_heard(response: Audio, audio: Audio) -> Audio:
    """The impulse response for `audio`. Mono is one microphone, so it gets the stronger channel alone."""
    return response[:, [np.square(response).sum(axis=0).argmax()]] if has_one_channel(audio) else response


def synthetic_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """A direct sound, `direct_db` stronger than the noise that follows it and falls by 60 dB in `decay` seconds."""
    time = np.arange(round(decay * rate))[:, None] / rate
    tail = np.random.default_rng(seed).standard_normal((len(time), 2)) * 10 ** (-3 * time / decay) * (time > 0.005)
    response = tail / np.sqrt((tail**2).sum(axis=0)) * 10 ** (-direct_db / 20)
    response[0] = 1
    return response.astype(np.float32)


def coloured_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """A `synthetic_room` with what recorded ones have besides: resonances in the tail, and a colour that grows with
    the distance. The colour is in the direct sound too, so that `direct_db` holds in every band.
    """
    rng, white = np.random.default_rng([seed, 1]), synthetic_room(rate, decay, direct_db, seed)
    size = fft.next_fast_len(len(white) + rate // 2, real=True)
    octaves = np.log2(np.maximum(fft.rfftfreq(size, 1 / rate) / _LOWEST_HERTZ, 1))
    ripple = rng.normal(0, _RIPPLE_DB, _RIPPLES_IN_AN_OCTAVE * len(_COLOUR_DB))
    colour = rng.normal(_COLOUR_DB, _COLOUR_SPREAD_DB) / (1 + 10 ** (direct_db / 10))

    def filtered(response: np.ndarray, decibels: np.ndarray, in_an_octave: int) -> np.ndarray:
        gains = _minimum_phase(np.interp(octaves * in_an_octave, np.arange(len(decibels)), decibels), size)
        return fft.irfft(fft.rfft(response, size, axis=0) * gains[:, None], size, axis=0)[: len(white)]

    white[0] = 0
    tail = filtered(white @ _BETWEEN_CHANNELS, ripple, _RIPPLES_IN_AN_OCTAVE)
    power = np.abs(fft.rfft(tail, size, axis=0)[: size * MEASURING_RATE // (2 * rate)]) ** 2  # the direct sound's is 1
    response = tail * 10 ** (-direct_db / 20) / np.sqrt(power.mean(axis=0))
    response[0] = 1
    return filtered(response, colour, 1).astype(np.float32)


def _minimum_phase(decibels: np.ndarray, size: int) -> np.ndarray:
    """The filter with these gains that delays least, by folding the cepstrum. Nothing comes before its input."""
    cepstrum = fft.irfft(decibels * np.log(10) / 20, size)
    cepstrum[1 : (size + 1) // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return np.exp(fft.rfft(cepstrum))


def through_response(audio: Audio, path: str, seconds: float, rate: int) -> Audio:
    """`audio` through at most the first `seconds` of an impulse response, whose strongest sample adds no delay."""
    response = _start_of(path, seconds, rate)
    if has_one_channel(audio):
        response = response[:, [stronger_channel(path)]]
    if (peak := np.abs(response).max()) < _FAINT_RESPONSE:
        response = response / np.float32(peak or 1)
    return convolve(audio, response, direct=int(np.abs(response).sum(axis=1).argmax()))


def stronger_channel(path: str) -> int:
    """Of a recorded impulse response. It is the same at every sample rate, so that it can be measured at any."""
    return int(np.square(_start_of(path, _SECONDS_TO_COMPARE, MEASURING_RATE)).sum(axis=0).argmax())


def _start_of(path: str, seconds: float, rate: int) -> Audio:
    return read_excerpt(path, 0, max(int(min(seconds, scan(path).seconds) * rate), 1), rate)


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
