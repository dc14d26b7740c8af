"""Load the ground truth: the annotations and, if there is a dataset, its exact times, query lengths and catalogue.

A dataset's `annotations.csv` is rounded to whole seconds. The unrounded times are in a second file, which is called the
exact file here.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import TICKS
from afbench.scoring.tags import Tags, tags_of
from afbench.tables.columns import IDS, QUERY_COLUMNS, SEGMENT, TAGS, TIMES
from afbench.tables.reader import Source
from afbench.tables.segments import read_annotations, source_columns


@dataclass(frozen=True)
class Truth:
    """The annotations, and what is known about the dataset that they describe.

    Without a dataset, only `annotations` and `has_exact_times` are set.

    Attributes:
        annotations: The annotations table.
        exact: The same rows with unrounded times, if the exact file was read.
        hours: The total duration of all queries and of the negative queries, and the number of queries.
        reference_ids: The ids of the dataset's reference files.
        catalogue_size: The number of references.
        recipe_digest: A short hash of the file that records how the queries were made.
        has_exact_times: Whether unrounded times are available, because the annotations are an exact file or the dataset
            has one. This can be true even if every time happens to be a whole number.
        query_seconds: The length of each query by id. It is filled in only if the audio files had to be measured, which
            happens when no manifest gives their total length.
        has_pex_tags: Whether to derive tags as Pex's toolkit does, which reads a missing column as a blank one.
        function_hashes: The hash of the source of each of the user's Python functions that distorted the queries.
    """

    annotations: pd.DataFrame
    exact: pd.DataFrame | None = None
    hours: QueryHours | None = None
    reference_ids: frozenset[str] = field(default_factory=frozenset)
    catalogue_size: int | None = None
    recipe_digest: str | None = None
    has_exact_times: bool = False
    query_seconds: Mapping[str, float] = field(default_factory=dict)
    has_pex_tags: bool = False
    function_hashes: Sequence[str] = ()

    @cached_property
    def tags(self) -> Tags:
        """Return the tags of every annotation, which come from the columns that the user's table has.

        The exception is a table of nothing but the two ids and the four times. That is the short form of Pex's
        annotation files, so it gets the tags that Pex's toolkit gives it.
        """
        known = source_columns(self.annotations)
        if self.has_pex_tags or known == set(SEGMENT):
            known = frozenset(self.annotations.columns)
        return tags_of(self.annotations, [*COLUMNS, *QUERY_COLUMNS], known)

    def scored_with(self, options: ScoringOptions) -> "Truth":
        """Return the ground truth as `options` read it. With `pex_compat`, it has Pex's tags and none of the user's."""
        if not options.pex_compat:
            return self
        return replace(self, annotations=self.annotations.drop(columns=TAGS, errors="ignore"), has_pex_tags=True)

    @property
    def negative_queries(self) -> int:
        """Return the number of queries that have no annotation, or 0 if there is no dataset."""
        return max(self.hours.queries - len(self.annotations["query_id"].cat.categories), 0) if self.hours else 0

    @property
    def is_in_whole_seconds(self) -> bool:
        """Return whether the annotations look rounded: there are more than five, and every time is a whole number."""
        times = self.annotations_at(1).filter(TIMES).to_numpy()
        return bool(len(times) > 5 and times.size and (times % 1 == 0).all())

    def is_exact_at(self, unit: int) -> bool:
        """Return whether scoring in units of `unit` ticks (microseconds) uses the times from the exact file."""
        return self.exact is not None and unit % TICKS != 0

    def annotations_at(self, unit: int) -> pd.DataFrame:
        """Return the annotations, with any exact times unless `unit` (in ticks) is a whole number of seconds."""
        if self.exact is None or not self.is_exact_at(unit):
            return self.annotations
        columns = (name for name in (*TIMES, "tempo") if name in self.exact)
        return self.annotations.assign(**{name: self.exact[name].to_numpy() for name in columns})


def truth_file(annotations: Source | None, dataset: PathLike | None) -> Source:
    """Return the annotations that `load_truth` would read, so that callers can avoid overwriting that file."""
    return Path(dataset or "", "annotations.csv") if annotations is None else annotations


def load_truth(
    annotations: Source | None, dataset: PathLike | None, *, times: bool, finer: bool, agreement: str | None
) -> Truth:
    """Load the ground truth.

    Args:
        annotations: The annotations. The default is the dataset's, or else `annotations.csv` in the working folder.
        dataset: The dataset's folder or zip file, if there is one.
        times: Whether the times will be used. If not, invalid times do not raise an error.
        finer: Whether to read the exact file, because times finer than whole seconds are needed.
        agreement: For BAF, a broadcast dataset with several annotators, how many of them must agree.
    """

    def read(source: Source) -> pd.DataFrame:
        return read_annotations(source, COLUMNS, times=times, agreement=agreement, tags=True)

    if dataset is None:
        source = truth_file(annotations, None)
        annotated = read(source)
        if finer and not isinstance(source, pd.DataFrame):
            exact_file = Path(source).with_suffix(".exact.csv")
            if exact_file.is_file():
                note(
                    f"{source} is rounded to whole seconds, but this scoring level can use more precise times. "
                    f"Use --dataset, or -a {exact_file}."
                )
        return Truth(annotated, has_exact_times=_is_exact_file(source))

    with open_dataset(dataset, lambda member: member.endswith((".csv", ".json", ".jsonl"))) as layout:
        annotated = read(layout.annotations if annotations is None else annotations)
        uses_dataset_annotations = annotations is None or _same_file(annotations, layout.annotations)
        has_exact_file = uses_dataset_annotations and layout.exact.is_file()
        exact = _exact_times(annotated, layout, agreement) if finer and has_exact_file else None
        manifest = read_manifest(layout.manifest)
        # A re-recorded dataset was played through real equipment and recorded. It has the same recipe as the original
        # dataset, so its manifest, which names the recordings, is hashed instead.
        provenance_file = layout.manifest if manifest and manifest.rerecordings else layout.recipe
        recipe_digest = sha256(provenance_file)[:12] if provenance_file.is_file() else None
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
    truth = Truth(annotated, exact, hours, references, catalogue_size, recipe_digest, has_exact_times, seconds)
    functions = manifest.settings.get("functions") if manifest else None
    return (
        replace(truth, function_hashes=sorted(set(map(str, functions.values()))))
        if isinstance(functions, dict)
        else truth
    )


def _is_exact_file(source: Source | None) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).endswith(".exact.csv")


def _same_file(source: Source, path: Path) -> bool:
    return not isinstance(source, pd.DataFrame) and os.path.isfile(source) and os.path.samefile(source, path)


def _exact_times(annotated: pd.DataFrame, layout: Layout, agreement: str | None) -> pd.DataFrame | None:
    """Read the exact file, or return None with a warning if the annotations are no longer a rounded copy of it."""
    with capture_notes():  # Reading the annotations has already printed the same warnings.
        exact = read_annotations(layout.exact, agreement=agreement)
    times = [name for name in TIMES if name in exact]
    rows_agree = (
        len(exact) == len(annotated)
        and times == [name for name in TIMES if name in annotated]
        and all(exact[name].tolist() == annotated[name].tolist() for name in IDS)
        and all((np.abs(exact[name].to_numpy() - annotated[name].to_numpy()) <= 1).all() for name in times)
    )
    if not rows_agree:
        note(f"{layout.exact.name} does not have the same rows as {layout.annotations.name}, so it is not used.")
    return exact if rows_agree else None


def measure_queries(dataset: PathLike, annotated: set[str]) -> dict[str, float]:
    """Return the length of each query's audio in seconds. Raise an error if an `annotated` query has no file."""
    from afbench.audio.scan import scan

    with open_dataset(dataset, lambda member: "queries/" in member) as layout:
        files = require_audio(layout.queries, annotated, "restore them, or leave out --dataset.")
        # Silent files are accepted, because a negative query may be silent.
        lengths = parallel_map(lambda file: scan(file).seconds, files.values(), None)
        return dict(zip(files, lengths, strict=True))
