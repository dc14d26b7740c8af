"""Build a `MatcherSpec` from a built-in matcher's name, a TOML file, a command or a Python object."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pydantic import ValidationError

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.common.validation import describe_validation_error
from afbench.matchers.adapter import Adapter
from afbench.matchers.builtin import (
    MATCHER_NAMES,
    TRAINING_DATA,
    builtin_program,
    builtin_settings,
    other_builtin_settings,
)
from afbench.matchers.matcher_file import read_matcher_file
from afbench.matchers.program import Frames, Job, Program, Wav
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.python_adapters import Embedder, EmbedderAdapter, Matcher, ObjectAdapter
from afbench.matchers.settings import Choice, Setting, choose_setting
from afbench.matchers.window import WINDOW_KEYS, window_of


@dataclass(frozen=True)
class MatcherSpec:
    """A matcher before one of its settings has been chosen. A setting is one set of values for its parameters.

    To run the matcher, afbench builds an *adapter*, which is an object that performs the index step and the query step
    with one setting.

    Attributes:
        name: The matcher's name.
        settings: The parameter settings that the matcher offers. The sequence is empty if it has no parameters.
        adapter: A function that builds the adapter for a `Job`, which names the setting and the references.
        extra_keys: The keys that a user may set even if the matcher's settings do not have them. It is None if the
            matcher checks the keys itself.
        other_settings: Further settings that a user can select by name, but that `afbench run` does not try.
        training_data: The audio on which the matcher was trained or developed, or "" if the matcher does not state it.
        skipped_settings: The settings that the user has removed from `settings`.
    """

    name: str
    settings: Sequence[Setting]
    adapter: Callable[[Job], Adapter]
    extra_keys: Sequence[str] | None = ()
    other_settings: Sequence[Setting] = ()
    training_data: str = ""
    skipped_settings: Sequence[Setting] = ()

    def choose(self, choice: Choice) -> Setting | None:
        """Return the setting that the user's `choice` describes, or None if it does not apply to this matcher."""
        return choose_setting([*self.settings, *self.other_settings], choice, self.extra_keys)


def spec_of(matcher: PathLike | Program | Matcher | Embedder, wav: Wav | None = None) -> MatcherSpec:
    """Build a `MatcherSpec` from any of the forms in which a user can supply a matcher.

    `matcher` is a built-in matcher's name, the path of a matcher file, a `Program`, a Python object that implements
    `Matcher`, or a function that computes embeddings.

    If `wav` is not None, it overrides the audio format that the matcher requests. An invalid TOML file or embedding
    function raises an error here. A built-in matcher that is not installed raises an error later, when its adapter is
    built.
    """

    def adapter_for_program(program: Program, setting: Setting | None) -> Adapter:
        return ProgramAdapter(replace(program, audio=wav or program.audio), setting or Setting())

    if isinstance(matcher, Program):
        return MatcherSpec(
            matcher.name,
            [],
            lambda job: adapter_for_program(_with_chosen_window(matcher, job), job.setting),
            WINDOW_KEYS,
        )
    if isinstance(matcher, str | os.PathLike):
        name = os.fspath(matcher)
        if name in MATCHER_NAMES or not (name.lower().endswith(".toml") or os.path.isfile(name)):
            settings = builtin_settings(name)
            return MatcherSpec(
                name,
                settings,
                lambda job: adapter_for_program(_with_chosen_window(builtin_program(name, job), job), job.setting),
                None if settings else WINDOW_KEYS,
                other_builtin_settings(name),
                TRAINING_DATA.get(name, ""),
            )
        file = read_matcher_file(name)

        def adapter_for_job(job: Job) -> Adapter:
            setting = job.setting or next(iter(file.settings), None)
            return adapter_for_program(file.program(setting), setting)

        program = file.program(next(iter(file.settings), None))
        return MatcherSpec(
            program.name, file.settings, adapter_for_job, file.window_keys, training_data=file.fields.training_data
        )
    adapter = ObjectAdapter(matcher, wav) if isinstance(matcher, Matcher) else _embedder_adapter(matcher)
    # An object may already have an attribute of this name that holds the data itself, so only text is taken.
    training_data = getattr(matcher, "training_data", "")
    return MatcherSpec(
        getattr(matcher, "__name__", type(matcher).__name__),
        [],
        lambda job: adapter,
        training_data=training_data if isinstance(training_data, str) else "",
    )


def _with_chosen_window(program: Program, job: Job) -> Program:
    """Replace the program's own treatment of long queries if the job's setting has a `window` or a `hop`."""
    if not job.setting or not job.setting.values.keys() & WINDOW_KEYS:
        return program
    return replace(program, window=window_of(job.setting.values), monitor=())


def _embedder_adapter(embed: Embedder) -> Adapter:
    """Build the adapter of an embedding function from its optional attributes `sample_rate`, `hop` and `window`."""
    try:
        rate = Wav(sample_rate=getattr(embed, "sample_rate", 8000)).sample_rate
        frames = Frames(**{name: getattr(embed, name) for name in Frames.model_fields if hasattr(embed, name)})
    except ValidationError as error:
        raise UsageError(
            f"The embedding function has an invalid attribute: {describe_validation_error(error, ())}"
        ) from None
    return EmbedderAdapter(embed, rate, frames)
