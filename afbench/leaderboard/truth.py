"""What a condition asks, whoever answers: its queries, their draws and their tags."""

from dataclasses import dataclass

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, capture_notes
from afbench.evaluation.signature import signature
from afbench.leaderboard.counting import load_truth_of
from afbench.leaderboard.datasets import Dataset, SuitePlan
from afbench.leaderboard.results import ConditionSummary
from afbench.scoring.levels import level_named
from afbench.scoring.ranges import Ints

NO_ANSWER = "no answer"  # the tag of a query that comes from no reference
_OF_EVERY_QUERY = {"merge_prev:begin", "merge_next:end"}


@dataclass(frozen=True)
class ConditionTruth:
    """`ids`, `draws` and `tags` have an item for each query. The `summary` has no verdict yet."""

    dataset: Dataset
    summary: ConditionSummary
    ids: list[str]
    draws: Ints
    tags: list[list[str]]


def condition_truth(dataset: Dataset, plan: SuitePlan) -> ConditionTruth:
    condition, level = dataset.condition, level_named(dataset.condition.scored_at)
    with capture_notes():  # each matcher's scoring will give the same ones
        benchmark = load_truth_of(dataset)
    truth, draws = benchmark.truth, benchmark.group_of_query
    if not benchmark.has_columns(level.needs):
        raise AfbenchError(
            f"{condition.dataset} lacks the times that the {level.name} level needs; give the condition "
            f'{condition.name} level = "files".'
        )
    tags: dict[str, set[str]] = {}
    for query, code in zip(truth.annotations["query_id"], truth.tags.codes.tolist(), strict=True):
        tags.setdefault(query, set()).update(set(truth.tags.sets[code]) - _OF_EVERY_QUERY)
    line = signature(truth, [level], benchmark.options, "pooled") + f"|level:{level.name}"
    summary = ConditionSummary(
        name=condition.name,
        description=dataset.description,
        dataset=f"datasets/{dataset.folder.name}",
        sweep=condition.sweep,
        in_table=dataset in plan.in_table,
        level=level.name,
        signature=line + (f"|audio:{audio_key(dataset)}" if condition.dataset else ""),
        queries=len(draws),
        draws=benchmark.group_count,
        has_own_references=condition.dataset is not None,
        has_catalogue_sizes=bool(condition.negatives and plan.smaller_catalogues),
        verdict="",
        comparisons=[],
        tracks=truth.annotations["reference_id"].nunique(),
    )
    ids = draws.index.tolist()
    return ConditionTruth(dataset, summary, ids, draws.to_numpy(), [sorted(tags.get(one, [NO_ANSWER])) for one in ids])


def audio_key(dataset: Dataset) -> str:
    """Stands for the audio of a dataset that was not made from the run's music, wherever and however it is stored."""
    kinds = (dataset.audio.queries, dataset.audio.references)
    return key_of([sorted(kind.checksums.items()) for kind in kinds])[:12]
