"""Collect examples of queries that improved or got worse since a matcher's previous version, for the HTML page.

Each example has an audio clip, and a timeline of the annotations and matches for each of the two versions.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from afbench.common.errors import AfbenchError, capture_notes
from afbench.common.parallel import parallel_map
from afbench.evaluation.worst_queries import Answer, answers_to
from afbench.leaderboard.counting import accepted_matches, level_for, load_with_matches, query_scores, tallies
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.naming import matches_folder
from afbench.leaderboard.other_runs import PreviousVersion
from afbench.leaderboard.results import Change, ChangedQuery, ScoredSystem
from afbench.reporting.clips import clip_url

_CLIP_SECONDS = 10


@dataclass(frozen=True)
class QueryExample:
    """A query whose F1 changed, with everything that the page shows about it.

    Attributes:
        query: The query's id, condition, tags and F1 in both versions.
        current_timeline, previous_timeline: The query's annotations and matches in each version. A timeline is None
            if the query has neither annotations nor matches, or if that version's matches file is not available.
        has_previous_matches: Whether the previous version's matches file is available.
        clip_begin: The time in the query at which the clip starts, in seconds.
        clip: The clip as a data URL, or None if it could not be cut.
    """

    query: ChangedQuery
    current_timeline: Answer | None
    previous_timeline: Answer | None
    has_previous_matches: bool
    clip_begin: float
    clip: str | None


def shown_queries(
    change: Change, system: ScoredSystem, previous: PreviousVersion, datasets: Iterable[Dataset], out: Path
) -> Mapping[str, list[QueryExample]]:
    """Build an example for each query that `change` lists, under the keys `broken` (got worse) and `fixed` (improved).

    `system` holds the matcher's current results, and `change` compares them with those of the `previous` version.
    `datasets` has the test queries of each condition, and `out` is the folder of the current run.
    """
    dataset_by_condition = {dataset.condition.name: dataset for dataset in datasets}
    queries_by_condition: dict[str, list[str]] = {}
    for changed_query in (*change["broken"], *change["fixed"]):
        queries_by_condition.setdefault(changed_query["condition"], []).append(changed_query["query"])
    current_timelines = {
        condition: _load_timelines(query_ids, dataset_by_condition[condition], system, out)
        for condition, query_ids in queries_by_condition.items()
    }
    previous_timelines = {
        condition: _load_timelines(query_ids, dataset_by_condition[condition], previous.system, previous.run.folder)
        for condition, query_ids in queries_by_condition.items()
    }

    def build_example(query: ChangedQuery) -> QueryExample:
        condition, query_id = query["condition"], query["query"]
        after = (current_timelines[condition] or {}).get(query_id)
        before = (previous_timelines[condition] or {}).get(query_id)

        # Take the version of the matcher that did worse on this query. Start the clip at the annotation or match in
        # which that version has the most missed or wrongly matched time.
        has_improved = query["score"] > query["earlier_score"]
        worse = before if has_improved and before else after
        begin = worse.costliest.segment.ranges[0].begin * worse.unit if worse and worse.costliest else 0
        begin = max(min(begin, query["seconds"] - _CLIP_SECONDS), 0)

        # Both timelines get the same end, so that they are plotted on the same scale.
        end = max([query["seconds"], *(timeline.end * timeline.unit for timeline in (after, before) if timeline)])
        after = replace(after, end=end / after.unit) if after else None
        before = replace(before, end=end / before.unit) if before else None

        query_file = dataset_by_condition[condition].audio.queries.files[query_id]
        clip = clip_url(query_file, begin, min(query["seconds"], _CLIP_SECONDS))
        return QueryExample(query, after, before, previous_timelines[condition] is not None, begin, clip)

    queries_by_kind = {"broken": change["broken"], "fixed": change["fixed"]}
    return {kind: list(parallel_map(build_example, queries, None)) for kind, queries in queries_by_kind.items()}


def _load_timelines(
    query_ids: Sequence[str], dataset: Dataset, system: ScoredSystem, run_folder: Path
) -> dict[str, Answer] | None:
    """Read a matcher's matches for a dataset from `run_folder`, and return the timeline of each requested query.

    Return None if the matches file is missing or unreadable. The file may also have been overwritten by another version
    of the matcher. To detect that, each query is scored again, and None is returned if any F1 differs from the F1 that
    is stored in the matcher's record, `system`.
    """
    matches_file = matches_folder(run_folder, system["name"]) / f"{dataset.folder.name}.csv"
    with suppress(AfbenchError, OSError), capture_notes():
        if matches_file.is_file():
            benchmark = accepted_matches(
                load_with_matches(dataset, system["name"], matches_file), dataset.seconds, system["threshold"]
            )
            level = level_for(dataset, benchmark)
            stored_f1 = system["conditions"][dataset.condition.name]["query_scores"]
            has_same_queries = benchmark.query_count == len(stored_f1)
            if has_same_queries and query_scores(benchmark, tallies(benchmark, level)) == stored_f1:
                return answers_to(query_ids, benchmark, level)
    return None
