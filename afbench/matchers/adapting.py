"""Build a `MatcherSpec` from a built-in matcher's name, a TOML file, a command or a Python object."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pydantic import ValidationError

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.common.validation import describe_fault
from afbench.matchers.adapter import Adapter
from afbench.matchers.builtin import MATCHER_NAMES, builtin_program, builtin_settings
from afbench.matchers.matcher_file import read_matcher_file
from afbench.matchers.program import Frames, Job, Program, Wav
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.python_adapters import Embedder, EmbedderAdapter, Matcher, ObjectAdapter
from afbench.matchers.settings import Setting


@dataclass(frozen=True)
class MatcherSpec:
    """A matcher with its settings. `adapter` gives the one that runs a setting against a catalogue."""

    name: str
    settings: Sequence[Setting]
    adapter: Callable[[Job], Adapter]


def spec_of(matcher: PathLike | Program | Matcher | Embedder, wav: Wav | None = None) -> MatcherSpec:
    """Build a matcher's spec. `wav` replaces the audio that the matcher asks for.

    A faulty file or function is an error now. A built-in matcher that is not installed is one only when it is run.
    """

    def adapted(program: Program, setting: Setting | None) -> Adapter:
        return ProgramAdapter(replace(program, audio=wav or program.audio), setting or Setting())

    if isinstance(matcher, Program):
        return MatcherSpec(matcher.name, [], lambda job: adapted(matcher, None))
    if isinstance(matcher, str | os.PathLike):
        name = os.fspath(matcher)
        if name in MATCHER_NAMES or not (name.lower().endswith(".toml") or os.path.isfile(name)):
            return MatcherSpec(
                name, builtin_settings(name), lambda job: adapted(builtin_program(name, job), job.setting)
            )
        file = read_matcher_file(name)

        def of_file(job: Job) -> Adapter:
            setting = job.setting or next(iter(file.settings), None)
            return adapted(file.program(setting), setting)

        return MatcherSpec(file.program(next(iter(file.settings), None)).name, file.settings, of_file)
    adapter = ObjectAdapter(matcher, wav) if isinstance(matcher, Matcher) else _embedder(matcher)
    return MatcherSpec(getattr(matcher, "__name__", type(matcher).__name__), [], lambda job: adapter)


def _embedder(embed: Embedder) -> Adapter:
    """Adapt a function, whose attributes may give the `sample_rate` it takes and the `hop` and `window` of its rows."""
    try:
        rate = Wav(sample_rate=getattr(embed, "sample_rate", 8000)).sample_rate
        frames = Frames(**{name: getattr(embed, name) for name in Frames.model_fields if hasattr(embed, name)})
    except ValidationError as error:
        raise UsageError(f"Of the embedding function's attributes, {describe_fault(error, ())}") from None
    return EmbedderAdapter(embed, rate, frames)
