"""A leaderboard's conclusion in words."""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import PairedTest
from afbench.evaluation.verdict import lead_in_words
from afbench.leaderboard.results import ScoredSystem


def verdict(
    systems: Sequence[ScoredSystem], tests: Sequence[PairedTest], references: int | None, only: Sequence[str]
) -> str:
    """`systems` are in the order of their rank, and the first of the `tests` is of the first two."""
    if not systems:
        return "Every matcher failed."
    first, sentences = systems[0], [f"These scores are partial: only {', '.join(only)}."] if only else []
    score, low, high = first["mean_score"], first["mean_score_low"], first["mean_score_high"]
    if score is not None and low is not None and high is not None:
        sentences.append(
            f"{first['name']} scores {100 * score:.1f} (95% interval {100 * low:.1f} to {100 * high:.1f})."
        )
    sentences += [lead_in_words(tests)] if tests else []
    for system in (system for system in systems if system["status"] == "unranked"):
        sentences.append(f"{system['name']} is not ranked, since it lacks the times that the suite's levels need.")
    return " ".join([*sentences, *([f"The catalogue has {plural(references, 'reference')}."] if references else [])])
