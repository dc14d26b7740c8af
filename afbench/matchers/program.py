"""Describe a matcher that runs as an external program.

A `Program` holds the command lines of the matcher's index step and query step. It comes from a built-in matcher, a TOML
matcher file or a command that the user passes. The command lines contain placeholders in braces, such as `{index}` and
`{queries}`, which afbench replaces with real values when it runs the step.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field

from afbench.common.errors import UsageError, require_choice
from afbench.common.validation import StrictModel
from afbench.formats import Form
from afbench.matchers.settings import Setting
from afbench.matchers.window import Window

ENV_PLACEHOLDERS = ("index", "threads", "python")
INDEX_PLACEHOLDERS = ("references", "reference_list", *ENV_PLACEHOLDERS)
PLACEHOLDERS = (*INDEX_PLACEHOLDERS, "queries", "query_list", "output")
# A step receives either one file at a time, as with `{query}`, or all files at once, as with `{queries}` or
# `{query_list}`. This maps each single-file placeholder to its all-files alternatives.
BATCH_PLACEHOLDERS = {"reference": ("references", "reference_list"), "query": ("queries", "query_list")}
Step = Sequence[str]  # A step is a program followed by its arguments.


@dataclass(frozen=True)
class Job:
    """The facts about a run that a matcher may need in order to build its command lines.

    Attributes:
        references: The reference files by id.
        threads: The number of threads that the matcher may use.
        scheduler: The address of a Dask scheduler, or None for a local run.
        setting: The parameter values to use. If it is None, a built-in matcher uses its default values.
        weak_answers: Whether the matcher should also report matches with low scores. This is needed when afbench,
            rather than the matcher, chooses the threshold.
        has_mash_ups: Whether several references may play at the same time throughout a query.
    """

    references: Mapping[str, Path] = field(default_factory=dict)
    threads: int = 1
    scheduler: str | None = None
    setting: Setting | None = None
    weak_answers: bool = False
    has_mash_ups: bool = False


class Wav(StrictModel, frozen=True):
    """The format of the 16-bit WAV files that a matcher receives instead of the dataset's original files."""

    sample_rate: Annotated[int, Field(ge=1000, le=384_000)]
    channels: Annotated[int, Field(ge=1, le=2)] = 1


class Frames(StrictModel, frozen=True):
    """The timing of embeddings. Row `i` describes the audio from `i * hop` to `i * hop + window` seconds."""

    hop: Annotated[float, Field(ge=0.005, le=60)] = 0.5
    window: Annotated[float, Field(gt=0, le=600)] = 1


@dataclass(frozen=True)
class Program:
    """The command lines and properties of a matcher that runs as an external program.

    Attributes:
        name: The matcher's name.
        query: The query step. It writes the matches to the file `{output}`. If its command line does not contain
            `{output}`, it prints the matches instead.
        index: The index step, which writes its index to the folder `{index}`. It is empty if there is no such step.
        form: The format of the output. If it is None, the format is detected automatically.
        audio: The WAV format that the program requires, or None if it reads the dataset's files as they are.
        embeddings: The timing of the embeddings, if the program produces embeddings instead of matches. Both steps then
            write one `ID.npy` per audio file to their output folders, and afbench searches those embeddings.
        env: Additional environment variables.
        folder: The folder of the TOML matcher file, which is the working directory of both steps.
        depends: Glob patterns for files that the program loads but that its command lines do not name.
        version: A label that is part of the cache key. Changing it makes afbench ignore the cached index and matches.
        reuse: Whether the index and matches may be cached. This is safe if they depend only on the audio, the command
            lines, `env`, `version` and the program's files.
        only_reads: Whether the program is known never to modify its input audio or its finished index.
        lower_is_better: Whether the match score is a distance, which afbench negates when it reads the output.
        bytes_per_thread: The memory that each thread needs, or 0 if memory does not limit the number of threads.
        uses_a_cluster: Whether the program sends its own work to a Dask cluster. If so, afbench starts the program on
            this machine rather than on the cluster's workers.
        window: The rule for cutting long queries into clips, or None if the program receives every query whole.
        monitor: The step that replaces `query` for long recordings, if the program has a monitoring mode of its own.
    """

    name: str
    query: Step
    index: Step = ()
    form: Form | None = None
    audio: Wav | None = None
    embeddings: Frames | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    folder: Path | None = None
    depends: Sequence[str] = ()
    version: str = ""
    reuse: bool = False
    only_reads: bool = False
    lower_is_better: bool = False
    bytes_per_thread: float = 0
    uses_a_cluster: bool = False
    window: Window | None = None
    monitor: Step = ()

    def uses_placeholder(self, step: Step, *placeholders: str) -> bool:
        """Return whether any of the `placeholders` appears in `step` or in the program's environment variables."""
        return _contains_placeholder([*step, *self.env.values()], *placeholders)


def module_step(module: str, *arguments: object) -> Step:
    """Return a step that runs a Python module with the interpreter that is running afbench."""
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def _contains_placeholder(words: Sequence[str], *placeholders: str) -> bool:
    return any(f"{{{placeholder}}}" in word for word in words for placeholder in placeholders)


def takes_one_file(step: Step, placeholder: str) -> bool:
    """Return whether `step` runs once per file. `placeholder` is either "reference" or "query".

    A step runs once per file if it contains `{reference}` or `{query}`. However, a step that also contains a
    placeholder for all the files, such as `{query_list}`, runs only once. In such a step, `{query}` is not a
    placeholder. It is assumed to be part of the program's own syntax, as in the Python code `f"{query}"`.
    """
    return _contains_placeholder(step, placeholder) and not _contains_placeholder(
        step, *BATCH_PLACEHOLDERS[placeholder]
    )


def fill_in(text: str, values: Mapping[str, object]) -> str:
    """Replace each `{name}` in `text` with `values[name]`. Braces around any other text are left unchanged."""
    return re.sub(r"\{(" + "|".join(values) + r")\}", lambda found: str(values[found[1]]), text)


def check_placeholders(words: Sequence[str], allowed: Sequence[str], one_file: str | None = None) -> None:
    """Raise a `UsageError` if `words` contain a placeholder that is misspelt or is not `allowed`.

    An argument that consists of a single word in braces must be an allowed placeholder. Inside a longer argument, an
    unknown word in braces is accepted, because it may be part of the program's own syntax.

    `one_file` is the placeholder ("reference" or "query") that makes this step run once per file.
    """
    if one_file and takes_one_file(words, one_file):
        allowed = [*allowed, one_file]
    for argument in words:
        if argument == f"{{{one_file}}}" and one_file and one_file not in allowed:
            batch_placeholders = " or ".join(f"{{{name}}}" for name in BATCH_PLACEHOLDERS[one_file])
            raise UsageError(
                f"{argument} runs the step once for each file, so it cannot be combined with {batch_placeholders}."
            )
        for word in re.findall(r"\{(\w+)\}", argument):
            if argument == f"{{{word}}}" or word in PLACEHOLDERS:
                require_choice(word, allowed, "placeholder")
