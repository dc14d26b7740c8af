"""Check that other matchers can be ranked against the leaderboard in data/."""

import re

import pytest

import afbench
from afbench.leaderboard.other_runs import OtherRun
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.suite import load_suite
from afbench.matchers.builtin import MATCHER_NAMES, builtin_settings
from tests.helpers import ROOT

FILE = ROOT / "data/leaderboard.json"


@pytest.fixture(scope="module")
def board():
    return afbench.Leaderboard.load(FILE)


def test_it_is_of_the_built_in_suite(board):
    suite = load_suite("default-4")
    names = [condition.name for condition in suite.conditions]
    assert OtherRun("", board, ROOT).input_mismatch(f"suite:{suite.label}|size:standard", names) is None
    assert {system["status"] for system in board.systems} == {"ok"}


def test_it_has_every_built_in_matcher(board):
    assert {system["name"] for system in board.systems} == {*MATCHER_NAMES, "log-mel"}


@pytest.mark.slow
def test_its_ranking_and_tests_follow_from_its_counts(board):
    again = leaderboard(board, board.systems)
    assert again.verdict == board.verdict
    assert again.comparisons == [pytest.approx(one) for one in board.comparisons]


@pytest.mark.parametrize("name", ["audfprint", "olaf", "panako"])
def test_its_settings_are_the_built_in_ones(board, name):
    system = next(system for system in board.systems if system["name"] == name)
    built_in = {setting.name: setting.values for setting in builtin_settings(name)}
    assert {one["setting"]: one["settings"] for one in system["tried"]} == built_in
    assert system["settings"] == built_in[system["setting"]]


def test_it_names_no_other_results_which_its_users_would_lack(board):
    assert {system["origin"] for system in board.systems} == {None} and board.changes == []


def test_it_holds_no_path_of_a_machine():
    assert not re.findall(r'[" ](?:~?/\w|\w:\\)[^"]*', FILE.read_text())
