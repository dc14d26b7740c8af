"""Does an estimate divide time as the reference does?

The scores of Lukashevich, "Towards Quantitative Measures of Evaluating Song Segmentation", and the Rand index.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from afbench.scoring.timelines import Contingency


def segmentation_scores(table: Contingency) -> dict[str, float]:
    """From n(i, j), the frames with true label i and estimated label j. Entropies are in bits; any 0/0 is 0."""
    frames = table.total()
    by_true, by_estimated = defaultdict(list), defaultdict(list)
    for (true, estimated), count in table.items():
        by_true[true].append(count)
        by_estimated[estimated].append(count)
    rows, columns = list(by_true.values()), list(by_estimated.values())

    # Pairs of frames that share a label.
    in_both, in_true, in_estimate = _pairs(table.values()), _pairs(map(sum, rows)), _pairs(map(sum, columns))
    recall, precision = _share(in_both, in_true), _share(in_both, in_estimate)
    in_neither = _pairs([frames]) - in_true - in_estimate + in_both

    speaker_purity, cluster_purity = _share(_purity(rows), frames), _share(_purity(columns), frames)

    true_entropy, estimate_entropy = _entropy(map(sum, rows), frames), _entropy(map(sum, columns), frames)
    information = true_entropy + estimate_entropy - _entropy(table.values(), frames)
    information = min(max(information, 0), true_entropy, estimate_entropy)  # but for rounding, it is there already
    over_segmentation, under_segmentation = estimate_entropy - information, true_entropy - information
    most_true_entropy, most_estimate_entropy = math.log2(len(rows) or 1), math.log2(len(columns) or 1)

    return {
        "recall": recall,
        "precision": precision,
        "f_score": _share(2 * recall * precision, recall + precision),
        "rand_index": _share(in_both + in_neither, _pairs([frames])),
        "asp": speaker_purity,
        "acp": cluster_purity,
        "k": math.sqrt(speaker_purity * cluster_purity),
        "one_minus_f": _share(sum(map(max, rows)), frames),
        "one_minus_m": _share(sum(map(max, columns)), frames),
        "h_e_given_a": over_segmentation,
        "h_a_given_e": under_segmentation,
        "mutual_information": information,
        "s_over": _share(most_estimate_entropy - over_segmentation, most_estimate_entropy),
        "s_under": _share(most_true_entropy - under_segmentation, most_true_entropy),
        "label_accuracy": _share(sum(count for (true, estimated), count in table.items() if true == estimated), frames),
    }


def chance_corrected_scores(table: Contingency) -> dict[str, float]:
    """The adjusted Rand index, adjusted and normalised mutual information, and the V scores, under mir_eval's names.

    As there, the first three are 1 if both sides have a single label, and a V score is 0 if its side has.
    """
    frames, true_sizes, estimated_sizes = table.total(), Counter[str | None](), Counter[str | None]()
    for (true, estimated), count in table.items():
        true_sizes[true] += count
        estimated_sizes[estimated] += count
    in_true, in_estimate = _pairs(true_sizes.values()), _pairs(estimated_sizes.values())
    pairs_by_chance = _share(in_true * in_estimate, _pairs([frames]))
    information = segmentation_scores(table)["mutual_information"]
    true_entropy, estimate_entropy = _entropy(true_sizes.values(), frames), _entropy(estimated_sizes.values(), frames)
    by_chance = sum(
        _expected_information(one, other, frames) for one in true_sizes.values() for other in estimated_sizes.values()
    )
    adjusted = {
        "Adjusted Rand Index": _share(
            _pairs(table.values()) - pairs_by_chance, (in_true + in_estimate) / 2 - pairs_by_chance
        ),
        "Adjusted Mutual Information": _share(information - by_chance, max(true_entropy, estimate_entropy) - by_chance),
        "Normalized Mutual Information": _share(information, math.sqrt(true_entropy * estimate_entropy)),
    }
    if len(true_sizes) == len(estimated_sizes) == 1:
        adjusted = dict.fromkeys(adjusted, 1.0)
    elif len(true_sizes) == len(estimated_sizes) == frames > 0:
        adjusted["Adjusted Rand Index"] = 1.0
    precision, recall = _share(information, estimate_entropy), _share(information, true_entropy)
    return adjusted | {
        "V Precision": precision,
        "V Recall": recall,
        "V-measure": _share(2 * precision * recall, precision + recall),
    }


def _expected_information(one: int, other: int, frames: int) -> float:
    """The bits that two labels of these sizes add by chance (Vinh, Epps and Bailey, "Information Theoretic Measures for
    Clusterings Comparison").

    Their overlap is hypergeometric. Where that is wide it is smooth, so a hundred or so overlaps stand for all.
    """
    mean = one * other / frames
    deviation = math.sqrt(mean * (1 - one / frames) * (1 - other / frames))
    lowest = max(0, one + other - frames, int(mean - 10 * deviation - 20))
    overlaps = range(lowest, min(one, other, int(mean + 10 * deviation + 20)) + 1, max(int(deviation / 4), 1))
    log_chances = [
        -sum(math.lgamma(1 + cell) for cell in (both, one - both, other - both, frames - one - other + both))
        for both in overlaps
    ]
    likeliest = max(log_chances)
    chances = [math.exp(value - likeliest) for value in log_chances]
    bits = (both / frames * math.log2(both / mean) if both else 0 for both in overlaps)
    return sum(chance * own for chance, own in zip(chances, bits, strict=True)) / sum(chances)


def _pairs(counts: Iterable[int]) -> int:
    return sum(count * (count - 1) // 2 for count in counts)


def _purity(lines: list[list[int]]) -> float:
    return sum(sum(count**2 for count in line) / sum(line) for line in lines)


def _entropy(counts: Iterable[int], total: int) -> float:
    return sum(count / total * math.log2(total / count) for count in counts)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
