"""Other people's results. Each query is 8 s, so an `Ear(4)` has an F1 of 2/3, and an `Ear(2)` of 2/5."""

import functools
import json
import operator
import shutil
from pathlib import Path

import pytest
from pytest import approx

import afbench
from tests.helpers import ROOT, contents
from tests.mocks import SUITE, Ear, noise_tracks

OLD = ROOT / "tests/stored/results-1.1.0.json"


def edited(change, source="theirs/results.json"):
    stored = json.loads(Path(source).read_text())
    change(stored)
    Path("edited.json").write_text(json.dumps(stored))
    return "edited.json"


@pytest.mark.slow
def test_others_join_the_table_and_the_same_name_is_the_earlier_self(run):
    shutil.copytree("music", "elsewhere/songs")
    matchers = {"mine": Ear(2), "rival": Ear(8), "shared": Ear(1), "broken": Ear("no number")}
    afbench.run("elsewhere/songs", "alice", matchers=matchers, suite="suite.toml")
    run(matchers={"rival": Ear(6), "shared": Ear(1)}, out="bob")
    run(matchers={"mine": Ear(7)})  # which --against overrules
    before = contents("alice")
    board = run(matchers={"mine": Ear(4)}, against=["alice", "bob/results.json"])
    assert [(one["name"], one["origin"]) for one in board.systems] == [
        ("rival", "alice"),
        ("rival (bob)", "bob"),
        ("mine", None),
        ("shared", "alice"),
    ]
    assert [one["mean_score"] for one in board.systems] == approx([1, 12 / 14, 2 / 3, 2 / 9])
    test = next(one for one in board.comparisons if (one["a"], one["b"]) == ("rival", "mine"))
    assert test["difference"] == approx(1 / 3) and test["is_better"] and len(board.comparisons) == 6
    assert [(one["against"], one["difference"]) for one in board.changes] == [("alice", approx(2 / 3 - 2 / 5))]
    assert contents("alice") == before and str(Path.cwd()) not in Path("out/results.json").read_text()
    run(matchers={"rival": Ear()}, out="carol", against="alice")  # whose table has a copy of Alice's `mine`
    shutil.copyfile("out/results.json", "today.json")
    assert run(matchers={"mine": Ear(4)}, against=["carol", "today.json"]).changes[0]["against"] == "today.json"
    partial = run(matchers={"mine": Ear(4)}, against="alice", only="second").systems[0]
    assert list(partial["conditions"]) == ["second"]
    assert partial["cost"]["cpu_seconds"] == approx(partial["conditions"]["second"]["cost"]["cpu_seconds"])


@pytest.mark.slow
def test_results_that_cannot_be_compared_say_why_before_any_matcher_runs(run):
    run(matchers={"rival": Ear()}, out="theirs")
    run(matchers={"rival": Ear()}, out="partial", only="first")

    def refusal(against, **options):
        with pytest.raises(afbench.AfbenchError) as raised:
            run(matchers={"mine": (ear := Ear())}, against=against, **options)
        assert not ear.asked
        return str(raised.value)

    def other_recipe(stored):
        stored["conditions"][1]["signature"] = stored["conditions"][1]["signature"].replace("recipe:", "recipe:0")

    assert "1.1.0" in refusal(OLD) and "run its matchers again" in refusal(OLD)
    assert "lacks second" in refusal("partial")
    assert "the same --size" in refusal("theirs", size="standard")
    assert "no such file" in refusal("music")
    assert "other queries in second (they differ in: recipe" in refusal(edited(other_recipe))
    assert "--no-tune" in refusal(edited(lambda stored: stored.update(tuned_on=["first"])))
    noise_tracks("music", [6])
    assert "other music" in refusal("theirs")
    Path("suite.toml").write_text(SUITE.replace("chunks = 7", "chunks = 8"))
    assert "another suite" in refusal("theirs")


@pytest.mark.slow
def test_a_strangers_file_is_only_data(run):
    run(matchers={"rival": Ear()}, out="theirs")
    markup = "<script>alert(1)</script>\x1b[2J|../../x"

    def as_a_stranger(stored):
        stored["signature"] = stored["signature"].replace(afbench.__version__, "9.9")
        stored["systems"][0] |= {"name": markup, "machine": "other", "notes": [markup], "setting": markup}

    board = run(matchers={"mine": Ear(4)}, against=edited(as_a_stranger))
    page = Path("out/report.html").read_text()
    assert board.systems[0]["name"] == markup and "&lt;script&gt;" in page and "(another machine)" in page
    assert not any("<script>" in text for text in (page, board._repr_html_(), board.to_markdown()))
    assert "\x1b" not in repr(board) + board.to_latex() + board.to_markdown()

    first = ("systems", 0, "conditions", "first")
    for *path, key, value in [
        ("systems", 0, "mean_score", 0.5),
        ("systems", 0, "name", 7),
        (*first, "score", 0.5),
        (*first, "level", "boxes"),
        (*first, "recall_low", "text"),
        (*first, "draws", "tp", [8] * 8),
        (*first, "best_claim_draws", "fn", [-1] * 9),
        (*first, "query_scores", [1]),
        (*first, "query_scores", [0] * 9),
        (*first, "recall", 5),
        (*first, "score_high", 0.2),
        (*first, "cost", "cpu_seconds", float("inf")),
        ("systems", 0, "conditions", {}),
        ("conditions", None),
    ]:
        file = edited(lambda stored: functools.reduce(operator.getitem, path, stored).update({key: value}))  # noqa: B023
        with pytest.raises(afbench.AfbenchError, match=r"edited\.json cannot be read"):
            afbench.Leaderboard.load(file)
    for text in ("", "[]", "{}", "[" * 100_000):
        Path("edited.json").write_text(text)
        with pytest.raises(afbench.AfbenchError, match=r"edited\.json cannot be read"):
            afbench.Leaderboard.load("edited.json")


@pytest.mark.slow
def test_a_leaderboard_prints_itself_and_is_loaded_whole(run):
    board = run(matchers={"a_b": Ear(4), "whole": Ear()})
    assert afbench.Leaderboard.load("out") == afbench.Leaderboard.load("out/results.json") == board
    assert "| a\\_b | 66.7 (" in board.to_markdown() and "a\\_b & 66.7 (" in board.to_latex()
    assert "<td>a_b</td>" in board._repr_html_() and "66.7" in board._repr_html_()


def test_results_of_1_1_0_are_loaded_whole():
    board, stored = afbench.Leaderboard.load(OLD), json.loads(OLD.read_text())
    assert {key: getattr(board, key) for key in stored} == stored
    assert "| landmarks | 96.4 | 90.6 (48.5-97.7) |" in board.to_markdown() and "afbench 1.1.0" in board.to_latex()
    assert board.to_frame().loc[("landmarks", "noisy"), "recall"] == 0.90625
