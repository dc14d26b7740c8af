"""The door: from whatever names a matcher, to its settings and its adapter."""

import os
from dataclasses import replace

from pydantic import ValidationError

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.common.validation import describe_fault
from afbench.matchers.adapter import Adapter
from afbench.matchers.builtin import MATCHER_NAMES, builtin_program, builtin_settings
from afbench.matchers.matcher_file import read_matcher_file, settings_in
from afbench.matchers.program import Frames, Job, Program, Wav
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.python_adapters import Embedder, EmbedderAdapter, Matcher, ObjectAdapter
from afbench.matchers.settings import Setting

Named = PathLike | Program | Matcher | Embedder  # a built-in matcher's name or a TOML file; a command; or Python


def settings_of(matcher: Named) -> list[Setting]:
    if not isinstance(matcher, str | os.PathLike):
        return []
    return settings_in(matcher) if _is_a_file(matcher) else builtin_settings(os.fspath(matcher))


def adapter_of(matcher: Named, job: Job, wav: Wav | None = None) -> Adapter:
    """`wav` replaces the audio that the matcher asks for."""
    if isinstance(matcher, str | os.PathLike):
        name = os.fspath(matcher)
        if _is_a_file(name) and job.setting is None:
            job = replace(job, setting=next(iter(settings_in(name)), None))
        matcher = read_matcher_file(name, job.setting) if _is_a_file(name) else builtin_program(name, job)
    if isinstance(matcher, Program):
        return ProgramAdapter(replace(matcher, audio=wav or matcher.audio), job.setting or Setting())
    return ObjectAdapter(matcher, wav) if isinstance(matcher, Matcher) else _embedder(matcher)


def _embedder(embed: Embedder) -> Adapter:
    """A function may say, in attributes, what `sample_rate` it takes and what `hop` and `window` its rows have."""
    try:
        rate = Wav(sample_rate=getattr(embed, "sample_rate", 8000)).sample_rate
        frames = Frames(**{name: getattr(embed, name) for name in Frames.model_fields if hasattr(embed, name)})
    except ValidationError as error:
        raise UsageError(f"Of the embedding function's attributes, {describe_fault(error, ())}") from None
    return EmbedderAdapter(embed, rate, frames)


def _is_a_file(matcher: PathLike) -> bool:
    name = os.fspath(matcher)
    return name not in MATCHER_NAMES and (name.lower().endswith(".toml") or os.path.isfile(name))
