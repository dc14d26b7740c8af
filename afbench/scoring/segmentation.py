"""Metrics that compare an estimated segmentation of a recording with the true one.

Time is divided into short frames, each with a true label and an estimated label. Every metric is computed from the
contingency table, which counts the frames with each combination of the two labels. The module has the metrics of
Lukashevich, "Towards Quantitative Measures of Evaluating Song Segmentation", the Rand index, and clustering metrics
that are adjusted for chance.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from afbench.scoring.timelines import Contingency


def segmentation_scores(table: Contingency) -> dict[str, float]:
    """Compute the segmentation metrics from a contingency table. Entropies are in bits, and 0/0 is taken as 0.

    - `recall`, `precision`, `f_score` and `rand_index` consider every pair of frames. Each segmentation gives the two
      frames either the same label or different labels, and these metrics measure how often the segmentations make the
      same choice.
    - `asp` and `acp` are the average speaker purity and average cluster purity, and `k` is their geometric mean. The
      terms come from speaker clustering: a "speaker" is a true label, and a "cluster" is an estimated label.
    - `one_minus_f` and `one_minus_m` are one minus the directional Hamming distances.
    - `h_e_given_a` and `h_a_given_e` are the conditional entropies of the estimate (E) and the annotation (A). `s_over`
      and `s_under` are the over- and under-segmentation scores, which rescale those entropies to run from 0 (worst) to
      1 (best).
    - `mutual_information` is the mutual information of the two labels.
    - `label_accuracy` is the fraction of frames whose two labels are equal.
    """
    frames = table.total()
    by_true, by_estimated = defaultdict(list), defaultdict(list)
    for (true, estimated), count in table.items():
        by_true[true].append(count)
        by_estimated[estimated].append(count)
    rows, columns = list(by_true.values()), list(by_estimated.values())

    # Count the pairs of frames that have the same label in both segmentations, in the true one, and in the estimate.
    in_both = _pairs(table.values())
    in_true = _pairs(map(sum, rows))
    in_estimate = _pairs(map(sum, columns))
    recall, precision = _divide(in_both, in_true), _divide(in_both, in_estimate)
    in_neither = _pairs([frames]) - in_true - in_estimate + in_both

    speaker_purity, cluster_purity = _divide(_purity(rows), frames), _divide(_purity(columns), frames)

    true_entropy, estimate_entropy = _entropy(map(sum, rows), frames), _entropy(map(sum, columns), frames)
    information = true_entropy + estimate_entropy - _entropy(table.values(), frames)
    information = min(max(information, 0), true_entropy, estimate_entropy)  # This corrects only floating-point error.
    over_segmentation, under_segmentation = estimate_entropy - information, true_entropy - information
    max_true_entropy, max_estimate_entropy = math.log2(len(rows) or 1), math.log2(len(columns) or 1)

    return {
        "recall": recall,
        "precision": precision,
        "f_score": _divide(2 * recall * precision, recall + precision),
        "rand_index": _divide(in_both + in_neither, _pairs([frames])),
        "asp": speaker_purity,
        "acp": cluster_purity,
        "k": math.sqrt(speaker_purity * cluster_purity),
        "one_minus_f": _divide(sum(map(max, rows)), frames),
        "one_minus_m": _divide(sum(map(max, columns)), frames),
        "h_e_given_a": over_segmentation,
        "h_a_given_e": under_segmentation,
        "mutual_information": information,
        "s_over": _divide(max_estimate_entropy - over_segmentation, max_estimate_entropy),
        "s_under": _divide(max_true_entropy - under_segmentation, max_true_entropy),
        "label_accuracy": _divide(
            sum(count for (true, estimated), count in table.items() if true == estimated), frames
        ),
    }


def chance_corrected_scores(table: Contingency) -> dict[str, float]:
    """Compute the adjusted Rand index, adjusted and normalised mutual information, and the V-measure scores.

    The names and the edge cases follow mir_eval. The first three metrics are 1 if both segmentations have a single
    label. V precision is 0 if the estimate has a single label, and V recall is 0 if the ground truth has a single
    label.
    """
    frames = table.total()
    true_sizes, estimated_sizes = Counter[str | None](), Counter[str | None]()
    for (true, estimated), count in table.items():
        true_sizes[true] += count
        estimated_sizes[estimated] += count
    in_true, in_estimate = _pairs(true_sizes.values()), _pairs(estimated_sizes.values())
    expected_pairs = _divide(in_true * in_estimate, _pairs([frames]))
    information = segmentation_scores(table)["mutual_information"]
    true_entropy, estimate_entropy = _entropy(true_sizes.values(), frames), _entropy(estimated_sizes.values(), frames)
    expected_information = sum(
        _expected_information(true_size, estimated_size, frames)
        for true_size in true_sizes.values()
        for estimated_size in estimated_sizes.values()
    )
    adjusted = {
        "Adjusted Rand Index": _divide(
            _pairs(table.values()) - expected_pairs, (in_true + in_estimate) / 2 - expected_pairs
        ),
        "Adjusted Mutual Information": _divide(
            information - expected_information, max(true_entropy, estimate_entropy) - expected_information
        ),
        "Normalized Mutual Information": _divide(information, math.sqrt(true_entropy * estimate_entropy)),
    }
    if len(true_sizes) == len(estimated_sizes) == 1:
        adjusted = dict.fromkeys(adjusted, 1.0)
    elif len(true_sizes) == len(estimated_sizes) == frames > 0:
        adjusted["Adjusted Rand Index"] = 1.0
    precision, recall = _divide(information, estimate_entropy), _divide(information, true_entropy)
    return adjusted | {
        "V Precision": precision,
        "V Recall": recall,
        "V-measure": _divide(2 * precision * recall, precision + recall),
    }


def _expected_information(size_a: int, size_b: int, frames: int) -> float:
    """Return the contribution of one true label and one estimated label to the expected mutual information, in bits.

    The two labels cover `size_a` and `size_b` of the frames. If frames are labelled at random, their overlap has a
    hypergeometric distribution (Vinh, Epps and Bailey, "Information Theoretic Measures for Clusterings Comparison"). If
    that distribution is wide, it is also smooth. To save time, it is then evaluated at only about a hundred evenly
    spaced values of the overlap.
    """
    mean = size_a * size_b / frames
    deviation = math.sqrt(mean * (1 - size_a / frames) * (1 - size_b / frames))
    lowest = max(0, size_a + size_b - frames, int(mean - 10 * deviation - 20))
    highest = min(size_a, size_b, int(mean + 10 * deviation + 20))
    overlaps = range(lowest, highest + 1, max(int(deviation / 4), 1))
    log_weights = [
        -sum(
            math.lgamma(1 + cell)
            for cell in (overlap, size_a - overlap, size_b - overlap, frames - size_a - size_b + overlap)
        )
        for overlap in overlaps
    ]
    max_log_weight = max(log_weights)
    weights = [math.exp(value - max_log_weight) for value in log_weights]
    bits = (overlap / frames * math.log2(overlap / mean) if overlap else 0 for overlap in overlaps)
    return sum(weight * overlap_bits for weight, overlap_bits in zip(weights, bits, strict=True)) / sum(weights)


def _pairs(counts: Iterable[int]) -> int:
    """Count the pairs of frames that are in the same set. `counts` gives the number of frames in each set."""
    return sum(count * (count - 1) // 2 for count in counts)


def _purity(lines: list[list[int]]) -> float:
    """Sum the purity of each row (or column) of a contingency table, weighted by its number of frames."""
    return sum(sum(count**2 for count in line) / sum(line) for line in lines)


def _entropy(counts: Iterable[int], total: int) -> float:
    """Return the entropy, in bits, of the distribution that has these counts."""
    return sum(count / total * math.log2(total / count) for count in counts)


def _divide(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
