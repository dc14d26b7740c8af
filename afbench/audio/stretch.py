"""Change the tempo and the pitch of audio with Rubber Band.

The `rubberband` program is used if it is installed. Otherwise, FFmpeg's `rubberband` filter is used.
"""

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

# The input is padded with `rate // _PADDING_DIVISOR` samples of silence, which is a quarter of a second.
_PADDING_DIVISOR = 4
# The input is scaled to this peak amplitude to avoid clipping. pyrubberband uses 16-bit files, and time stretching can
# raise peaks well above those of the input.
_PEAK = 0.25


@functools.cache
def _pyrubberband() -> ModuleType:
    """Load a private copy of pyrubberband's module that starts Rubber Band through `processes.run`.

    Rubber Band is then subject to afbench's timeout, and is killed if afbench exits.
    """
    spec = importlib.util.find_spec("pyrubberband.pyrb")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    vars(module)["subprocess"] = SimpleNamespace(check_call=lambda arguments, **_: run(arguments))
    return module


def time_stretch(audio: Audio, rate: int, tempo: float, pitch: float) -> Audio:
    """Multiply the tempo of `audio` by `tempo` and its frequencies by `pitch`.

    The result has exactly `round(len(audio) / tempo)` samples. The pitch is changed by time stretching and then
    resampling. Rubber Band uses the same method internally, but afbench's resampler is faster.
    """
    length = round(len(audio) / tempo)
    work_rate = _work_rate(audio, rate)
    audio = _change_speed(resample(audio, rate, work_rate), work_rate, tempo / pitch)
    return fit_to_length(resample(audio, work_rate * pitch, rate), length)


def _work_rate(audio: Audio, rate: int) -> int:
    """Return the sample rate at which Rubber Band should process `audio`.

    Rubber Band's timing is imprecise at low sample rates. At 24 kHz it is as precise as at 48 kHz and takes half the
    time, so mono audio up to 24 kHz is processed at 24 kHz. All other audio below 44.1 kHz is processed at 48 kHz. That
    includes stereo audio up to 24 kHz. Using 24 kHz for such audio would change the queries that are rendered from
    existing recipes (the stored random choices for each query).
    """
    if has_one_channel(audio) and rate <= 24000:
        return 24000
    return rate if rate >= 44100 else 48000


def _change_speed(audio: Audio, rate: int, speed: float) -> Audio:
    """Multiply the tempo of `audio` by `speed` without changing its pitch, and correct Rubber Band's timing error."""
    if speed == 1:
        return audio
    gain = np.float32(_PEAK / np.abs(audio).max())
    # In real-time mode, Rubber Band may not output the end of its input, so the input ends with silence.
    padded = fit_to_length(audio * gain, len(audio) + rate // _PADDING_DIVISOR)
    by_filter = tools.stretch_tool().found == tools.FILTER
    stretch = _by_filter if by_filter else _by_program
    result = stretch(padded, rate, speed)
    lag = _lag(rate, speed, by_filter=by_filter)
    result = result[lag:] if lag >= 0 else np.pad(result, ((-lag, 0), (0, 0)))
    return fit_to_length(result, round(len(audio) / speed)) / gain


def _lag(rate: int, speed: float, *, by_filter: bool) -> int:
    """Return how many samples late Rubber Band's output is. Removing this lag halves the worst timing error.

    Rubber Band keeps steady sounds in place, but outputs a transient as soon as the transient enters the analysis
    window. Transients are therefore early when audio is slowed down, and late when it is sped up. The lag is negative
    if the output is early. The returned lag is only an estimate. It lies midway between the lag that was measured with
    clicks and the lag that was measured with music.
    """
    half_window = 2 ** np.ceil(np.log2(2048 * rate / 48000)) / 2
    if by_filter:
        factor = 0.9
    elif speed < 1:
        factor = 0.65
    else:
        factor = 0  # The program speeds audio up in real-time mode, in which it corrects the timing itself.
    return round(float(half_window) * (1 - 1 / speed) * factor)


def _by_program(audio: Audio, rate: int, speed: float) -> Audio:
    """Change the tempo of `audio` with the `rubberband` program.

    The program's real-time mode runs a third faster than its default mode when raising the tempo, but takes longer when
    lowering the tempo. Real-time mode is therefore used only to raise the tempo. FFmpeg's filter always uses real-time
    mode.
    """
    options = dict.fromkeys(["--realtime" if speed > 1 else "--no-threads"], "")
    try:
        result: Audio = _pyrubberband().time_stretch(audio, rate, speed, options)
    except (OSError, RuntimeError, soundfile.SoundFileError) as error:
        raise AfbenchError(
            f"Cannot write or read Rubber Band's temporary files ({error}); free some disk space, or set --tmp-dir."
        ) from error
    # The program does not report a failure to write its output, so check the length.
    if len(result) < (len(audio) - rate // _PADDING_DIVISOR) / speed:
        raise AfbenchError(
            "Rubber Band's output is incomplete; free some disk space for temporary files, or set --tmp-dir."
        )
    return result


def _by_filter(audio: Audio, rate: int, speed: float) -> Audio:
    """Change the tempo of `audio` with FFmpeg's `rubberband` filter."""
    return ffmpeg_io.apply_filters(audio, rate, lambda node: node.filter("rubberband", tempo=speed))
