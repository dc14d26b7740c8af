"""Write the verdict of `afbench run`: a few sentences that say which matcher is best, and how certain that is."""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import PairedTest
from afbench.evaluation.verdict import lead_in_words
from afbench.leaderboard.results import Results, ScoredSystem, is_within_budget
from afbench.tables.tracks import SHORTEST_USABLE


def verdict(systems: Sequence[ScoredSystem], tests: Sequence[PairedTest], run: Results) -> str:
    """State the best matcher's mean F1, its lead over the second best, and why any matcher is not ranked.

    Args:
        systems: The matchers that did not fail, in order of rank.
        tests: The paired tests between the ranked matchers, starting with the test between the best two.
        run: The results of the run. The verdict reads three things from them: the false-alarm budget, the catalogue
            size, and which conditions were selected with `--only`.
    """
    if not systems:
        return "Every matcher failed."
    sentences = []
    if run.only:
        sentences.append(f"These results are partial, because only these conditions were run: {', '.join(run.only)}.")
    best = systems[0]
    mean_f1, low, high = best["mean_score"], best["mean_score_low"], best["mean_score_high"]
    if mean_f1 is not None and low is not None and high is not None:
        measure = "the highest mean F1," if tests else "a mean F1 of"
        interval = f"95% interval {100 * low:.1f} to {100 * high:.1f}"
        sentences.append(f"{best['name']} has {measure} {100 * mean_f1:.1f}% ({interval}).")
    if tests:
        sentences.append(lead_in_words(tests))
    if run.budget:
        budget = run.budget["false_alarms_per_hour"]
        sentences.append(f"Each matcher is allowed {budget:.3g} false alarm{'' if budget == 1 else 's'} per hour.")
    for system in systems:
        if system["status"] == "unranked":
            sentences.append(f"{system['name']} is not ranked, because {_why_unranked(system)}.")
    if run.references and run.short_references:
        tracks = plural(run.references - run.short_references, "track")
        sounds = plural(run.short_references, "sound")
        sentences.append(f"The catalogue has {tracks}, and {sounds} shorter than {SHORTEST_USABLE} s.")
    elif run.references:
        sentences.append(f"The catalogue has {plural(run.references, 'reference')}.")
    return " ".join(sentences)


def _why_unranked(system: ScoredSystem) -> str:
    """Return a clause that gives the reason why a matcher has no rank."""
    if is_within_budget(system):
        return "it does not report the match times that the suite needs for scoring"
    rate = system["false_alarms_per_hour"]
    return f"it raises {rate:,.1f} false alarms per hour and has no score column to set a threshold on"
