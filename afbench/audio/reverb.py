"""Simulate rooms and microphones, with a LADSPA plugin or with recorded or synthetic impulse responses."""

import numpy as np
from scipy import fft

from afbench.audio import tools
from afbench.audio.acoustics import MEASURING_RATE
from afbench.audio.convolution import convolve
from afbench.audio.excerpts import read_excerpt
from afbench.audio.ladspa import through_plugin
from afbench.audio.scan import scan
from afbench.common.samples import Audio, has_one_channel

# If the tap_reverb plugin is not installed, a synthetic room is used instead. These two values were measured from the
# plugin's impulse response at its default settings.
_TAP_DECAY_SECONDS = 1.4
_TAP_DIRECT_DB = 2.0
# The next constants were fitted to the spectra of 21 recorded room impulse responses. `_COLOUR_DB` is the mean gain in
# each octave from `_LOWEST_HERTZ` upwards. `_COLOUR_SPREAD_DB` is the standard deviation of each octave's gain. The
# ripple is the finer variation within an octave: `_RIPPLES_PER_OCTAVE` random gains with a standard deviation of
# `_RIPPLE_DB`.
_LOWEST_HERTZ = 62.5
_COLOUR_DB = (-12, -7, -1, 0, -2, -6, -10, -16, -24)
_COLOUR_SPREAD_DB = 5
_RIPPLE_DB, _RIPPLES_PER_OCTAVE = 3, 8
# Mixing two independent reverberant tails with this matrix gives them a correlation of 0.6.
_CHANNEL_MIX = np.array([[1, 1 / 3], [1 / 3, 1]])
# `stronger_channel` measures the energy in this many seconds at the start of a recorded impulse response.
_SECONDS_TO_COMPARE = 10
# An impulse response whose peak is below this amplitude is normalised, because audio that is convolved with it could
# otherwise be too quiet for a loudness measurement.
_MIN_RESPONSE_PEAK = 0.01


def reverberate(audio: Audio, rate: int) -> Audio:
    """Add reverberation with the tap_reverb plugin or, if that is not available, with a similar synthetic room."""
    if tools.reverb_tool().found == tools.TAP_REVERB:
        return through_plugin(audio, rate, tools.TAP_REVERB, tools.TAP_REVERB)
    return convolve(
        audio, select_response_channels(synthetic_room(rate, _TAP_DECAY_SECONDS, _TAP_DIRECT_DB, seed=0), audio)
    )


def select_response_channels(response: Audio, audio: Audio) -> Audio:
    """Select the channels of an impulse response that should be applied to `audio`.

    Mono audio represents a single microphone, so only the response's channel with more energy is selected. For stereo
    audio, both channels are selected.
    """
    if not has_one_channel(audio):
        return response
    strongest = np.square(response).sum(axis=0).argmax()
    return response[:, [strongest]]


def synthetic_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """Return the stereo impulse response of a simple room, which is a direct sound followed by decaying white noise.

    The noise decays by 60 dB in `decay` seconds, and the direct sound has `direct_db` dB more energy than the noise.
    """
    time = np.arange(round(decay * rate))[:, None] / rate
    tail = np.random.default_rng(seed).standard_normal((len(time), 2)) * 10 ** (-3 * time / decay) * (time > 0.005)
    response = tail / np.sqrt((tail**2).sum(axis=0)) * 10 ** (-direct_db / 20)
    response[0] = 1
    return response.astype(np.float32)


def coloured_room(rate: int, decay: float, direct_db: float, seed: int) -> Audio:
    """Return the impulse response of a `synthetic_room` with the spectral features of recorded rooms added.

    The reverberant tail gets random resonances. The whole response gets a random colouration (an uneven frequency
    response), which is stronger when `direct_db` is low, as it is for a distant source. The colouration applies to the
    direct sound as well as the tail, so that the ratio `direct_db` holds in every frequency band.
    """
    rng = np.random.default_rng([seed, 1])
    white = synthetic_room(rate, decay, direct_db, seed)
    size = fft.next_fast_len(len(white) + rate // 2, real=True)
    octaves = np.log2(np.maximum(fft.rfftfreq(size, 1 / rate) / _LOWEST_HERTZ, 1))
    ripple = rng.normal(0, _RIPPLE_DB, _RIPPLES_PER_OCTAVE * len(_COLOUR_DB))
    colour = rng.normal(_COLOUR_DB, _COLOUR_SPREAD_DB) / (1 + 10 ** (direct_db / 10))

    def filtered(response: np.ndarray, decibels: np.ndarray, points_per_octave: int) -> np.ndarray:
        """Apply a minimum-phase filter whose gains, in dB, are evenly spaced on a logarithmic frequency axis."""
        gains = _minimum_phase(np.interp(octaves * points_per_octave, np.arange(len(decibels)), decibels), size)
        return fft.irfft(fft.rfft(response, size, axis=0) * gains[:, None], size, axis=0)[: len(white)]

    white[0] = 0
    tail = filtered(white @ _CHANNEL_MIX, ripple, _RIPPLES_PER_OCTAVE)
    # Scale the tail so that the direct sound, whose power is 1, is `direct_db` dB stronger. The tail's power is
    # measured below half of `MEASURING_RATE`, because the direct-to-reverberant ratio of a recorded room is measured in
    # that band too.
    power = np.abs(fft.rfft(tail, size, axis=0)[: size * MEASURING_RATE // (2 * rate)]) ** 2
    response = tail * 10 ** (-direct_db / 20) / np.sqrt(power.mean(axis=0))
    response[0] = 1
    return filtered(response, colour, 1).astype(np.float32)


def _minimum_phase(decibels: np.ndarray, size: int) -> np.ndarray:
    """Return the frequency response of the minimum-phase filter whose gain at each FFT bin is `decibels`.

    The filter is computed by folding the cepstrum. It is causal, and has the least delay of any filter with these
    gains.
    """
    cepstrum = fft.irfft(decibels * np.log(10) / 20, size)
    cepstrum[1 : (size + 1) // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return np.exp(fft.rfft(cepstrum))


def through_response(audio: Audio, path: str, seconds: float, rate: int) -> Audio:
    """Convolve `audio` with up to the first `seconds` of the impulse response in the file `path`.

    The result is aligned so that the strongest sample of the impulse response adds no delay.
    """
    response = _read_start(path, seconds, rate)
    if has_one_channel(audio):
        response = response[:, [stronger_channel(path)]]
    if (peak := np.abs(response).max()) < _MIN_RESPONSE_PEAK:
        response = response / np.float32(peak or 1)
    return convolve(audio, response, direct=int(np.abs(response).sum(axis=1).argmax()))


def stronger_channel(path: str) -> int:
    """Return the index of the channel that has more energy in a recorded impulse response.

    The channels are always compared at the sample rate `MEASURING_RATE`, whatever the sample rate of the queries. The
    channel that is used to render a query is therefore the one whose acoustics, such as decay time, were measured.
    """
    return int(np.square(_read_start(path, _SECONDS_TO_COMPARE, MEASURING_RATE)).sum(axis=0).argmax())


def _read_start(path: str, seconds: float, rate: int) -> Audio:
    """Read the first `seconds` of a file at the sample rate `rate`, or the whole file if it is shorter."""
    return read_excerpt(path, 0, max(int(min(seconds, scan(path).seconds) * rate), 1), rate)


def synthetic_microphone(rate: int, seed: int) -> Audio:
    """Return a random impulse response that imitates a small microphone.

    The response attenuates the bass and the treble, and has three resonances or dips. It delays the audio by half of
    its own length.
    """
    rng = np.random.default_rng(seed)
    size = 2 * (rate // 40)
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / rate), 1)
    low, high = rng.uniform(80, 400), rng.uniform(4000, 12_000)
    gain = 1 / np.sqrt((1 + (low / hertz) ** 4) * (1 + (hertz / high) ** 4))
    for _ in range(3):
        centre = np.exp(rng.uniform(np.log(400), np.log(6000)))
        octaves = rng.uniform(0.2, 0.8)
        decibels = rng.uniform(-8, 8)
        gain *= 10 ** (decibels / 20 * np.exp(-((np.log2(hertz / centre) / octaves) ** 2)))
    return (np.roll(np.fft.irfft(gain, size), size // 2) * np.hanning(size)).astype(np.float32)[:, None]
