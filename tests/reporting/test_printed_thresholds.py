"""Thresholds and scores keep their meaning when they are printed or written, and read again."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import afbench
from afbench.reporting.leaderboard_tables import settings_table
from afbench.tables.writer import csv_rows
from tests.helpers import ROOT, rows, table

TRUTH = table(*[("r", f"q{query}", 0, 10, 0, 10) for query in range(4)])
CLOSE_SCORES = [(1 - 2e-9, 1 - 1e-9), (1, 1 + 2**-52), (1e-300, 2e-300), (123456789.1, 123456789.2), (-1 - 1e-13, -1)]


def matches_scoring(false_score, true_score):
    return pd.concat([TRUTH.assign(score=true_score), TRUTH.assign(reference_id="x", score=false_score)])


def printed_threshold(cli, matches, *flags):
    TRUTH.to_csv("annotations.csv", index=False)
    matches.to_csv("mine.csv", index=False)
    return re.search(r"best F\S*[\s|&│]+(\S+)", cli("compare", "mine.csv", *flags).out)[1]


@pytest.mark.parametrize("scores", CLOSE_SCORES)
@pytest.mark.parametrize("form", ["markdown", "latex"])
def test_a_printed_threshold_separates_the_scores(cli, scores, form):
    assert scores[0] < float(printed_threshold(cli, matches_scoring(*scores), "--format", form)) <= scores[1]


def test_a_printed_distance_can_be_passed_to_min_score(cli):
    threshold = printed_threshold(cli, matches_scoring(1 - 1e-9, 1 - 2e-9), "--lower-is-better")
    ran = cli("evaluate", "-m", "mine.csv", "--lower-is-better", "--min-score", threshold)
    assert "seconds, pooled: recall 100.0%, precision 100.0%" in ran.err


@pytest.mark.parametrize(("scores", "text"), [((3, 5), "4"), ((0.1, 0.2), "0.15"), ((1 / 3, 1), "0.66666667")])
def test_a_usual_threshold_is_short(cli, scores, text):
    assert printed_threshold(cli, matches_scoring(*scores)) == text


@pytest.mark.parametrize("text", ["12", "11.5", "0.99999995", "0.9999999999999999", "1234567.5", "2.5e-09"])
def test_leaderboards_and_signatures_print_the_exact_threshold(text):
    board = afbench.Leaderboard.load(ROOT / "tests/stored/leaderboard-1.2.0.json")
    system = {**board.systems[0], "tried": [{**board.systems[0]["tried"][0], "threshold": float(text)}]}
    assert settings_table(replace(board, systems=[system])).rows[0][3] == text
    assert f"|min-score:{text}|" in afbench.evaluate(TRUTH, matches_scoring(0, 1), min_score=float(text)).signature


@pytest.mark.parametrize("scores", CLOSE_SCORES)
def test_scores_survive_being_written_and_read(scores):
    matches_scoring(*scores).to_csv("given.csv", index=False)
    afbench.convert("given.csv", "written.csv")
    assert sorted(set(afbench.convert("written.csv")["score"])) == list(scores)


def test_only_scores_are_written_in_full():
    with csv_rows("written.csv", ["query_end", "score"]) as write:
        write([1.1 + 2.2, np.float64(1.1 + 2.2)])
        write([2.0, 12.0])
    assert [list(row.values()) for row in rows("written.csv")] == [["3.3", "3.3000000000000003"], ["2", "12"]]


def test_thresholds_are_suggested_when_matchers_are_ranked_by_f1(cli):
    # The false matches score 3 and the true ones score 5, so the best threshold is midway between them.
    assert printed_threshold(cli, matches_scoring(3, 5), "--metric", "f1") == "4"
    page = afbench.report(TRUTH, matches_scoring(3, 5), "report.html", metric="f1").read_text()
    assert '<td>best F</td><td class="number">4</td>' in page
