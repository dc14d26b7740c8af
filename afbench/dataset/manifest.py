"""What a dataset was made from, and with."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from afbench.common.cache import content_hash
from afbench.common.errors import AfbenchError
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.names import id_of
from afbench.common.version import SAME_AUDIO_VERSIONS, VERSION

FORMAT_VERSION = 1
# Left out when empty, so that an older manifest keeps its bytes.
_OPTIONAL = ("has_shuffled_ids", "checksums", "query_checksums", "table_checksums", "rerecordings")


class Take(BaseModel, frozen=True):
    """One recording of the file that `playback` wrote."""

    name: str
    sha256: str
    marks: int  # how many were found in it
    queries: int  # how many were cut from it
    clock_ppm: float  # by how many millionths it is longer than what was played
    delay: Annotated[float, Field(ge=0, le=1)]  # seconds from a sound's first arrival until most of it has arrived


class Rerecording(BaseModel, frozen=True):
    """One passage of a dataset's queries through a channel."""

    played: str  # a digest of the ids and bytes of the queries that went in
    takes: list[Take]
    seconds: dict[str, float]  # the length of each query that was kept
    left_out: dict[str, str]  # the reason for each that was not
    has_exact_times: bool


class Manifest(BaseModel, frozen=True):
    format_version: int = FORMAT_VERSION
    state: Literal["started", "planned", "complete"]  # a dry run ends as `planned`
    seed: int
    settings: dict[str, Any]
    tools: dict[str, str]
    fallbacks: list[str]
    counts: dict[str, int | float]
    track_list: Annotated[str, Field(pattern=r"^(fma_)?tracks\.csv$")] | None = None  # unless it is the user's own
    links: list[str] = []  # the references and sources that were linked in
    has_shuffled_ids: bool = False  # in a sweep, so that they do not show which queries share an excerpt
    checksums: dict[str, str] = {}  # the SHA-256 of each track and recording that a query is cut from
    query_checksums: dict[str, str] = {}  # the SHA-256 of each query as it was generated, by its id
    table_checksums: dict[str, str] = {}  # the SHA-256 of the annotations and the track list, by file name
    # If there are any, no recipe gives the queries. The seed, settings and tools are those of the first dataset played.
    rerecordings: list[Rerecording] = []

    @property
    def is_from_another_toolkit(self) -> bool:
        """Whether this is a re-recording of a dataset that had no manifest."""
        return bool(self.rerecordings) and not self.settings

    @property
    def is_dry_run(self) -> bool:
        return not self.tools

    @property
    def tools_for_same_audio(self) -> dict[str, str]:
        """Return `tools`, with this version of afbench in place of one of the `SAME_AUDIO_VERSIONS`.

        A caller that renders must also rule out the exceptions, with `changed_queries`.
        """
        return self.tools | ({"afbench": VERSION} if self.tools.get("afbench") in SAME_AUDIO_VERSIONS else {})

    def edited_queries(self, files: Iterable[Path]) -> list[Path]:
        """Return those of the query `files` that are no longer as they were generated, as far as that is recorded."""
        recorded = self.query_checksums
        return [path for path in files if id_of(path) in recorded and content_hash(path) != recorded[id_of(path)]]

    def edited_tables(self, folder: Path) -> list[Path]:
        """Return the annotations and the track list in `folder`, if they are no longer as they were generated."""
        present = (path for path in folder.iterdir() if path.name in self.table_checksums and path.is_file())
        return sorted(path for path in present if content_hash(path) != self.table_checksums[path.name])

    def write(self, path: Path) -> None:
        unused = {name for name in _OPTIONAL if not getattr(self, name)}
        write_text(path, json.dumps(self.model_dump(exclude=unused), indent=2, ensure_ascii=False) + "\n")


def read_manifest(path: Path) -> Manifest | None:
    """None if there is none, as in a dataset from Pex's toolkit."""
    if not path.exists():
        return None
    try:
        fields = json.loads(read_limited(path, LARGEST_MANIFEST))
        if isinstance(version := fields["format_version"], int) and version > FORMAT_VERSION:
            raise AfbenchError(f"{path} has format version {version}, newer than this afbench reads; upgrade afbench.")
        return Manifest.model_validate(fields)
    except (ValueError, ValidationError, KeyError, TypeError, RecursionError) as error:
        raise AfbenchError(f"{path} is not an afbench manifest, or is damaged; restore it or move it away.") from error


def require_complete(path: Path) -> Manifest | None:
    if (manifest := read_manifest(path)) and manifest.state != "complete":
        raise AfbenchError(f"{path.parent} is a dry run or is unfinished; run 'afbench generate' on it to the end.")
    return manifest
