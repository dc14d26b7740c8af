"""How to run a matcher that is a program: its steps, as a built-in matcher, a TOML file or a command gives them."""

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

ENV_PLACEHOLDERS = ("index", "threads", "python")
INDEX_PLACEHOLDERS = ("references", "reference_list", *ENV_PLACEHOLDERS)
PLACEHOLDERS = (*INDEX_PLACEHOLDERS, "queries", "query_list", "output")
# The placeholder for one file, and those for all files of its kind.
ALL_OF = {"reference": ("references", "reference_list"), "query": ("queries", "query_list")}
Step = Sequence[str]  # a program and its arguments


@dataclass(frozen=True)
class Job:
    """What a matcher may want to know before it says how to run it."""

    references: Mapping[str, Path] = field(default_factory=dict)
    threads: int = 1
    scheduler: str | None = None
    setting: Setting | None = None  # without one, a built-in matcher answers as it always has
    weak_answers: bool = False  # report doubtful matches too, with their scores, since afbench will set the threshold


class Wav(StrictModel, frozen=True):
    """The 16-bit WAV that a matcher wants in place of the dataset's own files."""

    sample_rate: Annotated[int, Field(ge=1000, le=384_000)]
    channels: Annotated[int, Field(ge=1, le=2)] = 1


class Frames(StrictModel, frozen=True):
    """Row `i` of an embedding is for the audio from `i * hop` to `i * hop + window` seconds."""

    hop: Annotated[float, Field(ge=0.005, le=60)] = 0.5
    window: Annotated[float, Field(gt=0, le=600)] = 1


@dataclass(frozen=True)
class Program:
    """The `index` step fills the folder `{index}`. The `query` step writes `{output}`, or else prints the matches."""

    name: str
    query: Step
    index: Step = ()
    form: Form | None = None  # of its output; by default it is recognised
    audio: Wav | None = None
    embeddings: Frames | None = None  # if so, both steps fill their folders with ID.npy, and afbench searches those
    env: Mapping[str, str] = field(default_factory=dict)
    folder: Path | None = None  # of its TOML file, where the steps start
    depends: Sequence[str] = ()  # patterns of the files that it loads, beyond those that its steps name
    version: str = ""  # anything else that decides what it finds
    reuse: bool = False  # its steps, `env`, `version` and files decide its answers, so these can be kept
    only_reads: bool = False  # it is known never to write to its audio, nor to its index once that is made
    lower_is_better: bool = False  # its score is a distance, which is negated as it is read
    bytes_per_thread: float = 0  # of memory, if that limits the threads that it can be given
    uses_a_cluster: bool = False  # its steps hand their work to one by themselves, and so start on this machine

    def names(self, step: Step, *placeholders: str) -> bool:
        """Whether `step` is handed any of these places, in an argument or in a variable."""
        return _holds([*step, *self.env.values()], *placeholders)


def own_module(module: str, *arguments: object) -> Step:
    """A step that runs one of afbench's modules."""
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def _holds(words: Sequence[str], *placeholders: str) -> bool:
    return any(f"{{{placeholder}}}" in word for word in words for placeholder in placeholders)


def takes_one_file(step: Step, placeholder: str) -> bool:
    """Whether `step` runs once for each `reference` or `query`.

    In a step that is handed all the files, such braces are the program's own, as in Python's `f"{query}"`.
    """
    return _holds(step, placeholder) and not _holds(step, *ALL_OF[placeholder])


def fill_in(text: str, places: Mapping[str, object]) -> str:
    return re.sub(r"\{(" + "|".join(places) + r")\}", lambda found: str(places[found[1]]), text)


def check_placeholders(words: Sequence[str], allowed: Sequence[str], one_file: str | None = None) -> None:
    """Other braces may be the program's own, but an argument that is one word in braces was meant for us.

    `one_file` is the placeholder by which this step can take one file at a time.
    """
    if one_file and takes_one_file(words, one_file):
        allowed = [*allowed, one_file]
    for argument in words:
        if argument == f"{{{one_file}}}" and one_file and one_file not in allowed:
            others = " or ".join(f"{{{name}}}" for name in ALL_OF[one_file])
            raise UsageError(f"{argument} runs the step once for each file, so it cannot stand beside {others}.")
        for word in re.findall(r"\{(\w+)\}", argument):
            if argument == f"{{{word}}}" or word in PLACEHOLDERS:
                require_choice(word, allowed, "placeholder")
