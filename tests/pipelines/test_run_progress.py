"""A run prints a few progress lines, and one display stands for each of its long steps."""

import logging
import sys
import threading
from pathlib import Path

import pytest

from afbench.common import progress
from tests.helpers import wait_until
from tests.mocks import PROFILE, SUITE, noise_tracks


@pytest.mark.slow
def test_a_first_run_prints_a_few_lines(cli, monkeypatch):
    # Any display that is not inside a step would now log many lines, however fast the machine is.
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.001)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_STEP_LINES", 3600)
    noise_tracks("music")
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.01\n" + SUITE)
    Path("eight.toml").write_text(PROFILE)
    ran = cli("run", "music", "--out", "out", "--suite", "suite.toml", "--no-tune", "--matcher", "baseline")
    assert ran.status == 0, ran.err
    beginnings = ["Reading the music", "This small run", "Generating 4 datasets", "baseline will get"]
    lines = ran.err.splitlines()
    assert len(lines) == len(beginnings) and all(map(str.startswith, lines, beginnings)), ran.err
    assert len(list(Path("out/datasets").glob("[!.]*"))) == 4


def test_a_step_logs_one_line_for_the_displays_on_all_threads(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_STEP_LINES", 0.01)
    caplog.set_level(logging.INFO, "afbench")
    expected = "so far. 1 of 3 done. Rendering: 2 of 5. Indexing. epoch 3"

    def work():
        with progress.progress("Rendering", 5) as advance, progress.with_heartbeat("Indexing", lambda: "epoch 3"):
            advance(2)
            wait_until(lambda: expected in caplog.text)

    with progress.step("Generating", 3) as advance:
        advance(1)
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    assert expected in caplog.text and all(line.startswith("Generating: ") for line in caplog.messages)

    list(progress.with_progress(range(2), "After the step", 2))
    assert caplog.messages[-1].startswith("After the step: 1 of 2")


def test_a_terminal_shows_only_the_bar_of_the_step(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.step("Generating", 3) as advance, progress.progress("Rendering", 5):
        advance(1)
        (bar,) = progress._DISPLAY._rich_progress.tasks
        assert (bar.description, bar.completed, bar.total) == ("Generating", 1, 3)
