"""One matcher's part in a run: each setting answers the tuning queries, and the best one answers the test queries."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, MachineError, first_few, gathering_notes, log, note, plural
from afbench.common.parallel import side_by_side
from afbench.embeddings.search import SearchOptions
from afbench.formats.reading import read_output
from afbench.leaderboard.batches import answer_together, with_cost
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.proof import Known, Proof
from afbench.leaderboard.stamps import Stamps
from afbench.leaderboard.tuning import Tuned, tune
from afbench.matchers.adapter import Adapter
from afbench.matchers.adapting import Named, adapter_of, settings_of
from afbench.matchers.measure import MatcherFailed
from afbench.matchers.program import Job
from afbench.matchers.reuse.probes import caveat, choose_probes
from afbench.matchers.runner import Runner, RunOptions, running
from afbench.matchers.settings import Setting

_WEAK_CANDIDATES = SearchOptions(top=10)  # of an embedder that is tuned; ten, for the top-10 rate
_MOST_INDEXES_AT_ONCE = 8  # on a cluster; each has its own copies of the references


def folder_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name).lower()


def matches_folder(out: Path, name: str) -> Path:
    return out / "matches" / folder_name(name)


@dataclass(frozen=True)
class Trial:
    """One setting on the tuning queries, whose matches are in `outputs`. It has no `tuned` if it failed."""

    setting: Setting
    tuned: Tuned | None
    outputs: Sequence[Path] = ()


@dataclass
class Entry:
    """How a matcher fared. If it failed, `error` says why, and `log` is the path of its log within `out`."""

    name: str
    out: Path
    setting: Setting = field(default_factory=Setting)
    threshold: float | None = None
    trials: list[Trial] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    remembers: bool = False  # the references of an earlier index, so that it cannot be given a smaller catalogue
    made: str = ""
    machine: str = ""
    version: str = ""
    error: str | None = None
    log: str | None = None

    @property
    def folder(self) -> Path:
        return matches_folder(self.out, self.name)

    def output(self, dataset: Dataset) -> Path:
        return self.folder / f"{dataset.folder.name}.csv"

    @contextmanager
    def failing_alone(self) -> Iterator[None]:
        """Record a failure of the matcher, so that the others can go on. A full disk or a bug of ours ends the run."""
        try:
            yield
        except (MachineError, OSError):
            raise
        except AfbenchError as error:
            self.error = str(error)
            note(f"{self.name} failed, and the others go on. {self.error}")
            latest = max(self.folder.glob("batches/*.run.log"), key=lambda path: path.stat().st_mtime, default=None)
            run_log = error.log if isinstance(error, MatcherFailed) else latest
            self.log = run_log.relative_to(self.out).as_posix() if run_log else None
        except Exception as error:
            error.add_note(f"This is a bug in afbench, and no failure of the matcher {self.name}. Please report it.")
            raise


def enter(name: str, matcher: Named, datasets: Sequence[Dataset], stamps: Stamps, options: RunOptions) -> Entry:
    """Run a matcher on the datasets."""
    entry = Entry(name, stamps.out)
    with entry.failing_alone():
        (entry.folder / "batches").mkdir(parents=True, exist_ok=True)
        _Work(entry, matcher, datasets, stamps, options).do()
    entry.notes = list(dict.fromkeys(entry.notes))
    for message in entry.notes:
        note(f"{name}: {message}")
    return entry


class _Work:
    """Without tuning datasets, only the first setting is run, and its answers are taken as given."""

    def __init__(
        self, entry: Entry, matcher: Named, datasets: Sequence[Dataset], stamps: Stamps, options: RunOptions
    ) -> None:
        self._entry, self._stamps, self._options = entry, stamps, options
        self._tuning = [one for one in datasets if one.is_for_tuning]
        tests = [one for one in datasets if not one.is_for_tuning]
        self._test = [one for one in tests if one.has_whole_catalogue and not one.condition.dataset]
        self._test = self._test if self._test or self._tuning else tests[:1]
        self._apart = [one for one in tests if one not in self._test]  # each has a catalogue of its own
        self._catalogue = (self._tuning or self._test)[0].audio.references
        self._probes = choose_probes([one.audio.queries for one in self._tuning or self._test])
        self._search = _WEAK_CANDIDATES if self._tuning else SearchOptions()
        self._matcher = matcher
        self._job = Job(self._catalogue.files, options.threads, options.scheduler, weak_answers=bool(self._tuning))
        self._settings: Sequence[Setting | None] = settings_of(matcher)[: None if self._tuning else 1] or [None]
        self._adapters = [self._adapter(replace(self._job, setting=setting)) for setting in self._settings]
        self._known: dict[Adapter, Known] = {}
        self._reused = 0  # datasets of the test

    def do(self) -> None:
        entry, (chosen, *others) = self._entry, self._adapters
        if others:
            chosen = self._best_setting()
        with self._running(chosen, is_again=bool(others)) as runner:
            tuning = {} if others else self._tuning_outputs(chosen)
            self._answer_and_check(runner, {**tuning, **{one: entry.output(one) for one in self._test}}, "test")
        if tuning:
            entry.trials.append(Trial(chosen.setting, tune(tuning), list(tuning.values())))
        for dataset in (one for one in self._apart if one.has_whole_catalogue or not entry.remembers):
            self._answer_apart(chosen, dataset)
        known = self._known[chosen]
        entry.setting, entry.made, entry.machine = chosen.setting, known.since, known.machine
        entry.version = key_of(sorted(known.facts.items()))[:12] if known.facts else ""
        entry.threshold = next(
            (one.tuned.threshold for one in entry.trials if one.tuned and one.setting == chosen.setting), None
        )
        if self._reused:
            share = f"{self._reused} of {plural(len(self._test + self._apart), 'dataset')}"
            message = "Reusing the results of %s on %s, from %s. --force runs it again.%s"
            log.info(message, entry.name, share, known.since, caveat(known.answers))

    def _adapter(self, job: Job) -> Adapter:
        adapter = adapter_of(self._matcher, job)
        adapter.name = self._entry.name
        return adapter

    def _answer_apart(self, chosen: Adapter, dataset: Dataset) -> None:
        """Have a dataset answered against its own catalogue."""
        entry, references, known = self._entry, dataset.audio.references, self._known[chosen]
        adapter = chosen
        if dataset.condition.dataset:  # a built-in matcher may fit its steps to its references
            job = replace(self._job, references=references.files, setting=self._settings[self._adapters.index(chosen)])
            self._known[adapter := self._adapter(job)] = known
        with running(adapter, references, None, self._options, entry.folder / "probes.log") as runner:
            if not self._answer(runner, {dataset: entry.output(dataset)}, dataset.folder.name):
                return
            runner.matcher = chosen
            entry.notes += filter(None, [self._proof(runner).doubt(known, can_probe=False)])
        with gathering_notes():
            named = set(read_output(entry.output(dataset), "csv", references=references.files)["reference_id"])
        if strange := sorted(named.intersection(self._catalogue.files) - references.files.keys()):
            why = f"it still finds {first_few(strange)}, which it was not given: its index must forget the last one"
            if dataset.has_whole_catalogue:
                raise AfbenchError(f"Against the references of {dataset.condition.name}, {why}.")
            entry.notes.append(f"It has no results for the smaller catalogues, as {why}.")
            entry.remembers = True

    def _best_setting(self) -> Adapter:
        """The first of those that score best on the tuning queries. Those that share an index are run in a row.

        On a cluster the other indexes are made side by side, once the first has shown that they would not disturb each
        other.
        """
        trials: dict[Adapter, Trial] = {}
        errors: dict[Adapter, AfbenchError] = {}

        def try_settings_of(indexer: Adapter) -> bool:
            """Those that share its index. Return whether the matcher can run beside itself."""
            with self._running(indexer) as runner:
                for adapter in (one for one in self._adapters if one.first_with_its_index(self._adapters) is indexer):
                    runner.matcher, outputs = adapter, self._tuning_outputs(adapter)
                    try:
                        self._answer_and_check(runner, outputs, f"tuning{self._adapters.index(adapter) + 1}")
                        trials[adapter] = Trial(adapter.setting, tune(outputs), list(outputs.values()))
                    except MachineError:
                        raise
                    except AfbenchError as error:
                        trials[adapter], errors[adapter] = Trial(adapter.setting, None), error
                return runner.can_run_beside_itself

        first, *others = dict.fromkeys(one.first_with_its_index(self._adapters) for one in self._adapters)
        stages = [functools.partial(try_settings_of, indexer) for indexer in others]
        if try_settings_of(first):
            side_by_side(stages, self._options.threads, self._options.scheduler, at_once=_MOST_INDEXES_AT_ONCE)
        else:
            for stage in stages:
                stage()
        failed = [adapter for adapter in self._adapters if adapter in errors]
        self._entry.notes += [f"The setting {one.setting.label} failed. {errors[one]}" for one in failed]
        if len(errors) == len(trials):
            self._entry.notes.clear()
            raise errors[failed[0]]
        self._entry.trials = [trials[adapter] for adapter in self._adapters]
        tuned = {adapter: own for adapter in self._adapters if (own := trials[adapter].tuned)}
        return max(tuned, key=lambda adapter: (tuned[adapter].is_at_the_suites_levels, tuned[adapter].score))

    @contextmanager
    def _running(self, adapter: Adapter, *, is_again: bool = False) -> Iterator[Runner]:
        """`--force` makes each index once, and not `again` for the test queries."""
        options = replace(self._options, force=self._options.force and not is_again)
        indexer = adapter.first_with_its_index(self._adapters)
        with running(indexer, self._catalogue, self._probes, options, self._log("probes", adapter)) as runner:
            runner.matcher = adapter
            yield runner

    def _answer_and_check(self, runner: Runner, outputs: Mapping[Dataset, Path], batch_name: str) -> None:
        """Prove the setting's earlier results good, or let them lapse; and afterwards see that it has not changed."""
        proof = self._proof(runner)
        if runner.matcher not in self._known:
            self._known[runner.matcher] = proof.establish(self._probes, force=self._options.force)
        if self._answer(runner, outputs, batch_name) and (doubt := proof.doubt(self._known[runner.matcher])):
            self._entry.notes.append(doubt)

    def _answer(self, runner: Runner, outputs: Mapping[Dataset, Path], batch_name: str) -> bool:
        """Have those datasets answered that have no results yet, and return whether there were any."""
        key, waiting = key_of(self._known[runner.matcher].token, self._search), {}
        for dataset, output in outputs.items():
            if stamp := self._stamps.done(output, key_of(key, dataset.key), with_cost(output)):
                self._entry.notes += stamp.notes
                self._reused += not dataset.is_for_tuning
            else:
                waiting[dataset] = output
        if waiting:
            stem = self._entry.folder / "batches" / batch_name
            proof = self._proof(runner)
            runner.disown_results = proof.let_lapse
            found, notes = answer_together(runner, waiting, self._search, self._stamps, stem, key)
            if found:
                proof.note_a_find()
            self._entry.notes += notes
            for dataset, output in waiting.items():
                self._stamps.write(output, key_of(key, dataset.key), with_cost(output), notes)
        return bool(waiting)

    def _proof(self, runner: Runner) -> Proof:
        folder = self._stamps.folder_for(self._tuning_folder(runner.matcher))
        return Proof(folder, runner, self._log("index", runner.matcher))

    def _log(self, step: str, adapter: Adapter) -> Path:
        """Each index has its own, named for the first setting that uses it."""
        number = self._adapters.index(adapter.first_with_its_index(self._adapters)) + 1
        return self._entry.folder / f"{step}{number if number > 1 else ''}.log"

    def _tuning_outputs(self, adapter: Adapter) -> dict[Dataset, Path]:
        return {one: self._tuning_folder(adapter) / f"{one.folder.name}.csv" for one in self._tuning}

    def _tuning_folder(self, adapter: Adapter) -> Path:
        """Named for the setting's values, so that a grid can grow and keep the work that is done."""
        values = adapter.setting.values
        return (
            self._entry.folder
            / "tuning"
            / f"{folder_name(adapter.setting.label)[:40]}-{key_of(values)[:6]}".lstrip("-")
        )
