"""`run` with mock matchers that really listen, on a suite in which their scores can be worked out by hand."""

import json
import shutil
from pathlib import Path

import pytest
from pydantic import TypeAdapter
from pytest import approx

import afbench
from tests.helpers import contents, hiss, write
from tests.mocks import PROFILE, RATE, SUITE, described, listener, noise_tracks


def reused(name, *settings, **lines):
    return listener(name, *settings, toml="reuse = true", **lines)


@pytest.mark.slow
def test_a_ranking_worked_out_by_hand(run):
    # Every query is 8 s. "half" finds 4 s: recall 1/2, precision 1, F1 2/3. "quarter": recall 1/4, F1 2/5.
    # "hedger" claims 2-10 s of the reference, which is right, and with a higher score 3-11 s. As given, it has 1. With
    # only its best claim it finds 7 s, and the 8th is UP: recall 7/8, precision 1, F1 14/15. The lower counts.
    board = run(
        reused("quarter", "seconds=2"),
        reused("hedger", "hedge=1"),
        reused("whole"),
        reused("half", "seconds=4"),
    )
    assert [one["name"] for one in board.systems] == ["whole", "hedger", "half", "quarter"]
    assert [one["mean_score"] for one in board.systems] == approx([1, 14 / 15, 2 / 3, 2 / 5])
    assert "whole is better than hedger by 6.7 percentage points" in board.verdict
    assert json.loads(Path("out/results.json").read_text())["systems"] == board.systems
    assert TypeAdapter(afbench.Leaderboard).validate_json(Path("out/results.json").read_bytes(), strict=True).systems


@pytest.mark.slow
def test_the_index_is_made_and_charged_once(run, calls):
    burn = "import time\nwhile step == 'index' and time.process_time() < 1: pass"
    (system,) = run(reused("mine", after=burn)).systems
    queries = sum(one["cost"]["query_cpu_seconds"] for one in system["conditions"].values())
    assert calls() == ["index 6", "query 16"] and system["cost"]["index_cpu_seconds"] >= 0.99
    first, second = (one["cost"]["query_cpu_seconds"] for one in system["conditions"].values())
    assert first == approx(queries * 9 / 16, abs=0.01) and second == approx(queries * 7 / 16, abs=0.01)
    assert system["cost"]["cpu_seconds"] == approx(system["cost"]["index_cpu_seconds"] + queries, abs=0.05)


@pytest.mark.slow
def test_clips_get_ten_candidates_from_an_embedder(run):
    noise_tracks("music", range(6, 12))
    clips = '{ name = "clips", profile = "eight.toml", sweep = "length=8", hit_rates = true, chunks = 64 }'
    Path("suite.toml").write_text(SUITE.partition("conditions")[0] + f"conditions = [{clips}]")
    code = (
        "import sys, os, pathlib, numpy, soundfile\nos.makedirs(sys.argv[2], exist_ok=True)\n"
        "for number, path in enumerate(open(sys.argv[1]).read().split()):\n"
        "    shape = int(2 * soundfile.info(path).duration) - 1, 16\n"
        "    rows = numpy.random.default_rng([number, len(path)]).standard_normal(shape)\n"
        "    numpy.save(pathlib.Path(sys.argv[2], pathlib.Path(path).stem), rows)"
    )
    steps = {"index": ["{reference_list}", "{index}"], "query": ["{query_list}", "{output}"]}
    matcher = described("dice", **{step: ["{python}", "-c", code, *own] for step, own in steps.items()})
    matcher.write_text(matcher.read_text() + "[embeddings]")
    run(matcher)
    matches = afbench.convert("out/matches/dice/clips.csv")
    assert matches["candidate_rank"].max() > 3  # random rows do not lie along all twelve references


@pytest.mark.slow
def test_a_matcher_without_reuse_is_never_stale(run):
    mine = listener("mine", before="settings['seconds'] = int(Path.cwd().with_name('weights').read_text())")
    for seconds, score in ((4, 2 / 3), (2, 2 / 5)):
        Path("weights").write_text(str(seconds))
        assert run(mine).systems[0]["mean_score"] == approx(score)


@pytest.mark.slow
def test_kept_answers_serve_any_choice_of_conditions(run, calls):
    mine = reused("mine", "seconds=4")
    run(mine, only="second")
    whole = run(mine).systems[0]
    assert calls() == ["index 6", "query 7", "query 9"] and whole["mean_score"] == approx(2 / 3)
    assert run(mine, force=True).systems[0]["mean_score"] == approx(2 / 3) and calls() == ["index 6", "query 16"]
    whole, part = run(mine).systems[0], run(mine, only="first").systems[0]
    assert calls() == [] and part["conditions"]["first"] == whole["conditions"]["first"] and part["notes"] == []


@pytest.mark.slow
def test_a_matcher_that_spoils_all_it_is_given(run):
    spoil = "for path in [*paths, *(Path(index).iterdir() if step == 'query' else ())]: path.write_text('spoilt')"
    before = contents("music")
    assert run(reused("vandal", after=spoil)).systems[0]["mean_score"] == 1 and contents("music") == before


@pytest.mark.slow
def test_a_failed_run_resumes_at_its_batch(run, calls, monkeypatch):
    monkeypatch.setattr("afbench.leaderboard.batches._MOST_QUERIES", 9)
    mine = reused("mine", before="assert len(paths) != 7 or Path('../mended').exists()")
    (system,) = run(mine).systems
    assert (system["status"], system["log"]) == (
        "failed",
        "matches/mine/batches/test-2.run.log",
    ) and "query 9" in calls()
    assert str(Path.cwd()) not in Path("out/results.json").read_text() and "listener.py" in system["error"]
    Path("mended").touch()
    assert run(mine).systems[0]["mean_score"] == 1 and calls() == ["query 7"]


@pytest.mark.slow
def test_changed_music_and_a_changed_profile_are_used(run, calls):
    mine = reused("mine", "seconds=4")
    first = run(mine)
    write("music/noise0.wav", hiss(99, 12, RATE), RATE)
    second = run(mine)
    assert second.signature != first.signature and second.systems[0]["mean_score"] == approx(2 / 3)
    assert afbench.verify("out/datasets/first").ok
    Path("eight.toml").write_text(
        PROFILE + '[[stages]]\none_of = [{ effect = "continuous_noise", color = "white", snr = -20 }]'
    )
    assert run(mine).systems[0]["mean_score"] == 0


@pytest.mark.slow
def test_files_that_were_changed_by_hand_are_not_believed(run):
    mine = reused("mine", "seconds=4")
    run(mine)
    shutil.copy("out/datasets/first/annotations.csv", "out/matches/mine/first.csv")
    write("out/datasets/second/queries/query0000.mp3", hiss(99, 8, RATE), RATE)
    assert run(mine).systems[0]["mean_score"] == approx(2 / 3) and afbench.verify("out/datasets/second").ok


@pytest.mark.slow
def test_a_failure_at_any_step_stays_with_its_matcher(run, caplog):
    swapped = described("swapped", query=["echo", "query_id,reference_id\nnoise0,query0000\nnoise1,query0001"])
    crashing = reused("crashing", after="import threading; threading.Thread(target=lambda: 1 / 0).start()")
    run(crashing)
    caplog.clear()
    systems = {one["name"]: one for one in run(swapped, crashing).systems}
    assert "look swapped" in systems["swapped"]["error"]
    assert systems["crashing"]["mean_score"] == 1 and "batches/test-1.run.log" in systems["crashing"]["notes"][0]
    assert "may have left work undone" in caplog.text and "may have left" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_note_of_several_datasets_is_said_once(run, caplog):
    write("music/short.wav", hiss(50, 3, RATE), RATE)
    run(described("stray", query=["echo", "query_id,reference_id\nother,noise0"]))
    for words in ("Not using 1 short track", "to tune on, which is too few", "rows for other are left out"):
        assert caplog.text.count(words) == 1


def test_the_time_limit_is_for_each_dataset_of_a_batch(run):
    (system,) = run(described("hanging", query=["sleep", "60"]), timeout=0.5).systems
    assert "stopped after 1 s" in system["error"]
