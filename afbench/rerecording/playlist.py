"""List a dataset's queries in the order that both `afbench playback` and `afbench rerecord` use."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike, sha256
from afbench.dataset.layout import SOURCES, Layout, require_audio
from afbench.dataset.manifest import require_complete
from afbench.tables.segments import read_annotations


@dataclass(frozen=True)
class Playlist:
    """The ids and files of a dataset's queries, in playback order.

    `digest` is a hash of the queries' ids and contents, so it is the same for a dataset's folder and for its zip.
    """

    ids: list[str]
    files: list[Path]
    digest: str

    @classmethod
    def of(cls, layout: Layout) -> "Playlist":
        """Build a dataset's playlist. Raise an error if the dataset is unfinished or lacks an annotated query."""
        require_complete(layout.manifest)
        annotated_ids = read_annotations(layout.annotations, times=False)["query_id"].cat.categories
        files = require_audio(layout.queries, annotated_ids, "restore the queries, or run 'afbench render'.")
        if not files:
            raise AfbenchError(f"{layout.queries} holds no audio; restore the queries, or run 'afbench render'.")
        ids = sorted(files)
        checksums = [[query_id, sha256(files[query_id])] for query_id in ids]
        digest = hashlib.sha256(json.dumps(checksums).encode()).hexdigest()
        return cls(ids, [files[query_id] for query_id in ids], digest)


def refuse_output_among_audio(output: PathLike, dataset: PathLike) -> None:
    """Raise an error if `output` is inside one of the dataset's audio folders.

    A file written there would either overwrite some of the dataset's audio or be mistaken for part of it.
    """
    layout = Layout.of(dataset)
    # If `output` is a symlink, check both the file that it points to and the folder that contains the link.
    locations = (Path(output).resolve(), Path(output).absolute().parent.resolve())
    for folder in (layout.queries, layout.references, layout.root / SOURCES):
        if any(location.is_relative_to(folder.resolve()) for location in locations):
            raise AfbenchError(f"{output} is in {folder}, and would change that dataset; write it elsewhere.")
