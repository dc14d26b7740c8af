import json
from pathlib import Path

import pytest

import afbench
from tests.helpers import CASES

QUERY, REFERENCE = "q/live in 2, as is; 1.mp3", "r/007, 8 in one.ogg"
IDS = ["007, 8 in one", "live in 2, as is; 1"]
FULL = [*IDS, 30.5, 40.5, 2, 12, 55]
OLAF_HEADER = "query_index, total_queries, query_path, query_offset, match_count, query_start, query_stop, path\n"
OLAF_MATCH = {"match_count": 55, "query_start": 2, "query_stop": 12, "path": REFERENCE}
OLAF_JSON = json.dumps(
    {"query_path": QUERY, "matches": [OLAF_MATCH | {"reference_start": 30.5, "reference_stop": 40.5}]}, indent=1
)
OUTPUTS = {
    "audfprint -R": (
        f"NOMATCH x.mp3 5.0 sec 9 raw hashes\nMatched   10.0 s starting at    2.0 s in {QUERY} to time   30.5 s in "
        f"{REFERENCE} with    55 of    90 common hashes at rank  0\n",
        FULL,
    ),
    "audfprint": (
        f"Matched {QUERY} 9.1 sec 20 raw hashes as {REFERENCE} at -3.0 s with 55 of 90 hashes\n",
        [*IDS, 55, -3],
    ),
    "audfprint terse": (f"{QUERY}\t{REFERENCE}\nother.mp3\t\n", IDS),
    "olaf 11": (
        f"{OLAF_HEADER}1 ,2 ,{QUERY}, 1.500, 55 ,0.500 ,10.500, {REFERENCE}, 77, 30.500, 40.500\n"
        f"{OLAF_HEADER}2 ,2 ,x.mp3, 0.000, 0 ,0.000 ,0.000, , 0, 0.000, 0.000\n",
        FULL,
    ),
    "olaf 10": (f"1, 1, {QUERY}, 55, 2.00, 12.00, {REFERENCE}, 77, 30.50, 40.50\n", FULL),
    "olaf 7": (f"match count (#), q start (s) , q stop (s)\n55, 2.00, 12.00, {REFERENCE}, 77, 30.50, 40.50\n", FULL),
    "olaf json": (f'{OLAF_JSON}\n{{"query_path": "x.mp3", "matches": []}}\n', FULL),
    "panako 2": (
        f"INFO: started\n1 ; 2 ; {QUERY} ; 2.000 ; 12.000 ; {REFERENCE} ; 7 ; 30.500 ; 40.500 ; 55 ;"
        " 1.001 % ; 1.000 %; 1.00\n"
        "2 ; 2 ; x.mp3 ; 0.000 ; 0.000 ; null ; null ; -1.000 ; -1.000 ; -1 ; -1.000 % ; -1.000 %; 0.00\n",
        FULL,
    ),
    "panako monitor": (f"1;1;{QUERY}-1.5_26.5;0,500;10,500;{REFERENCE};7;30,500;40,500;55;1,0 %;1,0 %;1,00\n", FULL),
    "panako 1": (f"{QUERY};2;12;77;{REFERENCE};30;55;100%;100%\n", [*IDS, 2, 12, 55]),
    "dejavu": (
        "{'total_time': 1.0, 'results': [{'song_id': 1, 'song_name': b'007, 8 in one', "
        "'hashes_matched_in_input': np.int64(55), 'x': __import__('os').mkdir('ran')}]}\n",
        [*IDS, 55],
    ),
    "dejavu json": (
        '{"results": [{"song_name": "007, 8 in one", "confidence": "55", "offset_seconds": "2.5"}]}',
        [*IDS, 55, 2.5],
    ),
    "pfann": (
        f'query,answer,score,time,part_scores\n"{QUERY}","{REFERENCE}",0.5,12.5,0.4,0.6\nx.wav,error,-inf,0\n',
        [*IDS, 0.5, 12.5],
    ),
    "pfann, saved again": (f'QUERY; ANSWER; SCORE; TIME\n"{QUERY}"; "{REFERENCE}"; 0.5; 12.5\n', [*IDS, 0.5, 12.5]),
    "nmfp": (
        "query_fp_path,query_seq_len,pred_track_path,pred_start_segment,score\n"
        f'"{IDS[1]}.npy",19,"{IDS[0]}.npy",25,0.5\n"{IDS[1]}.npy",1,other.npy,3,0.9\n',
        [*IDS, 0.5, 12.5],
    ),
    "baf": (
        f'query,reference,query_start,query_end,ref_start,ref_end,score\n"{IDS[1]}.wav","{IDS[0]}.wav",2,12,30.5,40.5,55\n',
        FULL,
    ),
}


def converted(text, **options):
    Path(f"{IDS[1]}.txt").write_text(text)
    return afbench.convert(f"{IDS[1]}.txt", **options).to_numpy().tolist()


@pytest.mark.parametrize("form", OUTPUTS)
def test_each_format_is_recognised(form):
    text, row = OUTPUTS[form]
    assert converted(text) == [row]
    assert not Path("ran").exists()


@pytest.mark.parametrize("form", ["audfprint -R", "audfprint", "olaf 11", "olaf json", "panako 2", "dejavu"])
def test_a_result_that_is_cut_off_is_reported(form):
    text = OUTPUTS[form][0]
    with pytest.raises(afbench.AfbenchError, match=r"line \d+: this \w+ cannot be read"):
        converted(text + text[: text.index("007, 8") + 3])


@pytest.mark.parametrize("case", ["audfprint", "olaf"])
def test_real_runs_score_like_their_matches_files(cli, case):
    cli("convert", CASES / case / "raw.txt", "-o", "converted.csv")
    for matches in (CASES / case / "raw.txt", "converted.csv"):
        ran = cli("evaluate", "-a", CASES / case / "annotations.csv", "-m", matches)
        assert ran.out == (CASES / case / "expected.txt").read_text()


def test_olafs_fragments_cannot_be_placed(caplog):
    fragment = f"{OLAF_HEADER}1 ,1 ,{QUERY}, 0.000, 55 ,0.500 ,10.500, {REFERENCE}, 77, 30.500, 40.500\n"
    assert converted(fragment * 2) == [[*IDS, 55]] * 2
    assert "their times are unknown" in caplog.text


def test_a_folder_of_one_file_for_each_query():
    Path("out").mkdir()
    Path("out/query1.mp3.txt").write_text("{'song_id': 3, 'song_name': \"it's {b}\", 'confidence': 9}")
    Path("out/query2.txt").write_text("{'fingerprint_time': 0.1, 'results': []}")
    assert afbench.convert("out").to_numpy().tolist() == [["it's {b}", "query1", 9]]


def test_the_wrong_format_is_not_a_matcher_that_found_nothing():
    with pytest.raises(afbench.AfbenchError, match="does not look like the output of panako"):
        converted(OUTPUTS["audfprint"][0], form="panako")


def test_two_paths_do_not_become_one_id(caplog):
    assert converted("reference_id,query_id\na/r.mp3,q.mp3\nb/r.mp3,q.mp3\n") == [["a/r.mp3", "q"], ["b/r.mp3", "q"]]
    assert "would share an id" in caplog.text


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("peakfp.csv", [["a", "q1", 11.6, 30.8, 1.6, 20.8, 14.5]]),
        ("panako-cached.txt", [["a", "q1", 11.2, 33.8, 41.2, 63.8, 90]]),
        ("audfprint2-cores.txt", [["000050", "q1", 3.5, 12, 2.5, 11, 67], ["000250", "q2", 3.2, 12.9, 1.2, 10.9, 221]]),
        ("olaf-monitor.txt", [["a", "q1", 10.5, 14.1, 0.5, 4.1, 31], ["a", "q1", 15.3, 19.2, 5.3, 9.2, 28]]),
        ("olaf-2022.txt", [["a", "q1", 102, 112, 2, 12, 50], ["a", "q2", 31, 44, 1, 14, 70]]),
    ],
)
def test_other_versions_output(name, expected):
    assert afbench.convert(CASES / "outputs" / name).to_numpy().tolist() == expected


def test_mirex_and_a_name_from_json():
    assert converted("queries/000001\tdb/blues.00004\n") == [["blues.00004", "000001"]]
    assert converted('{"song_id": 1, "song_name": "\\ud83c\\udfb5"}') == [["🎵", IDS[1]]]


def test_columns_that_look_like_times_are_not_dropped_in_silence(caplog):
    assert converted("reference_id,query_id,t_start,t_stop,genre\nr,q,1,2,x\n") == [["r", "q"]]
    assert "not using 't_start', 't_stop'." in caplog.text


def test_olafs_threads():
    first, second = (f"{at} ,2 ,q{at}.mp3, 0.000, " for at in (1, 2))
    rest = "55 ,0.500 ,10.500, r.ogg, 77, 30.500, 40.500\n"
    assert [len(row) for row in converted(OLAF_HEADER + first + rest + OLAF_HEADER + second + rest + first + rest)] == [
        7
    ] * 3
    with pytest.raises(afbench.AfbenchError, match="line 2: the rows of two queries are mixed"):
        converted(OLAF_HEADER + first + second + rest + rest)


# Written after the format strings in Panako's Store.java, Delete.java and PanakoStrategy.java.
PANAKO_INDEXING = [
    "index; length; audiofile; audio duration; fingerprinting duration; ratio",
    "1; 3; a; b.mp3; 00:03:20; 1.50 s; 133,33",
    "2; 3; short.wav; 00:00:01; 40.00 ms; Infinity",
    "3; 3; again.mp3; Skipped: resource already stored;; 0; 0",
    "Index;Audiofile;Audio duration;Processing time;Audio duration/processing time",
    "1/2;a.mp3;00:03:20;1.50 s;133.33",
    "2/2;b.mp3;00:00:00;Deletion skipped: resource not in the key value store;",
    "77 ; /music/a.mp3 ; 200.000 (s) ; 5000 (#) ; 25.000 (#/s)",
]


@pytest.mark.parametrize("repeats", [1, 300])  # the longer log pushes the results out of the part that is recognised
def test_panakos_indexing_lines_are_skipped(repeats):
    log = "\n".join(PANAKO_INDEXING * repeats) + "\n"
    Path("panako.txt").write_text(log + OUTPUTS["panako 2"][0] + log)
    assert afbench.convert("panako.txt").to_numpy().tolist() == [FULL]


def test_panakos_indexing_lines_alone_are_not_an_empty_result():
    Path("panako.txt").write_text("\n".join(PANAKO_INDEXING))
    with pytest.raises(afbench.AfbenchError, match="only Panako's indexing lines"):
        afbench.convert("panako.txt")
