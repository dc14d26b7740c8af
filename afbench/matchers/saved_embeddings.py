"""Search embeddings that a user has already saved to disk. No matcher is run, and the dataset needs no audio."""

from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import Layout, audio_by_id
from afbench.dataset.manifest import read_manifest
from afbench.embeddings.files import embedding_files, require_embeddings
from afbench.embeddings.lengths import check_rows, embedding_lengths
from afbench.embeddings.search import EmbeddingSearch
from afbench.matchers.cost import Cost, Usage
from afbench.matchers.measure import measure_this_process
from afbench.matchers.row_counts import measure_lengths
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import seconds_by_id


def search_folder(
    folder: Path, search: EmbeddingSearch, dataset: PathLike, layout: Layout
) -> tuple[pd.DataFrame, Cost]:
    """Search the embeddings in `folder`, and return the matches and the time and memory that the search used.

    The subfolders `references/` and `queries/` must hold the embeddings of all the dataset's references and queries.
    """
    files = {kind: embedding_files(folder / kind) for kind in ("references", "queries")}
    required_ids = {kind: set(audio_ids(dataset, kind)) for kind in files}
    if layout.annotations.exists():
        annotations = read_annotations(layout.annotations, times=False)
        required_ids["references"].update(annotations["reference_id"].cat.categories)
        required_ids["queries"].update(annotations["query_id"].cat.categories)
    for kind, kind_files in files.items():
        require_embeddings(folder / kind, kind_files, required_ids[kind])
    references = measure_lengths(files["references"], audio_by_id(layout.references))
    queries = measure_lengths(files["queries"], audio_by_id(layout.queries))
    if not references:  # The dataset has no reference audio, so its track list is the only source of durations.
        references = embedding_lengths(files["references"], _listed_seconds(layout))
    check_rows(references, queries, search.hop, search.window)
    usages: list[Usage] = []
    with measure_this_process(usages):
        matches = search.matches(files["references"], files["queries"])
    return matches, Cost.of(None, usages[0], None, 0)


def _listed_seconds(layout: Layout) -> dict[str, float]:
    """Return the durations in the dataset's track list by id, or an empty dict if afbench did not make the dataset.

    A track list from another tool cannot be trusted, because it may give the durations of whole songs even though the
    audio files are excerpts.
    """
    manifest = read_manifest(layout.manifest)
    is_made_by_afbench = manifest and not manifest.is_from_another_toolkit
    return seconds_by_id(layout.track_list) if layout.track_list and is_made_by_afbench else {}
