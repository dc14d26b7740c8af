"""Tempo and pitch, by Rubber Band."""

import functools
import importlib.util
from types import ModuleType, SimpleNamespace

import numpy as np
import soundfile

from afbench.audio import graphs, tools
from afbench.audio.graphs import Audio
from afbench.common.errors import AfbenchError
from afbench.common.processes import run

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


def stretched(audio: Audio, rate: int, tempo: float, pitch: float) -> Audio:
    """`tempo` times as fast and `pitch` times as high, in exactly `round(len(audio) / tempo)` samples."""
    if tempo == pitch == 1:
        return audio
    gain = np.float32(_PEAK / np.abs(audio).max())
    by_filter = tools.stretcher().found == tools.FILTER
    result = (_by_filter if by_filter else _by_program)(audio * gain, rate, tempo, pitch)
    lag = _lag(rate, tempo, pitch, by_filter)
    result = result[lag:] if lag >= 0 else np.pad(result, ((-lag, 0), (0, 0)))
    return graphs.fitted(result, round(len(audio) / tempo)) / gain


def _lag(rate: int, tempo: float, pitch: float, by_filter: bool) -> int:
    """Samples by which to advance the output, so that the worst error is about halved.

    Rubber Band keeps steady sound in place, but plays a transient as soon as it enters the analysis window,
    which is early when stretching and late when squeezing. The factors are measured on clicks.
    """
    half_window = 2 ** np.ceil(np.log2(2048 * rate / 48000)) / 2
    of_clicks = half_window * (1 / pitch - 1 / tempo) * (1.4 * max(pitch, 1) if by_filter else 1.1)
    return round(0.6 * float(of_clicks))


def _by_program(audio: Audio, rate: int, tempo: float, pitch: float) -> Audio:
    semitones, options = 12 * float(np.log2(pitch)), {"--no-threads": ""}
    try:
        if tempo == 1:  # `time_stretch` would return its input untouched
            result: Audio = _pyrubberband().pitch_shift(audio, rate, semitones, options)
        else:
            result = _pyrubberband().time_stretch(audio, rate, tempo, options | {"--pitch": semitones})
    except (OSError, RuntimeError, soundfile.SoundFileError) as error:
        raise AfbenchError(f"Rubber Band's temporary files failed ({error}); free space, or set --tmp-dir.") from error
    if abs(len(result) - len(audio) / tempo) > rate / 100:  # the program ignores a failed write
        raise AfbenchError("Rubber Band's output was cut short; free space for temporary files, or set --tmp-dir.")
    return result


def _by_filter(audio: Audio, rate: int, tempo: float, pitch: float) -> Audio:
    padded = graphs.fitted(audio, len(audio) + rate // 4)  # the filter may keep back the last of its input
    return graphs.filtered(padded, rate, lambda node: node.filter("rubberband", tempo=tempo, pitch=pitch))
