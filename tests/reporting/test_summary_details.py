"""Every number, regression and caveat of a run reaches its short result."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest

import afbench
from afbench.reporting.run_summary import run_summary
from tests.helpers import ROOT

BUDGET = {
    "false_alarms_per_hour": 5,
    "hours": 0.1,
    "distinct_hours": 0.1,
    "tracks": 40,
    "references": 10,
    "catalogue_size": 1000,
}
WORSE = {
    "score": 0.5,
    "earlier_score": 0.8,
    "difference": -0.3,
    "low": -0.4,
    "high": -0.2,
    "p_value": 0.002,
    "is_better": False,
    "is_worse": True,
}
SAME = {**WORSE, "score": 0.8, "difference": 0, "low": 0, "high": 0, "p_value": 1, "is_worse": False}
CHANGE = {
    **WORSE,
    "name": "mine",
    "is_new": True,
    "is_partial": False,
    "against": None,
    "earlier_made": "2026-01-01",
    "conditions": [{**WORSE, "condition": "noisy"}, {**SAME, "condition": "clean"}],
    "easier_levels": [],
    "broken_count": 0,
    "fixed_count": 0,
    "tags": [],
}


@pytest.fixture(scope="module")
def stored():
    return afbench.Leaderboard.load(ROOT / "tests/stored/leaderboard-1.2.0.json")


@pytest.fixture
def board(stored):
    """A run with a false-alarm budget and one matcher, which a test may modify."""
    system = {
        **copy.deepcopy(stored.systems[0]),
        "name": "mine",
        "notes": [],
        "mean_score": 0.8,
        "mean_score_low": 0.7,
        "mean_score_high": 0.9,
        "threshold": 7.00001,
        "false_alarms_per_hour": 4,
        "false_alarms_per_hour_low": 1,
        "false_alarms_per_hour_high": 9,
        "budget": {"is_within": True, "recall": 0.625, "shared": []},
    }
    return replace(stored, systems=[system], budget=BUDGET)


def text_of(board):
    introduction, tables, notes = run_summary(board, Path("out"))
    return " ".join([*introduction, *(table.caption for table in tables), *notes])


def test_each_number_is_under_its_heading(board):
    _, (table,), _ = run_summary(replace(board, only=["clean"]), Path("out"))
    assert dict(zip(table.header, table.rows[0], strict=True)) == {
        "matcher": "mine",
        "partial mean F1": "80.0 (70.0-90.0)",
        "false alarms per hour": "4 (1-9)",
        "scaled to 1,000 tracks": "400 (100-900)",
        "threshold": "7.00001",
        "recall": "62.5",
    }


def test_a_failed_matcher_has_a_row(board):
    board.systems.append({"name": "broken", "status": "failed", "conditions": {}, "error": "Crash.", "log": None})
    _, (table,), notes = run_summary(board, Path("out"))
    assert table.rows[-1] == ["broken", "failed", "-", "-", "-", "-"] and "broken failed: Crash." in notes


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"notes": ["Its index is stale."]}, "warnings about mine"),
        ({"origin": "theirs.json"}, "not measured again: mine from theirs.json"),
        ({"status": "unranked"}, "not ranked cannot be compared"),
        ({"threshold": None}, "every match is accepted"),
        ({"threshold": -0.5}, "Distances are negated"),
        ({"budget": {"recall": 1, "shared": [{"track": "a", "reference": "b"}]}}, "at least 1 pair of tracks"),
    ],
)
def test_a_caveat_about_a_matcher_appears_only_if_it_applies(board, values, words):
    assert words not in text_of(board)
    board.systems[0].update(values)
    assert words in text_of(board)


def test_caveats_about_the_run_appear(board):
    assert "were not tuned" not in text_of(board)
    text = text_of(replace(board, notes=["SoX is missing."], signature=board.signature + "|tuning:none"))
    assert all(words in text for words in ("SoX is missing.", "were not tuned", "too little distinct audio"))


@pytest.mark.parametrize(("hours", "bound"), [(1.8365, "2.009"), (1.76, "2.096")])
def test_a_small_shortage_of_audio_is_not_rounded_away(board, hours, bound):
    # With no false alarms, the upper limit of a 95% interval is -ln(0.025) = 3.689 false alarms.
    budget = {**BUDGET, "false_alarms_per_hour": 2, "hours": hours, "distinct_hours": hours}
    text = " ".join(text_of(replace(board, budget=budget)).split())
    assert "needs at least 1.844 h" in text and f"below {bound} per hour" in text


def test_a_regression_names_only_the_conditions_that_changed(board):
    board = replace(board, changes=[CHANGE])
    _, (_, conditions), _ = run_summary(board, Path("out"))
    assert [(row[0], row[-1]) for row in conditions.rows] == [("noisy", "worse")]
    assert "-30.0 percentage points" in text_of(board)


def test_repeating_a_run_does_not_hide_a_regression(board):
    text = text_of(replace(board, changes=[{**CHANGE, "is_new": False}]))
    assert "unchanged since the last run" in text and "worse than its previous version in: mean F1, noisy." in text


def test_newly_exceeding_the_budget_is_reported_although_no_f1_changed(board):
    change = {**CHANGE, **SAME, "conditions": CHANGE["conditions"][1:], "is_newly_over_budget": True}
    assert "now exceeds the false-alarm budget" in text_of(replace(board, changes=[change]))
