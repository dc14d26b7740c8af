"""The leaderboard in data/: that others can be ranked against it, and that the docs say what it does."""

import re

import pytest

import afbench
from afbench.leaderboard.earlier import OtherRun
from afbench.leaderboard.suite import load_suite
from afbench.reporting.leaderboard_tables import condition_tables
from afbench.reporting.tables import as_markdown
from tests.helpers import ROOT

FILE = ROOT / "data/leaderboard.json"


@pytest.fixture(scope="module")
def board():
    return afbench.Leaderboard.load(FILE)


def test_it_is_of_the_built_in_suite(board):
    suite = load_suite(None)
    names = [condition.name for condition in suite.conditions]
    assert OtherRun("", board, ROOT).differs_in_making(f"suite:{suite.label}|size:standard", names) is None
    assert {system["status"] for system in board.systems} == {"ok"}


def test_it_holds_no_path_of_a_machine():
    assert not re.findall(r'[" ](?:~?/\w|\w:\\)[^"]*', FILE.read_text())


def test_the_benchmarks_page_shows_its_tables(board):
    clips = next(condition for condition in board.conditions if condition["name"] == "clips")
    printed = (board.to_markdown() + "\n" + as_markdown([], condition_tables(board, clips), "")).splitlines()
    section = (ROOT / "docs/benchmarks.md").read_text().split("\n## ")[1]
    shown = [line for line in section.splitlines() if line.startswith(("|", "Signature"))]
    assert [line for line in shown if line not in printed] == []
    for system in board.systems:
        assert sum(line.startswith(f"| {system['name']} |") for line in shown) == 4 + len(system["tried"])


def test_the_readme_gives_every_score(board):
    readme = " ".join((ROOT / "README.md").read_text().lower().split())
    for system in board.systems:
        assert f"{system['name']} {100 * system['mean_score']:.1f}" in readme
