"""Summarise the ground truth of one condition of a suite: its queries, their groups and their tags.

None of this depends on a matcher, so it is loaded once per run.
"""

from dataclasses import dataclass

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, capture_notes
from afbench.evaluation.signature import signature
from afbench.leaderboard.counting import load_ground_truth
from afbench.leaderboard.datasets import Dataset, SuitePlan
from afbench.leaderboard.results import ConditionSummary
from afbench.scoring.levels import level_named
from afbench.scoring.ranges import Ints

# This tag is given to negative queries. Their audio is not in the catalogue, so they have no other tags.
NO_ANSWER = "no answer"
# These tags mark the first and the last chunk of a query. Every annotated query has both tags, so the tags cannot
# distinguish queries and are dropped.
_UNIVERSAL_TAGS = {"merge_prev:begin", "merge_next:end"}


@dataclass(frozen=True)
class ConditionTruth:
    """The ground truth of one condition.

    Attributes:
        dataset: The condition's test dataset.
        summary: The condition's record for `results.json`. Its `verdict` and `comparisons` are empty until the matchers
            have been ranked.
        query_ids: The id of each query. `groups` and `tags` are in the same order.
        groups: The group number of each query. A group is one query or, in a sweep, all the queries made from one
            excerpt. Confidence intervals and paired tests resample whole groups. In `summary`, the number of groups is
            called `draws`.
        tags: The tags of each query, which label the distortions in it.
    """

    dataset: Dataset
    summary: ConditionSummary
    query_ids: list[str]
    groups: Ints
    tags: list[list[str]]


def condition_truth(dataset: Dataset, plan: SuitePlan) -> ConditionTruth:
    """Load the ground truth of a test dataset.

    An error is raised if the condition's scoring level needs times that the annotations do not have.
    """
    condition = dataset.condition
    level = level_named(condition.scored_at)
    with capture_notes():  # Scoring each matcher repeats these warnings, so they are dropped here.
        benchmark = load_ground_truth(dataset)
    truth = benchmark.truth
    group_of_query = benchmark.group_of_query
    if not benchmark.has_columns(level.needs):
        raise AfbenchError(
            f"{condition.dataset} lacks the times that the {level.name} level needs; in the suite, add "
            f'level = "files" to the condition {condition.name}.'
        )
    tags: dict[str, set[str]] = {}
    for query, code in zip(truth.annotations["query_id"], truth.tags.codes.tolist(), strict=True):
        tags.setdefault(query, set()).update(set(truth.tags.sets[code]) - _UNIVERSAL_TAGS)
    condition_signature = signature(truth, [level], benchmark.options, "pooled") + f"|level:{level.name}"
    if condition.dataset:
        condition_signature += f"|audio:{audio_key(dataset)}"
    summary = ConditionSummary(
        name=condition.name,
        description=dataset.description,
        dataset=f"datasets/{dataset.folder.name}",
        sweep=condition.sweep,
        in_table=dataset in plan.in_table,
        level=level.name,
        signature=condition_signature,
        queries=len(group_of_query),
        draws=benchmark.group_count,
        has_own_references=condition.dataset is not None,
        has_catalogue_sizes=bool(condition.negatives and plan.smaller_catalogues),
        verdict="",
        comparisons=[],
        tracks=truth.annotations["reference_id"].nunique(),
    )
    query_ids = group_of_query.index.tolist()
    query_tags = [sorted(tags.get(query_id, [NO_ANSWER])) for query_id in query_ids]
    return ConditionTruth(dataset, summary, query_ids, group_of_query.to_numpy(), query_tags)


def audio_key(dataset: Dataset) -> str:
    """Hash the ids and contents of a dataset's audio files, regardless of where they are stored.

    A run's signature has a hash of the user's music, which identifies the audio of the generated datasets. An external
    dataset has audio of its own, so it needs this additional hash.
    """
    kinds = (dataset.audio.queries, dataset.audio.references)
    return key_of([sorted(kind.checksums.items()) for kind in kinds])[:12]
