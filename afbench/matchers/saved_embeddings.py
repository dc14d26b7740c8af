"""Searching embeddings that a user has already saved. No matcher runs, and the dataset needs no audio."""

from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import Layout, audio_by_id
from afbench.dataset.manifest import read_manifest
from afbench.embeddings.files import embedding_files, require_embeddings
from afbench.embeddings.lengths import check_rows, embedded
from afbench.embeddings.search import EmbeddingSearch
from afbench.matchers.cost import Cost, Usage
from afbench.matchers.measure import measured_here
from afbench.matchers.row_counts import measured
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import seconds_by_id


def search_folder(
    folder: Path, search: EmbeddingSearch, dataset: PathLike, layout: Layout
) -> tuple[pd.DataFrame, Cost]:
    """`folder` must have the embeddings of all the dataset's references and queries."""
    files = {kind: embedding_files(folder / kind) for kind in ("references", "queries")}
    wanted = {kind: set(audio_ids(dataset, kind)) for kind in files}
    if layout.annotations.exists():
        annotations = read_annotations(layout.annotations, times=False)
        wanted["references"].update(annotations["reference_id"].cat.categories)
        wanted["queries"].update(annotations["query_id"].cat.categories)
    for kind, found in files.items():
        require_embeddings(folder / kind, found, wanted[kind])
    references = measured(files["references"], audio_by_id(layout.references))
    queries = measured(files["queries"], audio_by_id(layout.queries))
    check_rows(references or embedded(files["references"], _listed_seconds(layout)), queries, search.hop, search.window)
    usages: list[Usage] = []
    with measured_here(usages):
        matches = search.matches(files["references"], files["queries"])
    return matches, Cost.of(None, usages[0], None, 0)


def _listed_seconds(layout: Layout) -> dict[str, float]:
    """Only in a dataset that afbench made. In others the list may be of whole songs, and the audio of excerpts."""
    manifest = read_manifest(layout.manifest)
    is_ours = manifest and not manifest.is_from_another_toolkit
    return seconds_by_id(layout.track_list) if layout.track_list and is_ours else {}
