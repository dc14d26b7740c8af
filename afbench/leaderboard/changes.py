"""A matcher beside its earlier self. `scoring/changes.py` has the tests."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from afbench.evaluation.ranking import best_claim_lead
from afbench.leaderboard.counting import is_easier
from afbench.leaderboard.earlier import PreviousVersion, fallbacks_in
from afbench.leaderboard.results import (
    Change,
    ChangedQuery,
    ConditionChange,
    ConditionResult,
    PairedChange,
    Results,
    ScoredSystem,
    TagChange,
    counts_of,
    is_within_budget,
)
from afbench.leaderboard.score import total_cost
from afbench.leaderboard.truth import ConditionTruth
from afbench.scoring.changes import ScoreChange, condition_changes, mean_f1_change, tags_with_regressions
from afbench.scoring.ranking import F1
from afbench.scoring.suite_score import Counts, Difference, suite_score

_MOST_QUERIES, _MOST_TAGS = 8, 8  # that are named
_NO_MOVE = ScoreChange(Difference(0, -1, 1, 1), 1)  # where no condition of the table can be compared


def change_of(
    system: ScoredSystem, earlier: PreviousVersion, results: Results, asked: Sequence[ConditionTruth]
) -> Change:
    """Only the conditions in which both have the same level are compared. To claim nothing is the same at any."""
    name, now, then = system["name"], system["conditions"], earlier.system["conditions"]
    names = [one["name"] for one in results.conditions]
    alike = [
        one for one in names if now[one]["level"] == then[one]["level"] or _is_mute(now[one]) or _is_mute(then[one])
    ]
    in_table = [one["name"] for one in results.conditions if one["in_table"] and one["name"] in alike]
    ours, theirs = ({one: _counts(own[one], other[one]) for one in alike} for own, other in ((now, then), (then, now)))
    of_table = [ours[one] for one in in_table], [theirs[one] for one in in_table]
    is_retuned = (system["threshold"], system["settings"]) != (earlier.system["threshold"], earlier.system["settings"])
    moves = condition_changes(list(ours.values()), list(theirs.values()), is_retuned=is_retuned)
    conditions = [
        ConditionChange(condition=one, **_moved(name, move, [ours[one]], [theirs[one]]))
        for one, move in zip(alike, moves, strict=True)
    ]
    asked = [one for one in asked if one.summary["name"] in alike]
    changed = _changed_queries(system, earlier.system, asked)
    broken = [one for one in changed if one["score"] < one["earlier_score"]]
    fixed = [one for one in changed if one["score"] > one["earlier_score"]]
    return {
        "name": name,
        **_moved(name, mean_f1_change(*of_table) if in_table else _NO_MOVE, *of_table),
        "is_partial": bool(results.only) or len(in_table) < sum(one["in_table"] for one in results.conditions),
        "is_new": earlier.is_new,
        "against": earlier.run.label or None,
        "earlier_made": earlier.system["made"],
        "conditions": conditions,
        "easier_levels": [
            one for one in names if one not in alike and is_easier(now[one]["level"], then[one]["level"])
        ],
        "cost": system["cost"],
        "earlier_cost": total_cost(then, results.conditions),
        "is_same_machine": system["machine"] == earlier.system["machine"],
        "broken_count": len(broken),
        "fixed_count": len(fixed),
        "broken": broken[:_MOST_QUERIES],
        "fixed": fixed[:_MOST_QUERIES],
        "tags": _tags(system, earlier.system, asked) if asked else [],
        "may_sound_different": bool(fallbacks_in(results.tools)) and not earlier.run.results.tools,
        "is_newly_over_budget": is_within_budget(earlier.system) and not is_within_budget(system),
    }


def _is_mute(result: ConditionResult) -> bool:
    return not counts_of(result).all_matches[:, :2].any()


def _counts(result: ConditionResult, other: ConditionResult) -> Counts:
    """If it claims nothing, at another level than `other`, it has missed all that there is at that level."""
    if result["level"] == other["level"] or not _is_mute(result) or _is_mute(other):
        return counts_of(result)
    return Counts(*(np.outer(table[:, 0] + table[:, 2], [0, 0, 1]) for table in counts_of(other).tables))


def _moved(name: str, move: ScoreChange, now: Sequence[Counts], earlier: Sequence[Counts]) -> PairedChange:
    outcomes = [counts.outcome() for counts in now], [counts.outcome() for counts in earlier]
    return {
        "a": name,
        "b": f"{name} (earlier)",
        "score": suite_score(now) if now else 0,
        "earlier_score": suite_score(earlier) if now else 0,
        "difference": move.test.difference,
        "low": move.test.low,
        "high": move.test.high,
        "best_claim_difference": best_claim_lead(*outcomes, F1) if now else 0,
        "p_value": move.p_value,
        "p_uncorrected": move.test.p_value,
        "is_better": move.is_better,
        "is_worse": move.is_worse,
    }


def _query_scores(system: ScoredSystem, questions: ConditionTruth) -> list[float]:
    return system["conditions"][questions.summary["name"]]["query_scores"]


def _changed_queries(now: ScoredSystem, earlier: ScoredSystem, asked: Sequence[ConditionTruth]) -> list[ChangedQuery]:
    """The largest first: by the change in a query's F1, times its length."""
    changed = [
        ChangedQuery(
            condition=one.summary["name"],
            query=query,
            score=score,
            earlier_score=earlier_score,
            seconds=round(one.dataset.seconds[query], 3),
            tags=tags,
        )
        for one in asked
        for query, tags, score, earlier_score in zip(
            one.ids, one.tags, _query_scores(now, one), _query_scores(earlier, one), strict=True
        )
        if score != earlier_score
    ]
    return sorted(changed, key=lambda one: -abs(one["score"] - one["earlier_score"]) * one["seconds"])


def _tags(now: ScoredSystem, earlier: ScoredSystem, asked: Sequence[ConditionTruth]) -> list[TagChange]:
    ours, theirs = (np.concatenate([_query_scores(own, one) for one in asked], dtype=float) for own in (now, earlier))
    first_draws = np.cumsum([0, *(one.summary["draws"] for one in asked[:-1])])
    draws = np.concatenate([one.draws + first for one, first in zip(asked, first_draws, strict=True)])
    losses = tags_with_regressions(ours, theirs, draws, [tags for one in asked for tags in one.tags])
    # That most queries lack some distortion is no cause of anything.
    telling = [one for one in losses if not (one.tag.endswith((":exact", ":none")) and one.queries > len(ours) / 2)]
    return [cast(TagChange, one._asdict()) for one in telling[:_MOST_TAGS]]
