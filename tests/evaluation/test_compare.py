import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.scoring.statistics import holm, rate, rate_interval, resampled
from tests.helpers import CASES, table

TRUTH, OLAF, AUDFPRINT = CASES / "olaf/annotations.csv", CASES / "olaf/matches.csv", CASES / "audfprint/raw.txt"


def plays(queries, reference="r", **columns):
    return table(*[(reference, f"q{query:02}", 0, 10, 0, 10) for query in queries]).assign(**columns)


@pytest.mark.parametrize("queries", [22, 100])
def test_intervals_cover_about_95_percent(queries):
    # Each query has its own chance of a find, from Beta(3, 2), so its chunks go together. The true recall is 0.6.
    # Each of the 1,500 columns is one experiment.
    rng = np.random.default_rng(1)
    size = 3 + rng.exponential(2, (queries, 1500)).astype(int)
    tp = rng.binomial(size, rng.beta(3, 2, size.shape))
    low, high = rate_interval(rate("recall", 1)(resampled({"tp": tp, "fn": size - tp, "fp": 0 * tp}, 0)), size)
    assert ((low <= 0.6) & (high >= 0.6)).mean() == approx(0.95, abs=0.02)


def test_a_perfect_score_is_still_in_doubt():
    (system,) = afbench.compare(plays(range(20)), [plays(range(20))]).systems
    assert (system["recall_low"], system["recall_high"]) == (
        approx(0.8316, abs=1e-4),
        1,
    )  # Clopper and Pearson, 20 of 20


def test_identical_systems_tie_with_p_of_one():
    result = afbench.compare(TRUTH, [OLAF, OLAF])
    assert [(one["name"], one["rank"], one["wins"]) for one in result.systems] == [
        ("matches (1)", 1, []),
        ("matches (2)", 1, []),
    ]
    assert [result.comparisons[0][key] for key in ("difference", "low", "high", "p_value")] == [0, 0, 0, 1]


def test_p_is_that_of_the_sign_test_and_is_corrected():
    # The two differ on 6 queries, all one way: 2 of the 64 ways to swap them are as lopsided.
    systems = {"less": plays(range(14)), "more": plays(range(20)), "same": plays(range(20))}
    result = afbench.compare(plays(range(20)), systems, metric="recall")
    pair = result.comparisons[1]
    assert (pair["a"], pair["b"], pair["difference"]) == ("more", "less", approx(0.3))
    assert pair["p_uncorrected"] == approx(2 / 64, abs=0.005)
    assert pair["p_value"] == approx(3 * pair["p_uncorrected"])
    assert holm(np.array([0.04, 0.01, 0.03])) == approx([0.06, 0.03, 0.06])


def test_tags_where_each_wins():
    truth = plays(range(30), tempo=[120] * 15 + [100] * 15)
    result = afbench.compare(truth, {"fast": plays(range(15)), "steady": plays(range(15, 30))}, level="files")
    wins = {one["name"]: one["clear_wins"] for one in result.systems}
    assert wins == {"fast": ["tempo:medium"], "steady": ["pitch:exact", "speed:exact", "tempo:exact"]}


def test_a_threshold_is_chosen_on_one_half_and_scored_on_the_other():
    # In q00 the true match scores 9 and the false 5; in q01, 3 and 1. What is perfect for one fails on the other.
    found = pd.concat([plays([0, 1], score=[9, 3]), plays([0, 1], "x", score=[5, 1])])
    chosen = set()
    for seed in range(6):
        thresholds = afbench.compare(plays([0, 1]), found, seed=seed).systems[0]["thresholds"]
        chosen.add(tuple(thresholds["at_precision"][key] for key in ("threshold", "recall", "precision")))
    assert chosen == {(9, 0, 1), (3, 1, 0.5)}
    curve = [(point["recall"], point["precision"]) for point in thresholds["curve"]]
    assert curve == [(1, 0.5), (1, approx(2 / 3)), (0.5, 0.5), (0.5, 1)]


def test_real_matchers_in_every_format(cli):
    Path("a_b&c|d.csv").write_bytes(OLAF.read_bytes())
    files = ["compare", "-a", TRUTH, AUDFPRINT, "a_b&c|d.csv"]
    result = json.loads(cli(*files, "--format", "json").out)
    assert [(one["name"], round(100 * one["recall"]), round(100 * one["precision"])) for one in result["systems"]] == [
        ("a_b&c|d", 61, 84),
        ("raw", 48, 68),
    ]
    assert cli(*files).out == cli(*files).out
    assert r"a\_b\&c\|d |" in cli(*files, "--format", "markdown").out
    assert r"a\_b\&c\textbar{}d &" in cli(*files, "--format", "latex").out


def test_a_system_with_no_times_brings_all_to_the_file_level(caplog):
    assert afbench.compare(TRUTH, [OLAF, pd.read_csv(OLAF).iloc[:, :2]]).level == "files"
    assert "files level is compared" in caplog.text
