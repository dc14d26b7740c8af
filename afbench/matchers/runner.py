"""Running a matcher: its index is made or proved good, and then it answers one dataset after another."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from afbench.common.copying import bytes_on_disk, copy_folder, folder_state, remove
from afbench.common.errors import AfbenchError, gathering_notes, log, note
from afbench.common.files import write_text
from afbench.matchers.cost import Cost, Usage
from afbench.matchers.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.matchers.identity import Identity
from afbench.matchers.indexes import IndexRecord, Shelf, index_key, is_on_a_shelf, shelf_for
from afbench.matchers.measure import MatcherTimedOut
from afbench.matchers.probes import (
    Answers,
    Probes,
    are_the_same,
    as_answers,
    keep_probes,
)
from afbench.matchers.program import Program
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.staging import AudioFiles, DatasetAudio, Handing, staged
from afbench.matchers.steps import Steps

HOW_TO_SKIP_PROBES = "If it never repeats itself, put probes = false in its file, and name what it loads in depends."
_PROBE_SEARCH = SearchOptions(top=3)  # so that an embedder always answers, with scores


@dataclass(frozen=True)
class RunOptions:
    """`afbench.match` describes each of these."""

    threads: int = 1
    timeout: float | None = None
    force: bool = False
    link: bool = False
    scheduler: str | None = None


def now() -> str:
    return datetime.now().strftime("%Y-%m-%d at %H:%M")


class Prober:
    """Puts probes to one matcher, and remembers its answers. What it prints meanwhile goes to `log`."""

    def __init__(self, program: Program, choices: Sequence[Probes], options: RunOptions, log: Path) -> None:
        self.program, self.identity, self.log = program, Identity(program), log
        self._choices, self._options = choices, options
        self._answers: dict[str, Answers | None] = {}
        self._has_log = False

    def telling(self) -> tuple[Probes, Answers | None]:
        """The first choice of probes in which the matcher finds something, or else the first; with its answers."""
        probes = next(filter(self.ask, self._choices), self._choices[0])
        return probes, self.ask(probes)

    def ask(self, probes: Probes, *, again: bool = False) -> Answers | None:
        """What it answers when it has indexed the probes' own few references. None if it fails."""
        if again or probes.key not in self._answers:
            program, options = self.program, self._options
            with staged(probes.references, program.audio, self.log.parent, options.threads, "copies") as stage:
                steps = Steps(program, stage, probes.references, options.threads, options.timeout)
                (index := stage.folder / "index").mkdir()
                self._answers[probes.key] = self.ask_index(steps, index, probes, build=bool(program.index))
        return self._answers[probes.key]

    def ask_index(self, steps: Steps, index: Path, probes: Probes, *, build: bool = False) -> Answers | None:
        """What it answers from the folder `index`. None if it fails, which its real work may not."""
        if not self._has_log:
            write_text(self.log, "")
            self._has_log = True
        files = replace(RunFiles.begun(steps.stage.folder / "probes.csv"), log=self.log)
        try:
            with gathering_notes(), self.identity.running():
                if build:
                    steps.index(index, self.log)
                return as_answers(steps.query(index, probes.queries, files, _search(self.program, _PROBE_SEARCH))[0])
        except MatcherTimedOut:
            raise
        except AfbenchError:
            return None


@dataclass
class _Index:
    """An index in use. `handed` is the folder that the matcher gets, and `state` what that holds while untouched."""

    shelf: Shelf
    handed: Path
    state: object = None

    def untouched(self) -> Path:
        """The folder to hand over, copied again if the matcher has written to it."""
        if self.handed != self.shelf.index and not (self.state and self.state == folder_state(self.handed)):
            remove(self.handed)
            _copy_index(self.shelf.index, self.handed)
            self.state = folder_state(self.handed)
        return self.handed


class Runner:
    """One matcher with one catalogue of references. `running` makes one."""

    def __init__(self, steps: Steps, prober: Prober, options: RunOptions, held: ExitStack) -> None:
        self._steps, self._program, self._prober, self._options, self._held = (
            steps,
            steps.program,
            prober,
            options,
            held,
        )
        self._index: tuple[_Index, IndexRecord] | None = None

    def answer(self, dataset: DatasetAudio, output: Path, search: SearchOptions) -> tuple[pd.DataFrame, Cost]:
        """The matches for a dataset, and their cost. The log and the raw output go beside `output`."""
        files = RunFiles.begun(output)
        if not self._program.index:
            remove(empty := self._steps.stage.folder / "index")
            empty.mkdir()
            matches, usage = self._query(empty, dataset, files, search)
            return matches, Cost.of(None, usage, None, 0)
        index, record = self._index = self._index or self._open_index(files.log)
        for message in record.notes:
            note(message)
        index_bytes, hours = index.shelf.bytes, self._steps.references.hours
        matches, usage = self._query(index.untouched(), dataset, files, search)
        if self._options.link:  # some matchers write to their index as they query
            index.shelf.write(record)
        return matches, Cost.of(record.usage, usage, index_bytes / hours if hours else None, dataset.queries.hours)

    def _query(
        self, index: Path, dataset: DatasetAudio, files: RunFiles, search: SearchOptions
    ) -> tuple[pd.DataFrame, Usage]:
        with self._prober.identity.running():
            return self._steps.query(index, dataset.queries, files, _search(self._program, search))

    def _open_index(self, run_log: Path) -> tuple[_Index, IndexRecord]:
        program, references = self._program, self._steps.references
        can_be_kept = program.names(program.index, "index") and not self._options.scheduler
        key = self._key() if can_be_kept else None
        if key and program.needs_probes and not is_on_a_shelf(key):
            self._prober.telling()  # which shows the files that it writes, and those leave the key
            key = self._key()
        size = sum(path.stat().st_size for path in references.files.values())
        shelf = self._held.enter_context(shelf_for(key, self._steps.stage.folder, size))
        index = _Index(shelf, shelf.index if program.only_reads or self._options.link else shelf.copy)
        record = None if self._options.force else shelf.record()
        if record and self._is_proved(index, record):
            log.info("Reusing the index that %s made on %s. --force makes it again.", program.name, record.made)
            return index, record
        return index, self._build(index, run_log)

    def _key(self) -> str:
        return index_key(self._prober.identity.of_index(), self._steps.references.files, self._options.threads)

    def _is_proved(self, index: _Index, record: IndexRecord) -> bool:
        """Whether the matcher still indexes as it did, and still answers from this index as it did."""
        if not self._program.needs_probes:
            return True
        probes = record.probes and record.probes.probes(self._steps.references, index.shelf.probes)
        if not (record.probes and probes):
            return False
        name = self._program.name
        if record.probes.answers is None or record.answers is None or (record.answers and not record.probes.answers):
            note(no_proof(name, "index", self._prober.log))
            return False
        if are_the_same(record.probes.answers, self._prober.ask(probes)) and are_the_same(
            record.answers, self._prober.ask_index(self._steps, index.untouched(), probes)
        ):
            return True
        log.info(
            "%s answers its probes otherwise than on %s, so it indexes again. %s", name, record.made, HOW_TO_SKIP_PROBES
        )
        return False

    def _build(self, index: _Index, run_log: Path) -> IndexRecord:
        """The probes' own index comes first, in case the matcher keeps some of an index outside its folder."""
        is_probed = self._program.needs_probes and index.shelf.is_in_cache
        probes, answers_alone = self._prober.telling() if is_probed else (None, None)
        index.shelf.clear()
        index.handed.mkdir(parents=True)
        with gathering_notes() as notes, self._prober.identity.running():
            usage = self._steps.index(index.handed, run_log)
        if index.handed != index.shelf.index:
            _copy_index(index.handed, index.shelf.index)
            index.state = folder_state(index.handed)
        record = IndexRecord(
            made=now(),
            usage=usage,
            notes=notes,
            probes=keep_probes(probes, answers_alone, index.shelf.probes) if probes else None,
            answers=self._prober.ask_index(self._steps, index.handed, probes) if probes else None,
        )
        index.shelf.write(record)
        return record


def no_proof(name: str, work: str, probes_log: Path) -> str:
    return (
        f"{name} fails on its probes, or finds nothing in them (their log is {probes_log}), so its {work} cannot be "
        "reused. To rely on its files alone, put probes = false in its file, and name what it loads in depends."
    )


@contextmanager
def running(program: Program, references: AudioFiles, prober: Prober, options: RunOptions) -> Iterator[Runner]:
    """Yield a runner, and afterwards remove all that the matcher was handed."""
    handing, shared = _handing(program, references, options), bool(options.scheduler)
    with ExitStack() as held:
        stage = held.enter_context(
            staged(references, program.audio, prober.log.parent, options.threads, handing, shared=shared)
        )
        yield Runner(Steps(program, stage, references, options.threads, options.timeout), prober, options, held)


def _handing(program: Program, references: AudioFiles, options: RunOptions) -> Handing:
    is_unpacked_here = references.folder is not None and references.folder.is_relative_to(tempfile.gettempdir())
    if options.scheduler and is_unpacked_here:  # where no worker could follow a link
        return "copies"
    return "symbolic links" if program.only_reads else "hard links" if options.link else "copies"


def _search(program: Program, options: SearchOptions) -> EmbeddingSearch | None:
    frames = program.embeddings
    return EmbeddingSearch(frames.hop, frames.window, options) if frames else None


def _copy_index(index: Path, copy: Path) -> None:
    if not index.is_dir():  # the index step has removed its folder
        copy.mkdir()
        return
    needed, free = sum(map(bytes_on_disk, folder_state(index))), shutil.disk_usage(copy.parent).free
    if needed > free:
        raise AfbenchError(
            f"The matcher's copy of its index needs {needed / 1e6:,.0f} MB in {copy.parent}, which has "
            f"{free / 1e6:,.0f} MB free. Free some room, set AFBENCH_CACHE to a larger disk, or pass --link."
        )
    copy_folder(index, copy)
