"""The annotations, and the length of the audio that they describe."""

from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import require_audio
from afbench.scoring.alarms import Hours
from afbench.tables.reader import Source
from afbench.tables.segments import read_annotations


def load_truth(
    annotations: Source | None, dataset: PathLike | None, *, times: bool, agreement: str | None = None
) -> tuple[pd.DataFrame, Hours | None]:
    """Without `annotations`, they are the dataset's, or those in the working folder."""
    if dataset is None:
        return read_annotations(truth_file(annotations, None), times=times, agreement=agreement), None
    from afbench.dataset.manifest import read_manifest

    with open_dataset(dataset, lambda member: member.endswith((".csv", ".json"))) as layout:
        truth = read_annotations(
            layout.annotations if annotations is None else annotations, times=times, agreement=agreement
        )
        manifest = read_manifest(layout.manifest)
    if manifest and "seconds" in manifest.counts:
        total, negative, queries = (manifest.counts.get(key, 0) for key in ("seconds", "negative_seconds", "queries"))
        return truth, Hours(total / 3600, negative / 3600, int(queries))
    return truth, _measured(dataset, set(map(id_of, truth["query_id"].cat.categories)))


def truth_file(annotations: Source | None, dataset: PathLike | None) -> Source:
    """What `load_truth` reads, so that no output is written over it."""
    return Path(dataset or "", "annotations.csv") if annotations is None else annotations


def _measured(dataset: PathLike, annotated: set[str]) -> Hours:
    from afbench.audio.scan import duration

    with open_dataset(dataset, lambda member: "queries/" in member) as layout:
        files = require_audio(layout.queries, annotated, "restore them, or leave out --dataset.")
        seconds = dict(zip(files, parallel_map(duration, files.values(), None), strict=True))
    negative = sum(seconds[name] for name in seconds.keys() - annotated)
    return Hours(sum(seconds.values()) / 3600, negative / 3600, len(files))
