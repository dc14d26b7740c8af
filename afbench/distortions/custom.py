"""Effects that afbench does not implement itself: FFmpeg filters, Python functions and LADSPA plugins.

afbench cannot know what such an effect does to the timing. Before a chunk is rendered, a test signal of the same length
is passed through the effect, with the same parameters and seed. The measured delay is removed from the chunk, and the
measured speed and pitch are annotated.

These effects run code that a recipe names, so a recipe from elsewhere may use them only with the user's permission.
"""

import hashlib
import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, StrictInt, StrictStr, model_validator

from afbench.common.errors import AfbenchError
from afbench.common.numbers import format_exactly
from afbench.common.samples import Audio, fit_to_length
from afbench.distortions.effect import MappedEffect, Piece, RenderContext, SeededEffect
from afbench.tables.columns import Column, is_set

# The name of a LADSPA library or plugin is inserted into an FFmpeg filter. The pattern therefore allows no character
# that could form a path or FFmpeg filter syntax. The same holds for a parameter whose value is text.
_PluginName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_+-]{0,99}$")]
_Word = Annotated[StrictStr, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.+-]{0,99}$")]
_ParameterName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")]
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
# The output for real music may differ from the output for the test signal by this many seconds in length.
_LENGTH_TOLERANCE = 0.05
# A function's own time map may be this many seconds from where the test signal is found.
_MAP_TOLERANCE = 0.025
# This holds the measurements that this process has made, because a query's recipe is planned several times.
_measurements: dict[str, dict[str, Any]] = {}
# A time map in seconds. Each row is (output begin, output end, input begin, input end).
_TimeMap = Sequence[Sequence[float]]


class MeasuredEffect(MappedEffect, frozen=True):
    """A base class for effects whose time map is measured with a test signal.

    `delay` is the number of samples that are dropped from the start of the effect's raw output, and `raw_length` is the
    length that this output had for the test signal.
    """

    delay: Annotated[int, Field(ge=0, le=2**28)] | None = None
    raw_length: int | None = None
    planned: ClassVar[tuple[str, ...]] = ("pieces", "delay", "raw_length")
    checks_reproducibility: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """Return a phrase that names the effect in messages."""
        raise NotImplementedError

    @property
    def permission(self) -> str:
        """Return the value of `--allow-plugin` that allows a recipe to use this effect."""
        raise NotImplementedError

    def process(self, audio: Audio, rate: int) -> tuple[Audio, _TimeMap | None]:
        """Return the effect's raw output, and its own time map if it has one."""
        raise NotImplementedError

    def process_again(self, audio: Audio, rate: int) -> Audio:
        """Return the effect's raw output as another process would compute it."""
        return self.process(audio, rate)[0]

    def fitted(self, length: int, rate: int, channels: int) -> Self:
        key = hashlib.sha256(f"{length} {rate} {channels} {self.model_dump_json()}".encode()).hexdigest()
        if key not in _measurements:
            _measurements[key] = self._measure(length, rate, channels)
        return self.model_copy(update=_measurements[key])

    def _measure(self, length: int, rate: int, channels: int) -> dict[str, Any]:
        """Pass the test signal through the effect, and return the values of the fields that describe its timing."""
        from afbench.audio import timing

        source = timing.probe(length, rate, channels)
        output, time_map = self._checked_output(source, rate)
        if time_map is not None:
            # A piece of the map that fell into the test signal's silence would have no measurable timing or pitch.
            source = timing.probe(length, rate, channels, has_silence=False)
            output, time_map = self._checked_output(source, rate)
        if self.checks_reproducibility and not np.array_equal(output, self.process_again(source, rate)):
            raise AfbenchError(
                f"{self.name} gives different audio each time, so its queries could not be rendered again. Give its "
                "random numbers a seed. A Python function can take the argument 'seed' for this."
            )
        try:
            if time_map is None:
                measured = timing.measure_timing(source, output, rate)
                whole = timing.MappedPart(*measured.input_range(length / rate, len(output) / rate), measured)
                time_map = [
                    (*(max(measured.delay + time / measured.speed, 0) for time in times), *times)
                    for times in timing.heard_ranges(source, output, rate, whole)
                ]
                pieces = self._in_samples(time_map, length, len(output), rate)
            else:
                pieces = self._in_samples(time_map, length, len(output), rate)
                claims = [
                    timing.MappedPart(
                        piece.source_begin / rate,
                        piece.source_end / rate,
                        timing.Timing((piece.begin - piece.source_begin / piece.speed) / rate, piece.speed),
                    )
                    for piece in pieces
                ]
                timing.check_time_map(source, output, rate, claims, _MAP_TOLERANCE)
        except timing.UnknownTiming as problem:
            raise AfbenchError(
                f"{self.name} cannot be annotated, because {problem} (tested on {length / rate:.1f} s of audio). Use "
                "an effect with a constant speed, or a Python function that returns a correct time map."
            ) from None
        delay = pieces[0].begin
        annotated = []
        for piece in pieces:
            parts = source[piece.source_begin : piece.source_end], output[piece.begin : piece.end]
            cents = round(timing.measure_pitch(*parts, rate, piece.speed), 6)
            annotated.append(piece._replace(begin=piece.begin - delay, end=piece.end - delay, cents=cents))
        return {"pieces": annotated, "delay": delay, "raw_length": len(output)}

    def _in_samples(self, time_map: _TimeMap, input_length: int, output_length: int, rate: int) -> list[Piece]:
        """Validate a time map in seconds, and convert it to pieces in the order in which they are heard."""
        try:
            rows = np.rint(np.array(time_map, float) * rate)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.ndim != 2 or rows.shape[1] != 4 or not 0 < len(rows) <= 10_000 or not np.isfinite(rows).all():
            raise AfbenchError(
                f"{self.name} returned a time map that cannot be read. Return a list of 1 to 10,000 rows, each of "
                "which is (output begin, output end, input begin, input end) in seconds."
            )
        limits = [output_length, output_length, input_length, input_length]
        # A time that is rounded to a millisecond may lie slightly beyond the end of the audio.
        is_inside = (rows >= 0).all(axis=1) & (rows <= np.add(limits, rate / 1000)).all(axis=1)
        pieces = []
        for row, row_is_inside, seconds in zip(
            np.minimum(rows, limits).astype(int).tolist(), is_inside, time_map, strict=True
        ):
            piece = Piece(*row[2:], *row[:2])
            if not (row_is_inside and piece.begin < piece.end and 0.2499 <= piece.speed <= 4.001):
                raise AfbenchError(
                    f"{self.name} returned the time map row {tuple(map(float, seconds))} for {input_length / rate:g} s "
                    f"of input and {output_length / rate:g} s of output. A row must lie within both, and play the "
                    "input forwards at 25% to 400% of its speed."
                )
            pieces.append(piece)
        return sorted(pieces, key=lambda piece: piece.begin)

    def _checked_output(self, audio: Audio, rate: int) -> tuple[Audio, _TimeMap | None]:
        """Call `process`, and raise an error if its output is not finite."""
        output, time_map = self.process(audio, rate)
        if not np.isfinite(output).all():
            raise AfbenchError(f"{self.name} produced samples that are NaN or infinite; correct the effect.")
        return output, time_map

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        output, time_map = self._checked_output(audio, context.rate)
        pieces, delay = self.time_map(len(audio)), self.delay or 0
        has_same_map = time_map is None or [
            (*piece[:2], piece.begin - delay, piece.end - delay)
            for piece in self._in_samples(time_map, len(audio), len(output), context.rate)
        ] == [piece[:4] for piece in pieces]
        if not has_same_map or abs(len(output) - (self.raw_length or 0)) > _LENGTH_TOLERANCE * context.rate:
            raise AfbenchError(
                f"{self.name} cannot be annotated, because its timing for this music differs from its timing for a "
                "test signal. Its timing may depend on its parameters, its seed and the length of the audio, but not "
                "on the sound."
            )
        return fit_to_length(output[delay:], max(piece.end for piece in pieces))


class _UserEffect(MeasuredEffect, frozen=True):
    """A base class for effects that take parameters of the user's choice.

    `tag` names the effect in the annotations. `tagged` lists the parameters whose values become tags too.
    """

    tag: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_-]{0,39}$")] | None = None
    parameters: dict[_ParameterName, StrictBool | StrictInt | StrictFloat | _Word] = {}
    tagged: list[_ParameterName] = []
    columns = (Column("custom_effect", "word", tag=str, may_fail_verify=is_set),)
    planned: ClassVar[tuple[str, ...]] = (*MeasuredEffect.planned, "parameters", "tagged")
    takes_parameters = True

    @property
    def label(self) -> str:
        """Return the effect's name in the annotations."""
        return self.tag or self.effect

    @property
    def texts(self) -> dict[str, str]:
        """Return each parameter's value as text."""
        return {
            name: format_exactly(value)
            if isinstance(value, float)
            else str(value).lower()
            if isinstance(value, bool)
            else str(value)
            for name, value in self.parameters.items()
        }

    def annotation(self) -> tuple[object, ...]:
        return (self.label,)

    def cells(self) -> dict[str, Any]:
        return super().cells() | {f"{self.label}.{name}": text for name, text in self.texts.items()}

    def extra_tags(self) -> list[str]:
        return [f"{self.label}:{name}={text}" for name, text in self.texts.items() if name in self.tagged]


class FfmpegFilter(_UserEffect, frozen=True):
    """An FFmpeg filter graph, as for FFmpeg's option `-af`.

    In `filter`, each `{name}` is replaced by the value of that parameter, and `{sample_rate}` by the sample rate.
    """

    effect: Literal["ffmpeg"]
    filter: Annotated[str, Field(min_length=1, max_length=10_000, pattern=r"^[^\x00]*$")]

    @model_validator(mode="after")
    def _check_placeholders(self) -> Self:
        placeholders = set(_PLACEHOLDER.findall(self.filter)) - {"sample_rate"}
        if missing := sorted(placeholders - self.parameters.keys()):
            raise ValueError(f"the filter has {{{missing[0]}}}, but {missing[0]} has no value; add that key")
        if unused := sorted(self.parameters.keys() - placeholders):
            raise ValueError(f"the filter does not use {unused[0]}; write {{{unused[0]}}} in it, or remove that key")
        return self

    @property
    def name(self) -> str:
        return f"The FFmpeg filter {self._graph('{sample_rate}')!r}"

    @property
    def permission(self) -> str:
        return "ffmpeg"

    def _graph(self, sample_rate: str) -> str:
        values = self.texts | {"sample_rate": sample_rate}
        return _PLACEHOLDER.sub(lambda placeholder: values[placeholder[1]], self.filter)

    def process(self, audio: Audio, rate: int) -> tuple[Audio, None]:
        from afbench.audio.ffmpeg_io import apply_graph
        from afbench.common.processes import ProgramFailed

        try:
            return apply_graph(audio, rate, self._graph(str(rate))), None
        except ProgramFailed as failure:
            if failure.interrupted:
                raise
            # FFmpeg's first line names the cause, after the address of the part of FFmpeg that found it.
            cause = re.sub(r"^\[.*?\] ", "", next(iter(failure.error_lines), str(failure))).rstrip(".")
            raise AfbenchError(f"{self.name} cannot run: {cause}. Correct the filter in the profile.") from None


class PythonFunction(SeededEffect, _UserEffect, frozen=True):
    """A Python function, or any callable object, which is named as `file.py:name`.

    `source` is the text of that file. It is stored in the recipe, so that the recipe can be rendered without the file.
    """

    effect: Literal["python"]
    function: Annotated[str, Field(pattern=r"^[\w. -]{1,100}\.py:[A-Za-z_]\w{0,99}$")]
    source: Annotated[str, Field(max_length=100_000)]
    planned = (*_UserEffect.planned, "seed")

    @property
    def label(self) -> str:
        return self.tag or self.function.rpartition(":")[2].lower()

    @property
    def name(self) -> str:
        return f"The function {self.function}"

    @property
    def permission(self) -> str:
        return self.function.rpartition(":")[0]

    def process(self, audio: Audio, rate: int) -> tuple[Audio, _TimeMap | None]:
        from afbench.distortions.user_function import call_function

        return call_function(self.function, self.source, audio, rate, self.parameters, self.seed)

    def process_again(self, audio: Audio, rate: int) -> Audio:
        from afbench.distortions.user_function import call_function

        return call_function(self.function, self.source, audio, rate, self.parameters, self.seed, instance=1)[0]


class Ladspa(MeasuredEffect, frozen=True):
    """Processing by any installed LADSPA plugin.

    `library` is the name of the library file without `.so`, `plugin` is the plugin's label, and `controls` holds the
    values of its control ports in order.
    """

    effect: Literal["ladspa"]
    library: _PluginName
    plugin: _PluginName
    controls: Annotated[tuple[float, ...], Field(max_length=200)] = ()
    columns = (Column("ladspa", "word", tag=lambda plugin: plugin and f"ladspa:{plugin}", may_fail_verify=is_set),)
    # Some plugins seed their random numbers from the clock, and a profile has no way to prevent that.
    checks_reproducibility = False

    @property
    def name(self) -> str:
        return f"The LADSPA plugin {self.plugin}"

    @property
    def permission(self) -> str:
        return self.library

    def annotation(self) -> tuple[object, ...]:
        return (self.plugin,)

    def _measure(self, length: int, rate: int, channels: int) -> dict[str, Any]:
        """Measure a short chunk on a longer test signal, since a plugin cannot know the length of its input."""
        from afbench.audio.timing import SHORTEST_FOR_ONSETS

        extra = max(SHORTEST_FOR_ONSETS * rate - length, 0)
        measured = super()._measure(length + extra, rate, channels)
        pieces = []
        for piece in (piece for piece in measured["pieces"] if piece.source_begin < length):
            excess = max(piece.source_end - length, 0)
            pieces.append(
                piece._replace(source_end=piece.source_end - excess, end=piece.end - round(excess / piece.speed))
            )
        if not pieces:
            raise AfbenchError(f"{self.name} is silent for the whole of a short chunk; use longer chunks.")
        return measured | {"pieces": pieces, "raw_length": measured["raw_length"] - extra}

    def process(self, audio: Audio, rate: int) -> tuple[Audio, None]:
        from afbench.audio.ladspa import through_plugin

        # A plugin's output is as long as its input, so silence is appended to make room for the plugin's delay.
        padded = fit_to_length(audio, len(audio) + 2 * rate)
        return through_plugin(padded, rate, self.library, self.plugin, self.controls), None

    def apply(self, audio: Audio, context: RenderContext) -> Audio:
        if self.pieces:
            return super().apply(audio, context)
        # Recipes from afbench 1.2 and earlier have no time map, and must still give the same audio.
        from afbench.audio.ladspa import without_latency

        return without_latency(audio, context.rate, self.library, self.plugin, self.controls)
