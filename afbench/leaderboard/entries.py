"""One matcher's part in a run: it answers each dataset for which it has no results that are proved good."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, first_few, gathering_notes, log, note, plural
from afbench.common.files import PathLike, sidecar
from afbench.dataset.layout import Layout
from afbench.embeddings.search import SearchOptions
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.proof import Known, Proof
from afbench.leaderboard.stamps import Stamps
from afbench.matchers.cost import cost_file
from afbench.matchers.match import adapter_of, save_run
from afbench.matchers.measure import MatcherFailed
from afbench.matchers.program import Job
from afbench.matchers.reuse.probes import caveat, choose_probes
from afbench.matchers.runner import Runner, RunOptions, running
from afbench.matchers.staging import AudioFiles, DatasetAudio

_CANDIDATES_FOR_HIT_RATES = 10


def folder_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name).lower()


@dataclass(frozen=True)
class Entry:
    """How a matcher fared. If it failed, `error` says why, and `log` is the path of its log within `out`."""

    name: str
    out: Path
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    log: str | None = None

    @property
    def folder(self) -> Path:
        return self.out / "matches" / folder_name(self.name)

    def output(self, dataset: Dataset) -> Path:
        return self.folder / f"{dataset.folder.name}.csv"

    def failed(self, error: Exception, run_log: Path | None) -> "Entry":
        why = str(error) if isinstance(error, AfbenchError) else f"{type(error).__name__}: {error}"
        note(f"{self.name} failed, and the others go on. {why}")
        run_log = error.log if isinstance(error, MatcherFailed) else run_log
        place = run_log.relative_to(self.out).as_posix() if run_log and run_log.exists() else None
        return replace(self, error=why, log=place)


def enter(name: str, matcher: PathLike, datasets: Sequence[Dataset], stamps: Stamps, options: RunOptions) -> Entry:
    """Run a matcher on the datasets. Whatever goes wrong is that matcher's failure alone."""
    work = _Work(Entry(name, stamps.out), matcher, datasets, stamps, options)
    try:
        entry = replace(work.entry, notes=work.do())
    except Exception as error:
        return work.entry.failed(error, work.last_log)
    for message in entry.notes:
        note(f"{name}: {message}")
    return entry


class _Work:
    def __init__(
        self, entry: Entry, matcher: PathLike, datasets: Sequence[Dataset], stamps: Stamps, options: RunOptions
    ) -> None:
        self.entry, self._matcher, self._datasets, self._stamps, self._options = (
            entry,
            matcher,
            datasets,
            stamps,
            options,
        )
        self.last_log: Path | None = None
        self._notes: dict[str, list[str]] = {}  # for each dataset that is answered

    def do(self) -> list[str]:
        """Return the notes on its results, the reused ones too."""
        entry, options = self.entry, self._options
        entry.folder.mkdir(parents=True, exist_ok=True)
        audio = {one.folder: DatasetAudio.of(Layout.of(one.folder)) for one in self._datasets}
        whole = [one for one in self._datasets if one.has_whole_catalogue]
        catalogue, probes = (
            audio[whole[0].folder].references,
            choose_probes([audio[one.folder].queries for one in whole]),
        )
        matcher = adapter_of(self._matcher, Job(catalogue.files, options.threads, options.scheduler))
        probes_log, self.last_log = entry.folder / "probes.log", entry.folder / "index.log"
        with running(matcher, catalogue, probes, options, probes_log) as runner:
            proof = Proof(self._stamps.folder_for(entry.folder), runner, self.last_log)
            known = proof.establish(probes, force=options.force)
            waiting = self._without_results(known)
            for dataset in (with_all := [one for one in waiting if one.has_whole_catalogue]):
                self._answer(runner, dataset, audio[dataset.folder].queries, known, proof)
            doubt = proof.doubt(known) if with_all else None
        for dataset in (one for one in waiting if not one.has_whole_catalogue):
            with running(matcher, audio[dataset.folder].references, None, options, probes_log) as runner:
                self._answer(runner, dataset, audio[dataset.folder].queries, known, proof)
        return [*filter(None, [doubt]), *_merged(self._notes, entry.folder)]

    def _without_results(self, known: Known) -> list[Dataset]:
        """The datasets that the matcher has still to answer."""
        for one in self._datasets:
            if stamp := self._stamps.done(self.entry.output(one), _key(known, one), self._files(one)):
                self._notes[one.folder.name] = stamp.notes
        if self._notes:
            share = f"{len(self._notes)} of {plural(len(self._datasets), 'dataset')}"
            message = "Reusing the results of %s on %s, from %s. --force runs it again.%s"
            log.info(message, self.entry.name, share, known.since, caveat(known.answers))
        return [one for one in self._datasets if one.folder.name not in self._notes]

    def _answer(self, runner: Runner, dataset: Dataset, queries: AudioFiles, known: Known, proof: Proof) -> None:
        output, name = self.entry.output(dataset), dataset.folder.name
        log.info("Running %s on %s (%s of %s)", self.entry.name, name, len(self._notes) + 1, len(self._datasets))
        self.last_log = sidecar(output, ".run.log")
        self._stamps.remove(output)
        with gathering_notes() as self._notes[name]:
            made = save_run(*runner.answer(queries, output, _search_for(dataset)), output)
        if len(made.matches):
            proof.note_a_find()
        self._stamps.write(output, _key(known, dataset), self._files(dataset), self._notes[name])

    def _files(self, dataset: Dataset) -> functools.partial[list[Path]]:
        return functools.partial(list, [output := self.entry.output(dataset), cost_file(output)])


def _key(known: Known, dataset: Dataset) -> str:
    return key_of(known.token, dataset.key, _search_for(dataset))


def _search_for(dataset: Dataset) -> SearchOptions:
    return SearchOptions(top=_CANDIDATES_FOR_HIT_RATES if dataset.condition.hit_rates else None)


def _merged(notes: Mapping[str, Sequence[str]], folder: Path) -> list[str]:
    """Notes that differ only in their numbers and their dataset's files become one, which names the datasets."""
    alike: dict[str, dict[str, str]] = {}
    for dataset, messages in notes.items():
        for message in messages:
            gist = re.sub(r"\d+", "", message.replace(f"{folder}{os.sep}{dataset}.", ""))
            alike.setdefault(gist, {}).setdefault(dataset, message)
    return [f"On {first_few(list(own))}: {next(iter(own.values()))}" for own in alike.values()]
