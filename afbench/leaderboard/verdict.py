"""A leaderboard's conclusion in words."""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import PairedTest
from afbench.evaluation.verdict import lead_in_words
from afbench.leaderboard.results import Results, ScoredSystem, is_within_budget


def verdict(systems: Sequence[ScoredSystem], tests: Sequence[PairedTest], run: Results) -> str:
    """`systems` are in the order of their rank, and the first of the `tests` is of the first two."""
    if not systems:
        return "Every matcher failed."
    references, only = run.references, run.only
    first, sentences = systems[0], [f"These scores are partial: only {', '.join(only)}."] if only else []
    score, low, high = first["mean_score"], first["mean_score_low"], first["mean_score_high"]
    if run.budget:
        sentences.append(f"Matchers may raise {run.budget['false_alarms_per_hour']:.3g} false alarms an hour.")
    if score is not None and low is not None and high is not None:
        sentences.append(
            f"{first['name']} scores {100 * score:.1f} (95% interval {100 * low:.1f} to {100 * high:.1f})."
        )
    sentences += [lead_in_words(tests)] if tests else []
    for system in (system for system in systems if system["status"] == "unranked"):
        reason = "it lacks the times that the suite's levels need"
        if not is_within_budget(system):
            rate = system["false_alarms_per_hour"]
            reason = f"it raises {rate:,.1f} false alarms an hour and has no score column to set a threshold on"
        sentences.append(f"{system['name']} is not ranked, since {reason}.")
    return " ".join([*sentences, *([f"The catalogue has {plural(references, 'reference')}."] if references else [])])
