"""A matcher's program on a Dask cluster: the index step on one worker, and the queries in shares on all of them.

Each share is answered on a stage of its own, with its own copy of the index. So the shares cannot disturb each other,
and when a worker dies, another begins its share again from nothing.
"""

import functools
import math
import platform
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from afbench.common import processes
from afbench.common.cluster import memory_slot, thread_variables, worker_threads
from afbench.common.copying import copy_file, copy_folder, remove
from afbench.common.errors import AfbenchError, MachineError, first_few, gathering_notes, note
from afbench.common.files import scratch_folder
from afbench.common.ownership import record_files
from afbench.common.parallel import Workers, unseen_by_worker
from afbench.common.progress import showing_life, with_progress
from afbench.embeddings.search import EmbeddingSearch
from afbench.formats.reading import as_matches_file, concatenate
from afbench.matchers.adapter import Workplace
from afbench.matchers.cost import Usage
from afbench.matchers.measure import MatcherFailed, MatcherKilled, MatcherSaidNothing
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.reuse.identity import afbenchs_code
from afbench.matchers.reuse.probes import are_the_same, as_answers
from afbench.matchers.staging import AudioFiles, Stage
from afbench.tables.columns import RANK

Result = TypeVar("Result")
_SMALLEST_SHARE, _LARGEST_SHARE = 4, 250  # queries; each share pays for the matcher's start
_MOST_ASKED_AGAIN = 12


@dataclass(frozen=True)
class _Answered:
    """One share. It has no `matches` if the matcher failed on it."""

    files: RunFiles
    notes: list[str]
    matches: pd.DataFrame | None = None
    usage: Usage = field(default_factory=Usage)
    error: AfbenchError | None = None

    @property
    def has_failed(self) -> bool:
        """Beyond doubt. No output, or one that is no table, may be how the matcher says that it found nothing."""
        return isinstance(self.error, MatcherFailed) and not isinstance(self.error, MatcherSaidNothing)


@dataclass(frozen=True)
class OnACluster:
    """Runs a program's two steps on `workers`, with the arguments and the results that they have on this machine.

    If the workers turn out to answer otherwise than this machine, `disown_results` is called.
    """

    matcher: ProgramAdapter
    workers: Workers
    disown_results: Callable[[], None]

    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        work.stage.put(work.references)
        with showing_life(f"{self.matcher.name} is indexing on a worker"), _errand(work) as errand:
            task = self._submit(errand, _index, _with_absolute_paths(work), folder, log.absolute())
            usage, notes = self.workers.result(task)
        for message in notes:
            note(message)
        return usage

    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """The time of all the shares is added up, so the wall time is what one core would have taken.

        A share with no table of answers may have had no match, or its matcher may have given up. So it is asked again,
        with a `witness` at its end: a query that has a match. If there is still no table, that is an error.
        """
        staged = _as_staged(queries, work.stage)
        shares = dict(enumerate(_in_shares(staged, self.workers.count()), 1))
        if self.matcher.queries_with_references:
            work = replace(work, references=_as_staged(work.references, work.stage))
        ask = functools.partial(self._answer_shares, work, index, files, search)
        answered = ask(shares)
        with_matches = {number: _with_matches(share, answered[number].matches) for number, share in shares.items()}
        if witness := next((names[0] for names in with_matches.values() if names), None):
            silent = {number: share for number, share in shares.items() if answered[number].error}
            again = ask({number: _only(staged, [*share.files, witness]) for number, share in silent.items()})
            answered |= {number: _without(one, witness) for number, one in again.items()}
        if error := next((one.error for one in answered.values() if one.error), None):
            raise error
        tables = [one.matches for one in answered.values() if one.matches is not None]
        matches = as_matches_file(concatenate(tables, str(files.raw_folder)))

        firsts = [next(iter(with_matches[number] or share.files)) for number, share in shares.items()]
        asked_again = _only(queries, firsts[:: math.ceil(len(shares) / _MOST_ASKED_AGAIN)])
        self._compare_with_this_machine(work, index, asked_again, search, matches)
        return matches, functools.reduce(Usage.then, (one.usage for one in answered.values()))

    def _answer_shares(
        self,
        work: Workplace,
        index: Path,
        files: RunFiles,
        search: EmbeddingSearch | None,
        shares: Mapping[int, AudioFiles],
    ) -> dict[int, _Answered]:
        with _errand(work) as errand:
            arguments = _with_absolute_paths(work), index, search, errand
            results = self.workers.in_order(
                lambda number: self._submit(errand, _answer, shares[number], *arguments), shares
            )
            shown = with_progress(results, f"{self.matcher.name}'s shares", len(shares)) if shares else ()
            return {number: _collect(one, number, files) for number, one in shown}

    def _submit(self, errand: Path, step: Callable[..., Result], *arguments: object) -> Future[Result]:
        matcher = self.matcher.starting_in(Path.cwd())
        return self.workers.submit(_on_a_worker, afbenchs_code(), errand, step, matcher, *arguments)

    def _compare_with_this_machine(
        self, work: Workplace, index: Path, queries: AudioFiles, search: EmbeddingSearch | None, matches: pd.DataFrame
    ) -> None:
        """Ask some queries again here. That shows a worker with another matcher, and starts that share a file."""
        with gathering_notes(), _errand(work) as errand:
            staged = _as_staged(queries, work.stage)
            here = _answer(self.matcher, staged, work, index, search, errand)
        if here.has_failed:
            note("The matcher fails on this machine, so what the workers answered could not be checked here.")
            return
        answers_here = matches[:0] if here.matches is None else here.matches
        if differing := [name for name in queries.files if not _agree(matches, answers_here, name)]:
            self.disown_results()
            note(
                f"The workers answered {first_few(differing)} otherwise than this machine does, of "
                f"{len(queries.files)} queries that were asked again. The matcher differs between the machines, writes "
                "to one place from all its starts, or never repeats itself. Run it without --scheduler to be sure, or "
                "mend it and add --force."
            )


def _with_matches(share: AudioFiles, matches: pd.DataFrame | None) -> list[str]:
    found = set() if matches is None else set(matches["query_id"])
    return [name for name in share.files if name in found]


def _without(answered: _Answered, query: str) -> _Answered:
    matches = answered.matches
    return answered if matches is None else replace(answered, matches=matches[matches["query_id"] != query])


def _agree(one: pd.DataFrame, other: pd.DataFrame, query: str) -> bool:
    """A table with no second candidate has no ranks."""
    own = [table[table["query_id"] == query].drop(columns=RANK, errors="ignore") for table in (one, other)]
    return are_the_same(*map(as_answers, own))


def _as_staged(audio: AudioFiles, stage: Stage) -> AudioFiles:
    """`audio` as it lies on the shared `stage`, converted if the matcher asks for that."""
    staged = stage.put(audio)
    return replace(audio, files=staged.paths, folder=staged.folder)


def _only(queries: AudioFiles, names: Sequence[str]) -> AudioFiles:
    return replace(queries, files={name: queries.files[name] for name in names}, known_seconds={})


def _in_shares(queries: AudioFiles, threads: int) -> list[AudioFiles]:
    names = list(queries.files)
    size = min(max(math.ceil(len(names) / threads), _SMALLEST_SHARE), _LARGEST_SHARE)
    return [_only(queries, names[first : first + size]) for first in range(0, len(names), size)]


def _with_absolute_paths(work: Workplace) -> Workplace:
    references = work.references
    files: Mapping[str, Path] = {name: path.absolute() for name, path in references.files.items()}
    folder = references.folder and references.folder.absolute()
    return replace(work, references=replace(references, files=files, folder=folder))


@contextmanager
def _errand(work: Workplace) -> Iterator[Path]:
    """A shared folder for what workers hand back. Once it is gone, they stop the programs that they started for it."""
    with tempfile.TemporaryDirectory(prefix="errand-", dir=work.stage.folder, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _collect(answered: _Answered, number: int, files: RunFiles) -> _Answered:
    """Move a share's log and raw output to the run's own, and give its notes or its error in terms of those."""
    own, raw = answered.files, files.raw_folder / f"share{number:04}.txt"
    with own.log.open("rb") as source, files.log.open("ab") as target:
        shutil.copyfileobj(source, target)
    files.raw_folder.mkdir(exist_ok=True)
    if own.raw_file.exists():
        shutil.move(own.raw_file, raw)
    for written in own.raw_folder.glob("*"):
        shutil.move(written, files.raw_folder / written.name)
    record_files(files.raw_folder)

    def in_our_terms(message: str) -> str:
        for theirs, ours in ((own.log, files.log), (own.raw_file, raw), (own.raw_folder, files.raw_folder)):
            message = message.replace(str(theirs), str(ours))
        return message

    for message in answered.notes:
        note(in_our_terms(message))
    error = answered.error
    if isinstance(error, MatcherFailed):
        error = type(error)(error.what, files.log)
    elif error:
        error = AfbenchError(in_our_terms(str(error)))
    if error and answered.has_failed:
        raise error
    return replace(answered, error=error)


# What follows runs on a worker.


def _on_a_worker(code: str, errand: Path, step: Callable[..., Result], *arguments: object) -> Result:
    if code != afbenchs_code():
        raise AfbenchError(f"The worker on {platform.node()} has another afbench; install this one there, or stop it.")
    if not errand.is_dir():
        raise unseen_by_worker(errand.parent.parent)
    with _stopped_without(errand):
        with suppress(MatcherKilled):  # a worker that is being shut down may see its matcher die first
            result = step(*arguments)
            if not isinstance(getattr(result, "error", None), MatcherKilled):
                return result
        return step(*arguments)


@contextmanager
def _stopped_without(errand: Path) -> Iterator[None]:
    """Dask cannot stop a task that has begun, so the task looks for itself whether it is still wanted."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(1):
            if not errand.is_dir():
                stop.set()

    processes.stop_programs_on(stop)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        processes.stop_programs_on(threading.Event())


def _index(matcher: ProgramAdapter, work: Workplace, folder: Path, log: Path) -> tuple[Usage, list[str]]:
    """With all of the worker's threads. A worker that died may have left half an index."""
    if not folder.parent.is_dir():
        raise unseen_by_worker(folder.parent)
    remove(folder)
    folder.mkdir()
    threads = worker_threads(matcher.program.bytes_per_thread)
    program = replace(matcher.program, env={**thread_variables(threads), **matcher.program.env})
    with gathering_notes() as notes:
        return ProgramAdapter(program, matcher.setting).index(replace(work, threads=threads), folder, log), notes


def _answer(
    matcher: ProgramAdapter,
    queries: AudioFiles,
    work: Workplace,
    index: Path,
    search: EmbeddingSearch | None,
    errand: Path,
) -> _Answered:
    """On one thread. The log and the raw output are left in a new folder of `errand`."""
    files = RunFiles.begun(Path(tempfile.mkdtemp(dir=errand), "share.csv"))
    if not index.parent.is_dir():
        raise unseen_by_worker(index.parent)
    with memory_slot(matcher.program.bytes_per_thread), scratch_folder(None) as folder, gathering_notes() as notes:
        if work.stage.handing == "copies" and not matcher.only_reads and index.exists():
            (copy_file if index.is_file() else copy_folder)(index, folder / "index")
            index = folder / "index"
        own = replace(work, stage=Stage(folder, None, 1, work.stage.handing), threads=1)
        try:
            return _Answered(files, notes, *matcher.query(own, index, queries, files, search))
        except MachineError:
            raise
        except AfbenchError as error:
            return _Answered(files, notes, error=error)
