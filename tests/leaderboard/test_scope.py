"""`only`, matchers in Python, and conditions that are existing datasets."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from tests import mocks
from tests.helpers import contents, track_list
from tests.mocks import SUITE, Ear, noise_tracks

HEAD = SUITE.partition("conditions")[0]
OPEN = '{ name = "open set", profile = "eight.toml", negatives = 0.5, chunks = 4 }'


def suite(*conditions):
    Path("suite.toml").write_text(HEAD + f"conditions = [{', '.join(conditions)}]")


def generated(name, chunks):
    return f'{{ name = "{name}", profile = "eight.toml", chunks = {chunks} }}'


@pytest.mark.slow
def test_only_makes_its_own_datasets_and_they_are_those_of_the_whole_run(run):
    noise_tracks("music", range(6, 24))  # of which six are drawn for the open set, and three of those held out
    suite(generated("first", 3), OPEN, generated("last", 2))
    partial = run(Ear(4), only="last, first")
    assert sorted(path.name for path in Path("out/datasets").iterdir()) == ["first", "last"]
    assert (
        partial.only == ["first", "last"] and "partial" in partial.verdict and "|only:first,last" in partial.signature
    )
    assert "| partial mean F1 |" in partial.to_markdown()
    assert "partial mean F1" in Path("out/report.html").read_text()
    whole = run(Ear(4), out="whole")
    assert [one["signature"] for one in partial.conditions] == [one["signature"] for one in whole.conditions[::2]]
    assert partial.references == whole.references == 21 and whole.only == [] and "partial" not in whole.to_markdown()
    held_out = {path.stem for path in Path("whole/datasets/open-set/sources/held-out").iterdir()}
    assert held_out and held_out.isdisjoint(path.stem for path in Path("out/datasets/first/references").iterdir())
    with pytest.raises(afbench.AfbenchError, match="did you mean 'open set'"):
        run(Ear(), only="open")


@pytest.mark.slow
def test_a_partial_run_is_tuned_as_the_run_that_it_is_compared_with(run):
    suite(generated("first", 64), generated("second", 8))
    assert run(Ear(), only="first").tuned_on == ["first"] and not Path("out/datasets/second.tuning").exists()
    assert run(Ear(), only="second").tuned_on == ["first", "second"]  # its own are too few
    assert run(Ear(4)).changes == []
    board = run(Ear(), only="first")
    assert board.tuned_on == ["first", "second"] and board.changes[0]["difference"] == approx(1 / 3)
    assert run(Ear(), out="ci", only="first", against="out").changes[0]["difference"] == 0


@pytest.mark.slow
def test_an_embedding_function_and_an_object_are_ranked(run):
    def embed(samples):
        assert len(samples) in (8 * 4000, 12 * 4000)
        seconds = np.lib.stride_tricks.sliding_window_view(samples, 4000)[::1000]
        return np.abs(np.fft.rfft(seconds))[:, 100:356] - np.abs(np.fft.rfft(seconds))[:, 101:357]

    embed.sample_rate, embed.hop = 4000, 0.25
    board = run(embed, Ear(4))
    assert [(one["name"], one["mean_score"]) for one in board.systems] == [("embed", 1), ("Ear", approx(2 / 3))]
    for wrong, message in (([Ear], "is a class"), ([3], "is not a matcher"), ({"": Ear()}, "is not a valid name")):
        with pytest.raises(afbench.AfbenchError, match=message):
            run(matchers=wrong)


@pytest.mark.slow
def test_an_object_that_remembers_its_last_catalogue_gets_no_wrong_figures(run):
    class Hoarder(Ear):
        def index(self, paths):
            self.known = getattr(self, "known", {}) | {path.stem: self.heard(path, 2) for path in paths}

        def query(self, path):
            return [{**one, "reference_id": name} for one in super().query(path) for name in self.known]

    suite(OPEN)
    hoarder = Hoarder()
    assert len(run(hoarder).systems[0]["catalogue_sizes"]) == 3  # Each catalogue holds the one before it.
    systems = {one["name"]: one for one in run(hoarder, Ear()).systems}
    assert [len(systems[name]["catalogue_sizes"]) for name in ("Ear", "Hoarder")] == [3, 1]
    assert "must forget" in " ".join(systems["Hoarder"]["notes"])


@pytest.fixture
def theirs():
    """A dataset of five queries, from three other tracks."""
    tracks = track_list([path.absolute() for path in noise_tracks("other", range(10, 13))])
    options = {"chunks": 5, "seed": 1, "codec": "wav", "sample_rate": mocks.RATE, "distractors": "all"}
    afbench.generate(tracks, "theirs", profile=mocks.EIGHT_SECONDS, **options)
    return Path("theirs")


@pytest.mark.slow
def test_a_condition_can_be_a_dataset_against_its_own_references(run, theirs):
    afbench.package(theirs, "theirs.zip")
    shutil.copytree(theirs, "bare", ignore=shutil.ignore_patterns("*.json*", "*.exact.csv", "tracks.csv"))
    annotations = Path("bare/annotations.csv")
    annotations.write_text(annotations.read_text().replace("query000", "queries/query000"))
    given = [f'{{ name = "{name}", dataset = "{name}" }}' for name in ("theirs", "theirs.zip", "bare")]
    suite(generated("first", 3), *given)
    before = contents(theirs), contents("bare")
    board = run(matchers={"half": Ear(4), "deaf": Ear(like=2)})
    half, deaf = (one["conditions"] for one in board.systems)
    assert [(one["tp"], one["fn"], one["fp"]) for one in half.values()] == [(12, 12, 0), *[(20, 20, 0)] * 3]
    assert deaf["bare"]["query_scores"] == [0] * 5 and board.references == 6
    assert afbench.Leaderboard.load("out") == board

    suite(generated("first", 4), '{ name = "own", dataset = "out/datasets/first" }')
    with pytest.raises(afbench.AfbenchError, match="copy it elsewhere"):
        run(Ear())
    suite(generated("theirs", 3))  # which must not be generated over the user's
    run(Ear())
    assert (contents(theirs), contents("bare")) == before


@pytest.mark.slow
def test_a_dataset_that_has_changed_is_answered_again_and_not_compared(run, theirs, calls):
    suite('{ name = "given", dataset = "theirs" }')
    mine = mocks.listener("mine", toml="reuse = true")
    assert run(mine).systems[0]["mean_score"] == 1 and calls() == ["index 3", "query 5"]
    shutil.copyfile("out/results.json", "main.json")
    mocks.write(theirs / "queries/query0000.wav", mocks.hiss(99, 8, mocks.RATE), mocks.RATE)
    board = run(mine)
    assert board.systems[0]["mean_score"] == approx(8 / 9) and board.changes == []
    with pytest.raises(afbench.AfbenchError, match="they differ in: audio"):
        run(mine, against="main.json")


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ('dataset = "nowhere"', "no such folder or zip"),
        ('dataset = "music"', "has no annotations.csv"),
        ('dataset = "music", chunks = 3', "takes no chunks"),
        ('profile = "easy"', "'chunks' is missing"),
    ],
)
def test_a_condition_that_cannot_be_run(run, condition, message):
    suite(f'{{ name = "given", {condition} }}')
    with pytest.raises(afbench.AfbenchError, match=message):
        run(Ear())
