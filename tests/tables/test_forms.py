"""Tables as people save them give the result of the clean file, or a message with the line and the cause."""

import gzip
import re
from pathlib import Path

import pandas as pd
import pytest

import afbench
from afbench.tables import reader
from afbench.tables.tracks import read_tracks
from tests.helpers import ROOT, SEGMENT, afbench_process, table

HEADER = ",".join(SEGMENT)
TRUTH = table(("053963", "café", 15, 40, 20, 45), ("001200", "q2", 60, 90, 0, 30))
CLEAN = f"{HEADER}\n053963,café,30,45,33,51\n001200,q2,70,90,12,30\n000007,q2,1,9,0,8\n"


def lines(change):
    return "".join(change(at, line.split(",")) + "\n" for at, line in enumerate(CLEAN.splitlines()))


def cells(first, last, change, delimiter=","):
    return lines(
        lambda at, row: delimiter.join(row[:first] + [change(c) if at else c for c in row[first:last]] + row[last:])
    )


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")},
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    "trailing commas": lines(lambda at, row: ",".join(row) + "," * bool(at)),
    "no last line end": CLEAN.strip(),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "quoted": lines(lambda at, row: ",".join(f'"{cell}"' for cell in row)),
    "header case": CLEAN.replace(HEADER, HEADER.replace("_", " ").title()),
    "order": lines(lambda at, row: ",".join(reversed(row))),
    "index and extra": lines(lambda at, row: ",".join([str(at or ""), *row, '"a,\nb"' if at else "notes", ""])),
    "title and blank rows": "My run, final\n,,\n" + CLEAN + ",,,,,\n   \n",
    "files joined": CLEAN.replace("\n001200", f"\n{HEADER}\n001200"),
    "files joined, one in capitals": CLEAN.replace("\n001200", f"\n{HEADER.upper()}\n001200"),
    "files joined, one header as a comment": CLEAN.replace("\n001200", f"\n# {HEADER}\n001200"),
    "floats": cells(2, 6, lambda cell: f"{cell}.0"),
    "exponents": cells(2, 6, lambda cell: f"{int(cell):.3e}"),
    "clock": cells(2, 6, lambda cell: f"{int(cell) // 60:02}:{int(cell) % 60:02}"),
    "decimal commas": cells(2, 6, lambda cell: f"{cell},0", ";"),
    "quoted decimal commas": cells(2, 6, lambda cell: f'"{cell},00"'),
    "paths": cells(0, 2, lambda cell: f"/data/x.y/{cell}.mp3"),
    "windows paths": cells(0, 2, lambda cell: f"C:\\data\\{cell}.WAV"),
    "zeros eaten": cells(0, 1, lambda cell: str(int(cell))),
    "ids as floats": cells(0, 1, lambda cell: str(float(cell))),
    "text formula": cells(0, 1, lambda cell: f'="{cell}"'),
    "decomposed": CLEAN.replace("é", "e\u0301") + "053963,café,0,0,0,0\n",
}


def scored(content, truth=TRUTH):
    Path("m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    pairs = afbench.evaluate(truth, "m.csv").levels["seconds"].pairs
    return pairs[["reference_id", "query_id", "tp", "fp", "fn"]].to_numpy().tolist()


RIGHT = [["053963", "café", 10, 6, 15], ["000007", "q2", 0, 8, 0], ["001200", "q2", 18, 0, 12]]


@pytest.mark.parametrize("form", FORMS)
def test_the_same_result(form):
    assert scored(FORMS[form]) == RIGHT


def test_standard_input():
    TRUTH.to_csv("annotations.csv", index=False)
    ran = afbench_process("evaluate", "-m", "-", input=CLEAN)
    assert "TP     28  UP      4  FP     14  FN     27  TOTAL" in ran.stdout


def test_the_annotations_may_be_the_odd_ones(caplog):
    assert scored(CLEAN, TRUTH.assign(reference_id=[53963, 1200], query_id=["café.wav", "q2.wav"])) == RIGHT
    assert "'1200' to '001200'" in caplog.text


def test_another_code_page_is_told_by_the_other_table():
    assert scored(CLEAN.replace("café", "привет").encode("cp1251"), TRUTH.replace("café", "привет"))[-1][1:3] == [
        "привет",
        10,
    ]


def test_words_for_nothing_and_numbers_are_ids():
    ids = ["NA", "null", "1e5", "100000", "nan", "None", "TRUE"]
    rows = "".join(f"{name},{name},0,9,0,9\n" for name in ids)
    assert scored(f"{HEADER}\n{rows}", table(*[(name, name, 0, 9, 0, 9) for name in ids])) == [
        [n, n, 9, 0, 0] for n in sorted(ids)
    ]


def test_ambiguous_ids_are_left_alone(caplog):
    truth = table(("07", "q", 0, 9, 0, 9), ("007", "q", 0, 9, 9, 18))
    assert [row[2] for row in scored(f"{HEADER}\n7,q,0,9,0,9\n", truth)] == [0, 0, 0]
    assert "not clear which id" in caplog.text


def test_a_header_alone_found_nothing():
    assert [row[2:] for row in scored("reference_id,query_id\n")] == [[0, 0, 25], [0, 0, 30]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("70", "soon"), "line 3: reference_begin is 'soon', which is not a number"),
        (CLEAN.replace("70", "NaN"), "line 3: reference_begin is 'NaN'"),
        (CLEAN.replace("70", "1_0"), "line 3: reference_begin is '1_0'"),
        (CLEAN.replace("70", ""), "line 3: reference_begin is empty"),
        (CLEAN.replace("70", "91"), "line 3: reference_end is '90', which is before reference_begin"),
        (CLEAN.replace("90", "1e9"), "line 3: reference_end is '1e9', beyond the limit"),
        (CLEAN.replace("90", '"1,234"'), "line 3: reference_end is '1,234', where ',' may mark thousands or decimals"),
        (CLEAN.replace("90", "90,5"), "line 3: more cells than the header's 6"),
        (lines(lambda at, row: ",".join([*row, "" if at else "note"])).replace(",12,", ",1,2,"), "line 3: more cells"),
        (CLEAN.replace("001200", '"001200'), "line 3: a quote is not closed"),
        ("title\n\n" + CLEAN + "\nTotal,,101,144,45,89\n", "line 8: query_id is empty. .* totals row"),
        (CLEAN[:-5], "line 4: query_begin is empty"),
        (CLEAN.replace("query_end", "stop"), "has the column query_begin but not query_end"),
        (CLEAN.replace("query_end", "query_id"), "two columns are called query_id"),
        (CLEAN.replace("reference_id,query_id", "query_id,reference_id"), "look swapped"),
        (CLEAN.partition("\n")[2], "line 1: no column reference_id or query_id"),
        (b"", "is empty"),
        (b"PK\x03\x04", "a zip archive or a spreadsheet"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip data is corrupt"),
        (CLEAN + "x" * 1_000_001 + ",q,1,2,3,4\n", "line 5: a cell is longer than the limit"),
        (gzip.compress(b"x" * 9_000_000), "line 1: longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 80 and "\n" not in value else "",
)
def test_what_is_broken_is_refused(content, message):
    with pytest.raises(afbench.AfbenchError, match=f"m.csv.*{message}"):
        scored(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,Total,101,144,45,89\n", "line 5: this looks like a totals row"),
        (re.sub("café|q2", "other", CLEAN), "shares no query_id"),
        (lines(lambda at, row: ",".join([*row, ["note", '"open', "", 'shut"'][at]])), "line 2: a quoted cell holds"),
        (CLEAN.replace("q2,1", "Q2,1"), "not clear which id is meant: 'Q2' (like q2)"),
        (cells(2, 6, lambda cell: cell + "000"), "not milliseconds"),
        (f"{HEADER}\n" + "001200,q2,0,30,60,90\n" * 3, "times look swapped"),
        (lines(lambda at, row: ",".join([*row, "1" if at else "scores"])), "If it is score, rename it"),
    ],
)
def test_what_is_doubtful_gets_a_note(caplog, content, message):
    scored(content)
    assert message in caplog.text


def test_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr(reader, "MAX_ROWS", 2)
    with pytest.raises(afbench.AfbenchError, match="more than the limit"):
        scored(CLEAN)


def test_a_track_list_from_a_spreadsheet():
    Path("t.csv").write_bytes(
        "Tracks\r\nTrack ID;Track File;Track Duration;Künstler\r\n42;/m/000042.mp3;3:05;Zoë\r\n".encode("cp1252")
    )
    expected = {"track_id": "000042", "track_file": "/m/000042.mp3", "track_duration": 185, "Künstler": "Zoë"}
    assert read_tracks("t.csv").to_dict("records") == [expected]


def test_a_dataframe_is_checked_like_a_file():
    with pytest.raises(afbench.AfbenchError, match="line 3: reference_begin is empty"):
        afbench.evaluate(TRUTH, TRUTH.assign(reference_begin=pd.array([1, None])))


def test_keywords_in_any_case():
    tags = (
        afbench.evaluate(TRUTH.assign(noise_type="Sample", merge_next=["FADE", "N/A"]), TRUTH)
        .levels["files"]
        .tags.index
    )
    assert {"noise:sample", "merge_next:fade", "merge_next:end"} <= set(tags)


def test_the_two_tables_swapped_or_from_another_dataset(caplog):
    afbench.evaluate(TRUTH.assign(score=1), TRUTH)
    afbench.evaluate(matches=TRUTH, dataset=ROOT / "tests/stored/format-1.zip")
    assert "matches swapped" in caplog.text and "name 6 queries, but the dataset has 5" in caplog.text
