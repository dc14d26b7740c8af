"""The door: from whatever names a matcher, to its settings and its adapter."""

import os
from dataclasses import replace

from afbench.common.files import PathLike
from afbench.matchers.adapter import Adapter
from afbench.matchers.builtin import MATCHER_NAMES, builtin_program, builtin_settings
from afbench.matchers.matcher_file import read_matcher_file, settings_in
from afbench.matchers.program import Job, Program, Wav
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.python_adapters import Matcher, ObjectAdapter
from afbench.matchers.settings import Setting

Named = PathLike | Program | Matcher  # a built-in matcher's name or a TOML file; a command; or an object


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
    return ObjectAdapter(matcher, wav)


def _is_a_file(matcher: PathLike) -> bool:
    name = os.fspath(matcher)
    return name not in MATCHER_NAMES and (name.lower().endswith(".toml") or os.path.isfile(name))
