"""Does the estimate divide time as the reference does?

The scores of Lukashevich, "Towards Quantitative Measures of Evaluating Song Segmentation", and the Rand index.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from afbench.scoring.case import Case, Segments
from afbench.scoring.groups import Level
from afbench.scoring.intervals import TICKS
from afbench.scoring.timelines import Stretch, by_score, contingency, cut_in_the_middle

SCORES = (
    *("recall", "precision", "f_score", "rand_index", "asp", "acp", "k", "one_minus_f", "one_minus_m"),
    *("h_e_given_a", "h_a_given_e", "mutual_information", "s_over", "s_under", "label_accuracy"),
)


def _pairs(counts: Iterable[int]) -> int:
    return sum(count * (count - 1) // 2 for count in counts)


def _entropy(counts: Iterable[int], total: int) -> float:
    return sum(count / total * math.log2(total / count) for count in counts)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def structure_scores(frames: Mapping[tuple[Hashable, Hashable], int]) -> dict[str, float]:
    """From n(i, j), the frames with reference label i and estimated label j. With no frames, all are 0.

    recall, precision: pairs of frames that share a label in both, over those that do in the reference, the estimate
    asp, acp:          sum of n(i, j)^2 / n(i), or / n(j), over N; k is their geometric mean
    one_minus_f, _m:   sum of the largest n(i, j) for each i, or each j, over N
    s_over, s_under:   1 - H(E|A) / log2(estimated labels), 1 - H(A|E) / log2(reference labels); 0 with one label
    Entropies are in bits.
    """
    if not (total := sum(frames.values())):
        return dict.fromkeys(SCORES, 0.0)
    rows, columns = defaultdict(list), defaultdict(list)
    for (annotated, estimated), count in frames.items():
        rows[annotated].append(count)
        columns[estimated].append(count)
    sides = list(rows.values()), list(columns.values())
    both, every = _pairs(frames.values()), _pairs([total])
    in_reference, in_estimate = (_pairs(map(sum, side)) for side in sides)
    recall, precision = _share(both, in_reference), _share(both, in_estimate)
    asp, acp = (sum(sum(count**2 for count in line) / sum(line) for line in side) / total for side in sides)
    h_a, h_e = (_entropy(map(sum, side), total) for side in sides)
    information = min(max(h_a + h_e - _entropy(frames.values(), total), 0), h_a, h_e)
    values = (
        *(recall, precision, _share(2 * recall * precision, recall + precision)),
        _share(every + 2 * both - in_reference - in_estimate, every),
        *(asp, acp, math.sqrt(asp * acp), *(sum(map(max, side)) / total for side in sides)),
        *(h_e - information, h_a - information, information),
        _share(math.log2(len(columns)) - h_e + information, math.log2(len(columns))),
        _share(math.log2(len(rows)) - h_a + information, math.log2(len(rows))),
        sum(count for (annotated, estimated), count in frames.items() if annotated == estimated) / total,
    )
    return dict(zip(SCORES, values, strict=True))


def score_structure(case: Case, frame_size: float) -> Level:
    """A row for each query, from 0 to its last end in either file. TOTAL is their mean; label accuracy is by time."""

    def by_query(segments: Segments) -> tuple[list[Stretch], list[int]]:
        times = (case.unit * times for times in (segments.query.begin, segments.query.end))
        stretches = zip(*(column.tolist() for column in (*times, case.pair_reference[segments.pair])), strict=True)
        starts = np.searchsorted(case.pair_query[segments.pair], np.arange(len(case.query_ids) + 1))
        return list(stretches), starts.tolist()

    (annotated, annotated_from), (matched, matched_from) = by_query(case.annotations), by_query(case.matches)
    scores = np.zeros(len(matched)) if case.score is None else case.score
    rows, weights = [], []
    for query in range(len(case.query_ids)):
        true, own = slice(*annotated_from[query : query + 2]), slice(*matched_from[query : query + 2])
        end = max(stretch[1] for stretch in annotated[true] + matched[own])
        timelines = cut_in_the_middle(annotated[true]), by_score(matched[own], scores[own].tolist())
        frames = contingency(*timelines, end, round(frame_size * TICKS))
        rows.append(structure_scores(frames))
        weights.append(frames.total())
    queries = pd.DataFrame(
        rows, index=pd.Index(case.query_ids, dtype=object, name="query_id"), columns=SCORES, dtype=float
    )
    total = {name: float(queries[name].mean()) if rows else 0.0 for name in SCORES}
    total["label_accuracy"] = _share(float(queries["label_accuracy"].to_numpy() @ np.array(weights)), sum(weights))
    return Level(total, queries=queries)
