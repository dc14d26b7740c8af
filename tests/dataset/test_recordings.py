"""Truth tables. The songs `a`, `b` and `spare` last 20 s, and each recording 6 s."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.common.errors import AfbenchError, capture_notes
from tests.helpers import SEGMENT, hiss, rows, table, write

RATE = 8000
PFANN = "query,answer,time"
RANGES = "query,answer,time,reference_end,query_begin,query_end"
BAF = """query,reference,query_start,query_end,annotators,x_tag
two.wav,a.wav,0.0,2.5,"['x', 'y', 'z']",unanimity
two.wav,a.wav,2.5,3.0,"['x', 'y']",majority
two.wav,b.wav,3.0,6.0,"['x', 'y', 'z']",unanimity
two.wav,b.wav,6.0,6.0,['x'],single"""


@pytest.fixture(scope="module")
def audio(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    a, b, spare, other = (hiss(seed, 20, RATE) for seed in range(4))
    for name, song in {"a": a, "b": b, "spare": spare}.items():
        write(folder / f"references/{name}.wav", song, RATE)
    recordings = {
        "middle": [(a, 5, 11)],
        "early": [(other, 0, 2), (a, 0, 4)],
        "late": [(b, 16, 20), (other, 0, 2)],
        "two": [(a, 1, 4), (b, 10, 13)],
        "talk": [(other, 3, 9)],
        "hush": [(0 * other, 0, 6)],
    }
    for name, parts in recordings.items():
        samples = np.concatenate([song[begin * RATE : end * RATE] for song, begin, end in parts])
        write(folder / f"queries/{name}.wav", samples, RATE)
    return folder


@pytest.fixture(autouse=True)
def _own_copy(audio, _own_folder):
    shutil.copytree(audio, "field")


def convert(*lines, out="set", **options):
    Path("field/truth.csv").write_text("\n".join(lines) + "\n")
    return afbench.convert("field/truth.csv", out, **options)


def names(folder):
    return sorted(path.stem for path in Path(folder).iterdir())


@pytest.mark.parametrize(
    ("header", "row", "expected"),  # the reference's range, the query's, and the tempo
    [
        (PFANN, "middle,a,5.25", [5.25, 11.25, 0, 6, 100]),
        (PFANN, "early,a,-2", [0, 4, 2, 6, 100]),
        (PFANN, "late,b,0:16", [16, 20, 0, 4, 100]),
        (f"{PFANN},query_duration_seconds", "middle,a,5,4", [5, 9, 0, 4, 100]),
        (f"{PFANN},query_duration_seconds", "middle,a,5,7", [5, 11, 0, 6, 100]),
        (f"{PFANN},query_start,duration", "middle,a,6,1,3", [6, 9, 1, 4, 100]),
        (f"{PFANN},query_duration_seconds,reference_end", "middle,a,5,6,8", [5, 8, 0, 3, 100]),
        (RANGES, "middle,a,6,,1,4", [6, 9, 1, 4, 100]),
        (RANGES, "middle,a,4,,-1,7", [5, 11, 0, 6, 100]),
        (RANGES, "late,b,16,22,0,6", [16, 20, 0, 4, 100]),
        (RANGES, "late,b,16,20,0,6", [16, 20, 0, 4, 100]),
        (RANGES, "middle,a,5,10.5,0,4.4", [5, 10.5, 0, 4.4, 125]),
        (RANGES, "middle,a,5,10,0,4", [5, 9, 0, 4, 100]),
        (f"{RANGES},tempo", "middle,a,5,10,0,4,100", [5, 9, 0, 4, 100]),
        (f"{PFANN},tempo", "early,a,-2.5,125", [0, 5, 2, 6, 125]),
        (f"{PFANN},tempo", "late,b,16,2", [16, 20, 0, 2, 200]),
        (f"{PFANN},speed", "middle,a,5,0.5", [5, 8, 0, 6, 50, -1200]),
        (f"{PFANN},speed,pitch", "middle,a,5,50,0", [5, 8, 0, 6, 50, 0]),
    ],
)
def test_a_row_is_the_part_of_its_line_that_lies_in_both_files(header, row, expected):
    assert convert(header, row).iloc[0, 2:].tolist() == expected


@pytest.mark.parametrize(
    ("header", "row", "error"),
    [
        (PFANN, "middle,a,5000", "time is '5000', but the reference lasts 20.00 s.*milliseconds"),
        (PFANN, "middle,a,20", "the reference lasts"),
        (PFANN, "middle,a,-6", "would start playing only after this row's part of the recording has ended"),
        (PFANN, "middle,a,", "time is empty"),
        (PFANN, "middle,lost,1", "lost is neither at that path"),
        (PFANN, "hush,a,1", "hush.wav is silent"),
        (RANGES, "two,,10,,3,6", "time is '10', but the row has no reference.*merged"),
        (RANGES, "two,,0,,3,6", "time is '0', but the row has no reference"),
        (RANGES, "two,,,13,3,6", "reference_end is '13', but the row has no reference"),
        (PFANN, "middle,,0:05", "time is '0:05', but the row has no reference"),
        (f"{PFANN},valid", "middle,a,5,0", "negative's reference blank"),
        (f"{PFANN},agreement", "middle,a,5,single", "x_tag"),
        (f"{PFANN},duration", "middle,a,5,3000", "the recording lasts"),
        (f"{PFANN},playback_speed", "middle,a,5,1.1", "could change"),
        (f"{PFANN},query_start_sample", "middle,a,5,16000", "could change"),
        ("query,answer,ref_start,query_end,recording_start", "middle,a,5,6,2", "could change"),
        (PFANN, "two,none,", "one in another row"),
        (RANGES, "middle,a,5,,6,", "query_begin is '6', but the recording lasts 6.00 s"),
        (RANGES, "middle,a,5,,0,48000", "query_end is '48000'"),
        (RANGES, "talk,,,,0,48000", "query_end is '48000'"),
        (RANGES, "middle,a,5,,3,2", "not after the begin"),
        (RANGES, "middle,a,5,4,,", "not after the begin"),
        (RANGES, "middle,a,5,11000,,", "past the end of its recording"),
        (RANGES, "middle,a,5,7,0,6", "the reference range differ in length"),
        (f"{RANGES},tempo", "middle,a,5,8,0,6,100", "the reference range differ in length"),
        (f"{PFANN},query_duration_seconds", "middle,a,5,6000", "the recording lasts"),
        (f"{PFANN},query_begin,query_duration_seconds", "middle,a,5,1,3", "give query_end"),
        (f"{PFANN},query_end,duration", "middle,a,5,4,3", "remove either the duration or the end"),
        (f"{PFANN},query_begin,query_start", "middle,a,5,1,2", "both give"),
        (f"{PFANN},tempo", "middle,a,5,0", "percentages"),
        (f"{PFANN},tempo,speed", "middle,a,5,110,0.9", "the tempo is different"),
        (f"{PFANN},pitch", "middle,a,5,2", "read as cents"),
        *((f"{PFANN},{name}", "middle,a,5,2", "could change") for name in ("offset", "End", "queryStartMs", "stretch")),
        *((f"{PFANN},{name}", "middle,a,5,2", "could change") for name in ("qstart", "endtime", "t_end", "query_dur")),
        (f"{PFANN},in_reference", "middle,a,5,F", "negative's reference blank"),
        (f"{PFANN},reference_id", "middle,,5,a", "leave both cells blank"),
        (RANGES, "middle,a,16,24.5,0,6", "the reference lasts"),
        (PFANN, "middle,a,19.9999999", "no part of this row"),
        (f"{PFANN},is_negative", "middle,a,5,yes", "negative's reference blank"),
        (f"{PFANN},rank", "middle,a,5,2", "matcher's output"),
        (f"{PFANN},annotator", "two,a,1,second", "counted twice"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line_before_anything_is_written(header, row, error):
    with pytest.raises(AfbenchError, match=f"truth.csv, line 3: .*{error}"):
        convert(header, "two,a,1" + "," * (header.count(",") - 2), row, form="truth")
    assert not os.path.exists("set")


def test_the_annotations_are_the_exact_times_rounded_outward():
    convert(RANGES, "middle,a,5.75,,0.75,4.25")
    for name, times in (("annotations", [5, 10, 0, 5]), ("annotations.exact", [5.75, 9.25, 0.75, 4.25])):
        assert [float(rows(f"set/{name}.csv")[0][column]) for column in SEGMENT[2:]] == times


def test_several_rows_for_one_query_follow_each_other_and_a_repeat_counts_once():
    found = convert(f"{PFANN},query_begin", "two,b,10,3", "two,a,1,0", "two,a,1,0")
    assert found[SEGMENT].to_numpy().tolist() == [["b", "two", 10, 13, 3, 6], ["a", "two", 1, 4, 0, 3]]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("late,b,16,,,", "runs past"),
        ("middle,a,5,,0,7", "cut to the length of the recording"),
        ("middle,a,5,10.5,0,4.4", "read as a change of tempo"),
        ("middle,a,5,,NA,4", "only one of"),
        ("talk,,,,,", "1 recording is a negative"),
    ],
)
def test_what_is_not_taken_as_written_gets_one_note(row, expected):
    with capture_notes() as notes:
        convert(RANGES, "two,a,1,4,0,3", row, out=None)
    assert ["line 3" in one and expected in one for one in notes] == [True]


def test_only_the_columns_that_say_something_new_are_named():
    header = "query_id,reference_id,query_path,reference_path,reference_begin_seconds,reference_begin_sample,phone,time"
    with capture_notes() as notes:
        found = convert(header, "middle,a,queries/middle.wav,references/a.wav,5,40000,old,noon", out=None)
    assert found["reference_begin"].tolist() == [5]
    assert len(notes) == 1
    assert "not using 'reference_begin_sample', 'phone', 'time'." in notes[0]


def test_the_dataset_verifies_packs_and_counts_false_alarms_on_its_negatives():
    positives = ["middle,a,5,,,", "early,a,-2,,,", "late,b,16,,,", "two,a,1,4,0,3", "two,b,10,13,3,6"]
    convert(RANGES, *positives, "talk,,,,,", "hush,None,-1,,,")
    checked = afbench.verify("set", threads=1)
    assert (checked.faults, checked.found) == ([], 5)
    matches = table(("a", "middle", 5, 11, 0, 6), ("spare", "talk", 0, 3, 0, 3))
    alarms = afbench.evaluate(matches=matches, dataset=afbench.package("set", "set.zip")).false_alarms
    assert alarms["negative_per_hour"] == pytest.approx(300)  # one in 12 s


def test_a_table_of_negatives_alone_is_a_dataset():
    convert(PFANN, "talk,,")
    assert afbench.verify("set", threads=1).ok
    alarms = afbench.evaluate(matches=table(("a", "talk", 0, 3, 0, 3)), dataset="set").false_alarms
    assert alarms["negative_per_hour"] == pytest.approx(600)  # one in 6 s


def test_a_track_called_none_is_a_track():
    os.rename("field/references/a.wav", "field/references/None.wav")
    assert convert(PFANN, "middle,None,5")["reference_id"].tolist() == ["None"]


@pytest.mark.parametrize(("agreement", "recall"), [(None, 2.5 / 5.5), ("majority", 3 / 6)])
def test_bafs_table_keeps_its_agreement_its_fractions_and_its_unlisted_negatives(agreement, recall):
    convert(BAF)
    matches = table(("a", "two", 1, 4, 0, 3))
    with capture_notes() as notes:
        scores = afbench.evaluate(matches=matches, dataset="set", level="coverage", agreement=agreement)
    assert scores.levels["coverage"].total["pooled_recall"] == pytest.approx(recall)
    assert scores.false_alarms["negative_hours"] == pytest.approx(5 * 6 / 3600)
    assert ["--agreement" in one for one in notes] == [agreement is None]
    checked = afbench.verify(afbench.package("set", "set.zip"), threads=1)
    assert (checked.faults, len(checked.unjudged)) == ([], 2)


def test_bafs_table_gives_labels_without_its_audio():
    Path("baf.csv").write_text(BAF)
    assert afbench.export_labels("baf.csv", "two.txt", kind="audacity") == 4


def test_matches_are_not_taken_for_the_truth():
    for lines in (
        ["query,answer,score,time", "middle,a,0.9,5000"],
        ["query,reference,query_start,query_end,ref_start,ref_end,score", "middle,a,0,6,5,11,0.9"],
        ["query_id,reference_id", "middle,a"],
    ):
        convert(*lines, out="matches.csv")
        assert rows("matches.csv")[0]["reference_id"] == "a"
    assert names(".") == ["field", "matches"]


def test_the_user_settles_a_table_that_could_be_either(cli):
    Path("field/either.csv").write_text("query,reference,query_start,query_end\nmiddle,a,0,6\n")
    refused = cli("convert", "field/either.csv", "-o", "set")
    assert (refused.status, "--from truth" in refused.err) == (1, True)
    assert "--from truth" in cli("convert", "field/either.csv", "-o", "matches.csv").err
    assert "--from" not in cli("convert", "field/either.csv", "-o", "matches.csv", "--from", "csv").err
    assert "1 annotation" in cli("convert", "field/either.csv", "-o", "set", "--from", "truth").err


def test_a_truth_table_among_other_files_is_refused():
    convert(BAF, out=None)
    with pytest.raises(AfbenchError, match="alone"):
        afbench.convert(["field/truth.csv", "field/truth.csv"], "matches.csv")


@pytest.mark.parametrize("earlier", ["links", "links with no list", "copies"])
def test_converting_again_leaves_nothing_stale(earlier, monkeypatch):
    def no_links(*arguments):
        raise OSError

    if earlier == "copies":
        monkeypatch.setattr(Path, "symlink_to", no_links)
    convert(PFANN, "middle,a,5", "late,b,16")
    if earlier == "links with no list":  # as version 1.1.0 left them, which had no negatives
        os.remove("set/.annotations.links.json")
    else:
        convert(PFANN, "middle,a,5", "late,b,16", "talk,,")
    os.symlink(write(Path("song.wav").absolute(), hiss(9, 1, RATE), RATE), "set/references/mine.wav")
    write("new/middle.wav", hiss(8, 2, RATE), RATE)
    Path("new/truth.csv").write_text(f"{PFANN}\nmiddle.wav,../field/references/b.wav,1\n")
    afbench.convert("new/truth.csv", "set")
    assert (names("set/queries"), names("set/references")) == (["middle"], ["b", "mine"])
    assert Path("set/queries/middle.wav").read_bytes() == Path("new/middle.wav").read_bytes()
    assert [row["reference_end"] for row in rows("set/annotations.csv")] == ["3"]
    assert len(names("field/queries")) == 6


def test_converting_in_place_keeps_the_users_own_links():
    Path("field/references/linked.wav").symlink_to(write(Path("song.wav").absolute(), hiss(9, 1, RATE), RATE))
    write("field/extra.wav", hiss(8, 2, RATE), RATE)
    convert(PFANN, "extra.wav,a,5", out="field")
    convert(PFANN, "middle,a,5", out="field")
    assert "extra" not in names("field/queries")
    assert names("field/references") == ["a", "b", "linked", "spare"]


def test_datasets_that_share_a_folder_keep_each_others_links():
    for name, row in (("first", "middle,a,5"), ("second", "middle,a,5"), ("first", "late,b,16")):
        convert(PFANN, row, out=f"set/{name}.csv")
    assert names("set/queries") == ["late", "middle"]


@pytest.mark.parametrize("name", ["annotations.csv", "annotations.exact.csv", "manifest.json", "queries/middle.flac"])
def test_what_no_conversion_made_is_not_replaced(name):
    Path("set/queries").mkdir(parents=True)
    Path("set", name).write_text(text := "query,reference,query_start,query_end,annotator\n")
    with pytest.raises(AfbenchError, match=f"{name} .*another (output )?folder"):
        convert(PFANN, "queries/middle.wav,a,5")
    assert [path.read_text() for path in Path("set").rglob("*") if path.is_file()] == [text]


@pytest.mark.parametrize(
    ("options", "advised"),
    [
        ({"dataset": "set"}, False),
        ({"dataset": "set", "resolution": 1}, False),
        ({"annotations": "set/annotations.exact.csv"}, False),
        ({"annotations": "set/annotations.exact.csv", "dataset": "set"}, False),
        ({"annotations": "copy.csv", "dataset": "set"}, False),
        ({"annotations": "copy.csv"}, True),
    ],
)
def test_a_dataset_is_advised_only_to_those_who_would_gain_by_it(options, advised):
    convert(RANGES, *(f"middle,a,{5 + second},,{second},{second + 1}" for second in range(6)))
    shutil.copy("set/annotations.csv", "copy.csv")
    with capture_notes() as notes:
        afbench.evaluate(matches=table(("a", "middle", 5, 11, 0, 6)), level="identification", **options)
    assert any("--dataset" in one for one in notes) == advised
    assert any("too coarse" in one for one in notes) == (options.get("annotations") == "copy.csv")


def test_a_gap_ends_an_open_row_and_may_not_lie_in_a_song():
    header = f"{PFANN},query_begin,duration"
    assert convert(header, "middle,a,5,,", "middle,,,4,2")[SEGMENT[2:]].to_numpy().tolist() == [[5, 9, 0, 4]]
    with pytest.raises(AfbenchError, match=r"line 2: .*no music in part"):
        convert(header, "middle,a,5,0,6", "middle,,,2,2")


def test_annotations_with_an_exact_file_of_their_own_are_not_replaced():
    Path("set").mkdir()
    for name in ("annotations", "annotations.exact"):
        table(("a", "middle", 6, 9, 1, 4)).assign(tempo=100).to_csv(f"set/{name}.csv", index=False)
    with pytest.raises(AfbenchError, match="would be lost"):
        convert(PFANN, "middle,a,5")


def test_a_link_that_the_user_has_pointed_elsewhere_stays():
    convert(PFANN, "middle,a,5", "late,b,16")
    os.remove("set/queries/late.wav")
    os.symlink(Path("field/queries/talk.wav").absolute(), "set/queries/late.wav")
    convert(PFANN, "middle,a,5")
    assert names("set/queries") == ["late", "middle"]


SD_RR = "query_id,reference_id,query_path,reference_path,reference_begin_seconds,query_duration_seconds"


def test_sd_rr_with_the_columns_that_describe_its_recording():
    extra = "recording_query_start_seconds,playback_to_recording_intercept_seconds,playback_to_recording_scale"
    with capture_notes() as notes:
        found = convert(
            f"{SD_RR},{extra}", "middle,a,queries/middle.wav,references/a.wav,5,6,812.5,1.75,1.0001", out=None
        )
    assert found.iloc[0].tolist() == ["a", "middle", 5, 11, 0, 6, 100]
    assert len(notes) == 1 and "not using 'recording_query_start_seconds'" in notes[0]


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("recording_start_seconds,playback_delay", "812.5,0.2"),
        ("recording_time,start_time", "2031-01-31 10:00,2031-01-31"),
        ("start,end", "5,11"),
        ("offset,time_stretch,pitch_shift", "0,1.0,0"),
        ("position", "812"),
        ("clip_length_ms,clip_samples_length,playback_rate", "6000,48000,44100"),
        ("duration", "20"),
        ("length,query_length", "6000,48000"),
        ("query_start,query_end", "812,818"),
        ("tempo,pitch", "slow,C#"),
        ("is_negative,valid,in_db,skip,type", "false,1,yes,0,positive"),
        ("rank,agreement", "1,unanimity"),
        ("time_s", "5.0"),
    ],
)
def test_columns_that_do_not_move_the_annotation_do_not_stop_the_conversion(columns, cells):
    found = convert(f"{PFANN},{columns}", f"middle,a,5,{cells}", out=None)
    assert found.iloc[0].tolist() == ["a", "middle", 5, 11, 0, 6, 100]


@pytest.mark.parametrize(
    "lines",
    [
        ["query,answer,reference_begin_seconds,score", "middle,a,5,0.9"],
        ["query,answer,reference_begin_seconds,reference_begin", "middle,a,5,40000"],
        ["sep=~", "query~answer~time", "middle~a~5"],
        [f"{PFANN},label", "middle,a,5,0", "late,b,16,7"],
    ],
)
def test_other_tables_of_version_1_1_still_convert(lines):
    assert convert(*lines, out=None).iloc[0].tolist() == ["a", "middle", 5, 11, 0, 6, 100]


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ([PFANN, "talk,none,7"], "line 2: the row has a reference's time"),
        ([PFANN, "talk,,0"], "line 2: the row has a reference's time"),
        ([f"{PFANN},tempo", "talk,,,105"], "line 2: the row has a reference's time, tempo"),
        ([f"{PFANN},tempo", "middle,a,5,120"], "line 2: .*beats per minute"),
        ([f"{PFANN},pitch", "middle,a,5,440"], "line 2: .*hertz"),
        ([f"{PFANN},recording_start", "middle,a,5,2"], "line 2: recording_start is taken to describe"),
        ([RANGES, "middle,a,5,,0,0.1"], "line 2: .*not minutes"),
        ([RANGES, "two,a,1,,0,6", "two,b,10,,3,6"], "line 3: .*overlaps another row"),
        ([PFANN, "middle,a,0.0001", "two,a,0.0002", "late,b,0.0003"], "line 2: .*fractions of a day"),
        ([PFANN, "references/a.wav,a,5"], "line 2: .*name of its reference"),
    ],
)
def test_an_implausible_row_gets_a_warning(lines, warning):
    with capture_notes() as notes:
        convert(*lines, out=None)
    assert re.search(warning, "\n".join(notes))


def test_plausible_rows_get_no_warning():
    with capture_notes() as notes:
        convert(f"{RANGES},tempo,pitch", "two,a,1,,0,3.5,105,100", "two,b,10,,3,6,100,0", "middle,a,5,,0,6,,", out=None)
    assert notes == []


@pytest.mark.parametrize("answer", ["000/a.wav", "000\\a.wav", "a"])
def test_pfanns_answers_are_found_in_the_music_folder(cli, answer):
    Path("fma").mkdir()
    os.rename("field/references", "fma/000")
    with pytest.raises(AfbenchError, match=r"line 2: .*--music-dir"):
        convert(f"{PFANN},snr,reverb", f"middle.wav,{answer},5.25,3.1,hall")
    assert cli("convert", "field/truth.csv", "-o", "set", "--music-dir", "fma").status == 0
    assert [path.resolve() for path in Path("set/references").rglob("*.wav")] == [Path("fma/000/a.wav").resolve()]
    assert afbench.import_recordings("field/truth.csv", music_dir="fma")["reference_end"].tolist() == [11.25]
    assert afbench.export_labels("field/truth.csv", "middle.lab", music_dir="fma") == 1


def test_a_name_that_the_music_folder_has_twice_needs_its_path():
    for shelf in ("live", "studio"):
        shutil.copytree("field/references", f"music/{shelf}")
    with pytest.raises(AfbenchError, match=r"line 2: a could be .*live.* or .*studio"):
        convert(PFANN, "middle,a,5", music_dir="music")
    convert(PFANN, "middle,studio/a.wav,5", music_dir="music")
    assert Path("set/references/a.wav").resolve() == Path("music/studio/a.wav").resolve()


@pytest.mark.parametrize("name", ["annotations.csv", "annotations.exact.csv"])
def test_annotations_that_were_edited_after_a_conversion_are_not_replaced(name):
    convert(PFANN, "middle,a,5")
    Path("set", name).write_text(text := Path("set", name).read_text() + "b,middle,1,2,0,1,100\n")
    with pytest.raises(AfbenchError, match="edited since"):
        convert(PFANN, "middle,a,5")
    assert Path("set", name).read_text() == text


def test_a_relative_link_is_not_taken_for_one_of_version_1_1():
    convert(PFANN, "middle,a,5")
    os.remove("set/.annotations.links.json")
    shutil.copytree("field/references", "more/references")
    os.symlink("../../more/references/b.wav", "set/references/mine.wav")
    convert(PFANN, "middle,a,5")
    assert "mine" in names("set/references")


@pytest.mark.parametrize(
    ("column", "cells"),
    [("query_start_ms", (3000, 25000)), ("playback_rate", (1, 1.25)), ("reference_end_ms", (11000, 9000))],
)
def test_one_row_that_an_unread_column_would_move_is_refused(column, cells):
    rows = (f"{name},a,queries/middle.wav,references/a.wav,5,6,{cell}" for name, cell in zip("xy", cells, strict=True))
    with pytest.raises(afbench.AfbenchError, match="could change the annotation"):
        convert(f"{SD_RR},{column}", *rows, out=None)


def scored_tags(dataset):
    matches = table(("a", "middle", 5, 11, 0, 6))
    return list(afbench.evaluate(matches=matches, dataset=dataset, level="files").levels["files"].tags.index)


@pytest.mark.parametrize("lines", [(PFANN, "middle,a,5"), (BAF,)])
def test_imported_rows_get_no_invented_tags(lines):
    convert(*lines)
    assert scored_tags("set") == []


def test_tags_are_kept_through_converting_again_verifying_and_packaging():
    lines = (f"{PFANN},Tags", "middle,a,5,tv;=1+1", "middle,a,5,live", "late,b,16,", "talk,,,news", ",,,checked")
    convert(*lines)
    with capture_notes() as notes:
        assert convert(*lines)["tags"].tolist() == ["=1+1, live, tv", ""]
    assert any("line 5: the row has no reference, so its tags are not scored" in note for note in notes)
    assert not any("not using" in note or "skipped" in note for note in notes)
    with capture_notes() as notes:
        convert(*lines, "middle,a,5,live")
    assert any("line 7: this row repeats an earlier row; 1 such row skipped" in note for note in notes)
    assert rows("set/annotations.csv")[0]["tags"] == "'=1+1, live, tv"
    assert afbench.verify("set").ok
    assert scored_tags("set") == scored_tags(afbench.package("set", "set.zip")) == ["=1+1", "live", "tv"]
