"""The output of `evaluate`. In `cases/`, `expected.pex-compat.txt` is what the toolkit's own script printed."""

import json
import re
from pathlib import Path

import pytest
from pytest import approx

from tests.helpers import CASES, table

PERCENT = re.compile(r" +(\d+\.\d\d)\b")


def evaluate(cli, case, *flags):
    return cli("evaluate", "-a", CASES / case / "annotations.csv", "-m", CASES / case / "matches.csv", *flags)


@pytest.mark.parametrize(
    "expected", sorted(CASES.glob("*/expected*.txt")), ids=lambda path: str(path.relative_to(CASES))
)
def test_text(cli, expected):
    ran, wanted = evaluate(cli, expected.parent, *["--pex-compat"] * ("pex" in expected.name)), expected.read_text()
    assert PERCENT.sub("%", ran.out) == PERCENT.sub("%", wanted)
    assert list(map(float, PERCENT.findall(ran.out))) == approx(list(map(float, PERCENT.findall(wanted))), abs=0.011)


def test_each_line_of_a_long_text_has_its_own_pair_and_figures(cli):
    """Pair n lasts 2,000 s, of which the first n are found, so recall is n / 20 percent."""
    pairs = range(1, 1_002)
    table(*((f"R{n:04}", f"Q{n:04}", 0, 2_000, 0, 2_000) for n in pairs)).to_csv("annotations.csv", index=False)
    table(*((f"R{n:04}", f"Q{n:04}", 0, n, 0, n) for n in pairs)).to_csv("matches.csv", index=False)
    lines = cli("evaluate").out.split("Length Segment results")[1].splitlines()
    of_pairs = [line for line in lines if " Q" in line]
    of_references = [line for line in lines if " REF " in line]
    assert of_pairs[0].startswith("R   0.05  P 100.00  F   0.50  TP      1  UP      0  FP      0  FN   1999  Q0001  ")
    for n, pair, reference in zip(pairs, of_pairs, of_references, strict=True):
        assert f"FN {2_000 - n:6}  Q{n:04}  R{n:04}" in pair
        assert reference.startswith(f"R {n / 20:6.2f}  ") and reference.endswith(f"REF R{n:04}")


def test_csv(cli):
    assert evaluate(cli, "example-1", "-o", "scores.csv").out == ""
    assert Path("scores.csv").read_text() == (CASES / "example-1/expected.csv").read_text()


def test_json(cli):
    levels = json.loads(evaluate(cli, "example-2", "--format", "json").out)["levels"]
    nothing = {"recall": 0, "precision": 0, "f_score": 0}
    assert levels["seconds"]["total"] == {
        **nothing,
        "precision": 0.5,
        "tp": 0,
        "up": 0,
        "fp": 18,
        "fn": 25,
        "pooled": nothing,
    }
    assert levels["boxes"]["references"]["R2"] == nothing
    assert levels["files"]["tags"]["noise:none"]["fn"] == 1
    assert [(pair["query_id"], pair["reference_id"]) for pair in levels["files"]["pairs"]] == [("Q", "R1"), ("Q", "R2")]


@pytest.mark.parametrize(
    ("level", "titles"), [("files", ["Track"]), ("seconds", ["Bounding Box Segment", "Length Segment"])]
)
def test_levels(cli, level, titles):
    assert re.findall(r"(.*) results", evaluate(cli, "example-1", "-l", level).out) == titles


def test_matches_with_no_times_get_the_file_level_and_a_note(cli):
    table(("R1", "Q", None, None, None, None)).to_csv("matches.csv", index=False)
    ran = cli("evaluate", "-a", CASES / "example-1/annotations.csv")
    assert (ran.status, re.findall(r"(.*) results", ran.out)) == (0, ["Track"])
    assert "reporting only files." in ran.err
    assert cli("evaluate", "-a", CASES / "example-1/annotations.csv", "-l", "seconds").status == 1
