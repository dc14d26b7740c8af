"""Check the leaderboards in data/, against which users can rank their own matchers."""

import re

import pytest

import afbench
from afbench.leaderboard.other_runs import OtherRun
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.results import parse_signature
from afbench.leaderboard.suite import load_suite
from afbench.matchers.builtin import MATCHER_NAMES, builtin_settings
from tests.helpers import ROOT

FILES = sorted(ROOT.glob("data/leaderboard*.json"))
EARLIER = ROOT / "tests/stored/leaderboard-1.2.0.json"
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)


def fits_suite(board, name, size):
    suite = load_suite(name)
    names = [condition.name for condition in suite.conditions]
    return OtherRun("", board, ROOT).input_mismatch(f"suite:{suite.label}|size:{size}", names) is None


def test_the_leaderboard_of_1_2_still_fits_its_suite():
    assert fits_suite(afbench.Leaderboard.load(EARLIER), "default-4", "standard")


@each_file
def test_it_is_of_a_built_in_suite(file):
    board = afbench.Leaderboard.load(file)
    name = file.stem.partition("-")[2] or "default"
    assert fits_suite(board, name, "standard" if name == "default" else "small")
    assert parse_signature(board.signature)["afbench"] == "1.3.0"
    assert all(system["status"] == "ok" and system["training_data"] for system in board.systems)


@each_file
def test_it_ranks_every_built_in_matcher_and_the_embedding_example(file):
    assert {system["name"] for system in afbench.Leaderboard.load(file).systems} == {*MATCHER_NAMES, "log-mel"}


@pytest.mark.slow
@pytest.mark.parametrize("file", [*FILES, EARLIER], ids=lambda file: file.name)
def test_its_ranking_and_tests_follow_from_its_counts(file):
    board = afbench.Leaderboard.load(file)
    again = leaderboard(board, board.systems)
    assert again.verdict == board.verdict
    assert again.comparisons == [pytest.approx(comparison) for comparison in board.comparisons]


@each_file
def test_each_built_in_setting_was_tried_or_is_marked_as_skipped(file):
    for system in afbench.Leaderboard.load(file).systems:
        if system["name"] in MATCHER_NAMES:
            skipped = system.get("skipped_settings", [])
            expected = {
                setting.name: setting.values
                for setting in builtin_settings(system["name"])
                if setting.name not in skipped
            }
            assert {trial["setting"]: trial["settings"] for trial in system["tried"]} == (expected or {"": {}})


@each_file
def test_it_refers_to_no_other_results_and_to_no_path_of_a_machine(file):
    board = afbench.Leaderboard.load(file)
    assert {system["origin"] for system in board.systems} == {None} and board.changes == []
    assert not re.findall(r'[" ](?:~?/\w|\w:\\)[^"]*', file.read_text())


def table_rows(markdown):
    """Return each row of the Markdown tables as its matcher and a dict of the other cells by column name."""
    rows = []
    for table in re.findall(r"(?m)(?:^\|.*\n?)+", markdown):
        header, _, *body = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
        rows += [(name.removesuffix(" (ours)"), dict(zip(header[1:], cells, strict=True))) for name, *cells in body]
    return rows


@pytest.mark.parametrize(
    ("page", "heading", "file_name"),
    [
        ("README.md", "## Headline results", "leaderboard.json"),
        ("docs/results.md", "### The default suite", "leaderboard.json"),
        ("docs/results.md", "### Broadcast monitoring", "leaderboard-broadcast.json"),
        ("docs/results.md", "### Edited uploads", "leaderboard-uploads.json"),
    ],
)
def test_the_manual_shows_the_stored_figures(page, heading, file_name):
    board = afbench.Leaderboard.load(ROOT / "data" / file_name)
    stored = {(name, *cell) for name, cells in table_rows(board.to_markdown()) for cell in cells.items()}
    shown = table_rows((ROOT / page).read_text().partition(heading)[2].partition("\n#")[0])
    assert [name for name, cells in shown if "mean F1" in cells] == [system["name"] for system in board.systems]
    assert {(name, *cell) for name, cells in shown for cell in cells.items()} <= stored
