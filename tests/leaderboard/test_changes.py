"""A matcher beside its earlier self. Each query is 8 s, so an `Ear(4)` has an F1 of 2/3, and an `Ear(2)` of 2/5."""

import json
import re
import shutil
from pathlib import Path

import pytest
from pytest import approx

from tests.mocks import SUITE, Ear, listener

NOISY = """
[[conditions]]
name = "first"
profile = "eight.toml"
chunks = 9
[[conditions]]
name = "noisy"
chunks = 12
[conditions.profile]
chunks = { shortest = 8, longest = 8, per_query = 1, extra_per_query = 0 }
stages = [{ one_of = [{ effect = "continuous_noise", color = "white", snr = 0 }] }]
"""


@pytest.fixture
def mine(run):
    """Runs the matcher `mine`, and gives its change if it has one."""

    def mine(matcher, **options):
        return next(iter(run(matchers={"mine": matcher}, **options).changes), None)

    return mine


def figures(change):
    return change["earlier_score"], change["score"], change["is_new"]


@pytest.mark.slow
def test_a_change_worked_out_by_hand(run):
    assert run(matchers={"mine": Ear(4)}).changes == []
    board = run(matchers={"mine": Ear(8)})
    (change,) = board.changes
    assert (change["a"], change["difference"]) == ("mine", approx(1 / 3)) and 0 < change["low"] <= 1 / 3
    assert change["is_better"] and not change["is_worse"] and board.regressions() == []
    assert [(one["condition"], one["is_better"]) for one in change["conditions"]] == [("first", True), ("second", True)]
    assert (change["fixed_count"], change["broken_count"], change["tags"]) == (16, 0, [])
    assert change["cost"] == board.systems[0]["cost"] and change["is_same_machine"]
    assert "mine: mean F1 changed by +33.3 percentage points" in repr(board)
    assert json.loads(Path("out/results.json").read_text())["changes"] == board.changes
    assert run(matchers={"mine": Ear(2)}).regressions() == [
        "mine is worse than its previous version in: mean F1, first, second."
    ]


@pytest.mark.slow
def test_an_unchanged_a_failed_and_a_partial_run_lose_no_history(mine, run):
    mine(Ear(4))
    assert figures(mine(Ear(4))) == (approx(2 / 3), approx(2 / 3), False)
    assert figures(mine(Ear(2))) == (approx(2 / 3), approx(2 / 5), True)
    again = run(matchers={"mine": Ear(2)})
    assert figures(again.changes[0]) == (approx(2 / 3), approx(2 / 5), False) and again.regressions() == []
    assert run(matchers={"mine": Ear("no number")}).regressions() == ["mine failed."]
    run(matchers={"other": Ear(1)})
    partial = mine(Ear(4), only="second")
    assert figures(partial) == (approx(2 / 5), approx(2 / 3), True) and partial["is_partial"]
    assert figures(mine(Ear(8), only="second")) == (approx(2 / 3), 1, True)
    assert figures(mine(Ear(8))) == (approx(2 / 5), 1, True)
    assert len(list(Path("out/history/mine").iterdir())) == 5


@pytest.mark.slow
def test_a_history_of_other_queries_is_kept_and_not_compared(mine, caplog):
    mine(Ear(4))
    Path("suite.toml").write_text(SUITE.replace("version = 1", "version = 1\nseed = 2"))
    assert mine(Ear(8)) is None and "because the earlier run was made with another suite" in caplog.text
    Path("suite.toml").write_text(SUITE)
    assert figures(mine(Ear(8))) == (approx(2 / 3), 1, True)


@pytest.mark.slow
def test_the_page_shows_what_broke_and_where(mine):
    Path("suite.toml").write_text(SUITE.partition("conditions")[0] + NOISY)
    mine(Ear(like=0.3))
    change = mine(Ear(like=0.9))  # noise as loud as the track leaves a likeness of about 0.7
    assert [(one["condition"], one["is_worse"]) for one in change["conditions"]] == [("first", False), ("noisy", True)]
    assert (change["broken_count"], {one["condition"] for one in change["broken"]}) == (12, {"noisy"})
    first = change["tags"][0]
    assert first["tag"] in ("noise:white", "noise:0dB") and first["is_beyond_chance"]
    assert (first["queries"], first["lost"], first["lost_elsewhere"]) == (12, 1, 0)
    assert not any(one["tag"] in ("noise:none", "tempo:exact") for one in change["tags"])
    articles = re.findall(r"<article>.*?</article>", Path("out/report.html").read_text(), re.DOTALL)
    assert len(articles) == 8
    for before, _, now in (one.partition("Current version: F1 0") for one in articles):
        assert 'class="tp"' in before and 'class="fn"' not in before and 'class="fn"' in now and "data:audio" in now


def test_the_largest_come_first(mine):
    class Uneven(Ear):
        def query(self, path):
            self.seconds = 1 + self.asked % 7
            return super().query(path)

    mine(Ear(8))
    # Of 16 queries, three have 1 s found, three 2 s, and two 3 s: F1 is 2s / (s + 8).
    assert [one["score"] for one in mine(Uneven())["broken"]] == [0.222] * 3 + [0.4] * 3 + [0.545] * 2


@pytest.mark.slow
def test_a_timeline_is_drawn_only_from_the_matches_that_gave_the_results(mine):
    mine(Ear(8), out="main")
    mine(Ear(4), against="main")
    assert "Previous version: F1 100%, TP 8" in Path("out/report.html").read_text()
    shutil.copytree("out/matches", "main/matches", dirs_exist_ok=True)
    mine(Ear(4), against="main")
    assert "Previous version: F1 100%; there is no timeline" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_matcher_that_stops_giving_times_is_worse(run):
    class NoTimes(Ear):
        def query(self, path):
            return [{"reference_id": one["reference_id"]} for one in super().query(path)]

    run(matchers={"mine": Ear(4)})
    assert run(matchers={"mine": NoTimes()}).regressions() == [
        "mine is worse than its previous version in: first, second."
    ]
    board = run(matchers={"mine": Ear(4)})
    assert board.regressions() == [] and "cannot be compared" in repr(board)
    run(matchers={"mine": NoTimes()})
    assert run(matchers={"mine": NoTimes(like=2)}).regressions() == [
        "mine is worse than its previous version in: mean F1, first, second."
    ]
    mended = run(matchers={"mine": NoTimes()})
    assert mended.regressions() == [] and mended.changes[0]["difference"] == 1


@pytest.mark.slow
def test_a_trial_that_is_taken_back_is_no_earlier_self(mine):
    for seconds, only in ((4, None), (8, "first"), (4, None)):
        mine(Ear(seconds), only=only)
    assert not mine(Ear(4), only="first")["is_new"]


@pytest.mark.slow
def test_the_gate(run, cli):
    def status(seconds, *flags, name="mine"):
        matcher = listener(name, f"seconds={seconds}")
        return cli("run", "music", "--suite", "suite.toml", "--matcher", matcher, *flags)

    assert status(4, "--out", "main", "--fail-if-worse").status == 0
    gate = ["--out", "ci", "--against", "main/results.json", "--fail-if-worse"]
    assert [status(seconds, *gate).status for seconds in (4, 2, 2, "broken")] == [0, 3, 3, 3]
    assert status("broken", *gate[:-1]).status == 1
    renamed = status(2, *gate, "--matcher", listener("mine"), name="other")
    assert renamed.status == 1 and "nothing to compare with" in renamed.err
