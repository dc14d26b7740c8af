"""Read and write a dataset's manifest, `manifest.json`.

The manifest records the seed, settings, tool versions and source files that a dataset was generated with. It is used to
resume an interrupted run, to reproduce the queries, and to detect files that have changed.
"""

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
# These fields are omitted when they are empty, so that rewriting an older manifest does not change its bytes.
_OPTIONAL = ("has_shuffled_ids", "checksums", "query_checksums", "table_checksums", "rerecordings")


class Take(BaseModel, frozen=True):
    """A summary of one take.

    `afbench playback` joins a dataset's queries into one long file, which the user plays and records. A *take* is one
    such recording.

    Attributes:
        name: The name of the take's file.
        sha256: The checksum of that file.
        marks: The number of marks (the synchronisation signals between queries) that were found in the take.
        queries: The number of queries that were cut from the take.
        clock_ppm: The clock drift: how much longer the take is than the audio that was played, in parts per million.
        delay: How long the room's echoes last: the time, in seconds, from the arrival of a mark's direct sound until
            most of its energy has arrived. This is not the latency of the recording.
    """

    name: str
    sha256: str
    marks: int
    queries: int
    clock_ppm: float
    delay: Annotated[float, Field(ge=0, le=1)]


class Rerecording(BaseModel, frozen=True):
    """The details of one re-recording, in which a dataset's queries were played, for example in a room, and recorded.

    Attributes:
        played: A hash of the ids and contents of the queries that were played.
        takes: The recordings that the new queries were cut from.
        seconds: The duration of each query that was recovered from the takes, by id.
        left_out: The reason why each of the other queries was left out, by id.
        has_exact_times: Whether the dataset that was played had annotations with unrounded times.
    """

    played: str
    takes: list[Take]
    seconds: dict[str, float]
    left_out: dict[str, str]
    has_exact_times: bool


class Manifest(BaseModel, frozen=True):
    """The settings, tool versions and checksums of a dataset.

    Attributes:
        format_version: The version of the manifest's file format.
        state: `started` during generation, `complete` afterwards, or `planned` after a dry run.
        seed: The random seed.
        settings: The options of `afbench generate`, including the full profile.
        tools: The versions of afbench and of the audio tools. This is empty for a dry run.
        fallbacks: A description of each substitute that was used because a preferred tool was not installed.
        counts: The size of the dataset, such as its numbers of queries and chunks.
        track_list: The name of the track list that afbench wrote into the dataset, or None if it wrote none.
        links: The paths of the references and other source files that were linked into the dataset.
        has_shuffled_ids: Whether the query ids of a sweep were shuffled, to hide which queries share an excerpt.
        checksums: The SHA-256 of each source file that the queries use, such as a track or a noise recording, by its
            path inside the dataset.
        query_checksums: The SHA-256 of each query when it was generated, by id.
        table_checksums: The SHA-256 of the annotation files and the track list, by file name.
        rerecordings: One entry for each time that the queries were played and recorded. Re-recorded queries cannot be
            rendered from recipes. In a re-recorded dataset, `seed`, `settings` and `tools` describe the original
            dataset.
    """

    format_version: int = FORMAT_VERSION
    state: Literal["started", "planned", "complete"]
    seed: int
    settings: dict[str, Any]
    tools: dict[str, str]
    fallbacks: list[str]
    counts: dict[str, int | float]
    track_list: Annotated[str, Field(pattern=r"^(fma_)?tracks\.csv$")] | None = None
    links: list[str] = []
    has_shuffled_ids: bool = False
    checksums: dict[str, str] = {}
    query_checksums: dict[str, str] = {}
    table_checksums: dict[str, str] = {}
    rerecordings: list[Rerecording] = []

    @property
    def is_from_another_toolkit(self) -> bool:
        """Return whether this is a re-recording of a dataset that had no manifest, and so was not made by afbench."""
        return bool(self.rerecordings) and not self.settings

    @property
    def is_dry_run(self) -> bool:
        return not self.tools

    @property
    def tools_for_same_audio(self) -> dict[str, str]:
        """Return the tool versions that must be installed to reproduce the dataset's audio.

        `SAME_AUDIO_VERSIONS` lists previous versions of afbench that render the same audio as the current version. If
        one of them generated the dataset, the result names the current version instead. There are exceptions: the
        current version renders a few kinds of query differently. A caller that renders queries must therefore also call
        `changed_queries`, which finds those queries.
        """
        return self.tools | ({"afbench": VERSION} if self.tools.get("afbench") in SAME_AUDIO_VERSIONS else {})

    def edited_queries(self, files: Iterable[Path]) -> list[Path]:
        """Return the query `files` whose checksums have changed. A file with no recorded checksum is ignored."""
        recorded = self.query_checksums
        return [path for path in files if id_of(path) in recorded and content_hash(path) != recorded[id_of(path)]]

    def edited_tables(self, folder: Path) -> list[Path]:
        """Return the annotation files and the track list in `folder` that no longer match their recorded checksums."""
        present = (path for path in folder.iterdir() if path.name in self.table_checksums and path.is_file())
        return sorted(path for path in present if content_hash(path) != self.table_checksums[path.name])

    def write(self, path: Path) -> None:
        """Write the manifest to `path` as JSON."""
        empty_fields = {name for name in _OPTIONAL if not getattr(self, name)}
        write_text(path, json.dumps(self.model_dump(exclude=empty_fields), indent=2, ensure_ascii=False) + "\n")


def read_manifest(path: Path) -> Manifest | None:
    """Read a manifest, or return None if the file does not exist, as in a dataset from Pex's toolkit."""
    if not path.exists():
        return None
    try:
        fields = json.loads(read_limited(path, LARGEST_MANIFEST))
        version = fields["format_version"]
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise AfbenchError(f"{path} has format version {version}, newer than this afbench reads; upgrade afbench.")
        return Manifest.model_validate(fields)
    except (ValueError, ValidationError, KeyError, TypeError, RecursionError) as error:
        raise AfbenchError(f"{path} is not an afbench manifest, or is damaged; restore it or move it away.") from error


def require_complete(path: Path) -> Manifest | None:
    """Read a manifest like `read_manifest`, but raise an error if the dataset is unfinished or is a dry run."""
    manifest = read_manifest(path)
    if manifest and manifest.state != "complete":
        raise AfbenchError(
            f"{path.parent} is a dry run or is unfinished; finish it by running its 'afbench generate' command again, "
            "without --dry-run."
        )
    return manifest
