"""Timelines as other programs and collections write them. The expected scores are mir_eval's, on plain arrays."""

from pathlib import Path

import mir_eval
import numpy as np
import pytest
from pytest import approx

import afbench

pytestmark = pytest.mark.filterwarnings("ignore")

TRUE = np.array([[0, 10.25], [10.25, 20.25], [20.25, 30.25]]), ["a", "b", "a"]
FOUND = np.array([[0, 11.25], [11.25, 30.25]]), ["x", "y"]
SEGMENTS = {
    "salami": "0.0\tSilence\n0.0\tA\n10.25\tB\n20.25\tA\n30.25\tEnd",
    "harmonix": "0.0 verse\n10.25 chorus\n20.25 verse\n30.25 end\n",
    "instants": "TIME,LABEL\n0.000000000,1\n10.250000000,2\n20.250000000,1\n30.250000000,End\n",
    "values": "0.000000000,1,A\n10.250000000,2,B\n20.250000000,1,A\n30.250000000,3,End\n",
    "regions": 'TIME,VALUE,DURATION,LABEL\n0,0,10.25,"A, a"\n10.25,1,10,B\n20.25,2,10,"A, a"\n',
    "bare regions": "0.000000000,50,10.250000000\n10.250000000,60,10.000000000\n20.250000000,50,10.000000000\n",
    "header": "start end label\n0 10.25 verse one\n10.25 20.25 verse two\n20.25 30.25 verse one\n",
    "nine places in a lab": "0.000000000\t10.25\tA\n10.250000000\t20.25\tB\n20.250000000\t30.25\tA\n",
}


def scores(true, found, **options):
    Path("true").write_text(true)
    Path("found").write_text(found)
    return afbench.timeline("true", "found", **options)


@pytest.mark.parametrize("task", [None, "segment"])
@pytest.mark.parametrize("found", ["0 11.25 x\n11.25 30.25 y\n", "0\tx\n11.25\ty\n30.25\tEnd\n", "0\tx\n11.25\ty\n"])
@pytest.mark.parametrize("form", SEGMENTS)
def test_segments(form, found, task):
    ours, theirs = scores(SEGMENTS[form], found, task=task), mir_eval.segment.evaluate(*TRUE, *FOUND)
    assert {key: ours[key] for key in theirs} == approx(dict(theirs), abs=1e-6)


def test_named_times_with_no_end_are_onsets_unless_segments_are_asked_for(caplog):
    true, found = "0 a\n1 b\n2 a\n", "0 a\n1.2 b\n2 a\n"
    assert scores(true, found)["F-measure"] == approx(2 / 3)
    assert "use --task segment" in caplog.text
    assert scores(true, found, task="segment")["Label Accuracy"] == approx(1.8 / 2)
    assert "true, line 3: the last time is taken as the end" in caplog.text


@pytest.mark.parametrize(
    "chords",
    ["0 2.000001 C\n2 4 G\n", "0 2.001 C\n2 2 N\n2 4 G\n", "0.0,C\n2.0,G\n4.0,End\n"],
)
def test_chords_that_overlap_by_rounding(chords):
    assert scores(chords, "0 3.0000004 C\n3 4 G\n", task="chord")["root"] == approx(3 / 4)


TIMES = np.arange(8) / 100
PITCHES = [0, 220, 220, 0, 0, 440, 440, 440]
MELODIES = {
    "crepe": "time,frequency,confidence\n" + "".join(f"{t:.3f},{f},0.9\n" for t, f in zip(TIMES, PITCHES, strict=True)),
    "three numbers": "".join(f"{t:.3f},{f},0.9\n" for t, f in zip(TIMES, PITCHES, strict=True)),
    "nan": "".join(f"{t}\t{f or 'nan'}\n" for t, f in zip(TIMES, PITCHES, strict=True)),
    "nan and a header": "time,f0\n" + "".join(f"{t},{f or 'NaN'}\n" for t, f in zip(TIMES, PITCHES, strict=True)),
    "blank": "".join(f"{t},{f or ''}\n" for t, f in zip(TIMES, PITCHES, strict=True)),
    "a layer, with gaps": "".join(f"{t:.9f},{f},New Point\n" for t, f in zip(TIMES, PITCHES, strict=True) if f),
}
SUNG = np.array([0, 220, 220, 220, 0, 0, 440, 330.0])
SUNG_TEXT = "".join(f"{time} {pitch}\n" for time, pitch in zip(TIMES, SUNG, strict=True))


@pytest.mark.parametrize("form", MELODIES)
def test_melodies(form):
    theirs = mir_eval.melody.evaluate(TIMES, SUNG, TIMES, np.array(PITCHES, float))
    assert scores(SUNG_TEXT, MELODIES[form], task="melody") == approx(dict(theirs))


def test_a_confidence_decides_the_voicing_if_there_is_a_threshold(caplog):
    true, found = "0 220\n0.01 220\n0.02 0\n", "time,frequency,confidence\n0,220,0.5\n0.01,220,0.4\n0.02,90,0.1\n"
    keys = ("Voicing Recall", "Voicing False Alarm", "Raw Pitch Accuracy")
    assert [scores(true, found, task="melody", threshold=0.5)[key] for key in keys] == [0.5, 0, 1]
    assert [scores(true, found, task="melody")[key] for key in keys] == [1, 1, 1]
    assert "the confidence is not used" in caplog.text


@pytest.mark.parametrize("task", ["onset", "beat"])
@pytest.mark.parametrize(
    "found", ["6.000000000,New Point\n7.500000000,New Point\n", 'TIME,LABEL\n6.000000000,"1.1"\n7.500000000,"1.2"\n']
)
def test_instants(found, task):
    assert scores("6\n7\n", found, task=task)["F-measure"] == 0.5


@pytest.mark.parametrize(
    ("task", "found", "error"),
    [
        ("chord", "0 2.5 C\n\n2 4 G\n", "line 3: this begins at 2 s, 0.5 s before the one above ends"),
        ("segment", "0 a\n9 b\n5 c\n12 End\n", "line 3: this time is before the one above"),
        ("segment", "FRAME,LABEL\n44100,a\n", "line 1: the times are in frames"),
        ("segment", "0.000000000,1,2.000000000\n99999999.000000000,1,2.000000000\n", "line 2: time is"),
        ("segment", "time,duration,label\n0,,a\n", "line 2: duration is ''"),
        ("segment", "0 a\n#DIV/0! b\n12 End\n", "line 2: '#DIV/0! b' does not start with times"),
        ("melody", "0 220 330\n", "line 1: 330 is not a valid confidence"),
        ("melody", "time,f0\n1,220\n0,220\n", "line 3: this time is out of order"),
    ],
)
def test_faults_name_their_line(task, found, error):
    with pytest.raises(afbench.AfbenchError, match=f"found, {error}"):
        scores(SUNG_TEXT if task == "melody" else "0 4 C\n", found, task=task)
