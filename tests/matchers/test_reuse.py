"""An index is reused when the matcher is proved unchanged, and only then. The listener's full index is of 6 files."""

import json
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import afbench
from afbench.matchers.matcher_file import read_matcher_file
from afbench.matchers.reuse.identity import Identity, differences
from afbench.matchers.reuse.probes import are_the_same
from tests.helpers import command, hiss, rows, wait_until, write
from tests.mocks import RATE, described, listener

STEPS_THAT_COUNT = {
    "index": ["sh", "-c", 'echo index 6 >> "$LISTENER_CALLS"; echo reference_id,query_id > "$0"/table', "{index}"],
    "query": ["cat", "{index}/table"],
    "probes": False,
}


@pytest.fixture
def indexes_again(noise_set, calls):
    def run(matcher, **options):
        afbench.match(noise_set, "found.csv", matcher=matcher, **options)
        return "index 6" in calls()

    return run


def scores():
    return {round(float(row["score"]), 1) for row in rows("found.csv")}


@pytest.mark.slow
def test_an_unchanged_matcher_answers_only_probes_and_queries(noise_set, calls, cli):
    flags = ["match", noise_set, "-o", "found.csv", "--matcher", listener("mine")]
    assert "Reusing" not in cli(*flags).err
    assert calls() == ["index 6", "query 4", "query 8", "index 3", "query 4", "query 4"]
    assert "Reusing the index that mine made on 20" in cli(*flags).err
    assert calls() == ["index 3", "query 4", "query 4", "query 8"]
    for flag in ("--force", "--reindex"):
        assert "Reusing" not in cli(*flags, flag).err and "index 6" in calls()


@pytest.mark.parametrize("steps", [("index", "query"), ("index",)])
@pytest.mark.slow
def test_a_checkpoint_that_the_script_finds_by_itself(indexes_again, steps):
    load = f"if step in {steps}: settings['gain'] = float(Path.cwd().with_name('weights').read_text())"
    matcher = listener("mine", before=load)
    for gain, is_new in ((2, True), (2, False), (3, True)):
        Path("weights").write_text(str(gain))
        assert indexes_again(matcher) == is_new and scores() == {gain ** len(steps)}


@pytest.mark.slow
def test_a_checkpoint_that_changes_no_answer_but_spoils_the_old_index(indexes_again):
    matcher = listener("mine", before="settings['gain'] = float(Path.cwd().with_name('weights').read_text())")
    for gain in (1, -1):  # with either in both steps, the products are the same
        Path("weights").write_text(str(gain))
        assert indexes_again(matcher) and scores() == {1}


ELSEWHERE = "Path(index, 'mark').touch()\nindex = '../database'\n"
REBUILT = "if step == 'index': __import__('shutil').rmtree(index, ignore_errors=True); os.mkdir(index)\n"
BUILT_IF_MISSING = "if step == 'index': sys.exit() if os.path.isdir(index) else os.mkdir(index)\n"


@pytest.mark.parametrize(("how", "missed"), [(REBUILT, 0), (REBUILT, 3), (BUILT_IF_MISSING, 0)])
@pytest.mark.slow
def test_an_index_that_is_held_elsewhere(indexes_again, how, missed):
    misses = f"if step == 'query': paths = [path for path in paths if int(path.stem[-1]) >= {missed}]"
    for _ in range(2):
        indexes_again(listener("mine", before=ELSEWHERE + how + misses))
        assert len(rows("found.csv")) == 8 - missed


def test_an_index_that_is_a_file(noise_set):
    index = ["sh", "-c", 'rmdir "$0"; echo reference_id,query_id > "$0"', "{index}"]
    assert afbench.match(
        noise_set, "found.csv", matcher=described("a", index=index, query=["cat", "{index}"])
    ).matches.empty


@pytest.mark.slow
def test_an_index_is_for_one_number_of_threads_and_one_way_of_handing_it_over(indexes_again):
    matcher = listener("mine", after="Path(index, 'lock').write_text(str(os.getpid()))", toml="probes = false")
    options = [{"threads": 1}, {"threads": 2}, {"threads": 2, "link": True}, {"threads": 2, "link": True}]
    assert [indexes_again(matcher, **one) for one in options] == [True, True, True, False]


@pytest.mark.slow
def test_an_index_that_holds_its_own_path_is_reused(indexes_again):
    own_path = "if step == 'index': Path(index, 'path').write_text(index)\nindex = Path(index, 'path').read_text()"
    assert [indexes_again(listener("mine", before=own_path)) for _ in range(2)] == [True, False]


def test_other_audio_under_a_references_name(indexes_again):
    matcher = listener("mine", toml="probes = false")
    assert indexes_again(matcher) and not indexes_again(matcher)
    write("music/noise0.wav", hiss(99, 12, RATE), RATE)
    assert indexes_again(matcher) and "noise0" not in {row["reference_id"] for row in rows("found.csv")}


def test_a_damaged_index_is_made_again(indexes_again):
    matcher = listener("mine", toml="probes = false")
    indexes_again(matcher)
    next(Path("cache/indexes").rglob("noise0.npy")).unlink()
    assert indexes_again(matcher)


@pytest.mark.slow
def test_a_matcher_that_never_repeats_itself_is_told_what_to_do(indexes_again, caplog):
    jitter = "settings['gain'] = 1 + np.random.random()"
    with caplog.at_level(logging.INFO, "afbench"):
        assert [indexes_again(listener("mine", before=jitter)) for _ in range(2)] == [True, True]
    assert "probes = false" in caplog.text
    assert [indexes_again(listener("mine", before=jitter, toml="probes = false")) for _ in range(2)] == [True, False]


@pytest.mark.slow
def test_probes_that_fail_are_no_proof_and_no_failure(indexes_again, caplog):
    matcher = listener("mine", before="assert step == 'query' or len(paths) > 3, 'too few to train on'")
    assert [indexes_again(matcher) for _ in range(2)] == [True, True]
    assert "fails on its probes" in caplog.text and "too few" in Path("found.probes.log").read_text()


@pytest.mark.slow
def test_answers_without_scores_are_said_to_be_weak_proof(indexes_again, caplog):
    matcher = listener(
        "mine",
        before="say = print\nprint = lambda *cells, sep=',': say(*sep.join(map(str, cells)).split(',')[:2], sep=',')",
    )
    with caplog.at_level(logging.INFO, "afbench"):
        assert [indexes_again(matcher) for _ in range(2)] == [True, False]
    assert "no scores, so probes can miss a change" in caplog.text


@pytest.mark.slow
def test_an_edit_to_a_file_that_the_matcher_saves_back(indexes_again):
    matcher = listener("mine", before="Path('config').write_text(Path('config').read_text().strip() + '\\n')")
    for text, is_new in (("a = 1\n", True), (None, False), ("a = 2\n", True)):
        if text:
            Path("mine/config").write_text(text)
        assert indexes_again(matcher) == is_new


@pytest.mark.slow
def test_what_the_matcher_writes_is_no_change_until_someone_else_does(indexes_again):
    Path("mine").mkdir()
    Path("mine/history").write_text("from a run by hand\n")
    matcher = listener("mine", before="open('history', 'a').write('again'); open(f'{os.getpid()}.tmp', 'w')")
    assert [indexes_again(matcher) for _ in range(2)] == [True, False]
    next(Path("mine").glob("*.tmp")).write_text("now a setting")
    assert indexes_again(matcher)


def changes_after(matcher, change):
    before = Identity(read_matcher_file(matcher)).of_answers()
    change()
    return differences(before, Identity(read_matcher_file(matcher)).of_answers())


def put(path, text="new"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize(
    ("arguments", "more", "file"),
    [
        ([], "", "mine/model/layers.py"),
        ([], "", "mine/.weights/best.pt"),
        ([], "", "mine/settings.toml"),
        ([], "", "mine/downloaded/net.py"),
        ([], "", "mine/answers.csv"),
        (["--weights=../far/best one.pt"], "", "far/best one.pt"),
        (["-w../far/a.pt,../far/b.pt"], "", "far/b.pt"),
        (["-c", "run --weights '../far/best one.pt' | tee"], "", "far/best one.pt"),
        (["../far/main.py"], "", "far/models/layers.py"),
        (["noise.wav"], "", "mine/noise.wav"),
        ([], 'env = { WEIGHTS = "../far/best.pt" }', "far/best.pt"),
        ([], 'env = { PYTHONPATH = "../far" }', "far/models/layers.py"),
        ([], 'depends = ["~/far/*.pt"]', "far/best.pt"),
        ([], 'depends = "../far"', "far/deep/best.pt"),
    ],
)
def test_files_that_are_part_of_a_matcher(monkeypatch, arguments, more, file):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    matcher = described("mine", query=["{python}", *arguments])
    matcher.write_text(matcher.read_text() + more)
    put("far/main.py")
    put("mine/downloaded/.done")
    put(file, "a = 1")
    (changed,) = changes_after(matcher, lambda: put(file, "a = 2"))
    assert changed.endswith(Path(file).name)


@pytest.mark.parametrize(
    "key", ['version = "2"', 'env = { A = "1" }', "[audio]\nsample_rate = 8000", 'format = "olaf"']
)
def test_keys_that_are_part_of_a_matcher(key):
    matcher = described("mine", query=["true"])
    assert len(changes_after(matcher, lambda: put(matcher, matcher.read_text() + key))) == 1


def test_the_program_and_the_frames_are_part_of_a_matcher(monkeypatch):
    put("bin/tool", "#!/bin/sh")
    Path("bin/tool").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    matcher = described("mine", index=["tool"], query=["tool"])
    put(matcher, matcher.read_text() + "[embeddings]\n")
    assert len(changes_after(matcher, lambda: put("bin/tool", "#!/bin/sh\ntrue"))) == 1
    assert len(changes_after(matcher, lambda: put(matcher, matcher.read_text() + "hop = 0.25"))) == 1


def test_a_checkpoint_too_large_to_hash_that_keeps_its_size_and_date(monkeypatch):
    def retrain():
        time.sleep(0.02)  # a tick of the file system's clock
        put("mine/weights", "new")
        os.utime("mine/weights", (1, 1))

    monkeypatch.setattr("afbench.matchers.reuse.identity._MOST_BYTES_HASHED", 0)
    matcher = described("mine", query=["true"])
    retrain()
    assert changes_after(matcher, retrain) == ["the file weights"]


@pytest.mark.slow
def test_a_killed_steps_writing_is_still_the_matchers(noise_set, calls):
    hang = "if Path('../hang').exists() and len(paths) == 8: Path('../hang').unlink(); __import__('time').sleep(60)"
    matcher = listener("mine", before=f"with open('history', 'a') as history: history.write('again')\n{hang}")
    afbench.match(noise_set, "found.csv", matcher=matcher)
    before = Identity(read_matcher_file(matcher)).of_answers()
    Path("hang").touch()
    with subprocess.Popen(command("match", noise_set, "-o", "found.csv", "--matcher", matcher)) as run:
        assert wait_until(lambda: not Path("hang").exists())
        run.kill()
    assert Identity(read_matcher_file(matcher)).of_answers() == before


def test_the_packages_of_the_matchers_own_python():
    site = Path(f"env/lib/python3.{sys.version_info.minor}/site-packages").absolute()
    put("env/pyvenv.cfg", f"home = {Path(sys.executable).resolve().parent}")
    put(site / "model-1.0.dist-info/RECORD")
    put("env/bin/tool", f"#!{Path('env/bin/python').absolute()}\n")
    Path("env/bin/tool").chmod(0o755)
    Path("env/bin/python").symlink_to(Path(sys.executable).resolve())
    matcher = described("mine", query=["../env/bin/tool"])
    upgraded = changes_after(matcher, lambda: (site / "model-1.0.dist-info").rename(site / "model-1.1.dist-info"))
    assert upgraded == ["the package model-1.1", "the package model-1.0"]
    origin = {"url": Path("project").absolute().as_uri(), "dir_info": {"editable": True}}
    put(site / "model-1.1.dist-info/direct_url.json", json.dumps(origin))
    put(site / "model-1.1.dist-info/top_level.txt", "model\n")
    assert len(changes_after(matcher, lambda: put("project/model/layers.py"))) == 1


def test_what_is_no_part_of_a_matcher(noise_set):
    def work_in_its_folder():
        for path in (".git/index", "__pycache__/a.pyc", "song.mp3", "run.log", "bench/.done/a", "bench/results.json"):
            put(Path("mine", path))
        put("mine/other.toml", 'query = ["other"]')
        put(matcher, matcher.read_text() + "# a comment")
        shutil.copytree(noise_set, "mine/set")
        afbench.list_tracks("music", "mine/tracks.csv")
        afbench.package(noise_set, "mine/set.zip")
        afbench.match(noise_set, "mine/found.csv", command=["echo", "reference_id,query_id\nnoise0,query0000"])

    matcher = described("mine", query=["true"])
    assert changes_after(matcher, work_in_its_folder) == []
    assert changes_after(matcher, lambda: put("mine/found.py", "reference_id, query_id = 1, 2")) == [
        "the file found.py"
    ]


def test_answers_are_the_same_to_within_rounding():
    answers = [{"reference_id": "a", "score": 100.0}]
    assert are_the_same(answers, [{"reference_id": "a", "score": 100.0001}])
    for other in ([{"reference_id": "a", "score": 100.01}], [{"reference_id": "b", "score": 100.0}], answers * 2, []):
        assert not are_the_same(answers, other)
    assert not are_the_same(None, None)


def test_the_least_recently_used_index_is_evicted(indexes_again, monkeypatch):
    monkeypatch.setattr("afbench.matchers.reuse.indexes._MOST_KEPT", 2)
    first, second, third = (described(name, **STEPS_THAT_COUNT, version=name) for name in ("a", "b", "c"))
    order = (first, second, first, third, first, second)
    assert [indexes_again(matcher) for matcher in order] == [True, True, False, True, False, True]


def test_an_index_is_made_again_when_afbenchs_own_code_changes(noise_set, calls):
    shutil.copytree(Path(afbench.__file__).parent, "afbench")  # The working folder comes first on Python's path.
    flags = "match", noise_set, "-o", "found.csv", "--matcher", described("mine", **STEPS_THAT_COUNT)
    for edit, expected in (("", ["index 6"]), ("", []), ("# changed\n", ["index 6"])):
        with open("afbench/embeddings/search.py", "a") as code:
            code.write(edit)
        assert subprocess.run(command(*flags)).returncode == 0 and calls() == expected
