"""A matcher is run again every time, unless its file says `reuse = true` and its key is the same."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.common.store import Store
from afbench.matchers.cache_keys import differences
from afbench.matchers.program import Job
from afbench.matchers.specs import spec_of
from tests.helpers import command, hiss, rows, wait_until, write
from tests.mocks import RATE, described

SCRIPT = """
echo "$1" >> "$LISTENER_CALLS"
case "$1" in
  index) cat ../weights > "$2/weights"; echo "$2" > "$2/path" ;;
  query) echo reference_id,query_id,score; echo "noise1,query0001,$(cat "$(cat "$2/path")/weights")" ;;
  *) echo reference_id,score; echo "noise1,$(cat ../weights)" ;;
esac
if [ "$(basename "$1")" = "$(cat ../crashes)" ]; then echo 'Traceback (most recent call last)' >&2; fi
if [ "$(basename "$1")" = "$(cat ../garbles)" ]; then echo 'noise1,Service Unavailable'; fi
if [ "$(basename "$1")" = "$(cat ../hangs)" ]; then : > ../hangs; sleep 60; fi
if [ "$(basename "$1")" = "$(cat ../edits)" ]; then echo 7 > ../weights; fi
[ "$(basename "$1")" != "$(cat ../fails)" ]
"""
BOTH = ["index", "query"]


@pytest.fixture
def matcher():
    """Return a function that writes a matcher. Its score is the number in `weights`; its index holds its own path."""
    for name in ("weights", "crashes", "garbles", "hangs", "edits", "fails"):
        Path(name).write_text("1" if name == "weights" else "")

    def write_matcher(name="mine", **keys):
        steps = {step: ["sh", "script.sh", step, "{index}", "{threads}"] for step in BOTH}
        path = described(name, **{**steps, "reuse": True, **keys})
        (path.parent / "script.sh").write_text(SCRIPT)
        return path

    return write_matcher


@pytest.fixture
def steps(noise_set, calls, caplog):
    """Return a function that runs `match`, and gives the steps that were started, or the queries' file names."""
    caplog.set_level("INFO", "afbench")

    def run(matcher, **options):
        caplog.clear()
        afbench.match(noise_set, "found.csv", matcher=matcher, **options)
        return [Path(call).name for call in calls()]

    return run


def one_query_at_a_time(matcher, **keys):
    return matcher(query=["sh", "script.sh", "{query}"], **keys)


def score():
    return float(rows("found.csv")[0]["score"])


@pytest.mark.parametrize("keys", [{"reuse": False}, {"reuse": False, "probes": False, "depends": ["../weights"]}])
def test_without_reuse_a_matcher_is_run_every_time(matcher, steps, keys):
    file = matcher(**keys)
    file.write_text(file.read_text().replace("reuse = false\n", ""))
    assert steps(file) == steps(file) == BOTH
    assert not list(Path("cache").glob("indexes/*")) + list(Path("cache").glob("answers/*"))


def test_with_reuse_it_says_what_it_reused_and_what_changed(matcher, steps, caplog):
    file = matcher(depends=["../weights"])
    assert steps(file) == BOTH and "mine will get 8 queries and 1 index build." in caplog.messages
    first = {name: Path(name).read_text() for name in ("found.csv", "found.raw.txt")}
    cost = json.loads(Path("found.cost.json").read_text())
    Path("found.raw.txt").write_text("another matcher's")
    assert steps(file) == [] and {name: Path(name).read_text() for name in first} == first
    assert json.loads(Path("found.cost.json").read_text()) == cost
    assert (
        "Reusing 8 query results of mine" in caplog.text
        and "Checked for changes: ../weights, script.sh, " in caplog.text
    )
    Path("weights").write_text("2")
    assert steps(file) == BOTH and score() == 2 and "because of a change in the file ../weights." in caplog.text
    assert steps(file, force=True) == steps(file, reindex=True) == BOTH and "Reusing" not in caplog.text


def test_an_index_serves_new_queries_at_the_path_where_it_was_built(matcher, steps, caplog):
    steps(file := matcher())
    for link in (False, True):
        write("set/queries/query0003.wav", hiss(99 + link, 8, RATE), RATE)
        assert steps(file, link=link) == ["query"] and "Reusing 1 index and 7 query results" in caplog.text


def test_only_new_and_changed_queries_are_asked(matcher, steps):
    assert len(steps(file := one_query_at_a_time(matcher))) == 1 + 8
    write("set/queries/query0003.wav", hiss(99, 8, RATE), RATE)
    Path("weights").write_text("2")  # The file does not declare this, so it shows which answers are new.
    assert steps(file) == ["query0003.wav"]
    scores = sorted((row["query_id"], row["score"]) for row in rows("found.csv"))
    assert scores == [(f"query000{number}", "2" if number == 3 else "1") for number in range(8)]


def test_other_reference_audio_or_another_number_of_threads_is_another_key(matcher, steps, caplog):
    steps(file := matcher(), threads=1)
    assert steps(file, threads=2) == BOTH
    write("music/noise0.wav", hiss(99, 12, RATE), RATE)
    assert steps(file, threads=2) == BOTH and "a change in the reference audio" in caplog.text


@pytest.mark.parametrize(("arguments", "repeated"), [(["{threads}"], ["query"]), ([], [])])
def test_another_number_of_threads_repeats_only_the_steps_that_use_it(matcher, steps, arguments, repeated):
    file = matcher(
        index=["sh", "script.sh", "index", "{index}"], query=["sh", "script.sh", "query", "{index}", *arguments]
    )
    steps(file, threads=1)
    assert steps(file, threads=2) == repeated


def test_another_dataset_is_not_called_a_change(matcher, steps, caplog):
    steps(file := matcher())
    for seed, path in enumerate([Path("music/noise0.wav"), *Path("set/queries").iterdir()], 100):
        write(path, hiss(seed, 8, RATE), RATE)
    assert steps(file) == BOTH and "not reused" not in caplog.text


def test_a_damaged_record_does_not_stop_the_search_for_changes(matcher, steps):
    steps(file := matcher(), threads=1)
    (record,) = Path("cache").glob("answers/*/batch.json")
    record.write_text("{")
    assert steps(file, threads=2) == BOTH


def test_a_damaged_index_or_answer_is_not_used(matcher, steps):
    steps(file := matcher())
    for name in ("indexes/*/index/weights", "answers/*/matches.csv"):
        (path,) = Path("cache").glob(name)
        status = path.stat()
        path.write_text(path.read_text().replace("1", "9"))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert steps(file) == BOTH and score() == 1


@pytest.mark.parametrize(("step", "again"), [("index", BOTH), ("query", ["query"])])
def test_nothing_is_kept_from_a_step_that_printed_a_traceback(matcher, steps, caplog, step, again):
    Path("crashes").write_text(step)
    steps(file := matcher())
    assert caplog.text.count("may have left work undone. Read its log, found.run.log") == 1 and score() == 1
    Path("crashes").write_text("")
    assert steps(file) == again and steps(file) == []


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "left"), [("fails", [5, 6, 7]), ("crashes", [5]), ("garbles", [5])])
def test_a_step_for_each_query_resumes_with_those_that_have_no_good_answer(matcher, steps, calls, caplog, fault, left):
    Path(fault).write_text("query0005.wav")
    file = one_query_at_a_time(matcher)
    with pytest.raises(afbench.AfbenchError) if fault != "crashes" else caplog.at_level("INFO"):
        steps(file)
    calls()
    Path(fault).write_text("")
    assert steps(file) == [f"query000{number}.wav" for number in left] and len(rows("found.csv")) == 8
    assert f"will get {len(left)} quer" in caplog.text and not list(Path("cache").glob("answers/unfinished/*/*"))


@pytest.mark.slow
def test_it_resumes_after_a_kill_too(matcher, steps, calls):
    Path("hangs").write_text("query0006.wav")
    file = one_query_at_a_time(matcher)
    with subprocess.Popen(command("match", "set", "-o", "found.csv", "--matcher", file)) as run:
        assert wait_until(lambda: not Path("hangs").read_text())
        run.kill()
    calls()
    assert steps(file) == ["query0006.wav", "query0007.wav"]


def test_answers_are_not_kept_if_a_file_changed_while_they_were_given(matcher, steps, caplog):
    Path("edits").write_text("query0003.wav")
    steps(file := one_query_at_a_time(matcher, depends=["../weights"]))
    assert "changed while it ran (the file ../weights)" in caplog.text
    Path("edits").write_text("")
    Path("weights").write_text("1")
    assert len(steps(file)) == 8 and {row["score"] for row in rows("found.csv")} == {"1"}


def stop_at(query, file, steps, calls):
    """Run a matcher that fails on `query`, and then mend it."""
    Path("fails").write_text(query)
    with pytest.raises(afbench.AfbenchError):
        steps(file)
    calls()
    Path("fails").write_text("")


def test_force_ignores_the_answers_of_an_unfinished_batch(matcher, steps, calls):
    stop_at("query0002.wav", file := one_query_at_a_time(matcher), steps, calls)
    assert len(steps(file, force=True)) == 1 + 8


def test_a_query_whose_audio_changed_is_asked_again_on_resuming(matcher, steps, calls):
    stop_at("query0007.wav", file := one_query_at_a_time(matcher), steps, calls)
    write("set/queries/query0002.wav", hiss(99, 8, RATE), RATE)
    assert steps(file) == ["query0002.wav", "query0007.wav"]


def test_a_resumed_batch_is_charged_for_its_earlier_answers(matcher, steps, calls):
    file = matcher(query=["sh", "-c", 'case "$0" in *0000.wav) sleep 2 ;; esac; sh script.sh "$0"', "{query}"])
    stop_at("query0007.wav", file, steps, calls)
    assert steps(file) == ["query0007.wav"]
    assert json.loads(Path("found.cost.json").read_text())["query_wall_seconds"] >= 2


def test_an_index_is_not_kept_if_a_file_changed_while_it_was_built(matcher, steps):
    Path("edits").write_text("index")
    steps(file := matcher(depends=["../weights"]))
    Path("edits").write_text("")
    Path("weights").write_text("1")
    assert steps(file) == BOTH


@pytest.mark.slow
def test_other_search_options_give_other_answers(noise_set, calls):
    rows_of_a_file = np.random.default_rng(0).normal(size=(23, 16))
    np.save("reference.npy", rows_of_a_file)
    np.save("query.npy", rows_of_a_file[4:19])
    copy = 'cp "../$0.npy" "$2/$(basename "$1" .wav).npy"'
    index, query = (
        ["sh", "-c", copy, kind, f"{{{kind}}}", folder]
        for kind, folder in (("reference", "{index}"), ("query", "{output}"))
    )
    file = described("mine", index=index, query=query, reuse=True)
    file.write_text(file.read_text() + "[embeddings]")
    one, three = (afbench.match(noise_set, "found.csv", matcher=file, top=top).matches for top in (1, 3))
    assert len(one) < len(three)


def test_an_entry_holds_nothing_of_an_interrupted_attempt():
    store = Store(Path("store"))
    put(store.draft("entry") / "half written")
    entry = store.get_or_make("entry", {}, lambda draft: put(draft / "whole"))
    assert (entry / "whole").exists() and not (entry / "half written").exists()


@pytest.mark.slow
def test_an_index_outside_its_folder_is_valid_only_until_the_next_one_is_built(matcher, steps):
    file = one_query_at_a_time(matcher, index=["sh", "-c", 'echo upload >> "$LISTENER_CALLS"', "{index}"])
    assert steps(file)[0] == "upload"
    write("set/queries/query0000.wav", hiss(98, 8, RATE), RATE)
    assert steps(file) == ["query0000.wav"]
    extra = write(Path("set/references/extra.wav"), hiss(97, 12, RATE), RATE)
    assert steps(file)[0] == "upload"
    extra.unlink()
    write("set/queries/query0000.wav", hiss(96, 8, RATE), RATE)
    assert steps(file) == ["upload", "query0000.wav"]


def test_an_index_can_be_a_file(noise_set):
    index = ["sh", "-c", 'rmdir "$0"; echo reference_id,query_id > "$0"', "{index}"]
    file = described("mine", index=index, query=["cat", "{index}"], reuse=True)
    assert afbench.match(noise_set, "found.csv", matcher=file).matches.empty


def test_a_busy_or_unwritable_cache_only_costs_time(matcher, steps):
    steps(file := matcher())
    shutil.rmtree("cache/answers")
    Path("cache/answers").write_text("in the way")
    indexes = Store(Path("cache/indexes"))
    with indexes.locked(*indexes.names()):
        assert steps(file) == BOTH and score() == 1


@pytest.mark.slow
def test_the_least_recently_used_index_is_evicted_and_nothing_foreign(matcher, steps, monkeypatch):
    monkeypatch.setattr("afbench.matchers.session._MOST_CACHED_INDEXES", 2)
    monkeypatch.setattr("afbench.matchers.session._MOST_CACHED_BATCHES", 0)
    for folder in ("thesis", "." + "0" * 24 + ".draft"):
        Path("cache/indexes", folder).mkdir(parents=True)
    first, second, third = map(matcher, "abc")
    order = (first, second, first, third, first, second)
    assert ["index" in steps(file) for file in order] == [True, True, False, True, False, True]
    assert Path("cache/indexes/thesis").exists() and len(os.listdir("cache/indexes")) == 3


@pytest.mark.slow
def test_afbenchs_own_code_is_part_of_the_key(matcher, noise_set, calls):
    shutil.copytree(Path(afbench.__file__).parent, "afbench")  # The working folder comes first on Python's path.
    flags = "match", noise_set, "-o", "found.csv", "--matcher", matcher()
    for edit, expected in (("", BOTH), ("", []), ("# changed\n", BOTH)):
        with open("afbench/embeddings/search.py", "a") as code:
            code.write(edit)
        assert subprocess.run(command(*flags)).returncode == 0 and calls() == expected


def test_a_slow_matcher_without_reuse_is_told_of_it(matcher, steps, caplog, monkeypatch):
    steps(matcher(reuse=False))
    assert "reuse = true" not in caplog.text
    monkeypatch.setattr("afbench.matchers.announcing._SECONDS_WORTH_REUSING", 0)
    for reuse in (False, True):
        steps(matcher(reuse=reuse))
        assert caplog.text.count("put reuse = true in its matcher file") == (not reuse)


def changes_after(matcher, change):
    before = spec_of(matcher).adapter(Job()).query_key
    change()
    return differences(before, spec_of(matcher).adapter(Job()).query_key)


def put(path, text="new"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize(
    ("arguments", "more", "file"),
    [
        (["params.ts"], "", "mine/params.ts"),
        (["--weights=../far/best one.pt"], "", "far/best one.pt"),
        (["-w../far/a.pt,../far/b.pt"], "", "far/b.pt"),
        (["-c", "run --weights '../far/best one.pt' | tee"], "", "far/best one.pt"),
        ([], 'env = { WEIGHTS = "../far/best.pt" }', "far/best.pt"),
        ([], 'depends = ["~/far/*.pt"]', "far/best.pt"),
        ([], 'depends = "../far"', "far/.hidden/best.pt"),
        ([], 'depends = "**/*.py"', "mine/model/layers.py"),
    ],
)
def test_files_that_are_part_of_the_key(monkeypatch, arguments, more, file):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    matcher = described("mine", query=["true", *arguments], reuse=True)
    put(matcher, matcher.read_text() + more)
    put(file, "a = 1")
    (changed,) = changes_after(matcher, lambda: put(file, "a = 2"))
    assert changed.endswith(Path(file).name)


@pytest.mark.parametrize(
    "key",
    [
        'version = "2"',
        'env = { A = "1" }',
        "[audio]\nsample_rate = 8000",
        'format = "olaf"',
        "lower_is_better = true",
        "[embeddings]",
    ],
)
def test_keys_of_the_file_that_are_part_of_the_key(key):
    matcher = described("mine", index=["true"], query=["true"], reuse=True)
    assert len(changes_after(matcher, lambda: put(matcher, matcher.read_text() + key))) == 1


@pytest.mark.parametrize("program", ["tool", "../bin/tool"])
def test_the_program_is_part_of_the_key(monkeypatch, program):
    put("bin/tool", "#!/bin/sh")
    Path("bin/tool").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    assert len(changes_after(described("mine", query=[program], reuse=True), lambda: put("bin/tool", "true"))) == 1


def test_nothing_else_is_part_of_the_key():
    def work_in_its_folder():
        for path in ("slurm-1.out", "run.txt", "helper.py", "model/__pycache__/layers.pyc", "model/.git/index"):
            put(Path("mine", path))
        put(matcher, matcher.read_text() + "# a comment")

    put("mine/model/layers.py")
    matcher = described("mine", query=["{python}"], depends=["model"], reuse=True)
    assert changes_after(matcher, work_in_its_folder) == []


def test_keys_are_stored_as_readable_json(matcher, steps):
    steps(matcher(version="second try"))
    (record,) = Path("cache/answers").glob("*/.afbench-files.json")
    key = json.loads(record.read_text())["key"]
    assert key["version"] == "second try" and "script.sh" in key["the steps"] and "the file script.sh" in key


@pytest.mark.slow
def test_another_matchers_external_index_may_have_replaced_this_ones(matcher, steps):
    service = {"index": ["sh", "script.sh", "upload", "{references}"], "query": ["sh", "script.sh", "{query}"]}
    first, second = matcher("first", **service), matcher("second", **service, version="2")
    Path("fails").write_text(last := steps(second)[-1])
    with pytest.raises(afbench.AfbenchError):
        steps(first)
    Path("fails").write_text("")
    assert "upload" in steps(second, force=True)
    assert steps(first)[-2:] == ["upload", last]


def test_a_batch_that_wrote_nothing_is_run_again(matcher, steps):
    file = matcher(
        query=["sh", "-c", '[ ! -s ../weights ] || echo "reference_id\nnoise1" > "$1"', "{query}", "{output}"]
    )
    Path("weights").write_text("")
    with pytest.raises(afbench.AfbenchError, match="without writing"):
        steps(file)
    Path("weights").write_text("1")
    steps(file)
    assert {row["reference_id"] for row in rows("found.csv")} == {"noise1"}
