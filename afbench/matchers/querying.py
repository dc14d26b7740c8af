"""Getting a matcher's answers: from the store where they are kept, and otherwise from its query step."""

import math
import platform
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, capture_notes, first_few, log, note
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.names import id_of
from afbench.common.store import Key, Store
from afbench.common.validation import StrictModel
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.formats.reading import as_matches_file, concatenate, read_output
from afbench.matchers.adapter import Adapter, Checkpoints
from afbench.matchers.cost import Cost, apportioned
from afbench.matchers.indexing import Index, index_key, name_of, now, open_index
from afbench.matchers.measure import sign_of_a_crash
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles
from afbench.tables.writer import write_frame

_MATCHES, _DETAILS, _RAW_OUTPUT = "matches.csv", "batch.json", "raw"  # the contents of an entry


@dataclass(frozen=True, eq=False)
class Task:
    """Some queries for one setting of a matcher to answer against one catalogue."""

    adapter: Adapter
    references: AudioFiles
    queries: AudioFiles
    search: SearchOptions

    def key(self, session: Session) -> Key:
        """Return the key of the answers. Each answer also goes by its own query's name and checksum."""
        search = {"the search options": repr(self.search)} if self.adapter.embeddings else {}
        return {**index_key(self.adapter, self.references, session), **self.adapter.query_key, **search}

    def checkpoints(self, session: Session) -> Checkpoints | None:
        """Return where a step that runs once for each query keeps its outputs until the batch is complete."""
        if not self.adapter.reuse:
            return None
        folder = session.answers.root.absolute() / "unfinished" / name_of(self.key(session))
        return Checkpoints(Store(folder), self.queries.checksums)


class BatchDetails(StrictModel, frozen=True):
    """What is known of one run of the query step. `checksums` and `seconds` have an item for each of its queries."""

    checksums: dict[str, str]
    seconds: dict[str, float]
    cost: Cost
    notes: list[str]
    made: str
    machine: str


@dataclass(frozen=True, eq=False)
class Batch:
    """The matches of `queries`, which are some or all of those in `details`. A reused batch has its `entry`."""

    queries: Collection[str]
    matches: pd.DataFrame
    details: BatchDetails
    entry: Path | None = None


def this_machine(scheduler: str | None) -> str:
    """Return a hash that tells machines apart without naming them. A cluster counts as another machine."""
    return key_of(platform.node(), platform.system(), platform.machine(), *filter(None, [scheduler]))[:8]


def kept_batches(task: Task, session: Session) -> list[Batch]:
    """Return the kept answers to the task's queries. A matcher that is not reused has none."""
    key, unanswered, batches = task.key(session), dict(task.queries.files), []
    for name in session.answers.names(name_of(key)) if task.adapter.reuse else ():
        if not unanswered or not (entry := session.answers.get(name, key)):
            continue
        details = BatchDetails.model_validate_json(read_limited(entry / _DETAILS, LARGEST_MANIFEST))
        queries = {query for query in unanswered if details.checksums.get(query) == task.queries.checksums[query]}
        if queries:
            with capture_notes():  # The details hold those of the first reading.
                matches = as_matches_file(read_output(entry / _MATCHES, "csv", references=task.references.files))
            others = {query.lower() for query in details.checksums} - {query.lower() for query in queries}
            is_wanted = [id_of(query).lower() not in others for query in matches["query_id"]] if others else slice(None)
            batches.append(Batch(queries, matches.loc[is_wanted], details, entry))
            unanswered = {query: path for query, path in unanswered.items() if query not in queries}
    return batches


def unanswered_queries(task: Task, batches: Sequence[Batch]) -> list[str]:
    """Return the task's queries that none of `batches` answers."""
    answered = {query for batch in batches for query in batch.queries}
    return [query for query in task.queries.files if query not in answered]


def answer(
    task: Task, session: Session, output_of: Callable[[int], Path], *, batch_size: int = 0, datasets: int = 1
) -> list[Batch]:
    """Return answers to all the task's queries. The index is opened only if some of them are not kept.

    Args:
        task, session: What to answer, and with what.
        output_of: Gives, for a batch's number, the path beside which its log and its raw output go.
        batch_size: The most queries that one run of the query step gets; by default all.
        datasets: The number of datasets that the queries come from. The time limit is for one dataset.
    """
    batches = kept_batches(task, session)
    if not (unanswered := unanswered_queries(task, batches)) and batches:
        return batches
    size = batch_size or len(unanswered) or 1
    count, files = math.ceil(len(unanswered) / size) or 1, RunFiles.begun(output_of(1))
    timeout = session.options.timeout and session.options.timeout * max(datasets / count, 1)
    query_session = replace(session, options=replace(session.options, timeout=timeout))
    with open_index(task.adapter, task.references, session, files.log) as index:
        for number in range(1, count + 1):
            queries = task.queries.only(unanswered[(number - 1) * size : number * size])
            if count > 1:
                log.info("%s is answering batch %s of %s.", task.adapter.label, number, count)
            files = files if number == 1 else RunFiles.begun(output_of(number))
            batches.append(run_queries(replace(task, queries=queries), index, query_session, files))
    return batches


def run_queries(task: Task, index: Index, session: Session, files: RunFiles) -> Batch:
    """Run the query step on the task's queries, and keep the answers if the matcher is reused and did not crash."""
    adapter, queries, checkpoints = task.adapter, task.queries, task.checkpoints(session)
    frames, work = adapter.embeddings, replace(session.workplace(task.references), checkpoints=checkpoints)
    search = EmbeddingSearch(frames.hop, frames.window, task.search) if frames else None
    is_sound = index.details is None or index.details.is_sound
    try:
        with capture_notes() as notes:
            matches, usage = session.executor.query(adapter, work, index.restored_folder(), queries, files, search)
    finally:
        changed = adapter.changed_files()
        if checkpoints and (changed or not is_sound):
            checkpoints.discard()
    if changed:
        notes.append(f"The matcher changed while it ran ({first_few(changed)}), so its results may be a mixture.")
    cost = Cost.of(None, usage, None, 0)
    if built := index.details:
        notes += [f"While indexing, on {built.made}: {message}" for message in built.notes]
        hours = 0 if built.is_external else task.references.hours
        cost = Cost.of(built.usage, usage, built.bytes / hours if hours else None, queries.hours)
    details = BatchDetails(
        checksums=dict(queries.checksums) if adapter.reuse else {},
        seconds={query: queries.known_seconds.get(query, 1) for query in queries.files},
        cost=cost,
        notes=notes,
        made=now(),
        machine=this_machine(session.options.scheduler),
    )
    if checkpoints and is_sound and not changed and not sign_of_a_crash(files.log, 0):
        _keep(task, session, matches, details, files)
        checkpoints.discard()
    return Batch(list(queries.files), matches, details)


def _keep(task: Task, session: Session, matches: pd.DataFrame, details: BatchDetails, files: RunFiles) -> None:
    def fill(draft: Path) -> None:
        write_frame(draft / _MATCHES, matches)
        write_text(draft / _DETAILS, details.model_dump_json())
        files.copy_raw_output(draft / _RAW_OUTPUT)

    key = task.key(session)
    name = f"{name_of(key)}-{name_of(details.checksums)}"
    with suppress(AfbenchError, OSError), session.answers.locked(name):  # Keeping only ever saves time.
        session.answers.get_or_make(name, key, fill)


def restore_raw_output(batches: Sequence[Batch], output: Path) -> None:
    """Put the raw output of reused batches beside `output`, in place of that of whichever matcher ran there last."""
    files = RunFiles.begun(output)
    for batch in batches:
        if batch.entry:
            files.keep(batch.entry / _RAW_OUTPUT)


def joined_matches(batches: Sequence[Batch], name: str) -> pd.DataFrame:
    """Return the matches of all batches as one table, and give the batches' warnings."""
    for message in dict.fromkeys(message for batch in batches for message in batch.details.notes):
        note(message)
    tables = [batch.matches for batch in batches]
    for table in tables:
        table.attrs["name"] = name
    return tables[0] if len(tables) == 1 else as_matches_file(concatenate(tables, name))


def cost_of(batches: Sequence[Batch], queries: Collection[str], hours: float) -> Cost:
    """Return the cost of `queries`: the index, and a fraction of each batch by the length of its audio."""
    fractions = []
    for batch in batches:
        seconds = batch.details.seconds
        own = math.fsum(seconds[query] for query in batch.queries if query in queries)
        fractions.append((batch.details.cost, own / (math.fsum(seconds.values()) or 1)))
    if len(fractions) == 1 and fractions[0][1] == 1:
        return fractions[0][0]
    return apportioned(sorted(fractions, key=lambda pair: not pair[1]), hours)


def discard_kept_work(task: Task, session: Session) -> None:
    """Discard the index and the answers that are kept for a task, as `--force` asks."""
    for name in session.answers.names(name_of(task.key(session))):
        session.answers.discard(name)
    if checkpoints := task.checkpoints(session):
        checkpoints.discard()
    if cache := session.cached_indexes:
        name = name_of(index_key(task.adapter, task.references, session))
        with suppress(AfbenchError, OSError), cache.locked(name):  # If that fails, `open_index` cannot use it either.
            cache.discard(name)
