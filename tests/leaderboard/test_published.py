"""The leaderboard in data/: that others can be ranked against it, and that the docs say what it does."""

import re

import pytest

import afbench
from afbench.leaderboard.other_runs import OtherRun
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.suite import load_suite
from afbench.matchers.builtin import MATCHER_NAMES, builtin_settings
from afbench.reporting.leaderboard_tables import condition_tables
from afbench.reporting.tables import as_markdown
from tests.helpers import ROOT

FILE = ROOT / "data/leaderboard.json"
SECTION = (ROOT / "docs/benchmarks.md").read_text().split("\n## ")[1]
TABLE = re.compile(r"(?m)(?:^\|.*\n)+")
TITLE_OF_CAPTION = {  # how the page leads into each table, and how afbench heads it
    "F1 in percent": "F1 in each condition",
    "Every setting tried": "Settings tried during tuning",
    "Breaking points": "Breaking points",
    "The cost of the chosen setting": "Time and memory",
    "The top-1 hit rate": "Top-1 hit rate",
}


@pytest.fixture(scope="module")
def board():
    return afbench.Leaderboard.load(FILE)


def table_after(words, markdown):
    """The first table after the line that begins with `words`."""
    return TABLE.search(markdown[markdown.index(f"\n{words}") :]).group()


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


def test_the_benchmarks_page_shows_these_tables_whole_and_no_others(board):
    clips = next(condition for condition in board.conditions if condition["name"] == "clips")
    printed = board.to_markdown() + "\n" + as_markdown([], condition_tables(board, clips), "")
    for caption, title in TITLE_OF_CAPTION.items():
        assert table_after(caption, SECTION) == table_after(f"**{title}", printed)
    assert len(TABLE.findall(SECTION)) == len(TITLE_OF_CAPTION)


def test_the_benchmarks_page_gives_its_command_signature_and_highest_p(board):
    command = SECTION.split("```")[1].replace("data/examples/log_mel.toml", "log-mel")
    assert set(re.findall(r"--matcher (\S+)", command)) == {system["name"] for system in board.systems}
    assert f"Signature: `{board.signature}`" in SECTION
    assert f"corrected p = {max(one['p_value'] for one in board.comparisons):.3f}" in SECTION


def test_the_readme_gives_every_score(board):
    readme = " ".join((ROOT / "README.md").read_text().lower().split())
    for system in board.systems:
        assert f"{system['name']} {100 * system['mean_score']:.1f}" in readme
