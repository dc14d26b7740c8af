"""Read and validate the TOML file that lists the downloadable datasets, with their URLs and licences."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field, PositiveInt, ValidationError, field_validator

from afbench.common.archives import escapes_folder
from afbench.common.errors import AfbenchError, require_choice, suggestion
from afbench.common.files import PathLike
from afbench.common.validation import StrictModel, describe_validation_error
from afbench.tables.text import read_toml

BUILT_IN_SOURCES = Path(__file__).parent / "sources.toml"
# These are the arguments of `generate`, `run` and `list_fma_tracks` that can take a path inside a downloaded dataset.
# For example, a dataset's folder of noise recordings can be passed as `noise_dir`.
Argument = Literal["noise_dir", "speech_dir", "impulse_dir", "microphone_dir", "metadata", "fma_path"]


class Archive(StrictModel, frozen=True):
    """A zip or tar.gz file. Its `size` in bytes may be approximate, because only the checksum is verified."""

    url: str
    checksum: str
    size: PositiveInt

    @field_validator("url")
    @classmethod
    def _is_on_the_web(cls, url: str) -> str:
        """Check that the URL is the HTTP or HTTPS address of a file."""
        if not re.fullmatch(r"https?://[^/\s]+/\S+", url):
            raise ValueError("it should be a file's address that begins with https:// or http://")
        return url

    @field_validator("checksum")
    @classmethod
    def _names_its_algorithm(cls, checksum: str) -> str:
        """Check that the checksum has the form `algorithm:digits`, and convert it to lower case."""
        if not re.fullmatch(r"md5:[0-9a-f]{32}|sha1:[0-9a-f]{40}|sha256:[0-9a-f]{64}", checksum.lower()):
            raise ValueError("it should be md5:, sha1: or sha256:, and then all the hexadecimal digits")
        return checksum.lower()


class Source(StrictModel, frozen=True):
    """A downloadable dataset. The comment at the top of `sources.toml` explains the fields."""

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
        """Check that the dataset's name is safe to use as a folder name."""
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
            raise ValueError("it should be a short name of lower-case letters, digits and hyphens")
        return name

    @field_validator("provides")
    @classmethod
    def _stays_inside(cls, provides: dict[Argument, str]) -> dict[Argument, str]:
        """Check that none of the paths in the `provides` field points outside the dataset's folder."""
        if any(map(escapes_folder, provides.values())):
            raise ValueError("each path should be inside the archives")
        return provides

    @property
    def size(self) -> int:
        """Return the total size of the dataset's archives, in bytes."""
        return sum(archive.size for archive in self.archives)

    def wants(self, member: str) -> bool:
        """Check whether a file should be unpacked. `member` is the file's path inside the archive."""
        return any(fnmatchcase(member, pattern) for pattern in self.only) and not self.excludes(member)

    def excludes(self, member: str) -> bool:
        """Check whether `member`, a file's path inside the archive, matches one of the `exclude` patterns."""
        return any(fnmatchcase(member, pattern) for pattern in self.exclude)


class _SourcesFile(StrictModel, frozen=True):
    """The top level of a sources file, which is a non-empty list of datasets."""

    sources: Annotated[list[Source], Field(min_length=1)]


def load_sources(path: PathLike | None) -> dict[str, Source]:
    """Read the sources file at `path`, or the built-in one if `path` is None, and return the sources by name."""
    path = path or BUILT_IN_SOURCES
    try:
        listed = _SourcesFile.model_validate(read_toml(path)).sources
    except ValidationError as error:
        keys = ["sources", *Source.model_fields, *Archive.model_fields, *get_args(Argument)]
        raise AfbenchError(f"{path}: {describe_validation_error(error, keys)}") from error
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


def with_dependencies(names: Iterable[str], sources: dict[str, Source]) -> list[Source]:
    """Return the named sources followed by all the sources that they depend on, without duplicates."""
    chosen = list(dict.fromkeys(require_choice(name, sources, "download") for name in names))
    # The list grows during the loop, so indirect dependencies are included too.
    for name in chosen:
        chosen += [needed for needed in dict.fromkeys(sources[name].needs) if needed not in chosen]
    return [sources[name] for name in chosen]
