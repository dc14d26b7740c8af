"""A comparison's conclusion in words."""

from collections.abc import Sequence

from afbench.common.errors import plural
from afbench.evaluation.results import ComparedSystem, PairedTest, by_name
from afbench.evaluation.systems import Benchmark
from afbench.scoring.level import Level
from afbench.scoring.significance import SIGNIFICANT

_FEWEST_DRAWS = 6  # with fewer, no way of swapping answers is rarer than 1 in 20
_NOTABLE = 0.05  # a difference in a rate that the reader should hear of


def rate_label(rate: str) -> str:
    return "F" if rate == "f_score" else rate.replace("_", " ").replace("top", "top-")


def verdict(
    systems: Sequence[ComparedSystem], comparisons: Sequence[PairedTest], level: Level, rate: str, benchmark: Benchmark
) -> str:
    """What can be said of the two highest ranked `systems`, and of what catalogue."""
    if comparisons:
        sentences = [_of_two(systems[0], systems[1], comparisons[0], rate, benchmark.draw_count)]
    elif "precision" in level.headline:
        sentences = ["{name} has a recall of {recall:.1%} at a precision of {precision:.1%}.".format_map(systems[0])]
    else:
        sentences = [f"{systems[0]['name']} has a {rate_label(rate)} rate of {by_name(systems[0])[rate]:.1%}."]
    for system in systems:
        if by_name(system)[rate] - system["best_claim"][rate] > _NOTABLE:
            sentences.append(
                f"{system['name']} claims several places at once: with only its best claim for each moment, its "
                f"{rate_label(rate)} falls from {by_name(system)[rate]:.1%} to {system['best_claim'][rate]:.1%}."
            )
    if size := benchmark.truth.catalogue_size:
        return " ".join([*sentences, f"The catalogue has {plural(size, 'reference')}."])
    annotated = len(benchmark.truth.annotations["reference_id"].cat.categories)
    return " ".join([*sentences, f"The catalogue has at least {plural(annotated, 'reference')}."])


def _of_two(first: ComparedSystem, second: ComparedSystem, pair: PairedTest, rate: str, draws: int) -> str:
    a, b = pair["a"], pair["b"]
    difference, low, high = 100 * pair["difference"], 100 * pair["low"], 100 * pair["high"]
    gap = f"{difference:.1f} points of {rate_label(rate)} (95% interval {low:.1f} to {high:.1f})"
    if draws < _FEWEST_DRAWS:
        return f"There are too few queries to compare {a} with {b}; it takes at least six that are independent."
    if pair["difference"] < 0:
        return f"No winner is named between {a} and {b}: the lead of {b} rests on overlapping claims."
    if pair["best_claim_difference"] < 0 < pair["difference"]:
        return f"No winner is named between {a} and {b}: the lead of {a} rests on overlapping claims."
    if not pair["is_better"] and pair["p_uncorrected"] < SIGNIFICANT:
        return f"{a} leads {b} by {gap}, but among so many comparisons that may be chance (p = {pair['p_value']:.2f})."
    if not pair["is_better"]:
        return f"These queries cannot tell {a} from {b}: they differ by {gap}."
    other = {"recall": "precision", "precision": "recall"}.get(rate)
    ours, theirs = by_name(first), by_name(second)
    if other and theirs[other] - ours[other] > _NOTABLE:
        return f"{a} leads {b} by {gap}, but its {other} is {ours[other]:.1%} against {theirs[other]:.1%}."
    return f"{a} is better than {b}, by {gap}."
