"""Running a matcher that is Python: an object, an embedding function, or a folder of embeddings."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from afbench.audio.decode import mono
from afbench.common.errors import AfbenchError
from afbench.common.parallel import parallel_map
from afbench.common.progress import showing_life, with_progress
from afbench.dataset.layout import Layout
from afbench.embeddings.files import checked_rows, embedding_files, require_embeddings
from afbench.embeddings.search import EmbeddingSearch
from afbench.formats.reading import as_matches_file
from afbench.matchers.cost import Cost, Usage
from afbench.matchers.measure import measured_here
from afbench.matchers.program import Wav
from afbench.matchers.staging import DatasetAudio, staged
from afbench.tables.columns import IDS
from afbench.tables.segments import read_annotations, read_matches


@runtime_checkable
class Matcher(Protocol):
    """A matcher written in Python. `afbench.match` calls `index` once, and then `query` for each query."""

    def index(self, paths: Sequence[Path]) -> object:
        """Learn the references."""

    def query(self, path: Path) -> Iterable[Mapping[str, Any]] | pd.DataFrame | None:
        """Return a row for each match: `reference_id` (an id or a path), and any of the four times and `score`."""


def run_object(
    matcher: Matcher, audio: DatasetAudio, wav: Wav | None, output: Path, threads: int, link: bool
) -> tuple[pd.DataFrame, Cost]:
    usages: list[Usage] = []
    rows: list[dict[Any, Any]] = []
    with staged(audio.references, wav, output.parent, threads, "hard links" if link else "copies") as stage:
        references, queries = stage.put(audio.references).paths, stage.put(audio.queries).paths
        with measured_here(usages), showing_life("The matcher is indexing"):
            matcher.index(list(references.values()))
        with measured_here(usages):
            for name, path in with_progress(queries.items(), "Querying", len(queries)):
                rows += [{**row, "query_id": name} for row in _rows_of(matcher.query(path), name)]
    matches = read_matches(pd.DataFrame(rows, columns=None if rows else IDS), references=references)
    return as_matches_file(matches), Cost.of(usages[0], usages[1], None, audio.queries.hours)


def _rows_of(answer: object, query: str) -> list[Any]:
    if isinstance(answer, pd.DataFrame):
        return answer.to_dict("records")
    is_several = isinstance(answer, Iterable) and not isinstance(answer, Mapping | str)
    rows = [] if answer is None else list(answer) if is_several else [answer]  # type: ignore[call-overload]
    if wrong := [row for row in rows if not isinstance(row, Mapping)]:
        cure = 'return dicts, as in [{"reference_id": "a", "score": 3}], or a DataFrame'
        raise AfbenchError(f"For {query}, the matcher's query() gave {wrong[0]!r:.60}; {cure}.")
    return rows


def run_embedder(
    embed: Callable[[np.ndarray], Any], rate: int, search: EmbeddingSearch, audio: DatasetAudio, threads: int
) -> tuple[pd.DataFrame, Cost]:
    def write(files: Mapping[str, Path], folder: Path) -> dict[str, Path]:
        folder.mkdir()
        decoded = parallel_map(
            lambda path: mono(path, rate, is_query=files is audio.queries.files), files.values(), threads
        )
        for name, samples in with_progress(zip(files, decoded, strict=True), "Embedding", len(files)):
            np.save(folder / f"{name}.npy", checked_rows(np.asarray(embed(samples)), f"What embed() gave for {name}"))
        return {name: folder / f"{name}.npy" for name in files}

    usages: list[Usage] = []
    with tempfile.TemporaryDirectory(prefix="afbench-") as scratch:
        with measured_here(usages):
            references = write(audio.references.files, Path(scratch, "references"))
        with measured_here(usages):
            matches = search.matches(references, write(audio.queries.files, Path(scratch, "queries")))
        size = sum(path.stat().st_size for path in references.values())
    return matches, Cost.of(usages[0], usages[1], size / audio.references.hours, audio.queries.hours)


def search_folder(
    folder: Path, search: EmbeddingSearch, layout: Layout, ids: Mapping[str, set[str]]
) -> tuple[pd.DataFrame, Cost]:
    """Search the embeddings under `folder`. `ids` are the `references` and `queries` that must be there."""
    files = {kind: embedding_files(folder / kind) for kind in ("references", "queries")}
    wanted = {kind: set(ids[kind]) for kind in files}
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
