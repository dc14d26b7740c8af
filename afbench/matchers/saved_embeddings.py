"""Searching embeddings that a user has already saved. No matcher runs, and the dataset needs no audio."""

from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import Layout
from afbench.embeddings.files import embedding_files, require_embeddings
from afbench.embeddings.search import EmbeddingSearch
from afbench.matchers.cost import Cost, Usage
from afbench.matchers.measure import measured_here
from afbench.tables.segments import read_annotations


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
    usages: list[Usage] = []
    with measured_here(usages):
        matches = search.matches(files["references"], files["queries"])
    return matches, Cost.of(None, usages[0], None, 0)
