"""Implement the `verify` command, which checks a dataset's files and compares its audio with its annotations.

Each annotation describes a chunk, which is an excerpt of a reference that was placed in a query. A dataset can have two
tables of annotations: `annotations.exact.csv` has exact times, and `annotations.csv` has times that are rounded to
whole seconds. The audio is checked against the exact table if there is one.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from afbench.audio.decode import Unreadable, channels_cancel, decode_excerpt
from afbench.audio.scan import duration_or_reason
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.parallel import start_workers
from afbench.common.progress import with_progress
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import ANNOTATED_OR_BLIND, Layout, audio_by_id
from afbench.dataset.manifest import read_manifest
from afbench.distortions import COLUMNS
from afbench.distortions.edits import Stereo
from afbench.generation.planning.recipe import read_recipes
from afbench.tables.columns import IDS, QUERY_RANGE, TIMES
from afbench.tables.segments import MAX_SECONDS, read_annotations
from afbench.verification.blind import UNCHECKED, blind_dataset_errors
from afbench.verification.checksums import checksum_errors
from afbench.verification.chunks import Finding, check_chunk, inner_range, search_seconds
from afbench.verification.correlation import RATE

# An annotation with rounded times may end up to this many seconds after the audio ends. Such annotations occur at the
# ends of queries in datasets from Pex's benchmark toolkit.
_ROUNDED_END_TOLERANCE = 2.0
# A query may be this many seconds longer than its recipe specifies. That is enough for the silence with which AAC pads
# its last frame, even at a sample rate of 8 kHz.
_CODEC_PADDING = 0.15


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `verify`.

    Attributes:
        chunks: The number of annotations. Each describes one chunk, which is an excerpt of a reference in a query.
        found: The number of chunks that were found in the audio at their annotated positions.
        faults: A message for each error in the dataset.
        unjudged: A message for each chunk whose position could be neither confirmed nor ruled out.
        unchecked: A description of the checks that were skipped because the dataset is blind (it has no annotations).
            The list is empty for any other dataset.
    """

    chunks: int
    found: int
    faults: list[str]
    unjudged: list[str]
    unchecked: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the dataset has no errors."""
        return not self.faults

    def __repr__(self) -> str:
        return (
            f"Verification({self.found} of {self.chunks} found, "
            f"{len(self.unjudged)} unjudged, {len(self.faults)} faults)"
        )


def verify(dataset: PathLike, *, threads: int | None = None, scheduler: str | None = None) -> Verification:
    """Check that a dataset's files are intact, and that each annotated excerpt is at the right time in its query.

    Args:
        dataset: The folder or zip file of a dataset. If the dataset is blind (it has no annotations), the checks cover
            only its checksums, its number of files and whether its audio decodes.
        threads: The number of worker threads. By default, all cores are used.
        scheduler: The address of a Dask scheduler to run the checks on. The dataset must then be a folder that the
            cluster's workers can read.

    Returns:
        A `Verification` with the number of chunks that were found and a message for each error.

    Example:
        >>> afbench.verify("hard").ok
        True
    """
    with open_dataset(dataset, needs=ANNOTATED_OR_BLIND) as layout, start_workers(threads, scheduler) as workers:
        workers.require_shared(layout.root)
        layout = Layout.of(layout.root.absolute())
        if not layout.annotations.is_file():
            return Verification(0, 0, list(blind_dataset_errors(layout, workers, threads)), [], [UNCHECKED])
        exact = layout.exact.exists()
        annotations = read_annotations(layout.exact if exact else layout.annotations, COLUMNS)
        if not set(QUERY_RANGE) <= set(annotations):
            raise AfbenchError(
                f"{annotations.attrs['name']} lacks some of the columns {', '.join(TIMES)}, so it cannot be verified."
            )
        errors = list(_check_files(layout, len(annotations), threads))
        if exact:
            errors += _check_rounding(layout, annotations)
        references, queries = audio_by_id(layout.references), audio_by_id(layout.queries)
        durations = workers.map(duration_or_reason, references.values())
        reference_seconds = dict(zip(references, with_progress(durations, "Reading", len(references)), strict=True))
        errors += [
            f"{audio_id} is a reference, although it should be held out of the catalogue."
            for audio_id in layout.held_out_references()
        ]
        errors += [
            f"The reference {audio_id} is {reason}."
            for audio_id, reason in reference_seconds.items()
            if isinstance(reason, str)
        ]
        recipes = read_recipes(layout.recipe) if layout.recipe.exists() else ()
        planned_seconds = {recipe.query_id: recipe.seconds for recipe in recipes}
        plan_source = "recipe"
        channel_delay = None
        manifest = read_manifest(layout.manifest)
        if manifest and manifest.rerecordings:
            plan_source = "manifest"
            planned_seconds = manifest.rerecordings[-1].seconds
            # A dataset can be re-recorded several times, and each recording adds the delay of its own room.
            channel_delay = 0.0
            for rerecording in manifest.rerecordings:
                channel_delay += max((take.delay for take in rerecording.takes), default=0)
        errors += [
            f"The query {audio_id} is not in the {plan_source}."
            for audio_id in queries
            if planned_seconds and audio_id not in planned_seconds
        ]
        rows: dict[str, list[Any]] = {audio_id: [] for audio_id in (*planned_seconds, *queries)}
        for row in annotations.to_dict("records"):
            rows.setdefault(id_of(row["query_id"]), []).append(SimpleNamespace(**{str(key): row[key] for key in row}))

        def submit(audio_id: str) -> Future[list[Finding]]:
            """Submit the check of one query, sending the worker only the data that this query needs."""
            reference_ids = {id_of(row.reference_id) for row in rows[audio_id]}
            checker = _QueryChecker(
                _subset(references, reference_ids),
                _subset(reference_seconds, reference_ids),
                _subset(queries, [audio_id]),
                _subset(planned_seconds, [audio_id]),
                exact,
                channel_delay,
            )
            return workers.submit(checker.check, audio_id, rows[audio_id])

        results = (result for _, result in workers.in_order(submit, rows))
        findings = [finding for result in with_progress(results, "Verifying", len(rows)) for finding in result]
    errors += [finding.message for finding in findings if finding.kind == "fault"]
    unjudged = [finding.message for finding in findings if finding.kind == "unjudged"]
    return Verification(len(annotations), sum(finding.kind == "found" for finding in findings), errors, unjudged)


def _subset(table: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Return the items of `table` whose keys are among `keys`."""
    return {key: table[key] for key in keys if key in table}


def _check_files(layout: Layout, chunks: int, threads: int | None) -> Iterator[str]:
    """Check the dataset against its manifest and its checksums, and yield a message for each error."""
    if manifest := read_manifest(layout.manifest):
        if manifest.state != "complete":
            yield "The manifest says that the dataset is unfinished or comes from a dry run."
        if chunks != manifest.counts.get("chunks"):
            yield f"The annotations have {chunks:,} rows, but the manifest counts {manifest.counts.get('chunks')}."
        tables = [layout.exact, layout.recipe]
        if manifest.rerecordings:
            tables = [layout.exact] if manifest.rerecordings[-1].has_exact_times else []
        for path in (*tables, *(layout.root / name for name in manifest.links)):
            if not path.exists():
                yield f"{path.relative_to(layout.root)} is missing."
    yield from checksum_errors(layout, threads)


def _check_rounding(layout: Layout, exact: pd.DataFrame) -> Iterator[str]:
    """Yield a message for each row of `annotations.csv` that is not a rounded copy of the exact annotation.

    The audio is checked against the exact table only, but the default scoring levels use the rounded one. If the two
    tables agree, the check of the audio holds for the rounded table too.
    """
    rounded = read_annotations(layout.annotations, COLUMNS)
    if len(rounded) != len(exact) or list(rounded) != list(exact):
        yield (
            "annotations.csv and annotations.exact.csv have different columns or different numbers of rows "
            f"({len(rounded):,} and {len(exact):,} rows)."
        )
        return
    mismatches = {}
    for column in exact.columns:
        exact_values = exact[column].to_numpy()
        rounded_values = rounded[column].to_numpy()
        if column in TIMES:
            mismatches[column] = rounded_values != (
                np.floor(exact_values) if column.endswith("begin") else np.ceil(exact_values)
            )
        elif exact_values.dtype == float:
            mismatches[column] = ~np.isclose(exact_values, rounded_values, rtol=0, atol=0.500001, equal_nan=True)
        elif not column.endswith("_duration"):
            # The `_duration` columns, which give the lengths of the joins between chunks, are not compared. They are
            # read as text, and the text differs because `annotations.csv` rounds the values.
            are_same_number = pd.to_numeric(exact_values, errors="coerce") == pd.to_numeric(
                rounded_values, errors="coerce"
            )
            mismatches[column] = (exact_values != rounded_values) & ~are_same_number
    differences = pd.DataFrame(mismatches)
    for row_index in np.flatnonzero(differences.any(axis=1)):
        reference, query = rounded[list(IDS)].iloc[row_index]
        columns = ", ".join(differences.columns[differences.iloc[row_index]])
        yield f"{query}, {reference}: annotations.csv and annotations.exact.csv disagree on {columns}."


@dataclass(frozen=True)
class _QueryChecker:
    """A picklable object that holds the data which a worker needs to check a query.

    Attributes:
        references: The path of each reference, by id.
        seconds: The duration of each reference or, if it is unreadable, a string with the reason.
        queries: The path of each query, by id.
        planned: The duration that each query should have, in seconds.
        exact: Whether the annotations have exact times, rather than times rounded to whole seconds.
        channel_delay: For a dataset that was played and recorded again, the longest time in seconds by which room
            echoes can make a chunk appear late. It is None for other datasets. "Channel" means the path from
            loudspeaker to microphone.
    """

    references: Mapping[str, Path]
    seconds: Mapping[str, float | str]
    queries: Mapping[str, Path]
    planned: Mapping[str, float]
    exact: bool
    channel_delay: float | None

    def check(self, query_id: str, rows: list[Any]) -> list[Finding]:
        """Check that a query decodes and has its planned length, and then check each of its annotations in `rows`."""
        if query_id not in self.queries:
            return [Finding("fault", f"The query {query_id} is missing.")]
        try:
            query = decode_excerpt(self.queries[query_id], 0, MAX_SECONDS * RATE, RATE)
        except Unreadable as error:
            return [Finding("fault", f"The query {query_id} is {error.reason}.")]
        if not len(query):
            return [Finding("fault", f"The query {query_id} is not decodable as audio.")]
        findings = []
        actual_seconds = len(query) / RATE
        if not -0.005 < actual_seconds - self.planned.get(query_id, actual_seconds) < _CODEC_PADDING:
            findings.append(
                Finding(
                    "fault", f"The query {query_id} lasts {actual_seconds:.2f} s, not {self.planned[query_id]:.2f} s."
                )
            )
        downmix = functools.cache(lambda right_weight: query @ np.array([0.5, right_weight], np.float32))
        for row in rows:
            kind, message = self._check_annotation(row, rows, actual_seconds, downmix)
            findings.append(Finding(kind, f"{query_id}, {row.reference_id} at {row.query_begin:g} s: {message}."))
        return findings

    def _check_annotation(
        self, row: Any, rows: list[Any], query_seconds: float, downmix: Callable[[float], np.ndarray]
    ) -> Finding:
        """Check that an annotation's times are consistent and lie within the files, and then locate its chunk.

        `rows` holds all the query's annotations. `downmix` takes the weight of the right channel, and returns the query
        as mono.
        """
        reference = id_of(row.reference_id)
        seconds = self.seconds.get(reference, "missing")
        if isinstance(seconds, str):
            return Finding("fault", f"the reference is {seconds}")
        tolerance = 0.005 if self.exact else _ROUNDED_END_TOLERANCE
        for role, end, length in (
            ("reference", getattr(row, "reference_end", 0), seconds),
            ("query", row.query_end, query_seconds),
        ):
            if end > length + tolerance:
                return Finding("fault", f"the chunk ends at {end:g} s, but the {role} is cut off at {length:.2f} s")
        # Some external datasets, such as BAF, only annotate times in the query.
        if not hasattr(row, "reference_end"):
            return Finding("unjudged", "the chunk's position in the reference is not annotated")
        speed = row.tempo / 100
        mismatch = (row.query_end - row.query_begin) - (row.reference_end - row.reference_begin) / speed
        if abs(mismatch) > (0.001 if self.exact else 2.5 / min(speed, 1)):
            return Finding(
                "fault",
                f"at the annotated tempo, the query and reference ranges differ by {abs(mismatch):.3f} s in length",
            )
        begin, end = inner_range(row, self.exact)
        try:
            samples = max(int((min(end, seconds - 0.01) - begin) * RATE), 1)
            excerpt = decode_excerpt(self.references[reference], round(begin * RATE), samples, RATE)
        except Unreadable as error:
            return Finding("fault", f"the reference is {error.reason}")
        right_weight = -0.5 if channels_cancel(excerpt) else 0.5
        if trick := getattr(row, "stereo_trick", ""):
            excerpt = excerpt @ np.array(Stereo.matrices.get(trick, np.eye(2)), np.float32)
            right_weight = -0.5 if channels_cancel(excerpt) or trick == "inverted" else 0.5
        mono_excerpt = excerpt @ np.array([0.5, right_weight], np.float32)
        # Rounded times are too coarse to tell the repetitions of a loop apart.
        search = search_seconds(row, rows if self.exact else ())
        return check_chunk(row, mono_excerpt, downmix(right_weight), self.exact, self.channel_delay, search)
