"""A suite that needs no generating, and matchers that are plain functions of a query's truth.

Every query is the 8 s from 2 s to 10 s of one track. Its audio file is a placeholder that no matcher reads.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afbench import AfbenchError
from afbench.formats.reading import as_matches_file
from afbench.leaderboard.datasets import Dataset, SuitePlan
from afbench.leaderboard.matcher_evaluation import evaluate_matcher
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.results import Results
from afbench.leaderboard.suite import Condition
from afbench.leaderboard.truth import condition_truth
from afbench.matchers.adapter import Adapter
from afbench.matchers.cost import Usage
from afbench.matchers.session import RunOptions
from afbench.matchers.settings import Setting
from afbench.matchers.specs import MatcherSpec
from afbench.matchers.staging import AudioFiles, DatasetAudio
from afbench.tables.segments import read_matches
from tests.helpers import table, write

TRACKS = ["a", "b", "c", "d", "e"]
TRUTH = {}  # the `Query` of each placeholder file


@dataclass(frozen=True)
class Query:
    """What a mock matcher is told. `track` is None if the query has no answer."""

    track: str | None
    number: int
    is_for_tuning: bool

    @property
    def wrong_track(self):
        return "a" if self.track != "a" else "b"


def claim(track, seconds=8, score=1.0, place=2):
    """Claim the first `seconds` of a query for `track`, from `place` on. Without a track, claim nothing."""
    times = {"reference_begin": place, "reference_end": place + seconds, "query_begin": 0, "query_end": seconds}
    return [{"reference_id": track, **times, "score": score}] if track else []


def dataset(folder, condition, answered, unanswerable=0, tracks=TRACKS):
    def placeholders(kind, names, seconds):
        files = {
            name: write(folder / kind / f"{name}.wav", np.full(80, (1 + number) / 1000), 8000)
            for number, name in enumerate(names)
        }
        return AudioFiles(kind, files, folder / kind, dict.fromkeys(names, seconds))

    sources = [TRACKS[number % 2] for number in range(answered)] + [None] * unanswerable
    ids = [f"query{number:04}" for number in range(len(sources))]
    audio = DatasetAudio(placeholders("references", tracks, 12), placeholders("queries", ids, 8))
    for number, (name, track) in enumerate(zip(ids, sources, strict=True)):
        TRUTH[audio.queries.files[name]] = Query(track, number, "tuning" in folder.name)
    annotations = table(*((track, name, 2, 10, 0, 8) for name, track in zip(ids, sources, strict=True) if track))
    annotations.to_csv(folder / "annotations.csv", index=False)
    return Dataset(condition, "", folder, folder.name, audio, audio.queries.known_seconds)


def suite_plan(folder):
    """Return a plan with 20 plain queries, and an open set of 10 with an answer and 10 without."""
    plain, open_set = Condition(name="plain", chunks=20), Condition(name="open", chunks=10, negatives=0.5)
    return SuitePlan(
        test=[dataset(folder / "plain", plain, 20), dataset(folder / "open", open_set, 10, 10)],
        tuning=[dataset(folder / "plain.tuning", plain, 10), dataset(folder / "open.tuning", open_set, 4)],
        tuning_negatives=[dataset(folder / "open.tuning-negatives", open_set, 0, 4)],
        smaller_catalogues=[dataset(folder / "open.smallest", open_set, 10, 10, TRACKS[:2])],
    )


class Mock(Adapter):
    """Answers each query with `answer(query, **setting)`, and adds each step to `calls`.

    Only the setting's value `kind` changes its index. An `is_external` index leaves no file.
    """

    options, only_reads = (), True

    def __init__(self, answer, setting, calls, is_external):
        self.name, self.setting, self._answer, self._calls, self._is_external = "", setting, answer, calls, is_external
        self.index_key = {"matcher": "mock", "the steps": str(setting.values.get("kind"))}

    def index(self, work, folder, log):
        self._calls.append(f"index {len(work.references.files)}")
        if not self._is_external:
            (folder / "index").write_text("")
        if self.setting.values.get("kind") == "broken":
            raise AfbenchError("The index is broken.")
        return Usage(1, 1, 1)

    def query(self, work, index, queries, files, search):
        self._calls.append(f"query {len(queries.files)}")
        values = {key: value for key, value in self.setting.values.items() if key != "kind"}
        rows = [
            {**row, "query_id": name}
            for name, path in queries.files.items()
            for row in self._answer(TRUTH[path], **values)
        ]
        matches = read_matches(pd.DataFrame(rows, columns=None if rows else ["reference_id", "query_id"]))
        return as_matches_file(matches), Usage(0.5 * len(queries.files), 0.01 * len(queries.files), 1)


def spec(name, answer, *settings, calls=None, is_external=False):
    calls = [] if calls is None else calls
    return MatcherSpec(
        name, list(map(Setting, settings)), lambda job: Mock(answer, job.setting or Setting(), calls, is_external)
    )


def rank(plan, *specs):
    """Evaluate the matchers, and return their leaderboard."""
    conditions = [condition_truth(dataset, plan).summary for dataset in plan.test]
    systems = [evaluate_matcher(spec, plan, Path("out"), RunOptions()).system for spec in specs]
    return leaderboard(Results("", "", [], conditions, {}), systems)
