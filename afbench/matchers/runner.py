"""Running a matcher: its index is made or proved good, and then it answers one dataset after another."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from afbench.common.cache import cache_folder
from afbench.common.copying import remove
from afbench.common.errors import AfbenchError, UsageError, gathering_notes, log, note
from afbench.common.files import write_text
from afbench.common.parallel import Workers, start_workers
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.matchers.adapter import Adapter, Workplace
from afbench.matchers.cluster import OnACluster
from afbench.matchers.cost import Cost
from afbench.matchers.measure import MatcherTimedOut
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.reuse.indexes import IndexProof, IndexRecord, Shelf, index_key, shelf_for
from afbench.matchers.reuse.probes import (
    Answers,
    are_the_same,
    as_answers,
    caveat,
    keep_probes,
    kept_probes,
    key_of_probes,
    small_catalogue,
)
from afbench.matchers.staging import AudioFiles, Handing, staged

HOW_TO_SKIP_PROBES = "To rely on its files alone, put probes = false in its file, and name what it loads in depends."
_PROBE_SEARCH = SearchOptions(top=3)  # so that an embedder always answers, with scores


@dataclass(frozen=True)
class RunOptions:
    """`afbench.match` describes each of these."""

    threads: int = 1
    timeout: float | None = None
    force: bool = False
    link: bool = False
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.timeout is not None and not self.timeout > 0:
            raise UsageError(f"--timeout must be more than 0 seconds, not {self.timeout}.")


def now() -> str:
    return datetime.now().strftime("%Y-%m-%d at %H:%M")


class Runner:
    """One matcher with one catalogue of references. `running` makes one.

    Attributes:
        matcher: The one that answers. It may be changed to another setting that has the same index.
        has_changed: Whether the probes have shown that the matcher is not the one that made its earlier index.
        disown_results: Is called if a cluster's workers answer otherwise than this machine.
    """

    def __init__(
        self,
        matcher: Adapter,
        work: Workplace,
        probes: AudioFiles | None,
        options: RunOptions,
        probes_log: Path,
        held: ExitStack,
        cluster: Workers | None = None,
    ) -> None:
        self._cluster, self.scheduler = cluster, options.scheduler
        self.matcher, self._work, self._probes, self._options = matcher, work, probes, options
        self._indexer, self.references, self._probes_log, self._held = matcher, work.references, probes_log, held
        self._shelf: Shelf | None = None
        self._record: IndexRecord | None = None
        self._answers: dict[tuple[Adapter, str], Answers | None] = {}  # from the index in use, by setting and probes
        self._awaits_proof = self._has_probed = self._was_just_confirmed = self.has_changed = False
        self.disown_results: Callable[[], None] = lambda: None

    def answer(
        self, queries: AudioFiles, output: Path, search: SearchOptions, *, datasets: float = 1
    ) -> tuple[pd.DataFrame, Cost]:
        """The matches for `queries`, and their cost. The log and the raw output go beside `output`.

        The user's time limit is for one dataset, and the queries may be those of several `datasets`.
        """
        files, timeout = RunFiles.begun(output), self._work.timeout
        self._index(files.log)
        if self._awaits_proof and self._probes:
            self._ask(self._indexer, self._probes, files.log)
        work, self._was_just_confirmed = replace(self._work, timeout=timeout and timeout * max(datasets, 1)), False
        with self._watched():
            matches, usage = self._steps.query(work, self._index(files.log), queries, files, self._search(search))
        if not (self._shelf and self._record):
            return matches, Cost.of(None, usage, None, 0)
        for message in self._record.notes:
            note(f"While indexing, on {self._record.made}: {message}")
        hours = self._work.references.hours if self.matcher.has_index_on_disk else 0
        cost = Cost.of(self._record.usage, usage, self._record.bytes / hours if hours else None, queries.hours)
        if self._awaits_proof and self._probes:
            self._prove(self._shelf, self._record, self._probes, has_found_any=not matches.empty)
        return matches, cost

    @property
    def can_run_beside_itself(self) -> bool:
        """Whether it is on a cluster, and has shown that it writes to no place that another start would share."""
        identity, is_proved = self.matcher.identity, bool(self._record and self._record.proof)
        keeps_to_its_index = is_proved or (self.matcher.only_reads and not self.matcher.needs_probes)
        return bool(self._cluster and identity and keeps_to_its_index and not identity.writes_in_its_folder)

    @property
    def _steps(self) -> Adapter | OnACluster:
        """What does the work that is charged. Probes stay on this machine."""
        if self._cluster and isinstance(self.matcher, ProgramAdapter) and not self.matcher.program.uses_a_cluster:
            return OnACluster(self.matcher, self._cluster, self.disown_results)
        return self.matcher

    def ask(self, probes: AudioFiles, index_log: Path, *, again: bool = False) -> Answers | None:
        """What it answers to `probes`, or None if it fails on them. If it must index first, `index_log` is the log."""
        is_of_the_index = self._probes is not None and key_of_probes(probes) == key_of_probes(self._probes)
        if again and not (self._was_just_confirmed and self.matcher is self._indexer and is_of_the_index):
            self._answers.pop((self.matcher, key_of_probes(probes)), None)
        return self._ask(self.matcher, probes, index_log)

    def _ask(self, matcher: Adapter, probes: AudioFiles, index_log: Path) -> Answers | None:
        index, key = self._index(index_log), (matcher, key_of_probes(probes))
        if key not in self._answers:
            self._answers[key] = self._try(matcher, self._work, index, probes)
        return self._answers[key]

    def _index(self, index_log: Path) -> Path:
        """The folder to hand to the query step, as the index step left it."""
        if not self.matcher.has_index_step:
            remove(empty := self._work.stage.folder / "index")
            empty.mkdir()
            return empty
        if self._shelf is None:
            self._shelf = self._held.enter_context(self._take_a_shelf())
            self._record = None if self._options.force else self._proved_record(self._shelf)
            self._awaits_proof = not self._record and self.matcher.needs_probes and self._shelf.is_in_cache
        if self._record is None:
            self._record = self._build(self._shelf, index_log)
        return self._shelf.untouched()

    @contextmanager
    def _take_a_shelf(self) -> Iterator[Shelf]:
        matcher, references, options = self.matcher, self._work.references.files, self._options
        hands_a_copy, key = matcher.has_index_on_disk and not (matcher.only_reads or options.link), None
        can_be_proved = self._probes is not None or not matcher.needs_probes
        is_within_reach = self._cluster is None or self._cluster.all_share(cache_folder())
        if matcher.identity and can_be_proved and matcher.has_index_on_disk and is_within_reach:
            threads = None if self._cluster else options.threads
            key = index_key(matcher.identity.of_index(), references, threads, hands_a_copy)
        size = sum(path.stat().st_size for path in references.values())
        with shelf_for(key, self._work.stage.folder, size, hands_a_copy=hands_a_copy) as shelf:
            yield shelf

    def _proved_record(self, shelf: Shelf) -> IndexRecord | None:
        """That of the index on the shelf, if the matcher still indexes as it did, and answers from it as it did."""
        if not (record := shelf.record()):
            return None
        name, proof = self.matcher.name, record.proof
        if self.matcher.needs_probes:
            if not proof:
                return None
            probes = kept_probes(shelf.probes)
            if not (
                are_the_same(proof.small_answers, self._try_small_index(proof.small_catalogue, probes))
                and are_the_same(
                    proof.answers, answers := self._try(self._indexer, self._work, shelf.untouched(), probes)
                )
            ):
                log.info("%s answers its probes otherwise than on %s, so it indexes again.", name, record.made)
                self.has_changed = True
                return None
            self._answers[self._indexer, key_of_probes(probes)] = answers
        warning = caveat(proof.answers if proof else None)
        log.info("Reusing the index that %s made on %s. --force makes it again.%s", name, record.made, warning)
        return record

    def _build(self, shelf: Shelf, index_log: Path) -> IndexRecord:
        self._answers.clear()
        write_text(index_log, "")
        with shelf.filling() as folder, gathering_notes() as notes, self._watched():
            usage = self._steps.index(self._work, folder, index_log)
        record = IndexRecord(made=now(), usage=usage, bytes=shelf.bytes, notes=notes)
        if not self.matcher.needs_probes:
            shelf.write(record)
        return record

    def _prove(self, shelf: Shelf, record: IndexRecord, probes: AudioFiles, *, has_found_any: bool) -> None:
        """Keep a new index, with what a later run needs to prove it good.

        This comes after the real work, because a matcher may hold some of its index outside `{index}`. The small index
        then spoils the whole one, which the probes show, and which is made again if there is more to do.
        """
        self._awaits_proof, answers = False, self._answers[self._indexer, key_of_probes(probes)]
        is_telling = answers is not None and (bool(answers) or not has_found_any)
        small = small_catalogue(self._work.references, answers or []) if is_telling else None
        small_answers = self._try_small_index(small, probes) if small else None
        again = self._try(self._indexer, self._work, shelf.untouched(), probes) if small else None
        self._was_just_confirmed = are_the_same(answers, again)
        if small and not self._was_just_confirmed:
            self._record = None
            why = "it changed while it ran, never repeats itself, or holds some of its index outside {index}"
        elif answers is None or not small or small_answers is None or (answers and not small_answers):
            why = f"it fails on its probes, or finds too little in them (their log is {self._probes_log})"
        else:
            keep_probes(probes, shelf.probes)
            proof = IndexProof(answers=answers, small_catalogue=small, small_answers=small_answers)
            self._record = record.model_copy(update={"proof": proof})
            shelf.write(self._record)
            return
        note(f"The matcher's index is not kept: {why}. {HOW_TO_SKIP_PROBES}")

    def _try_small_index(self, names: list[str], probes: AudioFiles) -> Answers | None:
        whole = self._work.references
        references = replace(whole, files={name: whole.files[name] for name in names})
        with staged(references, self.matcher.audio, self._probes_log.parent, self._options.threads, "copies") as stage:
            (index := stage.folder / "index").mkdir()
            return self._try(
                self._indexer, replace(self._work, stage=stage, references=references), index, probes, build=True
            )

    def _try(
        self, matcher: Adapter, work: Workplace, index: Path, probes: AudioFiles, *, build: bool = False
    ) -> Answers | None:
        """What it answers from the folder `index`. None if it fails, which its real work may not."""
        if not self._has_probed:
            write_text(self._probes_log, "")
            self._has_probed = True
        files = replace(RunFiles.begun(work.stage.folder / "probes.csv"), log=self._probes_log)
        try:
            with gathering_notes(), self._watched(is_brief=True):
                if build:
                    matcher.index(work, index, files.log)
                return as_answers(matcher.query(work, index, probes, files, self._search(_PROBE_SEARCH))[0])
        except MatcherTimedOut:
            raise
        except AfbenchError:
            return None

    def _watched(self, *, is_brief: bool = False) -> AbstractContextManager[None]:
        return self.matcher.identity.running(is_brief=is_brief) if self.matcher.identity else nullcontext()

    def _search(self, options: SearchOptions) -> EmbeddingSearch | None:
        frames = self.matcher.embeddings
        return EmbeddingSearch(frames.hop, frames.window, options) if frames else None


@contextmanager
def running(
    matcher: Adapter, references: AudioFiles, probes: AudioFiles | None, options: RunOptions, probes_log: Path
) -> Iterator[Runner]:
    """Yield a runner, and afterwards remove all that the matcher was handed.

    Without `probes`, the index of a matcher that needs them is not kept.
    """
    options = options if "scheduler" in matcher.options else replace(options, scheduler=None)
    handing: Handing = "symbolic links" if matcher.only_reads else "hard links" if options.link else "copies"
    if options.scheduler and references.folder and references.folder.is_relative_to(tempfile.gettempdir()):
        handing = "copies"  # of an unpacked zip, to which no worker could follow a link
    with ExitStack() as held:
        cluster = held.enter_context(start_workers(options.threads, options.scheduler)) if options.scheduler else None
        beside, shared = probes_log.parent, bool(cluster)
        stage = held.enter_context(staged(references, matcher.audio, beside, options.threads, handing, shared=shared))
        work = Workplace(stage, references, options.threads, options.timeout)
        yield Runner(matcher, work, probes, options, probes_log, held, cluster)
