"""Tempo and pitch, by Rubber Band."""

import functools
import importlib.util
from types import ModuleType, SimpleNamespace

import numpy as np
import soundfile

from afbench.audio import ffmpeg_io, tools
from afbench.audio.decode import resample
from afbench.common.errors import AfbenchError
from afbench.common.processes import run
from afbench.common.samples import Audio, fit_to_length, has_one_channel

_PADDING = 4  # a quarter of a second
_PEAK = 0.25  # pyrubberband passes 16-bit files, and stretching can raise a peak well above the input's


@functools.cache
def _pyrubberband() -> ModuleType:
    """A private copy of pyrubberband's module whose program runs under our time-out and dies with us."""
    spec = importlib.util.find_spec("pyrubberband.pyrb")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    vars(module)["subprocess"] = SimpleNamespace(check_call=lambda arguments, **_: run(arguments))
    return module


def time_stretch(audio: Audio, rate: int, tempo: float, pitch: float) -> Audio:
    """`tempo` times as fast and `pitch` times as high, in exactly `round(len(audio) / tempo)` samples.

    As inside Rubber Band, a change of pitch is a stretch and then resampling; ours is a faster resampler.
    """
    length, work_rate = round(len(audio) / tempo), _work_rate(audio, rate)
    audio = _change_speed(resample(audio, rate, work_rate), work_rate, tempo / pitch)
    return fit_to_length(resample(audio, work_rate * pitch, rate), length)


def _work_rate(audio: Audio, rate: int) -> int:
    """At low rates Rubber Band's timing is loose. At 24 kHz it is as exact as at 48, in half the time.

    Stereo stays at 48 kHz, so that stored recipes give the same bytes.
    """
    if has_one_channel(audio) and rate <= 24000:
        return 24000
    return rate if rate >= 44100 else 48000


def _change_speed(audio: Audio, rate: int, speed: float) -> Audio:
    if speed == 1:
        return audio
    gain = np.float32(_PEAK / np.abs(audio).max())
    padded = fit_to_length(
        audio * gain, len(audio) + rate // _PADDING
    )  # real-time mode may keep back the last of its input
    by_filter = tools.stretch_tool().found == tools.FILTER
    result = (_by_filter if by_filter else _by_program)(padded, rate, speed)
    lag = _lag(rate, speed, by_filter=by_filter)
    result = result[lag:] if lag >= 0 else np.pad(result, ((-lag, 0), (0, 0)))
    return fit_to_length(result, round(len(audio) / speed)) / gain


def _lag(rate: int, speed: float, *, by_filter: bool) -> int:
    """Samples by which to advance the output, so that the worst error is about halved.

    Rubber Band keeps steady sound in place, but plays a transient as soon as it enters the analysis window,
    which is early when stretching and late when squeezing. The factors lie midway between what clicks
    and what music measure.
    """
    half_window = 2 ** np.ceil(np.log2(2048 * rate / 48000)) / 2
    factor = 0.9 if by_filter else 0.65 if speed < 1 else 0  # the program's real-time mode makes up for it itself
    return round(float(half_window) * (1 - 1 / speed) * factor)


def _by_program(audio: Audio, rate: int, speed: float) -> Audio:
    """Real-time mode, which FFmpeg's filter always uses, is a third quicker at squeezing and slower at stretching."""
    options = dict.fromkeys(["--realtime" if speed > 1 else "--no-threads"], "")
    try:
        result: Audio = _pyrubberband().time_stretch(audio, rate, speed, options)
    except (OSError, RuntimeError, soundfile.SoundFileError) as error:
        raise AfbenchError(f"Rubber Band's temporary files failed ({error}); free space, or set --tmp-dir.") from error
    if len(result) < (len(audio) - rate // _PADDING) / speed:  # the program ignores a failed write
        raise AfbenchError("Rubber Band's output was cut short; free space for temporary files, or set --tmp-dir.")
    return result


def _by_filter(audio: Audio, rate: int, speed: float) -> Audio:
    return ffmpeg_io.apply_filters(audio, rate, lambda node: node.filter("rubberband", tempo=speed))
