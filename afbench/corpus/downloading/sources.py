"""The file that says what can be downloaded, from where, and under which licence."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field, PositiveInt, ValidationError, field_validator

from afbench.common.archives import escapes_folder
from afbench.common.errors import AfbenchError, require_choice, suggestion
from afbench.common.files import PathLike
from afbench.common.validation import StrictModel, describe_fault
from afbench.tables.text import read_toml

BUILT_IN_SOURCES = Path(__file__).parent / "sources.toml"
# The arguments of `generate` and `run`, and of `list_fma_tracks`, that a download can serve.
Argument = Literal["noise_dir", "speech_dir", "impulse_dir", "microphone_dir", "metadata", "fma_path"]


class Archive(StrictModel, frozen=True):
    """One zip or tar.gz. Its `size` in bytes may be rounded, since the checksum decides whether it is right."""

    url: str
    checksum: str
    size: PositiveInt

    @field_validator("url")
    @classmethod
    def _is_on_the_web(cls, url: str) -> str:
        if not re.fullmatch(r"https?://[^/\s]+/\S+", url):
            raise ValueError("it should be a file's address that begins with https:// or http://")
        return url

    @field_validator("checksum")
    @classmethod
    def _names_its_algorithm(cls, checksum: str) -> str:
        if not re.fullmatch(r"md5:[0-9a-f]{32}|sha1:[0-9a-f]{40}|sha256:[0-9a-f]{64}", checksum.lower()):
            raise ValueError("it should be md5:, sha1: or sha256:, and then all the hexadecimal digits")
        return checksum.lower()


class Source(StrictModel, frozen=True):
    """One set. The head of `sources.toml` explains the keys."""

    name: str
    title: str
    licence: str
    page: str = ""
    archives: Annotated[list[Archive], Field(min_length=1)]
    unpacked_size: PositiveInt
    only: list[str] = ["*"]
    exclude: list[str] = []
    provides: dict[Argument, str] = {}
    needs: list[str] = []
    confirmed: list[str] = []

    @field_validator("name")
    @classmethod
    def _can_name_a_folder(cls, name: str) -> str:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
            raise ValueError("it should be a short name of small letters, digits and hyphens")
        return name

    @field_validator("provides")
    @classmethod
    def _stays_inside(cls, provides: dict[Argument, str]) -> dict[Argument, str]:
        if any(map(escapes_folder, provides.values())):
            raise ValueError("each path should be one inside the archives")
        return provides

    @property
    def size(self) -> int:
        return sum(archive.size for archive in self.archives)

    def wants(self, member: str) -> bool:
        """Whether the file with this path in an archive is to be unpacked."""
        return any(fnmatchcase(member, pattern) for pattern in self.only) and not self.excludes(member)

    def excludes(self, member: str) -> bool:
        """Check whether the file with this path in an archive matches a pattern of `exclude`."""
        return any(fnmatchcase(member, pattern) for pattern in self.exclude)


class _SourcesFile(StrictModel, frozen=True):
    sources: Annotated[list[Source], Field(min_length=1)]


def load_sources(path: PathLike | None) -> dict[str, Source]:
    """The sources by name, from the file at `path` or from the built-in one."""
    path = path or BUILT_IN_SOURCES
    try:
        listed = _SourcesFile.model_validate(read_toml(path)).sources
    except ValidationError as error:
        keys = ["sources", *Source.model_fields, *Archive.model_fields, *get_args(Argument)]
        raise AfbenchError(f"{path}: {describe_fault(error, keys)}") from error
    sources = {source.name: source for source in listed}
    for source in listed:
        if sources[source.name] is not source:
            raise AfbenchError(f"{path} has two sources named '{source.name}'; rename one.")
        for name in source.needs:
            if name not in sources:
                raise AfbenchError(
                    f"{path}: '{source.name}' needs '{name}', which is not there; {suggestion(name, sources)}"
                )
    return sources


def with_their_needs(names: Iterable[str], sources: dict[str, Source]) -> list[Source]:
    """The named sources, and then those that they need, each once."""
    chosen = list(dict.fromkeys(require_choice(name, sources, "download") for name in names))
    for name in chosen:  # which grows, so that the needs of a need are met too
        chosen += [needed for needed in dict.fromkeys(sources[name].needs) if needed not in chosen]
    return [sources[name] for name in chosen]
