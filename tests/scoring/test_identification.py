"""The identification level, on cases worked by hand."""

from pathlib import Path

import pandas as pd
import pytest
import soundfile
from pytest import approx

import afbench
from tests.helpers import hiss, imaginary_tracks, rows, table, write

TRUTH = table(("a", "q", 100, 110, 0, 10), ("b", "q", 50, 62, 10, 20))


def total(matches, truth=TRUTH, **options):
    return afbench.evaluate(truth, matches, level="identification", **options).levels["identification"].total


def test_a_match_is_a_candidate_where_it_overlaps_most():
    # query  0[====a====)10[====b====)20
    #            4[--x, 9--)12              mostly on a, where it beats a's 5
    #        0[--a, 5--)10  12[-b, 1-)18    b is 0.4 s late at 15 s, where the truth is 56
    matches = table(
        ("x", "q", 0, 8, 4, 12, 9), ("a", "q", 100, 110, 0, 10, 5), ("b", "q", 53.4, 59.4, 12, 18, 1), extra=["score"]
    )
    assert total(matches, tolerances=[0.39]) == {
        "top1": 0.5,
        "top3": 1,
        "top10": 1,
        "exact": 0,
        "near": 0.5,
        "trials": 2,
        "within@0.39": 0,
    }


def test_a_tie_earns_its_chance():
    matches = table(*[(name, "q", 100, 110, 0, 10, 1) for name in "awxyz"], extra=["score"])
    assert [total(matches, TRUTH[:1])[rate] for rate in ("top1", "top3", "top10", "exact")] == approx(
        [0.2, 0.6, 1, 0.2]
    )


def test_without_times_or_scores():
    # By row order. The query's other true track never counts against a trial, but x does.
    assert total(pd.DataFrame({"reference_id": list("axb"), "query_id": "q"}))["top1"] == 0.5


def test_an_offset_is_a_line_of_slope_one():
    line = "Matched q.mp3 20.0 sec 20 raw hashes as {}.mp3 at {} s with 9 of 90 hashes\n"
    Path("found.txt").write_text(line.format("a", 100.3) + line.format("b", 41))
    assert (total("found.txt")["exact"], total("found.txt")["near"]) == (0.5, 1)


def test_detection_against_negatives():
    afbench.generate(imaginary_tracks(20), "set", profile="short", chunks=10, negatives=0.5, seed=1, dry_run=True)
    right = pd.read_csv("set/annotations.csv", dtype={"reference_id": str}).iloc[:, :6].assign(score=range(1, 11))
    negatives = sorted({f"query{number:04}" for number in range(20)} - set(right["query_id"]))
    found = pd.concat([right, right[:3].assign(query_id=negatives[:3], score=[2.5, 3.5, 6.5])])
    scores = total(found, None, dataset="set", false_accept=0.1)
    # Above 3.5, one negative of ten is accepted and 7 trials are detected. At 3 it is 2 of each that go wrong.
    assert (scores["detection_rate@0.1"], scores["equal_error_rate"]) == approx((0.7, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        "query_id,reference_id,query_path,reference_path,reference_begin_seconds,query_duration_seconds\n"
        "Q1,R1,phone/take.wav,music/song.wav,3.25,6\n",
        "query,answer,time,snr,reverb\ntake.wav,/elsewhere/song.wav,3.25,5,x\n",
    ],
)
def test_real_recordings_are_a_dataset_after_one_convert(cli, truth):
    folders = ("phone", "music") if "phone" in truth else ("queries", "references")
    song, _ = soundfile.read(write(f"real/{folders[1]}/song.wav", hiss(1)))
    write(f"real/{folders[0]}/take.wav", song[round(3.25 * 44100) :][: 6 * 44100])
    Path("real/truth.csv").write_text(truth)
    assert cli("convert", "real/truth.csv", "-o", "real").status == 0
    assert list(rows("real/annotations.csv")[0].values()) == ["song", "take", "3", "10", "0", "6", "100"]
    assert afbench.verify("real").found == 1
    assert total(afbench.match("real", "found.csv").matches, None, dataset="real")["exact"] == 1
