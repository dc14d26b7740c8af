"""How to run a matcher that is a program: its steps, as a built-in matcher, a TOML file or a command gives them."""

import hashlib
import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationError

from afbench.common.cache import content_hash
from afbench.common.errors import AfbenchError, UsageError, require_choice
from afbench.common.files import PathLike
from afbench.common.validation import StrictModel, describe_fault
from afbench.common.version import VERSION
from afbench.matchers.formats import Form
from afbench.tables.text import read_toml

INDEX_PLACEHOLDERS = ("references", "reference_list", "index", "threads", "python")
PLACEHOLDERS = (*INDEX_PLACEHOLDERS, "queries", "query_list", "output")
Step = Sequence[str]  # a program and its arguments


@dataclass(frozen=True)
class Job:
    """What a matcher may want to know before it says how to run it."""

    references: Mapping[str, Path] = field(default_factory=dict)
    threads: int = 1
    top: int | None = None  # candidates to keep for each stretch, where embeddings are searched
    scheduler: str | None = None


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
    """`index` steps fill the folder `{index}`. `query` steps write `{output}`, or else print the matches."""

    name: str
    query: Sequence[Step]
    index: Sequence[Step] = ()
    form: Form | None = None  # of its output; by default it is recognised
    audio: Wav | None = None
    folder: Path | None = None  # to run in
    version: str = ""  # anything else that decides what it finds

    def uses(self, placeholder: str, steps: Sequence[Step]) -> bool:
        return any(f"{{{placeholder}}}" in argument for step in steps for argument in step)

    def identity(self, steps: Sequence[Step]) -> str:
        """A hash that changes with `steps`, with any file that they name, and with the version."""
        folder = self.folder or Path()
        named = [folder / word for step in steps for word in step if os.path.isfile(folder / word)]
        programs = [Path(found) for step in steps if (found := shutil.which(step[0]))]
        facts = [
            VERSION,
            self.version,
            self.audio,
            self.form,
            [list(step) for step in steps],
            *map(content_hash, named + programs),
        ]
        return hashlib.sha256(ascii(facts).encode()).hexdigest()[:24]


def own_module(module: str, *arguments: object) -> Step:
    """A step that runs one of afbench's modules."""
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def embedding_search(frames: Frames, job: Job) -> Step:
    """The step that searches the embeddings in `{index}` for those in `{output}.embeddings`."""
    places = ("{index}", "{output}.embeddings", "{output}")
    return own_module("afbench.matchers.embeddings", *places, frames.hop, frames.window, job.top or 0)


def fill_in(step: Step, places: Mapping[str, object]) -> list[str]:
    pattern = r"\{(" + "|".join(places) + r")\}"
    return [re.sub(pattern, lambda found: str(places[found[1]]), argument) for argument in step]


def check_placeholders(step: Step, allowed: Sequence[str]) -> None:
    """Other braces may be the program's own, but an argument that is one word in braces was meant for us."""
    for argument in step:
        for word in re.findall(r"\{(\w+)\}", argument):
            if argument == f"{{{word}}}" or word in PLACEHOLDERS:
                require_choice(word, allowed, "placeholder")


_Arguments = Annotated[list[str], Field(min_length=1)]


class _MatcherFile(StrictModel, frozen=True):
    name: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    version: str = ""
    index: _Arguments | None = None
    query: _Arguments
    format: Form | None = None
    audio: Wav | None = None
    embeddings: Frames | None = None


def read_matcher_file(path: PathLike, job: Job) -> Program:
    fields = read_toml(path)
    for step in ("index", "query"):
        if isinstance(fields.get(step), str):
            raise AfbenchError(
                f'{path}: {step} is one string, but no shell runs it; write ["program", "argument", ...].'
            )
    try:
        file = _MatcherFile.model_validate(fields)
        check_placeholders(file.index or (), INDEX_PLACEHOLDERS)
        check_placeholders(file.query, PLACEHOLDERS)
    except ValidationError as error:
        keys = [key for model in (_MatcherFile, Wav, Frames) for key in model.model_fields]
        raise AfbenchError(f"{path}: {describe_fault(error, keys)}") from error
    except UsageError as error:
        raise AfbenchError(f"{path}: {error}") from error
    query: list[Step] = [file.query]
    if file.embeddings:
        if not file.index:
            raise AfbenchError(f"{path}: embeddings need an index step, which writes those of the references.")
        query = [fill_in(file.query, {"output": "{output}.embeddings"}), embedding_search(file.embeddings, job)]
    index = [file.index] if file.index else []
    name, folder = file.name or Path(path).stem, Path(path).absolute().parent
    return Program(name, query, index, file.format, file.audio, folder, version=file.version)
