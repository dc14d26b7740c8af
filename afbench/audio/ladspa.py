"""Apply LADSPA audio plugins through FFmpeg's `ladspa` filter."""

import functools

import numpy as np

from afbench.audio import ffmpeg_io
from afbench.audio.convolution import convolve
from afbench.common.samples import Audio, fit_to_length

# A correlation peak is only trusted if it exceeds this multiple of the correlation's standard deviation.
_MIN_PEAK_RATIO = 20


def through_plugin(audio: Audio, rate: int, file: str, plugin: str, controls: tuple[float, ...] = ()) -> Audio:
    """Process `audio` with `plugin` from the LADSPA library `file`, preserving its length.

    `controls` holds the values of the plugin's control inputs, in order.
    """
    control_values = "|".join(f"c{index}={value}" for index, value in enumerate(controls))
    options = {"controls": control_values} if controls else {}
    wet = ffmpeg_io.apply_filters(audio, rate, lambda node: node.filter("ladspa", file=file, plugin=plugin, **options))
    return fit_to_length(wet, len(audio))


def without_latency(audio: Audio, rate: int, file: str, plugin: str, controls: tuple[float, ...]) -> Audio:
    """Process `audio` with a plugin as `through_plugin` does, and remove the delay that the plugin introduces."""
    latency = _latency(rate, file, plugin, controls)
    return through_plugin(fit_to_length(audio, len(audio) + latency), rate, file, plugin, controls)[latency:]


@functools.lru_cache(maxsize=256)
def _latency(rate: int, file: str, plugin: str, controls: tuple[float, ...]) -> int:
    """Measure a plugin's delay in samples. The delay must be measured because few plugins report their own.

    Noise is sent through the plugin, and the delay is the lag at which the output correlates best with the input. If
    there is no clear peak, the delay is taken to be 0.
    """
    probe = np.random.default_rng(0).normal(0, 0.03, (rate, 2)).astype(np.float32)
    output = through_plugin(fit_to_length(probe, 3 * rate), rate, file, plugin, controls)
    correlation = np.abs(convolve(output, probe[::-1], rate - 1)).sum(axis=1)
    return int(correlation.argmax()) if correlation.max() > _MIN_PEAK_RATIO * correlation.std() else 0
