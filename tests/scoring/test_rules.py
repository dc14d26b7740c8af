"""The worked examples of the toolkit's manual, and the corners of the rules."""

import pytest
from pytest import approx

import afbench
from tests.helpers import table

ANNOTATED = table(("R1", "Q", 15, 40, 20, 45))


def seconds(annotations, *matches, **options):
    total = afbench.evaluate(annotations, table(*matches), **options).levels["seconds"].total
    return {name: total[name] for name in ("tp", "up", "fp", "fn")}


def test_a_partial_match():
    # reference  15[==annotated==)40
    #                    30[--matched--)45
    # query        20[==annotated==)45
    #                      33[--matched--)51
    levels = afbench.evaluate(ANNOTATED, table(("R1", "Q", 30, 45, 33, 51))).levels
    total = levels["seconds"].total
    assert (total["tp"], total["fn"], total["fp"]) == (10, 15, 6)
    assert (total["recall"], total["precision"]) == (0.4, 0.625)
    assert levels["boxes"].total["recall"] == approx(10 / 25 * 12 / 25)
    assert levels["boxes"].total["precision"] == approx(10 / 15 * 12 / 18)


@pytest.mark.parametrize(("pex_compat", "fp"), [(False, 18), (True, 15)])
def test_another_reference_is_all_false(pex_compat, fp):
    assert seconds(ANNOTATED, ("R2", "Q", 30, 45, 33, 51), pex_compat=pex_compat) == {
        "tp": 0,
        "up": 0,
        "fp": fp,
        "fn": 25,
    }


def test_refrain_is_unknown_not_false():
    # reference  15[==annotated==)40     50[--matched--)65
    # query        20[==annotated==)45
    #                     33[--matched--)51
    assert seconds(ANNOTATED, ("R1", "Q", 50, 65, 33, 51)) == {"tp": 0, "up": 12, "fp": 6, "fn": 25}


@pytest.mark.parametrize(("pex_compat", "tp"), [(False, 28), (True, 29)])
def test_tempo_products_are_exact_unless_asked(pex_compat, tp):
    # 25 s of query at 112% is 28 s of reference; in doubles it is 28.000000000000004, which rounds up.
    annotated = table(("R", "Q", 0, 30, 0, 27, 112), extra=["tempo"])
    assert seconds(annotated, ("R", "Q", 0, 30, 0, 25), pex_compat=pex_compat)["tp"] == tp


def test_nothing_on_either_side():
    for level in afbench.evaluate(table(), table()).levels.values():
        assert (level.total["recall"], level.total["precision"], level.total["f_score"]) == (0, 1, 0)


def test_a_negative_begin_is_clamped_and_an_empty_range_counts_nothing():
    annotated = table(("R", "Q", 0, 10, 0, 10))
    assert seconds(annotated, ("R", "Q", -2, 10, -2, 10), ("R", "Q", 5, 5, 5, 5)) == {
        "tp": 10,
        "up": 0,
        "fp": 0,
        "fn": 0,
    }


@pytest.mark.parametrize(
    ("tempo", "pitch", "tag"),
    [
        *[
            (100, cents, f"pitch:{size}")
            for cents, size in ((-125, "small"), (126, "medium"), (408, "medium"), (-409, "large"))
        ],
        *[
            (tempo, 0, f"tempo:{size}")
            for tempo, size in ((93, "small"), (107.4, "small"), (108, "medium"), (79, "medium"))
        ],
        *[(78, 0, "tempo:large"), (127, 0, "tempo:large"), (126, 400, "speed:medium"), (100.4, 0.4, "speed:exact")],
    ],
)
def test_tag_boundaries(tempo, pitch, tag):
    annotated = table(("R", "Q", 0, 9, 0, 9, tempo, pitch), extra=["tempo", "pitch"])
    assert tag in afbench.evaluate(annotated, table()).levels["files"].tags.index
