"""Generate the datasets of a suite, or reuse them if they are already in the run folder.

Each condition (kind of query) gets a test dataset, and usually a smaller tuning dataset with different excerpts. A
suite with a false-alarm budget also gets datasets of negative queries, which are cut from audio that is held out of the
catalogue. The catalogue consists of all the other tracks, and is the same for every generated condition.

A condition of programmes needs no negative queries, because false alarms are counted between the plays of its tuning
programmes. An external dataset that gives some of its recordings to tuning is used in the same way.

One condition may mix negative queries with its ordinary ones. That condition can also be run with three catalogues of
increasing size and the same queries, to show how the size of the catalogue affects a matcher.
"""

import functools
import itertools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from afbench.audio.tools import tool_versions
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.copying import copy_file
from afbench.common.errors import AfbenchError, capture_notes, log, note, plural
from afbench.common.names import id_of
from afbench.common.ownership import read_record
from afbench.common.parallel import run_concurrently
from afbench.common.progress import step
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import reference_name
from afbench.dataset.linking import link_file
from afbench.evaluation.unannotated import MARGIN, SHORTEST_STRETCH
from afbench.generation.generate import generate
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.datasets import Dataset, SuitePlan, open_or_make
from afbench.leaderboard.external import external_datasets
from afbench.leaderboard.held_out import AudioSplit, smallest_catalogue_pool
from afbench.leaderboard.negative_audio import negative_hours
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.suite import Condition, Suite, generated, in_table, tunable

# This maps each kind of recording to the argument of `generate` that takes its folder.
FOLDER_ARGUMENTS = {
    "noise": "noise_dir",
    "speech": "speech_dir",
    "impulses": "impulse_dir",
    "microphones": "microphone_dir",
}


@dataclass(frozen=True)
class SuiteMaker:
    """A builder of the datasets for the selected `conditions` of a suite.

    A dataset's contents do not depend on which other conditions are selected. The datasets are written to the
    `datasets` folder in the run folder `out`. `advance_progress` is called with 1 each time a generated dataset is
    ready.
    """

    suite: Suite
    conditions: Sequence[Condition]
    size: Size
    out: Path
    sources: Sources
    threads: int | None
    scheduler: str | None
    audio: AudioSplit
    budget: Budget | None
    advance_progress: Callable[[int], None] = lambda _: None

    def make(self, tuned_on: Sequence[Condition]) -> SuitePlan:
        """Make all the datasets of the run, and return them grouped by their role.

        Tuning datasets are made only for the conditions in `tuned_on`.
        """
        # External datasets come first, so that an invalid one is reported before the slow work begins.
        with_negatives = tunable(self.suite.conditions) if self.budget else []
        external = {
            condition.name: external_datasets(condition, self.suite.seed_for(condition.name), self.out)
            for condition in self.suite.conditions
            if condition.dataset and condition in (*self.conditions, *tuned_on, *with_negatives)
        }
        test = {name: datasets[-1] for name, datasets in external.items()}
        tuning = {name: datasets[0] for name, datasets in external.items() if len(datasets) > 1}
        programmes = [condition for condition in with_negatives if condition.is_programme]
        tuned_on_chunks = [condition for condition in tuned_on if not condition.uses_unannotated_time]
        test_conditions = generated(self.conditions)
        total = self._count_generated_datasets(tuned_on_chunks) + len(programmes)
        if total:
            log.info(
                "Generating %s in %s, or reusing those already there.", plural(total, "dataset"), self.out / "datasets"
            )
        with step("Generating the datasets", total) as advance:
            maker = replace(self, advance_progress=advance)
            tasks = [functools.partial(maker._test_datasets, condition) for condition in test_conditions]
            tasks += [
                functools.partial(maker._tuning_datasets, condition) for condition in (*programmes, *tuned_on_chunks)
            ]
            negatives, *datasets_by_task = self._run_tasks([maker._negative_datasets, *tasks])

        for_testing = datasets_by_task[: len(test_conditions)]
        for_tuning = datasets_by_task[len(test_conditions) :]
        test |= {datasets[-1].condition.name: datasets[-1] for datasets in for_testing}
        tuning |= {datasets[0].condition.name: datasets[0] for datasets in for_tuning}
        negatives += [tuning[condition.name] for condition in with_negatives if condition.uses_unannotated_time]
        if self.budget and not negative_hours(negatives):
            raise AfbenchError(
                "False alarms cannot be counted, because the tuning recordings have no unannotated gap of "
                f"{SHORTEST_STRETCH + 2 * MARGIN} s or more. Add recordings that contain nothing from the catalogue, "
                "or remove false_alarms_per_hour from the suite."
            )
        return SuitePlan(
            test=[test[condition.name] for condition in self.conditions],
            tuning=[tuning[condition.name] for condition in tuned_on],
            tuning_negatives=[dataset for datasets in for_tuning for dataset in datasets[1:]],
            smaller_catalogues=[dataset for datasets in for_testing for dataset in datasets[:-1]],
            budget=self.budget,
            negatives=negatives,
            has_mash_ups=self.suite.has_mash_ups,
        )

    def _count_generated_datasets(self, tuned_on: Sequence[Condition]) -> int:
        """Return the number of datasets whose queries `make` generates, for the progress display."""
        test_conditions = generated(self.conditions)
        count = len(test_conditions) + len(self.suite.negative_chunks(self.size))
        count += sum(len(self.tuning_parts(condition)) for condition in tuned_on)
        if self.budget and self.suite.tries_smaller_catalogues(self.size):
            count += sum(bool(condition.negatives) for condition in test_conditions)
        return count

    def _run_tasks(self, tasks: Sequence[Callable[[], list[Dataset]]]) -> list[list[Dataset]]:
        """Run the tasks concurrently, and return the datasets of each.

        Many tasks give warnings that differ only in their numbers. Only the first warning of each such kind is shown.
        """
        notes_by_task: list[list[str]] = [[] for _ in tasks]

        def with_notes(number: int) -> list[Dataset]:
            with capture_notes() as notes:
                datasets = tasks[number]()
            notes_by_task[number] = notes
            return datasets

        try:
            wrapped_tasks = [functools.partial(with_notes, number) for number in range(len(tasks))]
            return run_concurrently(wrapped_tasks, self.threads, self.scheduler)
        finally:
            # Show the warnings even if a task failed. The next run will reuse the finished datasets, so it would not
            # produce their warnings again.
            first_of_each_kind: dict[str, str] = {}
            for message in itertools.chain.from_iterable(notes_by_task):
                first_of_each_kind.setdefault(re.sub(r"\d[\d,.]*", "", message), message)
            for message in first_of_each_kind.values():
                note(message)

    def _test_datasets(self, condition: Condition) -> list[Dataset]:
        """Make a condition's test dataset, and return it as the last item of a list.

        Usually the list has no other items. If the condition is repeated with catalogues of other sizes, the datasets
        for those catalogues come first, starting with the smallest.
        """
        catalogue, held_out = self.audio.catalogue, self.audio.music
        if condition.is_programme:
            return [self._programmes(condition, for_tuning=False)]
        if not condition.negatives:
            return [self._generate(condition, catalogue, condition.folder)]
        if not self.budget:
            pool, other_tracks = smallest_catalogue_pool(
                self.suite, condition, self.sources.tracks, condition.negatives
            )
            smallest = self._generate(condition, pool, f"{condition.folder}.smallest")
            datasets = self._at_three_sizes(smallest, other_tracks, condition.folder)
            assert audio_ids(datasets[-1].folder, "references") == set(map(id_of, catalogue["track_id"]))
            return datasets
        scored = self._generate(condition, catalogue, condition.folder, held_out=held_out)
        if not self.suite.tries_smaller_catalogues(self.size):
            return [scored]
        pool, other_tracks = smallest_catalogue_pool(self.suite, condition, catalogue, 0)
        smallest = self._generate(condition, pool, f"{condition.folder}.smallest", held_out=held_out)
        return [*self._at_three_sizes(smallest, other_tracks, f"{condition.folder}.largest"), scored]

    def _negative_datasets(self) -> list[Dataset]:
        """Make the datasets of negative queries on which false alarms are counted.

        They are made one after another, so that each can avoid the excerpts that the earlier ones have used.
        """
        datasets: list[Dataset] = []
        for condition, chunks in self.suite.negative_chunks(self.size):
            name = f"{condition.folder}.negatives"
            held_out = pd.concat([self.audio.music, self.audio.speech])
            datasets.append(self._generate(condition, self.audio.catalogue, name, chunks, held_out, datasets.copy()))
        return datasets

    def tuning_parts(self, condition: Condition) -> list[tuple[pd.DataFrame, str, int]]:
        """Return a (source tracks, folder name, number of excerpts) tuple for each of a condition's tuning datasets.

        The first dataset has queries that are cut from the catalogue. If the condition includes negative queries, they
        are in a second dataset, which is cut from the held-out tracks.
        """
        chunks = condition.tuning_chunks_at(self.size)
        parts = [(self.audio.catalogue, f"{condition.folder}.tuning", chunks)]
        if condition.negatives:
            negative_chunks = max(round(chunks * condition.negatives / (1 - condition.negatives)), 1)
            parts.append((self.audio.music, f"{condition.folder}.tuning-negatives", negative_chunks))
        return parts

    def _tuning_datasets(self, condition: Condition) -> list[Dataset]:
        """Make a condition's tuning datasets, which have a quarter as many excerpts as its test dataset."""
        if condition.is_programme:
            return [self._programmes(condition, for_tuning=True)]
        return [self._generate(condition, *part) for part in self.tuning_parts(condition)]

    def _programmes(self, condition: Condition, *, for_tuning: bool) -> Dataset:
        """Generate a condition's test programmes or its tuning programmes.

        Each of the two plays one half of the unknown music. A threshold that was chosen on the tuning programmes is
        therefore tested on music that it was not fitted to.
        """
        music = self.audio.music
        unknown = music.iloc[int(for_tuning) :: 2] if len(music) > 1 else music
        name = condition.folder + (".tuning" if for_tuning else "")
        arguments: dict[str, Any] = {
            "profile": condition.profile or "programme",
            "hours": self.suite.tuning_hours(condition, self.size) if for_tuning else condition.hours_at(self.size),
            "seed": self.suite.seed_for(condition.name, name),
            "sample_rate": self.suite.sample_rate,
        }
        return self._generate_with(arguments, condition, self.audio.catalogue, name, unknown)

    def _generate(
        self,
        condition: Condition,
        tracks: pd.DataFrame,
        name: str,
        unscored_chunks: int = 0,
        held_out: pd.DataFrame | None = None,
        avoid: Sequence[Dataset] = (),
    ) -> Dataset:
        """Generate one dataset, or reuse it if its inputs have not changed.

        Args:
            condition: The condition whose profile and sweep are used.
            tracks: The tracks that become the dataset's references.
            name: The name of the dataset's folder.
            unscored_chunks: The number of excerpts, if the dataset is for tuning or for counting false alarms. Leave it
                at 0 to make a test dataset, whose number of excerpts is set by the condition.
            held_out: The tracks to cut negative queries from. If `unscored_chunks` is also set, every query is
                negative.
            avoid: The datasets whose excerpts should not be repeated.
        """
        chosen = self.suite.chosen_profile(condition)
        profile = chosen.profile.model_dump(mode="json", by_alias=True) if condition.chunking else condition.profile
        arguments: dict[str, Any] = {
            "profile": profile,
            "sweep": condition.sweep,
            "negatives": int(held_out is not None) if unscored_chunks else condition.negatives,
            "chunks": unscored_chunks or condition.chunks_at(self.size),
            "seed": self.suite.seed_for(condition.name, *([name] if unscored_chunks else [])),
            "sample_rate": self.suite.sample_rate,
        }
        return self._generate_with(arguments, condition, tracks, name, held_out, avoid)

    def _generate_with(
        self,
        arguments: dict[str, Any],
        condition: Condition,
        tracks: pd.DataFrame,
        name: str,
        held_out: pd.DataFrame | None,
        avoid: Sequence[Dataset] = (),
    ) -> Dataset:
        """Call `generate` with `arguments`, unless the dataset can be reused. `_generate` describes the parameters."""
        chosen = self.suite.chosen_profile(condition)
        if self.suite.mono:
            arguments["mono"] = True
        if held_out is not None:
            tracks = pd.concat([tracks, held_out], ignore_index=True)
            arguments["held_out"] = held_out["track_id"].tolist()
        key = {
            **tool_versions(chosen.typical.jobs),
            "the music and recordings": self.sources.key,
            "the tracks": key_of(tracks["track_id"].tolist()),
            "the condition": key_of(arguments | {"profile": chosen.profile.model_dump_json()}),
        }
        if self.budget:
            is_scored = condition in in_table(self.suite.conditions) and not condition.is_programme
            arguments["avoid"] = [dataset.folder for dataset in avoid] if is_scored else None
            files = tracks[["track_file", "track_duration"]].to_numpy().tolist()
            key["the negatives"] = key_of(
                self.sources.negatives_key, files, is_scored, [dataset.key for dataset in avoid]
            )
        for kind, folder in self.sources.recordings.items():
            if kind in chosen.recordings:
                arguments[FOLDER_ARGUMENTS[kind]] = folder

        def fill(draft: Path) -> None:
            workers: dict[str, Any] = {"threads": self.threads, "scheduler": self.scheduler}
            generate(tracks, draft, **arguments, **workers, distractors="all", overwrite=True)

        dataset = open_or_make(self.out, condition, chosen.profile.description, name, key, fill, resumes=True)
        self.advance_progress(1)
        return dataset

    def _at_three_sizes(self, smallest: Dataset, other_tracks: pd.DataFrame, largest_name: str) -> list[Dataset]:
        """Return three datasets that have the queries of `smallest` and catalogues of increasing size.

        The first is `smallest` itself. The second adds some of `other_tracks` as references, and the third adds all of
        them.
        """
        condition = smallest.condition
        smallest_size = len(audio_ids(smallest.folder, "references"))
        # The middle size is the geometric mean of the smallest and the largest.
        added_for_middle = round((smallest_size * (smallest_size + len(other_tracks))) ** 0.5) - smallest_size
        datasets = [smallest]
        for name, added in (
            (f"{condition.folder}.middle", other_tracks[:added_for_middle]),
            (largest_name, other_tracks),
        ):
            key = {
                "the smallest dataset": key_of(read_record(smallest.folder)),
                "the added tracks": key_of(self.sources.key, added["track_id"].tolist()),
            }
            fill = functools.partial(_with_more_references, smallest.folder, added)
            datasets.append(open_or_make(self.out, condition, smallest.description, name, key, fill))
        return datasets


def _with_more_references(dataset: Path, added: pd.DataFrame, draft: Path) -> None:
    """Copy a dataset to the folder `draft`, and link the `added` tracks into the copy as further references."""
    record = read_record(dataset)
    for name in record.files if record else ():
        path = dataset / name
        copy = draft / path.relative_to(dataset)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.is_symlink():
            link_file(os.readlink(path), copy)
        else:
            copy_file(path, copy)
    for name, file in zip(added["track_id"], added["track_file"], strict=True):
        link_file(file, draft / reference_name(name, file))
