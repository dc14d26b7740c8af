"""LADSPA plugins, which FFmpeg hosts."""

import functools

import numpy as np

from afbench.audio import ffmpeg_io
from afbench.audio.convolution import convolve
from afbench.common.samples import Audio, fit_to_length

_CLEAR_PEAK = 20  # times the correlation's standard deviation


def through_plugin(audio: Audio, rate: int, file: str, plugin: str, controls: tuple[float, ...] = ()) -> Audio:
    settings = {"controls": "|".join(f"c{at}={value}" for at, value in enumerate(controls))} if controls else {}
    wet = ffmpeg_io.apply_filters(audio, rate, lambda node: node.filter("ladspa", file=file, plugin=plugin, **settings))
    return fit_to_length(wet, len(audio))


def without_latency(audio: Audio, rate: int, file: str, plugin: str, controls: tuple[float, ...]) -> Audio:
    late = _latency(rate, file, plugin, controls)
    return through_plugin(fit_to_length(audio, len(audio) + late), rate, file, plugin, controls)[late:]


@functools.lru_cache(maxsize=256)
def _latency(rate: int, file: str, plugin: str, controls: tuple[float, ...]) -> int:
    """Few plugins report their delay, so it is measured: where noise comes through strongest, if it does at all."""
    probe = np.random.default_rng(0).normal(0, 0.03, (rate, 2)).astype(np.float32)
    heard = through_plugin(fit_to_length(probe, 3 * rate), rate, file, plugin, controls)
    likeness = np.abs(convolve(heard, probe[::-1], rate - 1)).sum(axis=1)
    return int(likeness.argmax()) if likeness.max() > _CLEAR_PEAK * likeness.std() else 0
