"""Averages, resolution, threshold, signature, summary and `explain`."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import afbench
from tests.helpers import CASES, ROOT, table

OLAF = ["-a", CASES / "olaf/annotations.csv", "-m", CASES / "olaf/matches.csv"]
EXAMPLE = [ROOT / "data/examples/annotations.csv", ROOT / "data/examples/matches.csv"]


def test_pooled_beside_the_mean_of_pairs(cli):
    # Olaf finds 75 of 100 pairs, and 28 false ones: 75 / 128 as a mean, 75 / 100 pooled.
    assert "R  58.59  P  78.12" in cli("evaluate", *OLAF, "-l", "files").out.splitlines()[-2]
    assert "R  75.00  P  72.82" in cli("evaluate", *OLAF, "-l", "files", "--average", "pooled").out.splitlines()[-2]


def test_summary(cli):
    out = cli("evaluate", *OLAF, "--summary", "-o", "summary.csv").out
    low, high = map(float, re.search(r"TOTAL +75.0 \(([\d.]+)-([\d.]+)\)", out).groups())
    assert 60 < low < 70 and 80 < high < 88
    assert "files, pooled" in out and "average:pooled" in out and "query0000" not in out and "\x1b" not in out
    assert "recall_low" in Path("summary.csv").read_text()


def test_resolution():
    truth, found = table(("R", "Q", 1.25, 9.5, 0.25, 8.5)), table(("R", "Q", 1.5, 9.75, 0.5, 8.75))
    totals = (afbench.evaluate(truth, found, resolution=step).levels["seconds"].total for step in (None, 0.001))
    assert [(total["tp"], total["fp"], total["fn"]) for total in totals] == [(9, 0, 0), (8, 0.25, 0.25)]


def test_min_score_keeps_what_reaches_it():
    assert [afbench.evaluate(*EXAMPLE, min_score=low).levels["files"].total["fp"] for low in (12, 12.5)] == [1, 0]
    with pytest.raises(afbench.AfbenchError, match="no score column"):
        afbench.evaluate(EXAMPLE[0], EXAMPLE[0], min_score=1)


def test_the_signature_follows_content_and_settings_but_not_form():
    truth = pd.read_csv(EXAMPLE[0])
    plain = afbench.evaluate(*EXAMPLE).signature
    assert (
        afbench.evaluate(truth[::-1], truth[:1]).signature
        == afbench.evaluate(*EXAMPLE, level="files").signature
        == plain
    )
    changed = [truth.assign(query_end=truth["query_end"] + [0, 0, 0, 0, 0.5]), truth.replace("sample", ""), truth[1:]]
    changed += [truth.replace(-300, -301), truth.assign(echo_decay=0.3), truth.assign(echo_decay=0.4)]
    settings = [{"pex_compat": True}, {"resolution": 0.5}, {"average": "pooled"}, {"min_score": 0}]
    others = [afbench.evaluate(one, EXAMPLE[1]) for one in changed] + [
        afbench.evaluate(*EXAMPLE, **one) for one in settings
    ]
    assert len({plain, *(other.signature for other in others)}) == 11


def test_explain_draws_the_manuals_third_example(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "115")  # which leaves one character for each of the 51 seconds
    out = cli("explain", "-a", CASES / "example-3/annotations.csv", "-m", CASES / "example-3/matches.csv", "Q").out
    assert f"annotated |{' ' * 20}{'.' * 25}{' ' * 6}|" in out
    assert f"matched   |{' ' * 33}{'?' * 12}{'x' * 6}|" in out
    assert "TOTAL  TP 0  UP 12  FP 6  FN 25" in out


@pytest.mark.parametrize("flags", [[], ["--pex-compat"], ["--resolution", 0.25]])
def test_explains_totals_are_evaluates(cli, flags):
    pairs = pd.DataFrame(
        json.loads(cli("evaluate", *OLAF, *flags, "--format", "json").out)["levels"]["seconds"]["pairs"]
    )
    for query, own in list(pairs.groupby("query_id"))[:6]:
        shown = re.search(r"TOTAL  TP (\S+)  UP (\S+)  FP (\S+)  FN (\S+)", cli("explain", *OLAF, *flags, query).out)
        assert list(map(float, shown.groups())) == approx(own[["tp", "up", "fp", "fn"]].sum().tolist())


def test_an_unknown_query(cli):
    assert "query0009" in cli("explain", *OLAF, "query009").err


@pytest.mark.parametrize("matches", [EXAMPLE[1], "nothing.csv"])
def test_every_level_in_every_format(cli, matches):
    Path("nothing.csv").write_text("reference_id,query_id\n")
    files = ["-a", EXAMPLE[0], "-m", matches, "-l", "full"]
    levels = json.loads(cli("evaluate", *files, "--format", "json", "-o", "all.csv").out)["levels"]
    assert list(levels) == [
        "files",
        "boxes",
        "seconds",
        "coverage",
        "events",
        "plays",
        "structure",
        "effort",
        "identification",
    ]
    for out in (cli("evaluate", *files).out, cli("evaluate", *files, "--summary").out, Path("all.csv").read_text()):
        assert len(re.findall(r"(?m) results|^\w+, (pooled|mean)", out)) == 9 and "nan" not in out
        assert all(name in out for name in ("match_ratio", "boundary_recall@0.5", "rand_index", "r_gt"))


def test_a_summary_is_short_and_plain_output_explains_itself(cli):
    short, long = (cli("evaluate", *OLAF, flag).out.splitlines() for flag in ("--summary", "--all-tags"))
    assert len(short) < 30 < 100 < len(long) and not any("(0.0-100.0)" in line for line in short)
    ran = cli("evaluate", *OLAF)
    assert all(
        words in ran.err
        for words in ("files, pooled: recall 75.0%, precision 72.8%", "nine times as heavily", "Signature")
    )


def test_a_second_matches_file_is_not_dropped(cli):
    ran = cli("evaluate", *OLAF, "-m", EXAMPLE[1])
    assert ran.status == 2 and "afbench compare" in ran.err
