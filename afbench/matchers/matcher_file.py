"""A matcher's file: the TOML that says how to run a user's program."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, StrictInt, ValidationError

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike
from afbench.common.validation import StrictModel, describe_fault
from afbench.formats import Form
from afbench.matchers.program import (
    ENV_PLACEHOLDERS,
    INDEX_PLACEHOLDERS,
    PLACEHOLDERS,
    Frames,
    Program,
    Wav,
    check_placeholders,
)
from afbench.matchers.reuse.matcher_folder import files_matching
from afbench.tables.text import read_toml

_Arguments = Annotated[list[str], Field(min_length=1)]


class _MatcherFile(StrictModel, frozen=True):
    name: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    version: str = ""
    index: _Arguments | None = None
    query: _Arguments
    format: Form | None = None
    audio: Wav | None = None
    embeddings: Frames | None = None
    env: dict[str, str | StrictInt] = {}
    depends: list[Annotated[str, Field(min_length=1)]] = []
    probes: bool = True


def read_matcher_file(path: PathLike) -> Program:
    fields, folder = read_toml(path), Path(path).absolute().parent
    for step in ("index", "query"):
        if isinstance(fields.get(step), str):
            raise AfbenchError(
                f'{path}: {step} is one string, but no shell runs it; write ["program", "argument", ...].'
            )
    if isinstance(fields.get("depends"), str):
        fields["depends"] = [fields["depends"]]
    try:
        file = _MatcherFile.model_validate(fields)
        env = {name: str(value) for name, value in file.env.items()}
        check_placeholders(file.index or (), INDEX_PLACEHOLDERS, "reference")
        check_placeholders(file.query, PLACEHOLDERS, "query")
        check_placeholders(list(env.values()), ENV_PLACEHOLDERS)
        _check_the_rest(file, env, folder)
    except ValidationError as error:
        keys = [key for model in (_MatcherFile, Wav, Frames) for key in model.model_fields]
        raise AfbenchError(f"{path}: {describe_fault(error, keys)}") from error
    except UsageError as error:
        raise AfbenchError(f"{path}: {error}") from error
    return Program(
        file.name or Path(path).stem,
        file.query,
        file.index or (),
        form=file.format,
        audio=file.audio,
        embeddings=file.embeddings,
        env=env,
        folder=folder,
        depends=file.depends,
        version=file.version,
        needs_probes=file.probes,
    )


def _check_the_rest(file: _MatcherFile, env: dict[str, str], folder: Path) -> None:
    if file.embeddings and not file.index:
        raise UsageError("embeddings need an index step, which writes those of the references.")
    for name in env:
        if not name or "=" in name:
            raise UsageError(f"env has {name!r}, which cannot be the name of a variable; rename it.")
    if any("\0" in word for word in (*file.query, *(file.index or ()), *env, *env.values(), *file.depends)):
        raise UsageError("a program cannot be handed the character \\u0000; remove it.")
    for pattern in file.depends:
        if not files_matching(pattern, folder):
            raise UsageError(f"depends has {pattern!r}, which fits no file; mend it. Paths count from {folder}.")
