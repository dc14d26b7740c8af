"""The `verify` stage."""

from collections.abc import Iterable, Iterator, Mapping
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
from afbench.generation.planning.recipe import read_recipes
from afbench.tables.columns import IDS, QUERY_RANGE, TIMES
from afbench.tables.segments import MAX_SECONDS, read_annotations
from afbench.verification.blind import UNCHECKED, blind_faults
from afbench.verification.checksums import checksum_faults
from afbench.verification.chunks import Finding, check_chunk, inner_range
from afbench.verification.correlation import RATE

_LOOSE_END = 2.0  # seconds by which the toolkit's last annotation can lie past the audio
_CODEC_PADDING = 0.15  # AAC's last frame, at 8 kHz


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found.

    Attributes:
        chunks: The number of annotations.
        found: How many of them were heard in their place.
        faults: A sentence for each fault.
        unjudged: A sentence for each chunk that could be neither found nor ruled out.
        unchecked: What a blind dataset gives no means to check. For any other it is empty.
    """

    chunks: int
    found: int
    faults: list[str]
    unjudged: list[str]
    unchecked: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether there is no fault."""
        return not self.faults

    def __repr__(self) -> str:
        return (
            f"Verification({self.found} of {self.chunks} found, "
            f"{len(self.unjudged)} unjudged, {len(self.faults)} faults)"
        )


def verify(dataset: PathLike, *, threads: int | None = None, scheduler: str | None = None) -> Verification:
    """Check a dataset's files, and find each chunk by signal where its annotation says.

    Args:
        dataset: A dataset's folder or zip. In a blind one, only checksums, counts and decoding can be checked.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler to work on. Its workers must see the dataset as a folder.

    Returns:
        The counts, and each fault.

    Example:
        >>> afbench.verify("hard").ok
        True
    """
    with open_dataset(dataset, needs=ANNOTATED_OR_BLIND) as layout, start_workers(threads, scheduler) as workers:
        workers.require_shared(layout.root)
        layout = Layout.of(layout.root.absolute())
        if not layout.annotations.is_file():
            return Verification(0, 0, list(blind_faults(layout, workers, threads)), [], [UNCHECKED])
        exact = layout.exact.exists()
        annotations = read_annotations(layout.exact if exact else layout.annotations, COLUMNS)
        if not set(QUERY_RANGE) <= set(annotations):
            raise AfbenchError(
                f"{annotations.attrs['name']} lacks some of {', '.join(TIMES)}, so it cannot be verified."
            )
        faults = [
            *_check_files(layout, len(annotations), threads),
            *(_check_rounding(layout, annotations) if exact else ()),
        ]
        references, queries = audio_by_id(layout.references), audio_by_id(layout.queries)
        durations = workers.map(duration_or_reason, references.values())
        seconds = dict(zip(references, with_progress(durations, "Reading", len(references)), strict=True))
        faults += [f"{name} is held out, yet is a reference." for name in layout.held_out_references()]
        faults += [f"The reference {name} is {why}." for name, why in seconds.items() if isinstance(why, str)]
        recipes = read_recipes(layout.recipe) if layout.recipe.exists() else ()
        planned = {recipe.query_id: recipe.seconds for recipe in recipes}
        plan, channel_delay = "recipe", None
        if (manifest := read_manifest(layout.manifest)) and manifest.rerecordings:
            plan, planned = "manifest", manifest.rerecordings[-1].seconds
            channel_delay = sum(max((take.delay for take in one.takes), default=0) for one in manifest.rerecordings)
        faults += [f"The query {name} is not in the {plan}." for name in queries if planned and name not in planned]
        rows: dict[str, list[Any]] = {name: [] for name in (*planned, *queries)}
        for row in annotations.to_dict("records"):
            rows.setdefault(id_of(row["query_id"]), []).append(SimpleNamespace(**{str(key): row[key] for key in row}))

        def submit(name: str) -> Future[list[Finding]]:
            """Only what this one query needs goes to the worker."""
            own = {id_of(row.reference_id) for row in rows[name]}
            checker = _QueryChecker(
                _only(references, own),
                _only(seconds, own),
                _only(queries, [name]),
                _only(planned, [name]),
                exact,
                channel_delay,
            )
            return workers.submit(checker.check, name, rows[name])

        results = (result for _, result in workers.in_order(submit, rows))
        findings = [finding for result in with_progress(results, "Listening", len(rows)) for finding in result]
    faults += [finding.why for finding in findings if finding.kind == "fault"]
    unjudged = [finding.why for finding in findings if finding.kind == "unjudged"]
    return Verification(len(annotations), sum(finding.kind == "found" for finding in findings), faults, unjudged)


def _only(table: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: table[key] for key in keys if key in table}


def _check_files(layout: Layout, chunks: int, threads: int | None) -> Iterator[str]:
    if manifest := read_manifest(layout.manifest):
        if manifest.state != "complete":
            yield "The manifest says that this is a dry run or is unfinished."
        if chunks != manifest.counts.get("chunks"):
            yield f"The annotations have {chunks:,} rows, but the manifest counts {manifest.counts.get('chunks')}."
        tables = [layout.exact, layout.recipe]
        if manifest.rerecordings:
            tables = [layout.exact] if manifest.rerecordings[-1].has_exact_times else []
        for path in (*tables, *(layout.root / name for name in manifest.links)):
            if not path.exists():
                yield f"{path.relative_to(layout.root)} is missing."
    yield from checksum_faults(layout, threads)


def _check_rounding(layout: Layout, exact: pd.DataFrame) -> Iterator[str]:
    """The audio is checked against the exact file, so the one that is used for scoring must be its rounding."""
    whole = read_annotations(layout.annotations, COLUMNS)
    if len(whole) != len(exact) or list(whole) != list(exact):
        yield f"annotations.csv and annotations.exact.csv differ in shape: {len(whole):,} and {len(exact):,} rows."
        return
    wrong = {}
    for column in exact.columns:
        ours, theirs = exact[column].to_numpy(), whole[column].to_numpy()
        if column in TIMES:
            wrong[column] = theirs != (np.floor(ours) if column.endswith("begin") else np.ceil(ours))
        elif ours.dtype == float:
            wrong[column] = ~np.isclose(ours, theirs, rtol=0, atol=0.500001, equal_nan=True)
        elif not column.endswith("_duration"):  # of a join, which is text here and is rounded there
            are_one_number = pd.to_numeric(ours, errors="coerce") == pd.to_numeric(theirs, errors="coerce")
            wrong[column] = (ours != theirs) & ~are_one_number
    differences = pd.DataFrame(wrong)
    for at in np.flatnonzero(differences.any(axis=1)):
        reference, query = whole[list(IDS)].iloc[at]
        columns = ", ".join(differences.columns[differences.iloc[at]])
        yield f"{query}, {reference}: annotations.csv and annotations.exact.csv disagree on {columns}."


@dataclass(frozen=True)
class _QueryChecker:
    references: Mapping[str, Path]
    seconds: Mapping[str, float | str]
    queries: Mapping[str, Path]
    planned: Mapping[str, float]
    exact: bool
    channel_delay: float | None

    def check(self, name: str, rows: list[Any]) -> list[Finding]:
        if name not in self.queries:
            return [Finding("fault", f"The query {name} is missing.")]
        try:
            query = decode_excerpt(self.queries[name], 0, MAX_SECONDS * RATE, RATE)
        except Unreadable as fault:
            return [Finding("fault", f"The query {name} is {fault.reason}.")]
        if not len(query):
            return [Finding("fault", f"The query {name} is not decodable as audio.")]
        findings, heard = [], len(query) / RATE
        if not -0.005 < heard - self.planned.get(name, heard) < _CODEC_PADDING:
            findings.append(Finding("fault", f"The query {name} lasts {heard:.2f} s, not {self.planned[name]:.2f} s."))
        for row in rows:
            kind, why = self._chunk(row, query)
            findings.append(Finding(kind, f"{name}, {row.reference_id} at {row.query_begin:g} s: {why}."))
        return findings

    def _chunk(self, row: Any, query: np.ndarray) -> Finding:
        reference = id_of(row.reference_id)
        if isinstance(seconds := self.seconds.get(reference, "missing"), str):
            return Finding("fault", f"the reference is {seconds}")
        slack = 0.005 if self.exact else _LOOSE_END
        for axis, end, length in (
            ("reference", getattr(row, "reference_end", 0), seconds),
            ("query", row.query_end, len(query) / RATE),
        ):
            if end > length + slack:
                return Finding("fault", f"it ends at {end:g} s, but the {axis} is cut off at {length:.2f} s")
        if not hasattr(row, "reference_end"):  # as in BAF's annotations
            return Finding("unjudged", "its place in the reference is not annotated")
        speed = row.tempo / 100
        mismatch = (row.query_end - row.query_begin) - (row.reference_end - row.reference_begin) / speed
        if abs(mismatch) > (0.001 if self.exact else 2.5 / min(speed, 1)):
            return Finding("fault", f"its two ranges differ by {abs(mismatch):.3f} s at its tempo")
        begin, end = inner_range(row, self.exact)
        try:
            samples = max(int((min(end, seconds - 0.01) - begin) * RATE), 1)
            excerpt = decode_excerpt(self.references[reference], round(begin * RATE), samples, RATE)
        except Unreadable as fault:
            return Finding("fault", f"the reference is {fault.reason}")
        to_mono = np.array([0.5, -0.5 if channels_cancel(excerpt) else 0.5], np.float32)
        return check_chunk(row, excerpt @ to_mono, query @ to_mono, self.exact, self.channel_delay)
