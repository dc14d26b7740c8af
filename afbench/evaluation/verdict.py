"""A comparison's conclusion in words."""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import ComparedSystem, PairedTest, by_name
from afbench.evaluation.systems import Benchmark
from afbench.scoring.budget import hours_to_show
from afbench.scoring.level import Level
from afbench.scoring.significance import SIGNIFICANT

_FEWEST_DRAWS = 6  # with fewer, no way of swapping answers is rarer than 1 in 20
_NOTABLE = 0.05  # a difference in a rate that the reader should hear of


def rate_label(rate: str) -> str:
    return {"f_score": "F", "f1": "F1"}.get(rate) or rate.replace("_", " ").replace("top", "top-")


def ranked_name(system: ComparedSystem) -> str:
    """Return a matcher's name with its rank, or with a remark that it has none."""
    return f"{system['rank']}. {system['name']}" if system["rank"] else f"{system['name']} (unranked)"


def format_hours(hours: float) -> str:
    """Format a length of audio, in minutes if it is under an hour."""
    return f"{hours:,.2f} h" if hours >= 1 else f"{60 * hours:.1f} min"


def budget_in_words(budget: float, hours: float, distinct_hours: float) -> str:
    """State the budget, and how much audio is needed if the distinct hours are too few to show so low a rate."""
    stated = f"The budget is {budget:,.4g} false alarm{'' if budget == 1 else 's'} an hour."
    if distinct_hours >= hours_to_show(budget):
        return stated
    kind = "distinct unannotated" if distinct_hours < hours else "unannotated"
    return (
        f"{stated} The dataset's {format_hours(distinct_hours)} of {kind} audio cannot show so low a rate: "
        f"that takes at least {format_hours(hours_to_show(budget))} without a false alarm."
    )


def verdict(
    systems: Sequence[ComparedSystem], comparisons: Sequence[PairedTest], level: Level, rate: str, benchmark: Benchmark
) -> str:
    """What can be said of the two highest ranked `systems`, and of what catalogue."""
    if comparisons:
        sentences = [_of_two(systems[0], systems[1], comparisons, rate, benchmark.group_count)]
    elif systems[0]["rank"] is None:
        sentences = ["No matcher is ranked."]
    elif "precision" in level.headline:
        sentences = ["{name} has a recall of {recall:.1%} at a precision of {precision:.1%}.".format_map(systems[0])]
    else:
        sentences = [f"{systems[0]['name']} has a {rate_label(rate)} rate of {by_name(systems[0])[rate]:.1%}."]
    for system in systems:
        if reason := system.get("unranked"):
            sentences.append(f"{system['name']} is unranked: {reason}.")
        if by_name(system)[rate] - system["best_claim"][rate] > _NOTABLE:
            sentences.append(
                f"{system['name']} claims several places at once: with only its best claim for each moment, its "
                f"{rate_label(rate)} falls from {by_name(system)[rate]:.1%} to {system['best_claim'][rate]:.1%}."
            )
    if size := benchmark.truth.catalogue_size:
        return " ".join([*sentences, f"The catalogue has {plural(size, 'reference')}."])
    annotated = len(benchmark.truth.annotations["reference_id"].cat.categories)
    return " ".join([*sentences, f"The catalogue has at least {plural(annotated, 'reference')}."])


def lead_in_words(tests: Sequence[PairedTest], measure: str = "", caveat: str = "") -> str:
    """Say what the first of the `tests` shows. A `caveat` turns "is better" into a lead with that reservation."""
    test = tests[0]
    a, b, points = test["a"], test["b"], f"points of {measure}" if measure else "points"
    gap = f"{100 * test['difference']:.1f} {points} (95% interval {100 * test['low']:.1f} to {100 * test['high']:.1f})"
    if test["is_better"]:
        return f"{a} leads {b} by {gap}, but {caveat}." if caveat else f"{a} is better than {b}, by {gap}."
    if test["p_uncorrected"] < SIGNIFICANT:
        return f"{a} leads {b} by {gap}, but among {len(tests)} comparisons that may be chance."
    return f"These queries cannot tell {a} from {b}: they differ by {gap}."


def _of_two(first: ComparedSystem, second: ComparedSystem, tests: Sequence[PairedTest], rate: str, draws: int) -> str:
    if draws < _FEWEST_DRAWS:
        names = f"{first['name']} with {second['name']}"
        return f"There are too few queries to compare {names}; it takes at least six that are independent."
    other, caveat = {"recall": "precision", "precision": "recall"}.get(rate), ""
    ours, theirs = by_name(first), by_name(second)
    if other and theirs[other] - ours[other] > _NOTABLE:
        caveat = f"its {other} is {ours[other]:.1%} against {theirs[other]:.1%}"
    return lead_in_words(tests, rate_label(rate), caveat)
