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
from afbench.matchers.cost import cost_file
from afbench.matchers.embeddings.search import SearchOptions
from afbench.matchers.match import program_of, save_run
from afbench.matchers.measure import MatcherFailed
from afbench.matchers.probes import choose_probes
from afbench.matchers.program import Job
from afbench.matchers.runner import Prober, RunOptions, running
from afbench.matchers.staging import DatasetAudio
from afbench.running.datasets import Dataset
from afbench.running.proof import Proof
from afbench.running.stamps import Stamps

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
    options = options if matcher == "baseline" else replace(options, scheduler=None)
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

    def do(self) -> list[str]:
        """Return the notes on its results, the reused ones too."""
        entry, stamps, options = self.entry, self._stamps, self._options
        entry.folder.mkdir(parents=True, exist_ok=True)
        audio = {one.folder: DatasetAudio.of(Layout.of(one.folder)) for one in self._datasets}
        whole = [audio[one.folder] for one in self._datasets if one.has_whole_catalogue]
        catalogue = whole[0].references
        program = program_of(self._matcher, Job(catalogue.files, options.threads, options.scheduler))
        smallest = min((one.references for one in audio.values()), key=lambda references: len(references.files))
        prober = Prober(program, choose_probes(smallest, whole), options, entry.folder / "probes.log")
        proof = Proof(stamps.folder_for(entry.folder), prober, catalogue)
        known = proof.establish(force=options.force)

        keys = {one.folder: key_of(known.token, one.key, _search_for(one)) for one in self._datasets}
        done = {
            one.folder: stamps.done(entry.output(one), keys[one.folder], self._files(one)) for one in self._datasets
        }
        notes = {folder.name: stamp.notes for folder, stamp in done.items() if stamp}
        if notes:
            share = f"{len(notes)} of {plural(len(done), 'dataset')}"
            log.info("Reusing the results of %s on %s, from %s. --force runs it again.", entry.name, share, known.since)

        by_catalogue: dict[frozenset[str], list[Dataset]] = {}
        for dataset in (one for one in self._datasets if not done[one.folder]):
            by_catalogue.setdefault(frozenset(audio[dataset.folder].references.files), []).append(dataset)
        for waiting in by_catalogue.values():
            with running(program, audio[waiting[0].folder].references, prober, options) as runner:
                for dataset in waiting:
                    output, name = entry.output(dataset), dataset.folder.name
                    log.info("Running %s on %s (%s of %s)", entry.name, name, len(notes) + 1, len(done))
                    self.last_log = sidecar(output, ".run.log")
                    stamps.remove(output)
                    with gathering_notes() as notes[name]:
                        made = save_run(*runner.answer(audio[dataset.folder], output, _search_for(dataset)), output)
                    if len(made.matches):
                        proof.note_a_find()
                    stamps.write(output, keys[dataset.folder], self._files(dataset), notes[name])
        doubt = proof.doubt(known) if by_catalogue else None
        return [*filter(None, [doubt]), *_merged(notes, entry.folder)]

    def _files(self, dataset: Dataset) -> functools.partial[list[Path]]:
        return functools.partial(list, [output := self.entry.output(dataset), cost_file(output)])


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
