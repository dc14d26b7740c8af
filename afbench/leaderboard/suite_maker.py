"""Generate a suite's datasets. They share one catalogue, which is every track that is not held out."""

import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from afbench.audio.scan import scan
from afbench.audio.tools import tool_versions
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.copying import copy_file
from afbench.common.errors import capture_notes, log, note, plural
from afbench.common.names import id_of
from afbench.common.ownership import read_record
from afbench.common.parallel import parallel_map, run_concurrently
from afbench.common.store import Key, Store
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import Layout, reference_name
from afbench.dataset.linking import link_file
from afbench.generation.generate import generate
from afbench.generation.planning.plan import Plan
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.sources.tracks import select_sources
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.datasets import Dataset, SuitePlan
from afbench.leaderboard.earlier_release import made_by_release_1_2
from afbench.leaderboard.external import external_dataset_key, take_in
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.suite import Condition, Suite, generated, in_table
from afbench.leaderboard.unknown_audio import UnknownAudio, pool_and_others
from afbench.matchers.staging import DatasetAudio
from afbench.scoring.tuning import FEWEST_TUNING_QUERIES, TUNING_FRACTION
from afbench.tables.tracks import read_tracks

FOLDER_ARGUMENTS = {
    "noise": "noise_dir",
    "speech": "speech_dir",
    "impulses": "impulse_dir",
    "microphones": "microphone_dir",
}


@dataclass(frozen=True)
class SuiteMaker:
    """Makes the datasets of the chosen `conditions`. Each is the same, whichever others are chosen."""

    suite: Suite
    conditions: Sequence[Condition]
    size: Size
    out: Path
    sources: Sources
    threads: int | None
    scheduler: str | None
    audio: UnknownAudio
    budget: Budget | None

    def make(self, tuned_on: Sequence[Condition]) -> SuitePlan:
        """Make the test datasets, the tuning datasets for the conditions `tuned_on`, and any budget's negatives."""
        # External datasets come first, because they may be refused.
        test = {condition.name: self._given(condition) for condition in self.conditions if condition.dataset}
        tests = generated(self.conditions)
        stages = [functools.partial(self._for_testing, condition) for condition in tests]
        stages += [functools.partial(self._for_tuning, condition) for condition in tuned_on]
        negatives, *made = self._all_of([self._negatives, *stages])

        for_testing, for_tuning = made[: len(tests)], made[len(tests) :]
        test |= {datasets[-1].condition.name: datasets[-1] for datasets in for_testing}
        return SuitePlan(
            test=[test[condition.name] for condition in self.conditions],
            tuning=[datasets[0] for datasets in for_tuning],
            tuning_negatives=[dataset for datasets in for_tuning for dataset in datasets[1:]],
            smaller_catalogues=[dataset for datasets in for_testing for dataset in datasets[:-1]],
            budget=self.budget,
            negatives=negatives,
        )

    def _all_of(self, stages: Sequence[Callable[[], list[Dataset]]]) -> list[list[Dataset]]:
        """Run the stages, and give their notes, which often differ only in their figures, once each."""
        gathered: list[list[str]] = [[] for _ in stages]

        def with_notes(number: int) -> list[Dataset]:
            with capture_notes() as notes:
                made = stages[number]()
            gathered[number] = notes
            return made

        try:
            noting = [functools.partial(with_notes, number) for number in range(len(stages))]
            return run_concurrently(noting, self.threads, self.scheduler)
        finally:  # since a dataset that is done says nothing when the run is resumed
            by_gist: dict[str, str] = {}
            for message in (message for notes in gathered for message in notes):
                by_gist.setdefault(re.sub(r"\d[\d,.]*", "", message), message)
            for message in by_gist.values():
                note(message)

    def _for_testing(self, condition: Condition) -> list[Dataset]:
        """Make a condition's datasets, of which the last is the one that is scored."""
        catalogue, held_out = self.audio.catalogue, self.audio.music
        if not condition.negatives:
            return [self._generate(condition, catalogue, condition.folder)]
        if not self.budget:
            pool, others = pool_and_others(self.suite, condition, self.sources.tracks, condition.negatives)
            smallest = self._generate(condition, pool, f"{condition.folder}.smallest")
            datasets = self._at_three_sizes(smallest, others, condition.folder)
            assert audio_ids(datasets[-1].folder, "references") == set(map(id_of, catalogue["track_id"]))
            return datasets
        scored = self._generate(condition, catalogue, condition.folder, held_out=held_out)
        if not self.suite.tries_smaller_catalogues(self.size):
            return [scored]
        pool, others = pool_and_others(self.suite, condition, catalogue, 0)
        smallest = self._generate(condition, pool, f"{condition.folder}.smallest", held_out=held_out)
        return [*self._at_three_sizes(smallest, others, f"{condition.folder}.largest"), scored]

    def _negatives(self) -> list[Dataset]:
        """Make the budget's negatives under each condition in turn, each from audio that the earlier ones left."""
        datasets: list[Dataset] = []
        for condition, chunks in self.suite.negative_chunks(self.size):
            name, unknown = f"{condition.folder}.negatives", pd.concat([self.audio.music, self.audio.talk])
            datasets.append(self._generate(condition, self.audio.catalogue, name, chunks, unknown, datasets.copy()))
        return datasets

    def to_tune_on(self, earlier: Sequence[str]) -> list[Condition]:
        """The generated conditions of the table.

        A partial run takes only its own, if they are enough to choose by. But if it is to be compared with a run that
        was tuned on the `earlier` conditions it takes those, or else an unchanged matcher could seem to have changed.
        """
        every = generated(in_table(self.suite.conditions))
        own = [one for one in every if (one.name in earlier if earlier else one in self.conditions)]
        is_partial = len(self.conditions) < len(self.suite.conditions)
        if not every:
            note(
                "This suite generates no queries to tune on, so each matcher has its first setting and its answers "
                "are taken as given. For tuning, add a condition with a profile."
            )
        is_enough = sum(map(self._tuning_chunks, own)) >= FEWEST_TUNING_QUERIES
        return self._if_enough(own if is_partial and is_enough else every)

    def _tuning_chunks(self, condition: Condition) -> int:
        return math.ceil(condition.chunks_at(self.size) * TUNING_FRACTION)

    def _if_enough(self, tuned_on: list[Condition]) -> list[Condition]:
        """Return no conditions, with a warning, if they would give too few tuning queries. Nothing is generated."""
        if tuned_on and (chunks := sum(map(self._tuning_chunks, tuned_on))) < FEWEST_TUNING_QUERIES:
            _note_too_few(f"at most {plural(chunks, 'excerpt')}")
            return []
        queries = 0
        for condition in tuned_on:
            for tracks, name, chunks in self._tuning_parts(condition):
                if (queries := queries + self._count_queries(condition, tracks, name, chunks)) >= FEWEST_TUNING_QUERIES:
                    return tuned_on
        if tuned_on:
            _note_too_few(plural(queries, "query", "queries"))
        return []

    def _count_queries(self, condition: Condition, tracks: pd.DataFrame, name: str, chunks: int) -> int:
        with capture_notes():  # Generating gives them.
            chosen = self.suite.chosen_profile(condition)
            sources = select_sources(read_tracks(tracks), {}, chosen, False, self.threads)
        seed = self.suite.seed_for(condition.name, name)
        return Plan(chosen.profile, sources, chunks, seed, "mp3", self.suite.sample_rate, sweep=chosen.sweep).queries

    def _tuning_parts(self, condition: Condition) -> list[tuple[pd.DataFrame, str, int]]:
        """Return the tracks, the name and the chunks of a condition's tuning dataset, and then of its negatives."""
        chunks = self._tuning_chunks(condition)
        parts = [(self.audio.catalogue, f"{condition.folder}.tuning", chunks)]
        if condition.negatives:
            as_many = max(round(chunks * condition.negatives / (1 - condition.negatives)), 1)
            parts.append((self.audio.music, f"{condition.folder}.tuning-negatives", as_many))
        return parts

    def _for_tuning(self, condition: Condition) -> list[Dataset]:
        """Other excerpts, a quarter as many, under the same condition and against the same catalogue."""
        return [self._generate(condition, *part) for part in self._tuning_parts(condition)]

    def _generate(
        self,
        condition: Condition,
        tracks: pd.DataFrame,
        name: str,
        unscored_chunks: int = 0,
        held_out: pd.DataFrame | None = None,
        earlier: Sequence[Dataset] = (),
    ) -> Dataset:
        """Make the queries that are scored under a condition, or else so many `unscored_chunks`.

        Negatives are cut from `held_out`, if it is given, and unscored chunks are then all negatives. They avoid the
        audio of the `earlier` datasets.
        """
        chosen = self.suite.chosen_profile(condition)
        used = chosen.recordings
        arguments: dict[str, Any] = {
            "profile": chosen.profile.model_dump(mode="json", by_alias=True)
            if condition.chunking
            else condition.profile,
            "sweep": condition.sweep,
            "negatives": int(held_out is not None) if unscored_chunks else condition.negatives,
            "chunks": unscored_chunks or condition.chunks_at(self.size),
            "seed": self.suite.seed_for(condition.name, *([name] if unscored_chunks else [])),
            "sample_rate": self.suite.sample_rate,
            **({"mono": True} if self.suite.mono else {}),
        }
        if held_out is not None:
            tracks, arguments["held_out"] = (
                pd.concat([tracks, held_out], ignore_index=True),
                held_out["track_id"].tolist(),
            )
        key = {
            **tool_versions(chosen.typical.jobs),
            "the music and recordings": self.sources.key,
            "the tracks": key_of(tracks["track_id"].tolist()),
            "the condition": key_of(arguments | {"profile": chosen.profile.model_dump_json()}),
        }
        if self.budget:
            is_scored = condition in in_table(self.suite.conditions)
            arguments["avoid"] = [dataset.folder for dataset in earlier] if is_scored else None
            files = tracks[["track_file", "track_duration"]].to_numpy().tolist()
            key["the negatives"] = key_of(self.sources.negatives_key, files, is_scored, [one.key for one in earlier])
        arguments |= {FOLDER_ARGUMENTS[kind]: path for kind, path in self.sources.recordings.items() if kind in used}

        def work(draft: Path) -> None:
            purpose = ", for tuning" if held_out is None else ", with no answer"
            log.info("Generating %s%s", condition.name, purpose if unscored_chunks else "")
            workers: dict[str, Any] = {"threads": self.threads, "scheduler": self.scheduler}
            generate(tracks, draft, **arguments, **workers, distractors="all", overwrite=True)

        return self._dataset(condition, chosen.profile.description, name, key, work, resumes=True)

    def _given(self, condition: Condition) -> Dataset:
        source, description = Path(str(condition.dataset)), "A dataset that was given, against its own references."
        fill = functools.partial(take_in, source)
        return self._dataset(condition, description, f"{condition.folder}.given", external_dataset_key(source), fill)

    def _dataset(
        self,
        condition: Condition,
        description: str,
        name: str,
        key: Key,
        fill: Callable[[Path], object],
        *,
        resumes: bool = False,
    ) -> Dataset:
        """Open the dataset called `name`, after making it unless it is there, whole and unchanged."""
        store = Store(self.out / "datasets", self.out)
        is_own = made_by_release_1_2(store.root / name, self.out)
        folder = store.get_or_make(name, key, fill, resumes=resumes, is_own_if_unrecorded=is_own)
        audio = DatasetAudio.of(layout := Layout.of(folder))
        if condition.dataset:
            scans = parallel_map(scan, audio.queries.files.values(), None)
            seconds = {query: scanned.seconds for query, scanned in zip(audio.queries.files, scans, strict=True)}
        else:
            seconds = {recipe.query_id: recipe.seconds for recipe in read_recipes(layout.recipe)}
        content = key_of(name, sorted(seconds.items()), sorted(audio.queries.checksums.items()))
        return Dataset(condition, description, folder, content, audio, seconds)

    def _at_three_sizes(self, smallest: Dataset, others: pd.DataFrame, largest: str) -> list[Dataset]:
        """Return the queries of `smallest` against ever more references, until `largest` has all `others` too."""
        condition = smallest.condition
        first = len(audio_ids(smallest.folder, "references"))
        middle = round((first * (first + len(others))) ** 0.5) - first
        datasets = [smallest]
        for name, added in ((f"{condition.folder}.middle", others[:middle]), (largest, others)):
            key = {
                "the smallest dataset": key_of(read_record(smallest.folder)),
                "the added tracks": key_of(self.sources.key, added["track_id"].tolist()),
            }
            fill = functools.partial(_with_more_references, smallest.folder, added)
            datasets.append(self._dataset(condition, smallest.description, name, key, fill))
        return datasets


def _note_too_few(amount: str) -> None:
    needed = round(FEWEST_TUNING_QUERIES / TUNING_FRACTION)
    note(
        f"This suite gives {amount} to tune on, too few to choose by, so each matcher has its first setting and its "
        f"answers are taken as given, within any budget. Tuning needs about {needed} queries in the table's conditions."
    )


def _with_more_references(dataset: Path, added: pd.DataFrame, draft: Path) -> None:
    record = read_record(dataset)
    for path in (dataset / name for name in (record.files if record else ())):
        (copy := draft / path.relative_to(dataset)).parent.mkdir(parents=True, exist_ok=True)
        if path.is_symlink():
            link_file(os.readlink(path), copy)
        else:
            copy_file(path, copy)
    for name, file in zip(added["track_id"], added["track_file"], strict=True):
        link_file(file, draft / reference_name(name, file))
