"""Coverage, events, structure and effort as levels of `evaluate`, on cases worked by hand."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.scoring.simulated_review import ReviewedMatch, percentile_corrections, threshold_corrections


def plays(*rows):
    """Rows of reference, begin, end and perhaps score, in one query."""
    columns = ["reference_id", "query_begin", "query_end", "score"]
    return pd.DataFrame(rows, columns=columns[: len(rows[0]) if rows else 3]).assign(query_id="q")


def total(level, annotations, matches, **options):
    return afbench.evaluate(annotations, matches, level=level, **options).levels[level].total


def test_coverage_counts_each_second_once():
    # a  0[==========)10.5
    #       2[----)6   8[-----)12      b 20[--)23
    #          4[---)7
    scores = total("coverage", plays(("a", 0, 10.5)), plays(("a", 2, 6), ("a", 4, 7), ("a", 8, 12), ("b", 20, 23)))
    assert (scores["tp"], scores["fp"], scores["fn"], scores["match_ratio"]) == (7.5, 4.5, 3, 3)
    assert scores["pooled_f_score"] == approx(15 / 22.5)


@pytest.mark.parametrize(("agreement", "missed"), [(None, 10), ("majority", 12.5), ("single", 13)])
def test_bafs_annotations(agreement, missed):
    Path("baf.csv").write_text(
        "query,reference,query_start,query_end,annotators,x_tag\n"
        "q.wav,a.wav,0.0,20.0,\"['1', '2', '3']\",unanimity\n"
        "q.wav,a.wav,20.0,22.5,\"['1', '2']\",majority\n"
        "q.wav,b.wav,30,30.5,['1'],single\n"
    )
    scores = total("coverage", "baf.csv", plays(("a", 0, 10)), agreement=agreement)
    assert (scores["tp"], scores["fn"]) == (10, missed)


def test_greedy_matching_would_lose():
    # annotations  A 0[==========)10     B 3[==========)13
    # matches      X  1[----------)11    fits A best (9/11), but also B (8/12)
    #              Y 0[------)6          fits only A (6/10)
    scores = total("events", plays(("a", 0, 10), ("a", 3, 13)), plays(("a", 1, 11), ("a", 0, 6)))
    assert (scores["tp"], scores["fp"], scores["fn"]) == (2, 0, 0)


def test_one_play_reported_in_halves_and_its_boundaries():
    annotations, matches = plays(("a", 10, 30), ("b", 40, 50)), plays(("a", 10.5, 20.5), ("a", 21, 28))
    scores = total("events", annotations, matches)
    assert (scores["tp"], scores["fp"], scores["fn"]) == (1, 1, 1)  # the first half has an IoU of exactly 0.5
    assert (scores["boundary_recall@0.5"], scores["boundary_precision@3.0"]) == (1 / 4, 2 / 4)
    assert (scores["deviation_to_match"], scores["deviation_to_annotation"]) == (1.25, 5.75)  # of 0.5, 2; and 9.5, 11
    assert total("events", annotations, matches, min_iou=0.51)["tp"] == 0


def test_structure_cuts_annotations_in_the_middle_and_lets_the_higher_score_win():
    annotations = plays(("a", 0, 12), ("b", 8, 20))
    assert total("structure", annotations, plays(("a", 0, 10, 9), ("b", 0, 20, 1)))["label_accuracy"] == 1
    swapped = total("structure", annotations, plays(("b", 0, 10), ("a", 10, 20)))
    assert (swapped["f_score"], swapped["s_over"], swapped["label_accuracy"]) == (1, 1, 0)
    assert (
        total("structure", annotations, plays(("a", 0, 10), ("b", 0, 20)))["label_accuracy"] == 0.6
    )  # the longer wins, but for the 2 s before the cut, where both are claimed and both sound


def items(*rows):
    return [ReviewedMatch(10 * at, score, true) for at, (score, true) in enumerate(rows)]


def test_the_threshold_policy():
    # The false 3 lifts the threshold past 2 and 3; the true 1 is then missed and lowers it; the false 2 passes again.
    met = items((3, False), (2, False), (3, False), (9, True), (1, True), (2, False))
    assert list(threshold_corrections(met, 0)) == [0, 4, 5]


def test_the_percentile_policy():
    # A window of 20 s holds an item and its neighbours. The false 2 is the lowest of (2, 9), so from then on the lowest
    # of a window is rejected: rightly the 4 of (9, 4, 8), wrongly the 5 of (8, 5, 6), after which everything passes.
    met = items((2, False), (9, True), (4, False), (8, True), (5, True), (6, False))
    assert list(percentile_corrections(met, 0, 20)) == [0, 4, 5]


def test_effort():
    # Three false matches and one play with no candidate: 4 corrections for 2 annotations. The first correction
    # teaches the threshold to drop the other two. Among (3, 2, 9, 1) the 3 is second best, which does the same.
    annotations = plays(("a", 20, 30), ("b", 50, 60))
    matches = plays(("x", 0, 5, 3), ("y", 10, 15, 2), ("a", 20, 30, 9), ("z", 30, 35, 1))
    scores = total("effort", annotations, matches)
    assert (scores["r_gt"], scores["r_tc_threshold"], scores["r_tc_percentile"]) == (2, 0.5, 0.5)
    assert "r_tc_threshold" not in total("effort", annotations, matches.drop(columns="score"))


def test_a_correction_brings_back_matches_under_the_threshold():
    annotations = plays(("a", 0, 10), ("b", 10, 20), ("c", 20, 30))
    scores = total("effort", annotations, plays(("a", 0, 10, 4), ("b", 10, 20, 5), ("c", 20, 30, 6)), min_score=7)
    assert (scores["r_gt"], scores["r_tc_threshold"]) == (1, approx(1 / 3))


def test_of_two_reports_of_one_play_the_better_is_the_true_one():
    scores = total("effort", plays(("a", 0, 10)), plays(("a", 0, 10, 1), ("a", 1, 10, 9)), min_score=5)
    assert (scores["r_gt"], scores["r_tc_threshold"]) == (0, 1)


@pytest.mark.parametrize(
    ("annotated", "matched", "recall", "precision", "r_gt"), [(1, 0, 0, 1, 1), (0, 1, 0, 0, 1), (0, 0, 0, 1, 0)]
)
def test_empty_input(annotated, matched, recall, precision, r_gt):
    one = plays(("a", 0, 10))
    levels = afbench.evaluate(one[:annotated], one[:matched], level="full").levels
    for name in ("coverage", "events", "effort"):
        assert (levels[name].total["pooled_recall"], levels[name].total["pooled_precision"]) == (recall, precision)
    assert (levels["effort"].total["r_gt"], levels["structure"].total["label_accuracy"]) == (r_gt, 0)
    assert levels["events"].total["deviation_to_match"] is None
    assert all(value == value for level in levels.values() for value in level.total.values())
