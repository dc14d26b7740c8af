"""A dataset's queries in the order in which they are played."""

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
    """`digest` stands for the queries' ids and bytes, so a dataset's folder and its zip have the same one."""

    ids: list[str]
    files: list[Path]
    digest: str

    @classmethod
    def of(cls, layout: Layout) -> "Playlist":
        require_complete(layout.manifest)
        annotated = read_annotations(layout.annotations, times=False)["query_id"].cat.categories
        files = require_audio(layout.queries, annotated, "restore them, or run 'afbench render'.")
        if not files:
            raise AfbenchError(f"{layout.queries} holds no audio; restore the queries, or run 'afbench render'.")
        ids = sorted(files)
        digest = hashlib.sha256(json.dumps([[name, sha256(files[name])] for name in ids]).encode()).hexdigest()
        return cls(ids, [files[name] for name in ids], digest)


def refuse_output_among_audio(output: PathLike, dataset: PathLike) -> None:
    """Whatever is written among a dataset's audio would replace some of it, or become a part of it."""
    layout = Layout.of(dataset)
    places = (Path(output).resolve(), Path(output).absolute().parent.resolve())  # they differ for a link
    for folder in (layout.queries, layout.references, layout.root / SOURCES):
        if any(place.is_relative_to(folder.resolve()) for place in places):
            raise AfbenchError(f"{output} is in {folder}, and would change that dataset; write it elsewhere.")
