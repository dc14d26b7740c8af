"""Get a matcher's matches for a set of queries, from the cache if possible and otherwise by running the matcher.

A *batch* is a set of queries that was processed by one run of the matcher's query step. A matcher *allows reuse* if its
matcher file has `reuse = true`. Each batch is then cached, under a key that depends on the matcher, its setting
(parameter values) and the references. A query's cached matches are reused only if the query's id and the checksum of
its audio are unchanged.

A matcher's *raw output* is what it wrote or printed, before afbench parsed that into a table of matches.
"""

import math
import platform
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, capture_notes, first_few, note
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.names import id_of
from afbench.common.progress import with_progress
from afbench.common.store import Key, Store
from afbench.common.validation import StrictModel
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.formats.reading import as_matches_file, concatenate, read_output
from afbench.matchers.adapter import Adapter, Checkpoints, StepContext
from afbench.matchers.cost import Cost, Usage, apportion_cost
from afbench.matchers.indexing import Index, index_key, name_of, now, open_index, with_threads
from afbench.matchers.long_queries import QueryPlan, run_plan
from afbench.matchers.measure import sign_of_a_crash
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles
from afbench.tables.writer import write_frame

_MATCHES, _DETAILS, _RAW_OUTPUT = "matches.csv", "batch.json", "raw"  # The cache entry of a batch contains these files.


@dataclass(frozen=True, eq=False)
class Task:
    """One job for a matcher: look up these queries in this catalogue, with one setting."""

    adapter: Adapter
    references: AudioFiles
    queries: AudioFiles
    search: SearchOptions

    @cached_property
    def plan(self) -> QueryPlan:
        """Return the plan that says which of the queries are too long to be passed to the matcher as they are."""
        return QueryPlan.of(self.adapter, self.queries)

    def key(self, session: Session) -> Key:
        """Return the cache key of the task's matches. It omits the queries, which `cached_batches` checks instead."""
        search = {"the search options": repr(self.search)} if self.adapter.embeddings else {}
        key = {**index_key(self.adapter, self.references, session), **self.adapter.query_key, **search}
        return with_threads(key, session)

    def checkpoints(self, session: Session) -> Checkpoints | None:
        """Return the store of checkpoints for the task's queries, or None if the matcher does not allow reuse.

        Some matchers are started once per query. Each query's output is then saved as a *checkpoint*, so that an
        interrupted batch can be resumed. The checkpoints are deleted when the whole batch has been cached.
        """
        if not self.adapter.reuse:
            return None
        folder = session.answers.root.absolute() / "unfinished" / name_of(self.key(session))
        return Checkpoints(Store(folder), self.queries.checksums | self.plan.clip_checksums(self.queries))


class BatchDetails(StrictModel, frozen=True):
    """The record of one run of the query step.

    Attributes:
        checksums: The checksum of each query's audio, by id. It is empty if the matcher does not allow reuse.
        seconds: The estimated duration of each query, by id. It is used to divide the cost among the queries.
        cost: The time and memory that the batch used, together with the cost of building the index.
        notes: The warnings from the index step and the query step.
        made: The date and time of the run.
        machine: A hash that identifies the machine on which the batch ran.
    """

    checksums: dict[str, str]
    seconds: dict[str, float]
    cost: Cost
    notes: list[str]
    made: str
    machine: str


@dataclass(frozen=True, eq=False)
class Batch:
    """The matches from one run of the query step.

    Attributes:
        queries: The ids of the queries. For a cached batch, these are only the queries that the current task needs.
        matches: The matches of those queries.
        details: The record of the run.
        entry: The folder of the cache entry if the batch was reused, or None if it has just been run.
    """

    queries: Collection[str]
    matches: pd.DataFrame
    details: BatchDetails
    entry: Path | None = None


def this_machine(scheduler: str | None) -> str:
    """Return a hash of the machine's name and type, and of the cluster's `scheduler` address if there is one."""
    return key_of(platform.node(), platform.system(), platform.machine(), *filter(None, [scheduler]))[:8]


def cached_batches(task: Task, session: Session) -> list[Batch]:
    """Return the cached batches that cover any of the task's queries, if the matcher allows reuse."""
    key = task.key(session)
    if not task.adapter.reuse:
        return []
    unanswered = dict(task.queries.files)
    batches = []
    for name in session.answers.names(name_of(key)):
        if not unanswered or not (entry := session.answers.get(name, key)):
            continue
        details = _details_of(entry)
        queries = {query for query in unanswered if details.checksums.get(query) == task.queries.checksums[query]}
        if queries:
            # Warnings are dropped here, because `details` already holds those from the first time the output was read.
            with capture_notes():
                matches = as_matches_file(read_output(entry / _MATCHES, "csv", references=task.references.files))
            unwanted = {query.lower() for query in details.checksums} - {query.lower() for query in queries}
            is_wanted: list[bool] | slice = slice(None)
            if unwanted:
                is_wanted = [id_of(query).lower() not in unwanted for query in matches["query_id"]]
            batches.append(Batch(queries, matches.loc[is_wanted], details, entry))
            unanswered = {query: path for query, path in unanswered.items() if query not in queries}
    return batches


def covers_any_query(entry: Path, task: Task) -> bool:
    """Return whether the cached batch in `entry` has any of the task's queries, with the same id and audio."""
    with suppress(AfbenchError, OSError, ValueError):  # The entry has not been checked, so it may be damaged.
        return not _details_of(entry).checksums.items().isdisjoint(task.queries.checksums.items())
    return False


def _details_of(entry: Path) -> BatchDetails:
    """Read the record of the cached batch in `entry`."""
    return BatchDetails.model_validate_json(read_limited(entry / _DETAILS, LARGEST_MANIFEST))


def unanswered_queries(task: Task, batches: Sequence[Batch]) -> list[str]:
    """Return the ids of the task's queries that are in none of the `batches`."""
    answered = {query for batch in batches for query in batch.queries}
    return [query for query in task.queries.files if query not in answered]


def answer(
    task: Task, session: Session, output_of: Callable[[int], Path], *, batch_size: int = 0, datasets: int = 1
) -> list[Batch]:
    """Return batches that cover all the task's queries, running the matcher on the queries that are not cached.

    If every query is cached, the index is neither built nor opened.

    Args:
        task: The matcher, the references and the queries.
        session: The matcher's temporary folder, its caches and the user's options.
        output_of: A function that takes a batch number (1, 2, ...) and returns a path. The batch's log and raw output
            are written in the same folder as that path.
        batch_size: The maximum number of queries in one run of the query step. By default there is no limit.
        datasets: The number of datasets that the queries come from. The user's time limit is for one dataset, so it is
            multiplied by the number of datasets per batch if that exceeds 1. For example, if 6 datasets are run in 2
            batches, each batch gets 3 times the limit.
    """
    batches = cached_batches(task, session)
    unanswered = unanswered_queries(task, batches)
    if batches and not unanswered:
        return batches
    size = batch_size or len(unanswered) or 1
    batch_count = math.ceil(len(unanswered) / size) or 1
    files = RunFiles.start(output_of(1))
    timeout = session.options.timeout and session.options.timeout * max(datasets / batch_count, 1)
    query_session = replace(session, options=replace(session.options, timeout=timeout))
    with open_index(task.adapter, task.references, session, files.log) as index:
        numbers = range(1, batch_count + 1)
        for number in with_progress(numbers, "Batches done", batch_count) if batch_count > 1 else numbers:
            queries = task.queries.only(unanswered[(number - 1) * size : number * size])
            files = files if number == 1 else RunFiles.start(output_of(number))
            batches.append(run_queries(replace(task, queries=queries), index, query_session, files))
    return batches


def run_queries(task: Task, index: Index, session: Session, files: RunFiles) -> Batch:
    """Run the query step on all the task's queries, cutting long ones if necessary, and return the batch.

    The batch is cached if the matcher allows reuse, neither the index step nor the query step crashed, and the
    matcher's own files, such as its program, did not change during the run.
    """
    adapter, queries, checkpoints = task.adapter, task.queries, task.checkpoints(session)
    frames = adapter.embeddings
    context = replace(session.step_context(task.references), checkpoints=checkpoints)
    search = EmbeddingSearch(frames.hop, frames.window, task.search) if frames else None
    index_is_intact = index.details is None or index.details.is_sound

    def step(
        matcher: Adapter, step_context: StepContext, audio: AudioFiles, output: RunFiles
    ) -> tuple[pd.DataFrame, Usage]:
        return session.executor.query(matcher, step_context, index.restored_folder(), audio, output, search)

    try:
        with capture_notes() as notes:
            matches, usage = run_plan(task.plan, step, adapter, context, queries, files)
    finally:
        changed = adapter.changed_files()
        if checkpoints and (changed or not index_is_intact):
            checkpoints.discard()
    if changed:
        notes.append(
            f"The matcher changed while it ran ({first_few(changed)}), "
            "so its results may mix the old version and the new one."
        )
    cost = Cost.of(None, usage, None, 0)
    if index_details := index.details:
        notes += [f"While indexing, on {index_details.made}: {message}" for message in index_details.notes]
        hours = 0 if index_details.is_external else task.references.hours
        cost = Cost.of(index_details.usage, usage, index_details.bytes / hours if hours else None, queries.hours)
    details = BatchDetails(
        checksums=dict(queries.checksums) if adapter.reuse else {},
        seconds={query: queries.known_seconds.get(query, 1) for query in queries.files},
        cost=cost,
        notes=notes,
        made=now(),
        machine=this_machine(session.options.scheduler),
    )
    if checkpoints and index_is_intact and not changed and not sign_of_a_crash(files.log, 0):
        _cache_batch(task, session, matches, details, files)
        checkpoints.discard()
    return Batch(list(queries.files), matches, details)


def _cache_batch(task: Task, session: Session, matches: pd.DataFrame, details: BatchDetails, files: RunFiles) -> None:
    """Store a batch's matches, record and raw output so that later runs can reuse them."""

    def fill(draft: Path) -> None:
        write_frame(draft / _MATCHES, matches)
        write_text(draft / _DETAILS, details.model_dump_json())
        files.copy_raw_output(draft / _RAW_OUTPUT)

    key = task.key(session)
    name = f"{name_of(key)}-{name_of(details.checksums)}"
    # Caching only saves time, so a failure to cache is not an error.
    with suppress(AfbenchError, OSError), session.answers.locked(name):
        session.answers.get_or_make(name, key, fill)


def restore_raw_output(batches: Sequence[Batch], output: Path) -> None:
    """Copy the raw output of cached batches next to `output`, replacing the raw output of the previous run there."""
    files = RunFiles.start(output)
    for batch in batches:
        if batch.entry:
            files.save_raw_output(batch.entry / _RAW_OUTPUT)


def joined_matches(batches: Sequence[Batch], name: str) -> pd.DataFrame:
    """Join the matches of all batches into one table called `name`, and issue each of their warnings once."""
    for message in dict.fromkeys(message for batch in batches for message in batch.details.notes):
        note(message)
    tables = [batch.matches for batch in batches]
    for table in tables:
        table.attrs["name"] = name
    return tables[0] if len(tables) == 1 else as_matches_file(concatenate(tables, name))


def cost_of(batches: Sequence[Batch], queries: Collection[str], hours: float) -> Cost:
    """Return the resources, such as time and memory, that were used for `queries`, which last `hours` in total.

    The cost of the index is counted in full. The cost of each batch's query step is shared among the batch's queries in
    proportion to their duration.
    """
    fractions = []
    for batch in batches:
        seconds = batch.details.seconds
        selected_seconds = math.fsum(seconds[query] for query in batch.queries if query in queries)
        fractions.append((batch.details.cost, selected_seconds / (math.fsum(seconds.values()) or 1)))
    if len(fractions) == 1 and fractions[0][1] == 1:
        return fractions[0][0]
    # `apportion_cost` takes the cost of the index from the first batch. Batches that contain none of these queries are
    # therefore moved to the end.
    return apportion_cost(sorted(fractions, key=lambda pair: not pair[1]), hours)


def discard_cached_work(task: Task, session: Session) -> None:
    """Discard a task's cached index, matches and checkpoints. This implements `--force`."""
    for name in session.answers.names(name_of(task.key(session))):
        session.answers.discard(name)
    if checkpoints := task.checkpoints(session):
        checkpoints.discard()
    if cache := session.cached_indexes:
        name = name_of(index_key(task.adapter, task.references, session))
        # An index that cannot be locked stays in the cache, but will not be used. `open_index` needs the same lock, and
        # builds a new index if it cannot get that lock.
        with suppress(AfbenchError, OSError), cache.locked(name):
            cache.discard(name)
