"""The annotations, and what a dataset adds to them: exact times, the length of the audio, and the catalogue."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.common.errors import capture_notes, note
from afbench.common.files import PathLike, sha256
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.archive import audio_ids, open_dataset
from afbench.dataset.layout import Layout, require_audio
from afbench.dataset.manifest import read_manifest
from afbench.distortions import COLUMNS
from afbench.scoring.alarms import QueryHours
from afbench.scoring.ranges import TICKS
from afbench.scoring.tags import Tags, tags_of
from afbench.tables.columns import IDS, QUERY_COLUMNS, TIMES
from afbench.tables.reader import Source
from afbench.tables.segments import read_annotations


@dataclass(frozen=True)
class Truth:
    """`exact` has the same rows as `annotations`, unrounded. Without a dataset, only the annotations are known.

    `has_exact_times` says that the times are known to be true, or to have true ones on file, even if they are whole.
    """

    annotations: pd.DataFrame
    exact: pd.DataFrame | None = None
    hours: QueryHours | None = None
    reference_ids: frozenset[str] = field(default_factory=frozenset)
    catalogue_size: int | None = None
    recipe_digest: str | None = None
    has_exact_times: bool = False
    query_seconds: Mapping[str, float] = field(default_factory=dict)  # by query id, if the audio had to be measured

    @cached_property
    def tags(self) -> Tags:
        return tags_of(self.annotations, [*COLUMNS, *QUERY_COLUMNS])

    @property
    def negative_queries(self) -> int:
        return max(self.hours.queries - len(self.annotations["query_id"].cat.categories), 0) if self.hours else 0

    @property
    def is_in_whole_seconds(self) -> bool:
        times = self.annotations_at(1).filter(TIMES).to_numpy()
        return bool(len(times) > 5 and times.size and (times % 1 == 0).all())

    def is_exact_at(self, unit: int) -> bool:
        """Whether times that are snapped to `unit` ticks come from the exact file."""
        return self.exact is not None and unit % TICKS != 0

    def annotations_at(self, unit: int) -> pd.DataFrame:
        if self.exact is None or not self.is_exact_at(unit):
            return self.annotations
        columns = (name for name in (*TIMES, "tempo") if name in self.exact)
        return self.annotations.assign(**{name: self.exact[name].to_numpy() for name in columns})


def truth_file(annotations: Source | None, dataset: PathLike | None) -> Source:
    """What `load_truth` reads, so that no output is written over it."""
    return Path(dataset or "", "annotations.csv") if annotations is None else annotations


def load_truth(
    annotations: Source | None, dataset: PathLike | None, *, times: bool, finer: bool, agreement: str | None
) -> Truth:
    """Without `annotations`, they are the dataset's, or those in the working folder.

    Faulty times are an error only if `times` are needed. The exact file is read only if they must be `finer` than
    seconds.
    """

    def read(source: Source) -> pd.DataFrame:
        return read_annotations(source, COLUMNS, times=times, agreement=agreement)

    if dataset is None:
        source = truth_file(annotations, None)
        annotated = read(source)
        if (
            finer
            and not isinstance(source, pd.DataFrame)
            and (exact_file := Path(source).with_suffix(".exact.csv")).is_file()
        ):
            note(f"{source} is rounded to whole seconds, and this level is finer. Use --dataset, or -a {exact_file}.")
        return Truth(annotated, has_exact_times=_is_exact_file(source))

    with open_dataset(dataset, lambda member: member.endswith((".csv", ".json", ".jsonl"))) as layout:
        annotated = read(layout.annotations if annotations is None else annotations)
        are_its_own = annotations is None or _same_file(annotations, layout.annotations)
        has_exact_file = are_its_own and layout.exact.is_file()
        exact = _exact_times(annotated, layout, agreement) if finer and has_exact_file else None
        manifest = read_manifest(layout.manifest)
        made_by = layout.manifest if manifest and manifest.rerecordings else layout.recipe  # that names the takes
        recipe_digest = sha256(made_by)[:12] if made_by.is_file() else None
    counts = manifest.counts if manifest else {}
    seconds: dict[str, float] = {}
    if "seconds" in counts:
        hours = QueryHours(
            counts["seconds"] / 3600, counts.get("negative_seconds", 0) / 3600, int(counts.get("queries", 0))
        )
    else:
        annotated_ids = set(map(id_of, annotated["query_id"].cat.categories))
        seconds = measure_queries(dataset, annotated_ids)
        negative = sum(seconds[name] for name in seconds.keys() - annotated_ids)
        hours = QueryHours(sum(seconds.values()) / 3600, negative / 3600, len(seconds))
    references = audio_ids(dataset, "references")
    catalogue_size = len(references) or int(counts.get("references", 0)) or None
    has_exact_times = exact is not None or (has_exact_file and not finer) or _is_exact_file(annotations)
    return Truth(annotated, exact, hours, references, catalogue_size, recipe_digest, has_exact_times, seconds)


def _is_exact_file(source: Source | None) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).endswith(".exact.csv")


def _same_file(source: Source, path: Path) -> bool:
    return not isinstance(source, pd.DataFrame) and os.path.isfile(source) and os.path.samefile(source, path)


def _exact_times(annotated: pd.DataFrame, layout: Layout, agreement: str | None) -> pd.DataFrame | None:
    """The exact file, if the annotations are still its rounding."""
    with capture_notes():  # reading the annotations gave the same ones
        exact = read_annotations(layout.exact, agreement=agreement)
    times = [name for name in TIMES if name in exact]
    is_its_rounding = (
        len(exact) == len(annotated)
        and times == [name for name in TIMES if name in annotated]
        and all(exact[name].tolist() == annotated[name].tolist() for name in IDS)
        and all((np.abs(exact[name].to_numpy() - annotated[name].to_numpy()) <= 1).all() for name in times)
    )
    if not is_its_rounding:
        note(f"{layout.exact.name} does not have the rows of {layout.annotations.name}, so it is not used.")
    return exact if is_its_rounding else None


def measure_queries(dataset: PathLike, annotated: set[str]) -> dict[str, float]:
    """Return the length in seconds of each query's audio, having checked that the `annotated` queries are there."""
    from afbench.audio.scan import scan

    with open_dataset(dataset, lambda member: "queries/" in member) as layout:
        files = require_audio(layout.queries, annotated, "restore them, or leave out --dataset.")
        lengths = parallel_map(lambda file: scan(file).seconds, files.values(), None)  # a negative may be silent
        return dict(zip(files, lengths, strict=True))
