"""A suite's datasets, which share one catalogue: every track that is not held out."""

import functools
import math
import random
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from afbench.audio.tools import tool_versions
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.errors import gathering_notes, log, note, plural
from afbench.common.names import id_of
from afbench.dataset.archive import audio_ids
from afbench.dataset.layout import HELD_OUT, Layout, audio_by_id, audio_files, reference_name
from afbench.dataset.linking import link_file
from afbench.generation.generate import generate
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.sources.tracks import Track
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.stamps import Stamps
from afbench.leaderboard.suite import Condition, Suite
from afbench.matchers.staging import DatasetAudio
from afbench.scoring.tuning import FEWEST_TUNING_QUERIES
from afbench.tables.tracks import SHORTEST_USABLE

FOLDER_ARGUMENTS = {
    "noise": "noise_dir",
    "speech": "speech_dir",
    "impulses": "impulse_dir",
    "microphones": "microphone_dir",
}
_TUNING_SHARE = 1 / 4  # of the chunks
_SMALLEST_CATALOGUE = 1 / 8  # of the tracks


@dataclass(frozen=True, eq=False)
class Dataset:
    """`key` stands for its content."""

    condition: Condition
    description: str
    folder: Path
    key: str
    is_in_table: bool  # so that it counts towards the score
    has_whole_catalogue: bool = True  # or else it serves only to show what the catalogue's size does
    is_for_tuning: bool = False
    has_answers: bool = True  # or else its queries come from the held-out tracks, and its annotations do not count

    @functools.cached_property
    def audio(self) -> DatasetAudio:
        return DatasetAudio.of(Layout.of(self.folder))

    @functools.cached_property
    def seconds(self) -> dict[str, float]:
        """The length of each query, by its id."""
        return {recipe.query_id: recipe.seconds for recipe in read_recipes(Layout.of(self.folder).recipe)}


@dataclass(frozen=True)
class SuiteMaker:
    suite: Suite
    size: Size
    stamps: Stamps
    sources: Sources
    threads: int | None
    scheduler: str | None
    _said: set[str] = field(default_factory=set)

    def make(self, *, tune: bool) -> list[Dataset]:
        """In the suite's order; then the smaller catalogues; then, unless they would be too few, the tuning queries."""
        tracks = self.sources.tracks
        with_negatives = next((one for one in self.suite.conditions if one.negatives), None)
        sizes = self._at_three_sizes(with_negatives, tracks) if with_negatives else []
        if sizes:
            tracks = tracks[tracks["track_id"].map(id_of).isin(audio_ids(sizes[-1].folder, "references"))]
        datasets = [
            sizes[-1] if condition is with_negatives else self._generate(condition, tracks, condition.folder)
            for condition in self.suite.conditions
        ]
        return datasets + sizes[:-1] + (self._for_tuning(tracks, sizes[-1] if sizes else None) if tune else [])

    @property
    def _in_table(self) -> list[Condition]:
        return [one for one in self.suite.conditions if one.is_in_table] or self.suite.conditions

    def _for_tuning(self, tracks: pd.DataFrame, with_negatives: Dataset | None) -> list[Dataset]:
        """Other excerpts, a quarter as many, under the conditions of the table and against the same catalogue."""
        chunks = [math.ceil(condition.chunks_at(self.size) * _TUNING_SHARE) for condition in self._in_table]
        if sum(chunks) < FEWEST_TUNING_QUERIES:
            return _too_few(f"at most {plural(sum(chunks), 'excerpt')}")
        datasets = []
        for condition, own in zip(self._in_table, chunks, strict=True):
            datasets.append(self._generate(condition, tracks, f"{condition.folder}.tuning", own))
            if with_negatives and condition is with_negatives.condition:
                ids = audio_by_id(with_negatives.folder / HELD_OUT)
                held_out = self.sources.tracks[self.sources.tracks["track_id"].map(id_of).isin(ids)]
                as_many = max(round(own * condition.negatives / (1 - condition.negatives)), 1)
                negatives = self._generate(condition, held_out, f"{condition.folder}.tuning-negatives", as_many)
                datasets.append(replace(negatives, has_answers=False))
        queries = sum(len(dataset.seconds) for dataset in datasets)
        return datasets if queries >= FEWEST_TUNING_QUERIES else _too_few(plural(queries, "query", "queries"))

    def _generate(self, condition: Condition, tracks: pd.DataFrame, name: str, tuning_chunks: int = 0) -> Dataset:
        chosen, folder = self.suite.chosen_profile(condition), self.stamps.out / "datasets" / name
        used = {effect.recordings for effect in chosen.typical.effects}
        arguments: dict[str, Any] = {
            "profile": chosen.profile.model_dump(mode="json", by_alias=True)
            if condition.chunking
            else condition.profile,
            "sweep": condition.sweep,
            "negatives": 0 if tuning_chunks else condition.negatives,
            "chunks": tuning_chunks or condition.chunks_at(self.size),
            "seed": int(key_of(self.suite.seed, condition.name, *([name] if tuning_chunks else []))[:7], 16),
            "sample_rate": self.suite.sample_rate,
        }
        key = key_of(
            tool_versions(chosen.typical.jobs),
            self.sources.key,
            tracks["track_id"].tolist(),
            arguments | {"profile": chosen.profile.model_dump_json()},
        )
        arguments |= {FOLDER_ARGUMENTS[kind]: path for kind, path in self.sources.recordings.items() if kind in used}

        def work() -> None:
            log.info("Generating %s%s", condition.name, ", for tuning" if tuning_chunks else "")
            with gathering_notes() as notes:
                generate(
                    tracks,
                    folder,
                    **arguments,
                    distractors="all",
                    overwrite=True,
                    threads=self.threads,
                    scheduler=self.scheduler,
                )
            for message in notes:  # the conditions' notes often differ only in their figures
                if (gist := re.sub(r"\d[\d,.]*", "", message)) not in self._said:
                    note(message)
                self._said.add(gist)

        content, is_in_table = self._made(folder, key, work), condition in self._in_table
        return Dataset(
            condition, chosen.profile.description, folder, content, is_in_table, is_for_tuning=bool(tuning_chunks)
        )

    def _made(self, folder: Path, key: str, work: Callable[[], object]) -> str:
        """Make a dataset unless it is there, whole and unchanged. Return a key that stands for its content."""

        def files() -> list[Path]:
            layout = Layout.of(folder)
            tables = [layout.annotations, layout.exact, layout.recipe, layout.manifest]
            return [*tables, *audio_files(layout.queries), *audio_files(layout.references)]

        return self.stamps.make(folder, key, work, files).content

    def _at_three_sizes(self, condition: Condition, tracks: pd.DataFrame) -> list[Dataset]:
        """The same queries against ever more references. The answers and the held-out tracks come from one pool."""
        shortest = self.suite.chosen_profile(condition).typical.chunks.shortest
        order = random.Random(self.suite.seed).sample(range(len(tracks)), len(tracks))
        shuffled = tracks.iloc[order]
        seconds = shuffled["track_duration"]
        is_usable = (seconds >= SHORTEST_USABLE) & (
            seconds - 2 * seconds.map(lambda own: Track("", "", own).margin) >= shortest
        )
        pool_size = max(round(len(tracks) * _SMALLEST_CATALOGUE / (1 - condition.negatives)), 2)
        pool = shuffled[is_usable][:pool_size] if is_usable.any() else shuffled
        others = shuffled.drop(pool.index)
        smallest = self._generate(condition, pool, f"{condition.folder}.smallest")
        first = len(audio_ids(smallest.folder, "references"))
        middle = round((first * (first + len(others))) ** 0.5) - first
        datasets = [replace(smallest, has_whole_catalogue=False)]
        for name, added in ((f"{condition.folder}.middle", others[:middle]), (condition.folder, others)):
            folder, key = (
                smallest.folder.with_name(name),
                key_of(smallest.key, self.sources.key, added["track_id"].tolist()),
            )
            key = self._made(folder, key, functools.partial(_with_more_references, smallest.folder, added, folder))
            datasets.append(replace(smallest, folder=folder, key=key, has_whole_catalogue=added is others))
        return datasets


def _too_few(amount: str) -> list[Dataset]:
    note(
        f"This suite gives {amount} to tune on, too few to choose by, so each matcher has its first setting and its "
        f"answers are taken as given. Tuning needs about {4 * FEWEST_TUNING_QUERIES} queries in the table's conditions."
    )
    return []


def _with_more_references(dataset: Path, added: pd.DataFrame, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # only ever an earlier copy of this kind
    shutil.copytree(dataset, folder, symlinks=True)
    for name, file in zip(added["track_id"], added["track_file"], strict=True):
        link_file(file, folder / reference_name(name, file))
