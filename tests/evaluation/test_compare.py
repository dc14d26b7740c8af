import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.evaluation.compare import load_for_comparison
from afbench.evaluation.robustness import robustness
from afbench.reporting.figures import robustness_figure
from afbench.scoring.levels import LEVEL_NAMES
from afbench.scoring.options import ScoringOptions
from afbench.scoring.significance import holm
from tests.helpers import CASES, ROOT, imaginary_tracks, table

TRUTH, OLAF, AUDFPRINT = CASES / "olaf/annotations.csv", CASES / "olaf/matches.csv", CASES / "audfprint/raw.txt"


def plays(queries, reference="r", **columns):
    return table(*[(reference, f"q{query:02}", 0, 10, 0, 10) for query in queries]).assign(**columns)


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
    (test,) = result.comparisons
    assert (test["difference"], test["p_value"]) == (0, 1) and test["low"] == approx(-test["high"])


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
    truth = plays(range(30), tempo=[120] * 15 + [100] * 15, pitch=0)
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
    assert chosen == {(7, 0, 1), (2, 1, 0.5)}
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
    assert "compared at the files level" in caplog.text


@pytest.mark.parametrize(
    ("claims", "truth", "rate", "bounds"), [(1, 1000, "precision", (0.025, 1)), (4, 6, "recall", (0.223, 0.957))]
)
def test_few_claims_get_clopper_and_pearsons_interval(claims, truth, rate, bounds):
    (system,) = afbench.compare(plays(range(truth)), plays(range(claims))).systems
    assert (system[f"{rate}_low"], system[f"{rate}_high"]) == approx(bounds, abs=0.015)


def test_a_small_lead_is_no_verdict_and_no_star():
    # The two differ on 60 of 200 queries, 32 to 28. The standard error of that difference is sqrt(60) / 200.
    result = afbench.compare(plays(range(200)), {"a": plays(range(132)), "b": plays(range(32, 160))}, metric="recall")
    (pair,) = result.comparisons
    assert result.verdict.startswith("The difference between a and b") and not pair["is_better"]
    assert "not statistically significant" in result.verdict
    assert (pair["low"], pair["high"]) == approx((0.02 - 0.076, 0.02 + 0.076), abs=0.008)
    assert result.systems[0]["wins"] and not result.systems[0]["clear_wins"]


def test_the_variants_of_one_excerpt_count_once():
    afbench.generate(imaginary_tracks(50), "set", sweep="tempo=70:130:5", chunks=8, seed=1, dry_run=True)
    truth = pd.read_csv("set/annotations.csv")
    result = afbench.compare(truth, {"all": truth, "most": truth[2 * 13 :]}, level="files", metric="recall")
    assert result.comparisons[0]["p_value"] == approx(2 / 4, abs=0.02)  # they differ on two excerpts
    assert result.systems[0]["recall_low"] == approx(0.025 ** (1 / 8))


@pytest.mark.parametrize("references", [1, 500])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_threshold_lies_between_true_and_false_scores(references, sign, caplog):
    rng = np.random.default_rng(0)
    false = plays(rng.integers(20, size=30_000), score=rng.uniform(1, 10, 30_000))
    false["reference_id"] = [f"x{number}" for number in rng.integers(references, size=len(false))]
    found = pd.concat([plays(range(20), score=rng.uniform(100, 200, 20)), false])
    result = afbench.compare(plays(range(20)), found.assign(score=sign * found["score"]), lower_is_better=sign < 0)
    best = result.systems[0]["thresholds"]["best"]
    assert 50 < sign * best["threshold"] < 80 and best["f_score"] == 1 and "lower-is-better" not in caplog.text


@pytest.mark.parametrize("level", LEVEL_NAMES)
def test_every_point_of_a_curve_is_what_evaluate_gives_there(level):
    matches = afbench.convert(CASES / "olaf/raw.txt")
    curve = afbench.compare(TRUTH, matches, level=level).systems[0]["thresholds"]["curve"]
    for point in curve[:: len(curve) // 3]:
        total = afbench.evaluate(TRUTH, matches, level=level, min_score=point.pop("threshold")).levels[level].total
        assert point == approx({rate: total.get(f"pooled_{rate}", total[rate]) for rate in point})


def test_a_distance_gets_a_hint(cli):
    plays(range(20)).to_csv("annotations.csv", index=False)
    pd.concat([plays(range(20), score=0.1), plays(range(20), "x", score=0.9)]).to_csv("matches.csv", index=False)
    assert "add --lower-is-better" in cli("evaluate").err
    ran = cli("evaluate", "--lower-is-better", "--min-score", 0.5)
    assert "seconds, pooled: recall 100.0%, precision 100.0%" in ran.err and "Note" not in ran.err


@pytest.mark.parametrize("word", ["None", "null", "-1", ""])
def test_a_row_that_says_no_match(word, caplog):
    Path("found.csv").write_text(f"query_id,reference_id,score\nq00,r,5\nq01,{word},\nq02,{word},\n")
    total = afbench.evaluate(plays(range(3)), "found.csv", level="files").levels["files"].total
    assert (total["tp"], total["fp"], caplog.text.count("read as no match")) == (1, 0, 1)
    if word:
        Path("found.csv").write_text(f"query_id,reference_id\nq00,{word}\n")
        assert afbench.evaluate(plays([0], word), "found.csv", level="files").levels["files"].total["tp"] == 1


def test_plots_pool_their_points_and_show_their_doubt():
    truth = plays(range(45), noise_snr=[0] * 20 + [5] * 5 + [20] * 15 + [None] * 5, tempo=[100] * 42 + [80, 90, 120])
    benchmark, level = load_for_comparison(truth, {"a": plays(range(10, 45))}, None, None, ScoringOptions())
    (curves,) = robustness(benchmark, level)  # three changes of tempo make no plot
    assert (curves.name, curves.values, curves.chunks) == ("snr", [0, 16.25], [20, 20])
    assert curves.lines["a"].iloc[0].tolist() == approx([0.5, 0.272, 0.728], abs=0.015)  # Clopper and Pearson, 10 of 20
    bars = robustness_figure(curves, ["a"], "recall").axes[0].collections[0].get_segments()
    assert bars[0][:, 1] == approx([27.2, 72.8], abs=1.5)


def test_the_catalogue_is_named_and_can_hold_every_track(cli, hiss_tracks):
    hiss_tracks.to_csv("tracks.csv", index=False)
    flags = ["generate", "tracks.csv", "--out", "set", "-n", 1, "-s", 1, "-d", "easy", "--overwrite"]
    assert "only 1 of the 6 available tracks" in cli(*flags).err
    assert "Only" not in cli(*flags, "--distractors", "all").err
    assert "The catalogue has 6 references" in afbench.compare(matches="set/annotations.csv", dataset="set").verdict


@pytest.mark.parametrize(("queries", "more", "less"), [(10, 180, 140), (140, 183, 180)])
def test_an_even_gain_is_a_verdict(queries, more, less):
    def finding(seconds):
        return table(*[("r", f"q{query}", 0, seconds, 0, seconds) for query in range(queries)])

    result = afbench.compare(finding(200), {"a": finding(less), "b": finding(more)}, metric="recall")
    (pair,) = result.comparisons
    assert result.verdict.startswith("b is better than a") and 0 < pair["low"] < (more - less) / 200 < pair["high"]


def test_a_lead_that_the_correction_undoes_is_said_to_be_so():
    # Six queries to none give 2 / 64, the third least p of six, which Holm multiplies by four.
    systems = {"a": plays(range(20)), "b": plays(range(14)), "c": plays(range(13))}
    systems["d"] = plays(range(13))
    result = afbench.compare(plays(range(20)), systems, metric="recall")
    assert "a leads b by 30.0 percentage points" in result.verdict and "correcting for 6 comparisons" in result.verdict


def test_overlapping_claims_give_no_lead():
    # In 10 of 20 queries, a has the wrong place first and the right one second. b has only the wrong one.
    wrong = plays(range(10), reference_begin=50, reference_end=60, score=2)
    b = pd.concat([wrong, plays(range(10, 20), score=2)])
    systems = {"a": pd.concat([b, plays(range(10), score=1)]), "b": b}
    (pair,) = afbench.compare(plays(range(20)), systems, metric="recall").comparisons
    assert (abs(pair["difference"]), pair["p_uncorrected"]) == (0, 1) and pair["low"] < 0 < pair["high"]


def test_the_two_kinds_of_f1_have_different_headings(cli):
    annotations, matches = (ROOT / f"data/examples/{name}.csv" for name in ("annotations", "matches"))
    out = cli("compare", "-a", annotations, matches, "-l", "coverage", "--metric", "f1", "--format", "markdown").out
    assert "| precision | F1 of all matches | F1 |" in out
