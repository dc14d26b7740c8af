"""Programs that list candidates in order: all count for hit rates, and only the first is a claim."""

from pathlib import Path

import pandas as pd
import pytest

import afbench
from afbench.corpus.filtering import _listed_edges
from tests.helpers import table, track_list

TRUTH = table(["a", "q1", 10.5, 15.5, 0, 5], ["b", "q2", 20.5, 25.5, 0, 5])


def dejavu(*songs):
    results = [{"song_id": at, "song_name": name, "hashes_matched_in_input": n} for at, (name, n) in enumerate(songs)]
    return repr({"fingerprint_time": 0.1, "results": results})


def nmfp(query, tracks):
    return "".join(f"{query}.npy,9,db/{track}.npy,21,{0.9 - at / 100}\n" for at, track in enumerate(tracks))


# In each, q1's first choice is right, and q2's second.
OUTPUTS = {
    "dejavu": {"q1.txt": dejavu((b"a", 40), (b"x", 55)), "q2.txt": dejavu((b"x", 9), (b"b", 30))},
    "dejavu, one alone": {"q1.txt": dejavu((b"a", 40)), "q2.txt": dejavu((b"x", 9), (b"b", 9))},
    "nmfp": {
        "results.csv": "query_fp_path,query_seq_len,pred_track_path,pred_start_segment,score\n"
        + nmfp("q1", ["a", *range(30)])
        + nmfp("q2", "xxxxby")  # four places in one track are one choice of track
    },
    "mirex": {"out.txt": "q1\ta\tx\ty\nq2\tx\tb\ty\t\nq3\n"},
    "mirex, with paths": {"out.txt": "q/q1.wav\tdb/a.wav\nq/q2.wav\tdb/x.wav\tdb/b.wav\n"},
    "mirex, no digit at first": {"out.txt": "none.wav\t\nq1.wav\ta.wav\nq2.wav\tx.wav\tb.wav\n"},
    "csv": {"out.csv": "query_id,reference_id,candidate_rank\nq2,b,2\nq2,x,1\nq1,x,2\nq1,a,\n"},
}


def saved(files):
    Path("out").mkdir()
    for name, text in files.items():
        Path("out", name).write_text(text)
    return "out"


def total(matches, level, **options):
    return afbench.evaluate(TRUTH, matches, level=level, **options).levels[level].total


@pytest.mark.parametrize("form", OUTPUTS)
def test_only_the_first_candidate_is_a_claim(form):
    afbench.convert(saved(OUTPUTS[form]), "converted.csv")
    for matches in ("out", "converted.csv", pd.read_csv("converted.csv")[::-1]):
        hits, pairs = total(matches, "identification"), total(matches, "files")
        assert (hits["top1"], hits["top3"]) == (0.5, 1)
        assert (pairs["tp"], pairs["fp"], pairs["fn"]) == (1, 1, 1)


def test_the_place_is_that_of_the_first_candidate():
    assert total(saved(OUTPUTS["nmfp"]), "identification")["exact"] == 0.5  # segment 21 begins at 10.5 s


@pytest.mark.parametrize(("least", "top1", "top3"), [(9, 0.5, 1), (20, 0.5, 0.5), (50, 0, 0)])
def test_a_threshold_never_makes_a_runner_up_the_first(least, top1, top3):
    hits = total(saved(OUTPUTS["dejavu"]), "identification", min_score=least)
    assert (hits["top1"], hits["top3"]) == (top1, top3)


def test_runners_up_are_no_seconds_and_no_labels(cli):
    rows = ["a", "q1", 10, 15, 0, 5, 1, 1], ["x", "q1", 0, 5, 0, 5, 2, 2], ["b", "q2", 20, 25, 0, 5, 1, 2]
    table(*rows, extra=["score", "candidate_rank"]).to_csv("ranked.csv", index=False)
    assert (total("ranked.csv", "seconds")["tp"], total("ranked.csv", "seconds")["fp"]) == (5, 0)
    cli("convert", "ranked.csv", "--query", "q1", "-o", "q1.lab")
    assert Path("q1.lab").read_text().split() == ["0.000000", "5.000000", "a"]


def test_runners_up_are_no_duplicates():
    Path("pairs.txt").write_text("t1\tt2\tt3\tt4\n")
    edges = _listed_edges(track_list(["t1", "t2", "t3", "t4"]), "pairs.txt")
    assert [edge[:2] for edge in edges] == [("t1", "t2")]


def test_mirexs_numbers_may_have_spaces_between():
    Path("out.txt").write_text("q0001 0007 0012\n")
    assert afbench.convert("out.txt", form="mirex").to_numpy().tolist() == [["0007", "q0001", 1], ["0012", "q0001", 2]]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("q1\ta\t0.93\n", "line 1: '0.93' looks like a score"),
        ("q1\ta\t55\n", "line 1: '55' looks like a score"),
        ("q1\ta\t\tb\n", "line 1: this result cannot be read"),
        (
            "query_id,reference_id,candidate_rank\nq1,a,0\nq1,b,1\n",
            "line 2: candidate_rank is '0', which is not a valid rank",
        ),
    ],
)
def test_what_is_no_ranking_is_refused(text, error):
    with pytest.raises(afbench.AfbenchError, match=error):
        afbench.convert(saved({"out.txt": text}))


def test_first_candidates_that_are_counted_from_0_are_all_claims():
    matches = afbench.convert(saved({"out.txt": "query_id,reference_id,candidate_rank\nq1,a,0\nq2,b,0\n"}))
    assert matches.to_numpy().tolist() == [["a", "q1"], ["b", "q2"]]


def test_a_title_with_tabs_is_no_ranking(caplog):
    converted = afbench.convert(saved({"out.txt": "Run 2\tby me\t\nquery_id\treference_id\trank\nq1\ta\t0\n"}))
    assert converted.to_numpy().tolist() == [["a", "q1"]]
    assert "not using 'rank'" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "query,answer,score,time,part_scores\nq1.wav,a.wav,0.5,1\nq2.wav,error,-inf,0\nq3.wav,z.wav,-inf,0\n",
        "q1.wav\ta.wav\n\nq2.wav\terror\n",
        "q1\ta\n\nq2.wav\terror\n",
        "q1.wav\ta.wav\n\nwavfile2peaks: Error reading q2.wav skipping\nq2.wav\t\n",
    ],
)
def test_a_query_that_the_matcher_could_not_read_is_no_match(text, caplog):
    assert afbench.convert(saved({"out.txt": text}))["reference_id"].tolist() == ["a"]
    assert "line 3: the matcher could not read 1 file, which counts as no match: 'q2.wav'." in caplog.text
