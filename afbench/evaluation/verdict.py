"""Write the verdict of `afbench compare`: a few sentences that say which matcher is better, and how certain that is.

The functions that format names, hours and paired tests are also used for the verdict of `afbench run` and for tables.
"""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import ComparedSystem, PairedTest, by_name
from afbench.evaluation.systems import Benchmark
from afbench.scoring.budget import hours_to_verify
from afbench.scoring.level import Level
from afbench.scoring.significance import SIGNIFICANT

_MIN_QUERY_GROUPS = 6  # With fewer independent groups of queries, a permutation test cannot give a p-value below 0.05.
_NOTABLE_DIFFERENCE = 0.05  # The verdict adds a caveat if two values of a metric (0 to 1) differ by more than this.


def rate_label(rate: str) -> str:
    """Return the display name of a metric, such as "F" for `f_score` or "top-1" for `top1`."""
    return {"f_score": "F", "f1": "F1"}.get(rate) or rate.replace("_", " ").replace("top", "top-")


def ranked_name(system: ComparedSystem) -> str:
    """Return a matcher's name preceded by its rank, or followed by "(unranked)" if it has no rank."""
    return f"{system['rank']}. {system['name']}" if system["rank"] else f"{system['name']} (unranked)"


def format_hours(hours: float) -> str:
    """Format a duration in hours, or in minutes if it is shorter than one hour."""
    return f"{hours:,.2f} h" if hours >= 1 else f"{60 * hours:.1f} min"


def budget_in_words(budget: float, hours: float, distinct_hours: float) -> str:
    """State the false-alarm budget, and warn if the dataset has too little audio to confirm that a matcher meets it.

    Args:
        budget: The allowed number of false alarms per hour.
        hours: The duration of the query audio in which false alarms were counted. This audio is *unannotated*: it
            contains nothing from the catalogue.
        distinct_hours: The length of that audio when repeated source audio is counted only once.
    """
    statement = f"The budget is {budget:,.4g} false alarm{'' if budget == 1 else 's'} per hour."
    if distinct_hours >= hours_to_verify(budget):
        return statement
    kind = "distinct unannotated" if distinct_hours < hours else "unannotated"
    return (
        f"{statement} The dataset's {format_hours(distinct_hours)} of {kind} audio is too little to confirm such a low "
        f"rate, which needs at least {format_hours(hours_to_verify(budget))} without a false alarm."
    )


def verdict(
    systems: Sequence[ComparedSystem], comparisons: Sequence[PairedTest], level: Level, rate: str, benchmark: Benchmark
) -> str:
    """Compare the two best matchers in words, add caveats about any matcher, and state the size of the catalogue.

    `systems` must be in order of rank, and `comparisons` must start with the test between the two best matchers. `rate`
    names the metric that the matchers are ranked by. If only one matcher is ranked, the verdict states its result
    instead.
    """
    best = systems[0]
    if comparisons:
        sentences = [_compare_best_two(best, systems[1], comparisons, rate, benchmark.group_count)]
    elif best["rank"] is None:
        sentences = ["No matcher is ranked."]
    elif "precision" in level.headline:
        sentences = [f"{best['name']} has a recall of {best['recall']:.1%} at a precision of {best['precision']:.1%}."]
    else:
        sentences = [f"{best['name']} has a {rate_label(rate)} rate of {by_name(best)[rate]:.1%}."]
    for system in systems:
        if reason := system.get("unranked"):
            sentences.append(f"{system['name']} is unranked: {reason}.")
        with_all_matches, with_best_claims = by_name(system)[rate], system["best_claim"][rate]
        if with_all_matches - with_best_claims > _NOTABLE_DIFFERENCE:
            sentences.append(
                f"{system['name']} reports overlapping matches to the same reference. If only the highest-scoring "
                f"of those matches is counted, its {rate_label(rate)} falls from {with_all_matches:.1%} "
                f"to {with_best_claims:.1%}."
            )
    if size := benchmark.truth.catalogue_size:
        sentences.append(f"The catalogue has {plural(size, 'reference')}.")
    else:
        annotated_count = len(benchmark.truth.annotations["reference_id"].cat.categories)
        sentences.append(f"The catalogue has at least {plural(annotated_count, 'reference')}.")
    return " ".join(sentences)


def lead_in_words(tests: Sequence[PairedTest], measure: str = "", caveat: str = "") -> str:
    """Describe the difference between the two matchers of `tests[0]`, and say whether it is statistically significant.

    Args:
        tests: All the paired tests that were made. Only the first is described, but the sentence may say how many there
            were, to explain the correction for multiple comparisons.
        measure: The name of the metric that was compared, if the sentence should mention it.
        caveat: A drawback of the leader, such as its lower precision. If there is one, the sentence says "leads"
            instead of "is better".
    """
    test = tests[0]
    leader, runner_up = test["a"], test["b"]
    unit = f"percentage points of {measure}" if measure else "percentage points"
    gap = f"{100 * test['difference']:.1f} {unit} (95% interval {100 * test['low']:.1f} to {100 * test['high']:.1f})"
    if test["is_better"] and caveat:
        return f"{leader} leads {runner_up} by {gap}. The difference is statistically significant, but {caveat}."
    if test["is_better"]:
        return f"{leader} is better than {runner_up} by {gap}. The difference is statistically significant."
    if test["p_uncorrected"] < SIGNIFICANT:
        return (
            f"{leader} leads {runner_up} by {gap}, but the difference is not statistically significant after "
            f"correcting for {len(tests)} comparisons."
        )
    return f"The difference between {leader} and {runner_up} is {gap}, which is not statistically significant."


def _compare_best_two(
    first: ComparedSystem, second: ComparedSystem, tests: Sequence[PairedTest], rate: str, group_count: int
) -> str:
    """Describe the lead of the best matcher over the second best.

    A lead in recall can come at the cost of precision, and a lead in precision at the cost of recall. The description
    mentions such a cost if it is notable. `group_count` is the number of independent queries. In a sweep, all the
    queries made from one excerpt count as one.
    """
    if group_count < _MIN_QUERY_GROUPS:
        names = f"{first['name']} with {second['name']}"
        return f"There are too few queries to compare {names}; at least six independent queries are needed."
    caveat = ""
    if opposing_rate := {"recall": "precision", "precision": "recall"}.get(rate):
        first_value, second_value = by_name(first)[opposing_rate], by_name(second)[opposing_rate]
        if second_value - first_value > _NOTABLE_DIFFERENCE:
            caveat = f"{first['name']} has a lower {opposing_rate} ({first_value:.1%} compared with {second_value:.1%})"
    return lead_in_words(tests, rate_label(rate), caveat)
