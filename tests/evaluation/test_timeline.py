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
    assert len(theirs) == 22
    assert {key: ours[key] for key in theirs} == approx(dict(theirs), abs=1e-6)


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
    assert peaks[2] < peaks[1] + 30_000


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


def test_the_effort_of_correcting_onsets():
    # Three weak false onsets and one that was missed: 4 corrections for 3 onsets. The first teaches the threshold
    # to drop the other two. The 0.3 is the middle one of (0.3, 9, 0.2), and the 0.2 and the 0.1 are the lowest around
    # them.
    Path("true").write_text("2\n4\n9\n")
    Path("found").write_text("1.9 0.3\n2.01 9\n3 0.2\n4.02 8\n5 0.1\n")
    scores = afbench.timeline("true", "found", task="onset", review_window=4)
    assert [scores[key] for key in ("Precision", "r_gt", "r_tc_threshold", "r_tc_percentile")] == approx(
        [0.4, 4 / 3, 0.5, 0.5]
    )
    assert afbench.timeline("true", "found", task="onset", threshold=1)["r_gt"] == approx(1 / 3)


def test_a_detection_function_in_both_forms():
    times = np.arange(500) / 100
    values = sum(
        height * np.exp(-(((times - at) / 0.02) ** 2)) for at, height in ((1, 1), (2, 0.05), (3, 0.06), (4, 1))
    )
    np.savetxt("true", [1, 2, 3, 4])
    np.savetxt("timed", np.column_stack([times, values]), "%.5f", ",")
    np.savetxt("bare", values, "%.5f")
    scores = afbench.timeline("true", "timed", task="onset")
    assert scores == afbench.timeline("true", "bare", task="onset", hop=0.01)
    assert (scores["Recall"], scores["r_gt"], scores["r_tc_threshold"]) == (
        0.5,
        0.5,
        0.5,
    )  # one weak onset brings the other


MIR_FILES = {
    "beat": ("load_events", lambda late: "".join(f"{5 + beat / 2 + late * (beat % 3)}\n" for beat in range(30))),
    "chord": ("load_labeled_intervals", lambda late: f"0 {2 + late} C:maj\n{2 + late} 5 A:min7\n5 6 N\n"),
    "melody": (
        "load_time_series",
        lambda late: "".join(f"{at / 100}\t{(220 + 400 * late * (at % 2)) * (at > 9)}\n" for at in range(50)),
    ),
    "pattern": (
        "load_patterns",
        lambda late: f"pattern1\noccurrence1\n1.0, 60\n2.0, 62\noccurrence2\n5.0, 60\n{6 + late}, 62\n",
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("task", MIR_FILES)
def test_the_other_tasks_are_mir_evals(cli, task):
    loader, text = MIR_FILES[task]
    arguments = []
    for name, late in (("true", 0), ("found", 0.05)):
        Path(name).write_text(text(late))
        loaded = getattr(mir_eval.io, loader)(name)
        arguments += loaded if isinstance(loaded, tuple) else [loaded]
    scores = json.loads(cli("timeline", "true", "found", "--task", task, "--format", "json").out)
    assert (
        scores == approx(dict(getattr(mir_eval, task).evaluate(*arguments))) and 0 < np.mean(list(scores.values())) < 1
    )
    Path("found").write_text(text(0) + ("6 7 H:wrong" if task == "chord" else "oops") + "\n")
    ran = cli("timeline", "true", "found", "--task", task)
    assert ran.status == 1 and f"found, line {text(0).count(chr(10)) + 1}:" in ran.err
