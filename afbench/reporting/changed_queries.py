"""The queries that a change fixed or broke, each with both timelines and a clip."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from afbench.common.errors import AfbenchError, capture_notes
from afbench.common.parallel import parallel_map
from afbench.evaluation.worst_queries import Answer, answers_to
from afbench.leaderboard.counting import as_claims, level_for, load, query_scores, tallies
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.earlier import PreviousVersion
from afbench.leaderboard.naming import matches_folder
from afbench.leaderboard.results import Change, ChangedQuery, ScoredSystem
from afbench.reporting.clips import clip_url

_CLIP_SECONDS = 10


@dataclass(frozen=True)
class ShownQuery:
    """An answer is None if the query is neither annotated nor answered. The clip is a URL, and starts at `begin`."""

    query: ChangedQuery
    now: Answer | None
    earlier: Answer | None
    has_earlier_matches: bool
    begin: float
    clip: str | None


def shown_queries(
    change: Change, system: ScoredSystem, earlier: PreviousVersion, datasets: Iterable[Dataset], out: Path
) -> Mapping[str, list[ShownQuery]]:
    """Under `broken` and `fixed`. `datasets` are those of the conditions, in the run's folder `out`."""
    by_name = {dataset.condition.name: dataset for dataset in datasets}
    wanted: dict[str, list[str]] = {}
    for one in (*change["broken"], *change["fixed"]):
        wanted.setdefault(one["condition"], []).append(one["query"])
    now = {name: _answers(queries, by_name[name], system, out) for name, queries in wanted.items()}
    then = {
        name: _answers(queries, by_name[name], earlier.system, earlier.run.folder) for name, queries in wanted.items()
    }

    def shown(query: ChangedQuery) -> ShownQuery:
        condition, name = query["condition"], query["query"]
        answers = [(own[condition] or {}).get(name) for own in (now, then)]
        worse = answers[query["score"] > query["earlier_score"]] or answers[0]
        begin = worse.costliest.segment.ranges[0].begin * worse.unit if worse and worse.costliest else 0
        begin = max(min(begin, query["seconds"] - _CLIP_SECONDS), 0)
        end = max([query["seconds"], *(one.end * one.unit for one in answers if one)])
        ours, theirs = (one and replace(one, end=end / one.unit) for one in answers)
        clip = clip_url(by_name[condition].audio.queries.files[name], begin, min(query["seconds"], _CLIP_SECONDS))
        return ShownQuery(query, ours, theirs, then[condition] is not None, begin, clip)

    kinds = {"broken": change["broken"], "fixed": change["fixed"]}
    return {kind: list(parallel_map(shown, queries, None)) for kind, queries in kinds.items()}


def _answers(queries: Sequence[str], dataset: Dataset, system: ScoredSystem, run: Path) -> dict[str, Answer] | None:
    """None unless the folder `run` has the matches, and they give the very scores that its results hold."""
    matches = matches_folder(run, system["name"]) / f"{dataset.folder.name}.csv"
    with suppress(AfbenchError, OSError), capture_notes():
        if matches.is_file():
            claims = as_claims(load(dataset, system["name"], matches), dataset.seconds, system["threshold"])
            level, stored = level_for(dataset, claims), system["conditions"][dataset.condition.name]["query_scores"]
            if claims.query_count == len(stored) and query_scores(claims, tallies(claims, level)) == stored:
                return answers_to(queries, claims, level)
    return None
