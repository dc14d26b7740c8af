"""Whatever a matcher does to what it is handed, nothing of the user's changes."""

import logging
import os
import shutil
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import afbench
from afbench.common import progress
from afbench.common.copying import bytes_on_disk, copy_file
from afbench.matchers.measure import sign_of_a_crash
from tests.helpers import contents, rows
from tests.mocks import described, listener

HEADER = "reference_id,query_id"
VANDAL = """
for path in [*paths, *(Path(index).iterdir() if step == "query" else ())]:
    with path.open("r+b") as file:
        file.write(b"spoilt")
    path.chmod(0o400)
    path.rename(path.with_suffix(".old"))
"""


def everything():
    files = [path for folder in ("music", "set") for path in Path(folder).rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mode, path.stat().st_mtime_ns) for path in files}


def recall(matches="found.csv"):
    return afbench.evaluate(matches=matches, dataset="set").levels["seconds"].total["pooled_recall"]


def test_a_described_matcher_spoils_only_its_copies(noise_set, calls):
    before, vandal = everything(), listener("vandal", after=VANDAL, toml="reuse = true")
    afbench.match(noise_set, "found.csv", matcher=vandal)
    indexes = contents("cache/indexes")
    assert recall() == 1 and "index 6" in calls()
    shutil.rmtree("cache/answers")
    afbench.match(noise_set, "found.csv", matcher=vandal)
    assert recall() == 1 and "index 6" not in calls()
    assert everything() == before and contents("cache/indexes") == indexes


def test_so_do_a_command_and_an_object(noise_set):
    class Vandal:
        def index(self, paths):
            for path in paths:
                self.query(path)

        def query(self, path):
            path.write_bytes(b"spoilt")

    before = everything()
    spoil = f'for file in "$0"/* "$1"/*; do echo spoilt > "$file"; done; rm -r "$0"; echo {HEADER}'
    afbench.match(noise_set, "found.csv", command=["sh", "-c", spoil, "{references}", "{queries}"])
    afbench.match(noise_set, "found.csv", matcher=Vandal())
    assert everything() == before


def test_each_step_gets_unspoilt_references(noise_set):
    check = f'cmp "$0"/noise0.wav {Path("music/noise0.wav").absolute()} && echo {HEADER}'
    spoil = ["sh", "-c", 'echo spoilt > "$0"/noise0.wav', "{references}"]
    matcher = described("twice", index=spoil, query=["sh", "-c", check, "{references}"])
    assert afbench.match(noise_set, "found.csv", matcher=matcher).matches.empty


def test_links_are_for_references_and_only_when_asked_for(cli, noise_set):
    command = ["sh", "-c", f'echo {HEADER}; stat -c %h "$0"/noise0.wav "$1"/query0000.wav >&2', "{references}"]
    for flags, counts in (([], "1\n1\n"), (["--link"], "2\n1\n")):
        assert cli("match", noise_set, "-o", "found.csv", *flags, "--command", *command, "{queries}").status == 0
        assert Path("found.run.log").read_text() == counts


@pytest.mark.parametrize(("rate", "needed", "cure"), [(None, 52, "--link"), (384_000, 105, "TMPDIR")])
def test_the_disk_is_checked_before_the_matcher_starts(noise_set, monkeypatch, rate, needed, cure):
    # 72 s of 16-bit audio are 2.3 MB in stereo at 8 kHz, and 55.3 MB in mono at 384 kHz. 50 MB are kept free.
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=51_800_000))
    monkeypatch.setattr("afbench.matchers.staging.reflink", lambda original, copy: False)
    with pytest.raises(afbench.AfbenchError, match=f"references need {needed} MB in .* has 52 MB free.*{cure}"):
        afbench.match(noise_set, "found.csv", command=["touch", "started", "{references}"], sample_rate=rate)
    assert not Path("started").exists()


def test_a_copy_keeps_its_holes():
    with open("sparse", "wb") as file:
        for place, text in ((0, b"first"), (5_000_001, b"middle" * 400_000)):
            file.seek(place)
            file.write(text)
        file.truncate(40_000_000)
    copy_file(Path("sparse"), Path("copy"))
    assert Path("copy").read_bytes() == Path("sparse").read_bytes() and bytes_on_disk(Path("copy")) < 5e6


def test_order_and_dates_follow_the_ids_alone(noise_set):
    for number, path in enumerate(sorted((noise_set / "queries").iterdir())):
        os.utime(path, (1000 * (number % 2), 1000 * (number % 2)))
    began, code = time.time() - 1, f'echo {HEADER}; xargs stat -c "%n %Y" < "$0" >&2'
    afbench.match(noise_set, "found.csv", command=["sh", "-c", code, "{query_list}"], link=True)
    names, dates = zip(*map(str.split, Path("found.run.log").read_text().splitlines()), strict=True)
    assert list(names) == sorted(names) and len(names) == 8 and min(map(int, dates)) >= int(began)


def test_the_raw_output_is_kept_byte_for_byte(noise_set, caplog):
    Path("found.raw.txt").write_text("the user's own")
    afbench.match(noise_set, "found.csv", command=["printf", rf"{HEADER}\r\nnoise0.wav,query0001.wav\r\n"])
    assert Path("found.raw.txt").read_bytes() == HEADER.encode() + b"\r\nnoise0.wav,query0001.wav\r\n"
    assert Path("replaced/1/found.raw.txt").read_text() == "the user's own" and "to replaced/1" in caplog.text
    with pytest.raises(afbench.AfbenchError, match="status 3"):
        afbench.match(noise_set, "found.csv", command=["sh", "-c", "echo half; exit 3"])
    assert Path("found.raw.txt").read_text() == "half\n" and not Path("replaced/2").exists()


@pytest.mark.parametrize(
    ("printed", "is_a_crash"),
    [("Env$MapFullException\n\tat be.panako.Store$Task.run(Store.java:127)", True), ("\tat 3.5 s (a.wav:1)", False)],
)
def test_an_exception_that_java_only_printed_is_a_crash(printed, is_a_crash):
    Path("run.log").write_text(f"Storing\n{printed}\nDone\n")
    assert bool(sign_of_a_crash(Path("run.log"), 0)) == is_a_crash


def test_a_long_step_shows_that_it_is_alive(noise_set, monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.2)
    with caplog.at_level(logging.INFO, "afbench"):
        afbench.match(noise_set, "found.csv", command=["sh", "-c", f"echo epoch 3 >&2; sleep 1; echo {HEADER}"])
    assert "so far. epoch 3" in caplog.text


def test_progress_lines_among_printed_rows(noise_set, caplog):
    afbench.match(noise_set, "found.csv", matcher=listener("chatty", after="print('3/3 [====] - 0s')"))
    assert recall() == 1 and caplog.text.count("3/3") == 1


def test_one_file_at_a_time_and_variables(noise_set, calls):
    index = ["sh", "-c", 'basename "$0" >> "$PLACE/names"', "{reference}"]
    answer = 'echo reference_id,score; case "$0" in *3.wav) exit;; esac; echo "$(tail -1 "$PLACE/names"),$CORES$TWO"'
    matcher = described("each", index=index, query=["sh", "-c", answer, "{query}"])
    matcher.write_text(matcher.read_text() + 'env = { PLACE = "{index}", CORES = "{threads}", TWO = 2 }')
    afbench.match(noise_set, "found.csv", matcher=matcher, threads=3)
    assert [tuple(row.values()) for row in rows("found.csv")] == [
        ("noise5", f"query000{number}", "32") for number in (0, 1, 2, 4, 5, 6, 7)
    ]
    assert Path("found.raw.d/query0003.txt").read_text() == "reference_id,score\n"


def test_the_time_limit_is_for_all_files_together(noise_set):
    with pytest.raises(afbench.AfbenchError, match="stopped after 1 s"):
        afbench.match(noise_set, "found.csv", command=["sh", "-c", "sleep 0.3", "{query}"], timeout=1)


def test_a_failure_on_one_file_names_it(noise_set):
    with pytest.raises(afbench.AfbenchError, match="exited with status 1 on query0002"):
        afbench.match(noise_set, "found.csv", command=["sh", "-c", 'case "$0" in *2.wav) exit 1;; esac', "{query}"])


def test_braces_stay_the_programs_own_where_it_takes_all_files(noise_set):
    code = f"import sys\nprint('{HEADER}')\nreference = 'noise0'\nfor query in open(sys.argv[1]).read().split():"
    command = [sys.executable, "-c", code + " print(f'{reference},{query}')", "{query_list}"]
    assert len(afbench.match(noise_set, "found.csv", command=command).matches) == 8


@pytest.mark.slow
def test_embeddings_one_file_at_a_time(noise_set, calls):
    code = (
        "import sys, pathlib, numpy, soundfile\n"
        "rows = soundfile.read(sys.argv[1])[0][:, 0].reshape(-1, 4000)[:, :64]\n"
        "numpy.save(pathlib.Path(sys.argv[2], pathlib.Path(sys.argv[1]).stem), rows)"
    )
    steps = {"index": ["{reference}", "{index}"], "query": ["{query}", "{output}"]}
    matcher = described("rows", **{step: ["{python}", "-c", code, *own] for step, own in steps.items()})
    matcher.write_text(matcher.read_text() + "[embeddings]\nhop = 0.5\nwindow = 0.5")
    afbench.match(noise_set, "found.csv", matcher=matcher, threshold=0.9)
    assert recall() == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('query = ["x", "{query}", "{query_list}"]', "once for each file, so it cannot be combined with"),
        ('query = ["x", "{reference}"]', "Unknown placeholder 'reference'"),
        ('query = ["x"]\nenv = { A = "{output}" }', "Unknown placeholder 'output'"),
        ('query = ["x"]\nenv = { "A=B" = "" }', "cannot be the name of an environment variable"),
        ('query = ["x"]\ndepends = ["*.pt"]', "matches no file"),
        ('query = "./mine {queries}"', "afbench does not use a shell"),
        ('quary = ["x"]', "did you mean 'query'"),
        ('index = ["x", "{queries}"]\nquery = ["x"]', "Unknown placeholder 'queries'"),
    ],
)
def test_faulty_keys(noise_set, text, message):
    Path("mine.toml").write_text(text)
    with pytest.raises(afbench.AfbenchError, match=f"mine.toml: .*{message}"):
        afbench.match(noise_set, "found.csv", matcher="mine.toml")
