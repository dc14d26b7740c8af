"""The short result that `afbench run` prints, and the captions of the detailed tables."""

from dataclasses import replace
from pathlib import Path

import pytest

import afbench
from afbench.reporting.leaderboard_tables import condition_tables
from afbench.reporting.run_summary import run_summary
from afbench.reporting.terminal import show_tables
from tests.helpers import ROOT
from tests.mocks import PROFILE, SUITE, listener, noise_tracks


@pytest.fixture(scope="module")
def board():
    return afbench.Leaderboard.load(ROOT / "tests/stored/leaderboard-1.2.0.json")


def printed(capsys, board):
    show_tables("text", *run_summary(board, Path("out")), board.signature)
    return capsys.readouterr().out


def table_widths(text):
    return [len(line) for line in text.splitlines() if line.startswith("──")]


def test_a_run_without_a_budget_prints_one_narrow_table(board, capsys):
    text = printed(capsys, board)
    (width,) = table_widths(text)
    assert width <= 100 and text.startswith(board.verdict) and "false alarms" not in text
    assert all(words in text for words in ("mean F1", "out/report.html", "out/results.json", board.signature))
    assert "Tuning chose these settings:" in text


def test_failed_and_unranked_matchers_are_shown(board, capsys):
    unranked = {**board.systems[0], "name": "timeless", "status": "unranked", "mean_score": None}
    failed = {"name": "broken", "status": "failed", "conditions": {}, "error": "It crashed.\nDetails", "log": "a.log"}
    text = " ".join(printed(capsys, replace(board, systems=[unranked, failed])).split())
    assert "timeless not ranked" in text and "broken failed: It crashed. Its full log is out/a.log." in text


def test_every_detailed_table_has_a_caption(board):
    tables = board.parts()[1] + [table for one in board.conditions for table in condition_tables(board, one)]
    assert all(table.caption.endswith(".") for table in tables)
    assert board.parts()[1][0].caption in board.to_markdown()


@pytest.mark.slow
def test_a_run_with_a_budget_shows_the_scaled_rate_and_then_the_changed_conditions(cli):
    noise_tracks("music")
    Path("eight.toml").write_text(PROFILE)
    noise_tracks("other", range(10, 16))
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.04\n" + SUITE)

    def run(seconds):
        flags = ["--suite", "suite.toml", "--negatives-dir", "other", "--catalogue-size", 100_000]
        return cli("run", "music", "--out", "out", "--matcher", listener("mine", f"seconds={seconds}"), *flags).out

    first = run(8)
    (width,) = table_widths(first)
    assert width <= 100 and "false alarms per hour  scaled to 100,000 tracks  threshold  recall" in first
    second = run(2)
    assert len(table_widths(second)) == 2 and "The regression is statistically significant" in second
