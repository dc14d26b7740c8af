"""Perfect answers and cheats, at every level there is."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.scoring.levels import LEVEL_NAMES, level_named
from tests.helpers import SEGMENT, imaginary_tracks, table

TIMES = SEGMENT[2:]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gallery")
    afbench.generate(imaginary_tracks(30), folder, chunks=60, seed=1, negatives=0.2, dry_run=True)
    return folder


@pytest.fixture(scope="module")
def perfect(dataset):
    exact = pd.read_csv(dataset / "annotations.exact.csv", dtype={"reference_id": str})[SEGMENT]
    return exact.assign(score=np.random.default_rng(0).random(len(exact)))


def honest(perfect):
    """Every edge is up to 0.15 s inside its place."""
    return perfect.assign(
        **dict(perfect[TIMES] + np.random.default_rng(1).uniform(0, 0.15, (len(perfect), 4)) * [1, -1, 1, -1])
    )


def every_place(perfect):
    """The right track, at each 10 s of the reference."""
    length = perfect["reference_end"] - perfect["reference_begin"]
    return pd.concat([perfect.assign(reference_begin=at, reference_end=at + length) for at in range(0, 200, 10)])


CHEATS = {
    "its own rounding": lambda rows: rows.assign(
        **{name: (np.floor if "begin" in name else np.ceil)(rows[name]) for name in TIMES}
    ),
    "every place": every_place,
    "every track": lambda rows: pd.concat([rows.assign(reference_id=f"{track:06}") for track in range(30)]),
    "whole queries": lambda rows: rows.assign(query_begin=0, query_end=300, reference_begin=0, reference_end=300),
    "every track throughout": lambda rows: CHEATS["every track"](CHEATS["whole queries"](rows)),
    "a row every ten seconds": lambda rows: pd.concat(
        [rows.assign(query_begin=at, query_end=at + 1) for at in range(0, 100, 10)]
    ),
    "each row twice": lambda rows: pd.concat([rows, rows]),
    "one row far away": lambda rows: rows[:1].assign(query_begin=100_000, query_end=100_001),
    "one sure row": lambda rows: rows[:1],
    "nothing": lambda rows: rows[:0],
}


def rates(dataset, matches, level, **options):
    total = afbench.evaluate(matches=matches, dataset=dataset, level=level, **options).levels[level].total
    return total, [total.get(f"pooled_{rate}", total[rate]) for rate in level_named(level).headline]


@pytest.mark.parametrize("resolution", [None, 0.01])
@pytest.mark.parametrize("level", LEVEL_NAMES)
def test_a_perfect_answer_scores_100(dataset, perfect, level, resolution):
    total, headline = rates(dataset, perfect, level, resolution=resolution)
    assert headline == approx([1] * len(headline))
    assert all(total[name] == 1 for name in total if name.startswith(("boundary", "label_accuracy", "match_ratio")))
    assert all(total[name] == 0 for name in ("fp", "fn", "r_gt", "deviation_to_match") if name in total)


@pytest.mark.parametrize("level", LEVEL_NAMES)
@pytest.mark.slow
def test_no_cheat_is_called_better_than_a_perfect_answer(dataset, perfect, level):
    for name, cheat in CHEATS.items():
        result = afbench.compare(matches={"perfect": perfect, name: cheat(perfect)}, dataset=dataset, level=level)
        assert (result.systems[0]["name"], result.systems[0]["rank"]) == ("perfect", 1), name
        assert result.comparisons[0]["difference"] >= 0 and not result.systems[1]["clear_wins"], name


@pytest.mark.parametrize("cheat", ["whole queries", "every track", "every track throughout"])
def test_claiming_too_much_finds_every_play_but_at_most_half_of_the_reports_are_right(dataset, perfect, cheat):
    total, (recall, precision, _) = rates(dataset, CHEATS[cheat](perfect), "plays")
    assert recall == 1 and precision <= 0.5 and total["seconds_over"] > 5000


def test_the_signature_says_when_exact_times_are_used(dataset, perfect):
    signatures = [
        afbench.evaluate(matches=perfect, dataset=dataset, level=level).signature for level in ("all", "events")
    ]
    assert ["exact:all" in one for one in signatures] == [False, True]


def test_the_annotations_have_their_own_structure(dataset):
    assert (
        afbench.evaluate(*[dataset / "annotations.csv"] * 2, level="structure").levels["structure"].total["f_score"]
        == 1
    )


def test_claiming_every_place_does_not_win(dataset, perfect):
    systems = {"cheat": every_place(perfect), "honest": honest(perfect)[::2]}
    result = afbench.compare(matches=systems, dataset=dataset, metric="recall")
    honest_one, cheat = result.systems
    assert (honest_one["name"], cheat["recall"] > 0.9, cheat["up"] > 10 * cheat["tp"]) == ("honest", True, True)
    assert result.verdict.startswith("honest is better than cheat") and "cheat reports overlapping" in result.verdict
    assert result.comparisons[0]["p_value"] < 0.05 and not cheat["wins"]
    assert rates(dataset, systems["cheat"], "seconds", best_claim=True)[1][0] == cheat["best_claim"]["recall"] < 0.25


def test_a_best_claim_keeps_its_line():
    # query   0[=====annotated=====)20     reference 100 to 120
    #         0[--score 1----------)20     the right place
    #              5[-score 2-)15          a refrain
    matches = table(("r", "q", 100, 120, 0, 20, 1), ("r", "q", 50, 60, 5, 15, 2), extra=["score"])
    parts = afbench.explain("q", matches[:1].drop(columns="score"), matches, best_claim=True).to_frame()
    assert parts[["reference_begin", "reference_end", "tp", "up", "fn"]].to_numpy().tolist() == [
        [100, 120, 10, 0, 10],
        [100, 105, 0, 0, 0],
        [50, 60, 0, 10, 0],
        [115, 120, 0, 0, 0],
    ]


@pytest.mark.parametrize("query", ["query0000", "unheard-of"])
def test_the_matcher_does_not_choose_the_timelines_length(dataset, perfect, query):
    far = CHEATS["one row far away"](perfect).assign(query_id=query)
    assert rates(dataset, far, "structure")[0] == approx(rates(dataset, perfect[:0], "structure")[0])


def test_false_alarms_do_not_depend_on_rows(dataset):
    whole = table(("other", "query0001", 0, 20, 10, 30))
    pieces = table(*[("other", "query0001", at, at + 1, 10 + at, 11 + at) for at in range(20)])
    none, one, cut = (
        afbench.evaluate(matches=rows, dataset=dataset).false_alarms for rows in (whole[:0], whole, pieces)
    )
    assert (one["count"], cut["count"], one["episodes"], one["seconds"]) == (1, 20, 1, 20)
    assert all(one[key] == cut[key] for key in one if "episodes" in key or "seconds" in key)
    # Garwood's exact Poisson bounds for none and for one.
    assert none["episodes_per_hour_high"] * none["hours"] == approx(3.689, abs=0.001)
    assert [one[f"episodes_per_hour_{end}"] * one["hours"] for end in ("low", "high")] == approx(
        [0.0253, 5.572], abs=0.001
    )
