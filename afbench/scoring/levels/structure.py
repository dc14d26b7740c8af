"""The scoring level `structure`, which compares how the matches and the annotations divide each query into sections.

Each query is cut into short frames. A frame has a true label and an estimated label, each of which is a reference or
"no reference". The labels are compared with the segmentation metrics in `afbench.scoring.segmentation`. Those metrics
are computed from a contingency table, which counts the frames with each combination of a true and an estimated label.

A "pair" is a query-reference pair, and a `Pairing` holds the annotations and matches grouped by pair. If the threshold
is lowered gradually, the matches are accepted one at a time. The "gain" of a match is the change in the results when
that match is accepted (see `Level.gains`). A "timeline" is a list of labels that do not overlap, and a label's `text`
is the id of its reference. A "tick" is one microsecond.
"""

import itertools
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from afbench.common.segments import Label, TimeRange
from afbench.scoring.level import RATES, Columns, Level, Ratio, Ratios, f_score
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing, Segments
from afbench.scoring.ranges import TICKS, Ints, TimeRanges, cut_at_boundaries, first_cover, ratio
from afbench.scoring.segmentation import segmentation_scores
from afbench.scoring.timelines import Timeline, contingency_table, cut_in_the_middle, flatten, flatten_by_score

_SCORES = tuple(segmentation_scores(Counter()))


class Structure(Level):
    """A scoring level that scores each annotated query as a segmentation.

    A query is taken to run from 0 to the end of its last annotation, so that the matches cannot change that length.
    Each overall metric is the mean over the annotated queries. The exception is label accuracy (the fraction of frames
    with the correct label), in which each query is weighted by its length.
    """

    title = "Structure results"
    row = "query"
    has_counts = False
    found_rate = "label_accuracy"

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Compute the segmentation metrics and the number of frames of each annotated query."""
        counts = {name: np.zeros(len(pairing.query_ids)) for name in (*_SCORES, "queries", "frames")}
        annotations, annotation_starts = _labels_by_query(pairing, pairing.annotations)
        matches, match_starts = _labels_by_query(pairing, pairing.matches)
        scores = [0.0] * len(matches) if pairing.score is None else pairing.score.tolist()
        for query in np.flatnonzero(np.diff(annotation_starts)).tolist():
            annotated = annotations[annotation_starts[query] : annotation_starts[query + 1]]
            match_rows = slice(match_starts[query], match_starts[query + 1])
            truth = cut_in_the_middle(annotated)
            estimate = _estimate(matches[match_rows], scores[match_rows], annotated, truth)
            end = max(label.time.end for label in annotated)
            table = contingency_table(truth, estimate, end, round(options.frame_size * TICKS))
            for name, value in {**segmentation_scores(table), "queries": 1, "frames": table.total()}.items():
                counts[name][query] = value
        return counts

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Return how much each match changes its query's metrics, by updating the contingency table incrementally.

        Accepting a match moves frames from one estimated label to another (see `_frame_moves`).
        """
        moves = _frame_moves(pairing, round(options.frame_size * TICKS))
        frames, query, is_initial = moves["frames"], moves["query"], moves["match"] < 0

        def frame_pairs(*labels: str) -> pd.Series:
            """Count, after each move, the ways to pick two frames of the query that agree in every `labels` column."""
            size = moves.groupby(["query", *labels])["frames"].cumsum()
            return (frames * (size - (frames + 1) / 2)).groupby(query).cumsum()

        in_both = frame_pairs("true", "estimated")
        recall, precision = ratio(in_both, frame_pairs("true"), 0), ratio(in_both, frame_pairs("estimated"), 0)
        rates = {"recall": recall, "precision": precision, "f_score": f_score(recall, precision, 1)}
        changes = {name: np.diff(rate, prepend=0) for name, rate in rates.items()}
        changes["label_accuracy"] = (frames * (moves["true"] == moves["estimated"])).to_numpy()
        match = moves["match"][~is_initial]
        zeros = np.zeros(len(pairing.matches))
        return {
            name: Ratio(np.bincount(match, change[~is_initial], len(zeros)), zeros) for name, change in changes.items()
        }

    def ratios(self, counts: Columns) -> Ratios:
        means = {name: Ratio(counts[name], counts["queries"]) for name in RATES}
        return means | {"label_accuracy": Ratio(counts["label_accuracy"] * counts["frames"], counts["frames"])}

    def other_scores(self, sums: Columns, options: ScoringOptions) -> Columns:
        return {
            name: ratio(sums[name], sums["queries"], 0) for name in _SCORES if name not in (*RATES, "label_accuracy")
        }


def _frame_moves(pairing: Pairing, frame: int) -> pd.DataFrame:
    """List the changes that each match makes to its query's contingency table.

    Each row of the result changes one cell of one table. The columns `query`, `true` and `estimated` identify the cell.
    `match` is the match that causes the change, and `frames` is the number of frames that enter the cell, or a negative
    number if frames leave it. A label is the index of a query-reference pair, or -1 for no reference.

    Each query starts with rows whose `match` is -1, which give every frame the estimated label -1. The later rows
    follow the same rule as `_estimate`. A frame takes the label of the highest-scoring match that covers it. There is
    one exception. Suppose that the references A and B are both annotated at a frame, and that its true label is A. If a
    match to B has labelled the frame, a later match to A still changes the label to A.
    """
    ends = np.zeros(len(pairing.query_ids), np.int64)
    np.maximum.at(ends, pairing.pair_query[pairing.annotations.pair], pairing.annotations.query.end * pairing.unit)

    def in_frames(ranges: TimeRanges, unit: int) -> TimeRanges:
        """Convert ranges to frame indices, and clip them to the end of their query."""
        last = ends[pairing.pair_query[ranges.group]] // frame
        begin, end = (np.minimum(-(-time * unit // frame), last) for time in (ranges.begin, ranges.end))
        return TimeRanges(ranges.group, begin, end)

    def first_in_query(ranges: TimeRanges) -> tuple[Ints, Ints]:
        """Return, for each span in `pieces`, the index of the first range that covers it, and that range's pair."""
        rows = first_cover(replace(ranges, group=pairing.pair_query[ranges.group]), pieces.group, pieces.begin)
        return rows, np.append(ranges.group, -1)[rows]

    annotations, matches = (in_frames(table.query, pairing.unit) for table in (pairing.annotations, pairing.matches))
    truth = in_frames(_true_ranges(pairing), 1)
    by_pair = truth.followed_by(annotations).followed_by(matches)
    whole_queries = TimeRanges(np.arange(len(ends)), np.zeros_like(ends), ends // frame)
    pieces = cut_at_boundaries(replace(by_pair, group=pairing.pair_query[by_pair.group]).followed_by(whole_queries))
    _, true = first_in_query(truth)
    top_match, top = first_in_query(matches)
    true_match = first_cover(matches, true, pieces.begin)
    top_is_annotated = first_cover(annotations, top, pieces.begin) < len(annotations)
    is_corrected = top_is_annotated & (top != true) & (true_match < len(matches))

    def moves(match: Ints | int, estimated: Ints | int, sign: int) -> pd.DataFrame:
        cell = {"query": pieces.group, "true": true, "estimated": estimated}
        return pd.DataFrame({**cell, "match": match, "frames": sign * pieces.length})

    first_labels = [moves(top_match, -1, -1)[top >= 0], moves(top_match, top, 1)[top >= 0]]
    corrections = [moves(true_match, top, -1)[is_corrected], moves(true_match, true, 1)[is_corrected]]
    return pd.concat([moves(-1, -1, 1), *first_labels, *corrections]).sort_values(["query", "match"], ignore_index=True)


def _true_ranges(pairing: Pairing) -> TimeRanges:
    """Return the parts of every query's true timeline in ticks, grouped by pair."""
    labels, starts = _labels_by_query(pairing, pairing.annotations)
    pairs, parts = pairing.annotations.pair.tolist(), []
    for start, stop in itertools.pairwise(starts):
        pair_of = {label.text: pair for label, pair in zip(labels[start:stop], pairs[start:stop], strict=True)}
        parts += [(pair_of[part.text], *part.time) for part in cut_in_the_middle(labels[start:stop])]
    return TimeRanges(*np.array(parts, dtype=np.int64).reshape(-1, 3).T)


def _labels_by_query(pairing: Pairing, segments: Segments) -> tuple[list[Label], list[int]]:
    """Convert annotations or matches to labels in ticks. Also return the index of each query's first label."""
    begins, ends = ((pairing.unit * times).tolist() for times in (segments.query.begin, segments.query.end))
    references = pairing.reference_ids[pairing.pair_reference[segments.pair]].tolist()
    starts = np.searchsorted(pairing.pair_query[segments.pair], np.arange(len(pairing.query_ids) + 1))
    return list(map(Label, map(TimeRange, begins, ends), references)), starts.tolist()


def _estimate(matches: list[Label], scores: list[float], annotated: list[Label], truth: Timeline) -> Timeline:
    """Convert one query's matches to a timeline. Where matches overlap, the higher score wins.

    There is one exception. Two references can be annotated at the same time, but the true timeline has room for only
    one of them. If the matcher reports both, the estimate gets the same label as the true timeline, so that a correct
    matcher is not penalised.
    """
    by_score = flatten_by_score(matches, scores)
    correct_winners = _common(by_score, annotated)
    matched_truth = _common(truth, matches)
    corrections = [part for part, text in _intersect(matched_truth, correct_winners) if part.text != text]
    return flatten(by_score + corrections)


def _common(timeline: Timeline, labels: list[Label]) -> Timeline:
    """Return the parts of `timeline` during which one of `labels` names the same reference as the timeline does."""
    by_text: dict[str, list[Label]] = {}
    for label in labels:
        by_text.setdefault(label.text, []).append(label)
    timelines = {text: flatten(by_text[text]) for text in by_text.keys() & {label.text for label in timeline}}
    return [part for label in timeline for part, _ in _intersect([label], timelines.get(label.text, []))]


def _intersect(timeline: Timeline, other: Timeline) -> Iterator[tuple[Label, str]]:
    """Yield each part of `timeline` that overlaps a label of `other`, with the text of that label."""
    for (begin, end), text in timeline:
        first = bisect_right(other, begin, key=lambda label: label.time.end)
        for time, other_text in other[first : bisect_left(other, end, key=lambda label: label.time.begin)]:
            yield Label(TimeRange(max(begin, time.begin), min(end, time.end)), text), other_text


LEVEL = Structure()
