import json
import tracemalloc
from pathlib import Path

import mir_eval
import numpy as np
import pytest
from pytest import approx

import afbench
from tests.helpers import ROOT

# Lukashevich, "Towards Quantitative Measures of Evaluating Song Segmentation", Table 1. One letter is a second.
KEYS = ["Pairwise Precision", "Pairwise Recall", "Pairwise F-measure", "asp", "acp", "K", "1-f", "1-m"]
KEYS += ["H(E|A)", "H(A|E)", "I(A,E)", "NCE Over", "NCE Under"]
TABLE_1 = [
    ("dbaabaacbaae", "abccbccdbcce", [1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 1.90, 1, 1]),
    ("dbaabaacbaae", "abbbbbbabbba", [0.53, 1, 0.70, 1, 0.50, 0.71, 1, 0.58, 0, 1.09, 0.81, 1, 0.53]),
    ("dbaabaacbaae", "abcdefghijkl", [1, 0.23, 0.38, 0.42, 1, 0.65, 0.42, 1, 1.69, 0, 1.90, 0.53, 1]),
    ("dbaabaacbaae", "abbcbbccbbca", [0.53, 0.62, 0.57, 0.75, 0.54, 0.64, 0.75, 0.58, 0.50, 0.94, 0.96, 0.68, 0.60]),
    ("bbbaaabbbaaa", "abababababab", [0.55, 0.55, 0.55, 0.56, 0.56, 0.56, 0.67, 0.67, 0.92, 0.92, 0.08, 0.08, 0.08]),
]


def lab(name, intervals, labels):
    Path(name).write_text(
        "".join(f"{begin} {end} {label}\n" for (begin, end), label in zip(intervals, labels, strict=True))
    )
    return name


def letters(name, text, seconds=1):
    return lab(name, [(at * seconds, (at + 1) * seconds) for at in range(len(text))], text)


@pytest.mark.parametrize(("annotated", "estimated", "figures"), TABLE_1)
def test_lukashevichs_table(annotated, estimated, figures):
    scores = afbench.timeline(letters("a.lab", annotated), letters("e.lab", estimated))
    assert [scores[key] for key in KEYS] == approx(figures, abs=0.011)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(25))
def test_segments_agree_with_mir_eval(seed):
    rng = np.random.default_rng(seed)
    sides = []
    for _ in range(2):
        # Off the 0.1 s grid, where mir_eval's single-precision frame times decide which side a frame is on.
        edges = np.unique(rng.integers(0, 400, rng.integers(3, 12))) / 10 + rng.integers(100, 900) / 10_000
        sides += [np.column_stack([edges[:-1], edges[1:]]).round(4), list(rng.choice(list("abAcd"), len(edges) - 1))]
    ours = afbench.timeline(lab("a.lab", *sides[:2]), lab("e.lab", *sides[2:]))
    theirs = mir_eval.segment.evaluate(*sides)
    common = ours.keys() & theirs.keys()
    assert len(common) == 16
    assert {key: ours[key] for key in common} == approx({key: theirs[key] for key in common}, abs=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(25))
def test_onsets_agree_with_mir_eval(seed):
    rng = np.random.default_rng(seed)
    sides = [np.sort(rng.uniform(0, 3, size).round(6)) for size in (40, seed * 2)]
    for name, times in zip("ae", sides, strict=True):
        np.savetxt(name, times, "%.6f")
    assert afbench.timeline("a", "e") == approx(dict(mir_eval.onset.evaluate(*sides)))


def test_ten_hours_need_no_more_memory_than_ten_seconds():
    peaks = []
    for seconds in (1, 1, 3600):
        files = letters("a.lab", "abcabcabca", seconds), letters("e.lab", "aabbccaabb", seconds)
        tracemalloc.start()
        afbench.timeline(*files, frame_size=0.001)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 10_000


def test_empty_files():
    full, empty = letters("a.lab", "ab"), letters("e.lab", "")
    assert set(afbench.timeline(empty, full).values()) == set(afbench.timeline(empty, empty).values()) == {0}
    scores = afbench.timeline(full, empty)  # padded to one stretch, with the boundaries 0 and 2
    assert (scores["Recall@0.5"], scores["Pairwise Recall"], scores["Label Accuracy"]) == (2 / 3, 1, 0)


@pytest.mark.parametrize(
    "line",
    [
        "0,5\t2,5\tverse one",
        "0.5,2.5,verse one",
        "0:00.5 0:02.5 Verse one",
        "0,5;2,5;verse one",
        '"0.5"\t"2.5"\t"verse one"',
    ],
)
def test_ways_of_writing_a_label(line):
    Path("e.lab").write_text(f"# made by hand\r\n{line}\r\n\\\t100\t200\r\n", encoding="utf-16")
    assert afbench.timeline(lab("a.lab", [(0.5, 2.5)], ["verse one"]), "e.lab")["Label Accuracy"] == 1


def test_convert_writes_labels_that_timeline_scores(cli):
    annotations, matches = (ROOT / "data/examples" / name for name in ("annotations.csv", "matches.csv"))
    cli("convert", annotations, "-o", "a.lab", "--query", "query0000")
    cli("convert", annotations, "-o", "a.txt", "--query", "query0000", "--to", "audacity")
    cli("convert", matches, "-o", "m.lab", "--query", "query0000")
    intervals, labels = mir_eval.io.load_labeled_intervals("a.lab")
    assert (intervals.tolist(), labels) == ([[0, 25], [25, 43.5], [43.5, 54]], ["aurora", "bolero", "cascade"])
    assert Path("a.txt").read_text().splitlines()[1] == "25.000000\t45.000000\tbolero"
    scores = json.loads(cli("timeline", "a.lab", "m.lab", "--format", "json").out)
    assert scores["Label Accuracy"] == approx((23 + 13.5) / 54)
    assert cli("convert", annotations, "-o", "which.lab").status == 2
