"""The user's own tags, and the rule that afbench derives tags only from the columns that a table has."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

import afbench
from afbench.common.errors import capture_notes
from afbench.scoring.levels import LEVEL_NAMES
from afbench.tables.tag_column import MAX_TAGS
from tests.helpers import SEGMENT, hiss, table, track_list, write

EXACT = ["pitch:exact", "speed:exact", "tempo:exact"]
PEX_TAGS = ["merge_next:end", "merge_prev:begin", "noise:none", *EXACT]


def plays(count: int = 1, **columns: Any) -> pd.DataFrame:
    return table(*[("r", f"q{query}", 0, 10, 0, 10) for query in range(count)]).assign(**columns)


def tags(annotations: Any, **options: Any) -> list[str]:
    return list(afbench.evaluate(annotations, plays(), level="files", **options).levels["files"].tags.index)


def test_each_tag_is_scored_on_its_own_rows():
    scores = afbench.evaluate(plays(3, tags=["tv;bed", "tv", None]), plays(1), level="files").levels["files"]
    assert scores.tags[["tp", "fn"]].to_dict("index") == {"bed": {"tp": 1, "fn": 0}, "tv": {"tp": 1, "fn": 1}}


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (" tv ;;BBC  One,tv\nlive", ["BBC One", "live", "tv"]),
        (["tv", "live"], ["live", "tv"]),
        (np.array(["tv", "live"]), ["live", "tv"]),
        ("""['tv', "rock 'n' roll"]""", ["rock 'n' roll", "tv"]),
        ("[]", []),
        ("NA", []),
        (1984, ["1984"]),
        ("\x1b[31mred", ["\ufffd[31mred"]),
    ],
)
def test_forms_of_a_cell(cell, expected):
    assert tags(plays(tags=[cell])) == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, PEX_TAGS),
        ({"tempo": 100}, []),
        ({"tempo": 104}, ["tempo:small"]),
        ({"tempo": 100, "pitch": ""}, EXACT),
        ({"x_tag": "unanimity"}, []),
        ({"noise_color": ""}, ["noise:none"]),
        ({"noise_type": "sample"}, ["noise:sample"]),
        ({"merge_prev": ""}, ["merge_prev:begin"]),
    ],
)
def test_tags_are_derived_only_from_columns_of_the_table(columns, expected):
    assert tags(plays(**columns)) == expected


def test_pex_compat_keeps_the_tags_and_the_signature_of_a_table_without_user_tags():
    tagged = plays(tempo=100, tags="tv")
    assert tags(tagged, pex_compat=True) == PEX_TAGS
    assert list(afbench.compare(tagged, [plays()], pex_compat=True).systems[0]["tags"]) == PEX_TAGS
    assert len({afbench.evaluate(truth, plays(), pex_compat=True).signature for truth in (tagged, plays())}) == 1


def test_the_signature_depends_on_the_tags_but_not_on_their_order():
    cells = ("a;b", "b, a", "3", "3.0")
    signatures = [afbench.evaluate(plays(tags=cell), plays()).signature for cell in cells]
    assert signatures[0] == signatures[1] and len(set(signatures)) == 3


def test_repeated_columns_and_rows_of_only_tags_are_accepted():
    Path("truth.csv").write_text(f"{','.join(SEGMENT)},tags,Tags\nr,q0,0,10,0,10,tv,live\n,,,,,,checked,\n")
    assert tags("truth.csv") == ["live", "tv"]


def test_a_tag_is_no_evidence_of_the_decimal_mark():
    Path("truth.csv").write_text(f"{';'.join(SEGMENT)};tags\nr;q0;0;1,234;0;1,234;0.5\n")
    assert list(afbench.evaluate("truth.csv", plays()).levels["seconds"].tags.index) == ["0.5"]


def test_only_the_most_common_tags_are_scored():
    count = MAX_TAGS + 5
    with capture_notes() as notes:
        scored = tags(plays(count, tags=[f"tv;take {row}" for row in range(count)]))
    assert len(scored) == MAX_TAGS and "tv" in scored
    assert any("206 different tags" in note for note in notes)


@pytest.mark.parametrize("level", LEVEL_NAMES)
@pytest.mark.parametrize("cell", ["", "TOTAL;length:abc;length:10s"])
def test_every_level_copes_with_no_tags_and_with_reserved_names(level, cell):
    matches = plays(2, score=1)
    scores = afbench.evaluate(plays(3, tags=cell), matches, level=level, intervals=True).levels[level]
    assert set(scores.tags.index) <= {"tag:TOTAL", "tag:length:abc", "tag:length:10s", "length:10s"}
    assert list(scores.lengths.index) == (["10s"] if level == "identification" else [])


def test_tags_stay_text_in_every_output(cli):
    plays(3, tags="=1+1;[/bold];<i>x</i>;$\\x$;TOTAL;length:abc").to_csv("truth.csv", index=False)
    plays(2).to_csv("found.csv", index=False)
    summary = cli("evaluate", "-a", "truth.csv", "-m", "found.csv", "--all-tags", "-o", "scores.csv").out
    assert "[/bold]" in summary and "tag:length:abc" in summary
    with Path("scores.csv").open() as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"'=1+1", "tag:TOTAL"} <= cells and not any(cell.startswith("=") for cell in cells)
    cli("report", "-a", "truth.csv", "found.csv", "-o", "report.html")
    page = Path("report.html").read_text()
    assert "&lt;i&gt;x" in page and "<i>x" not in page


def test_programmes_have_no_tags_for_joins_or_noise():
    tracks = track_list([write(f"song{seed}.wav", hiss(seed, 60, 8000), 8000) for seed in range(4)], 60)
    afbench.generate(tracks, "radio", profile="programme", hours=0.5, seed=1, dry_run=True)
    derived = tags("radio/annotations.csv")
    assert "speed:exact" in derived and {"bed", "foreground"} & set(derived)
    assert not any(tag.startswith(("merge_", "noise:")) for tag in derived)
