"""What 1.1.0 stored still opens. Its `run` made `run-1.1.0.tar.xz`, from the synthetic music and the files in there."""

import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

import afbench
from afbench.leaderboard.earlier_release import keep_earlier_release
from afbench.leaderboard.sources import gather_sources
from tests.helpers import STORED, contents, hiss, unpack_stored_run, write

RESULTS = json.loads((STORED / "results-1.1.0.json").read_text())


@pytest.fixture(autouse=True)
def _unpacked(_own_folder):
    unpack_stored_run("run-1.1.0.tar.xz")


def leaves(value, path=()):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {name: leaf for key, inner in items for name, leaf in leaves(inner, (*path, key)).items()}
    return {path: value}


def keys_in(results):
    paths = {tuple(part for part in path if isinstance(part, str)) for path in leaves(results)}
    return {path[:length] for path in paths for length in range(1, len(path) + 1)}


def test_its_datasets_and_matches_give_the_figures_that_it_gave():
    outputs = {name: f"benchmark/matches/{name}/noisy.csv" for name in ("baseline", "landmarks")}
    systems = afbench.compare(matches=outputs, dataset="benchmark/datasets/noisy", metric="recall").systems
    for system, stored in zip(
        sorted(systems, key=lambda one: one["name"], reverse=True), RESULTS["systems"], strict=False
    ):
        then, now = leaves(stored["conditions"]["noisy"]), leaves(system)
        del then["level",], then["metric",]
        assert {key: now[key] for key in then} == approx(then)
    assert afbench.verify("benchmark/datasets/clips").ok


@pytest.mark.slow
def test_its_suite_and_its_matcher_run_again_in_its_folder(system_tools):
    shutil.copy(STORED / "matcher-1.1.0.toml", "landmarks/landmarks.toml")
    matchers = ["baseline", "landmarks/landmarks.toml", "broken.toml"]
    board = afbench.run("music", "benchmark", matchers=matchers, suite=STORED / "suite-1.1.0.toml")
    now = json.loads(Path("benchmark/results.json").read_text())
    assert board.signature.partition("|")[2].startswith(RESULTS["signature"].partition("|")[2])
    assert keys_in(RESULTS) - keys_in(now) == set()
    for system in board.systems[:2]:  # the score itself is another now, since a wrong answer costs among clips too
        stored = next(one for one in RESULTS["systems"] if one["name"] == system["name"])["conditions"]
        assert system["conditions"]["noisy"]["recall"] == approx(stored["noisy"]["recall"], abs=0.05)
        assert system["conditions"]["clips"]["top1"] == approx(stored["clips"]["top1"])


def test_its_folder_is_taken_over_with_nothing_lost(cli):
    Path("benchmark/notes.txt").write_text("mine")
    before = {name: data for name, data in contents("benchmark").items() if not name.startswith(".done")}
    Path("one.toml").write_text(
        'name = "one"\nversion = 1\nconditions = [{ name = "noisy", profile = {}, chunks = 1 }]'
    )
    command = "run", "benchmark/distinct.csv", "--out", "benchmark", "--suite", "one.toml", "--matcher", "broken.toml"
    listed = Path("benchmark/distinct.csv").read_text().splitlines()
    here = [f"{name},music/{name}.mp3,{seconds}" for name, _, seconds in (line.split(",") for line in listed[1:])]
    before["distinct.csv"] = "\n".join([listed[0], *here]).encode()
    Path("benchmark/distinct.csv").write_bytes(before["distinct.csv"])

    assert "It is now in benchmark/afbench-1.1." in cli(*command).err
    assert "afbench-1.1" not in cli(*command).err
    assert Path("benchmark/notes.txt").read_bytes() == before.pop("notes.txt")
    assert contents("benchmark/afbench-1.1") == before
    assert json.loads(Path("benchmark/results.json").read_text())["signature"] != RESULTS["signature"]


def test_an_earlier_copy_is_kept_and_an_input_is_never_moved():
    Path("benchmark/afbench-1.1").mkdir()
    Path("benchmark/afbench-1.1/report.html").write_text("older")
    with pytest.raises(afbench.AfbenchError, match="would be moved"):
        keep_earlier_release(Path("benchmark"), [Path("benchmark/datasets/noisy")])
    keep_earlier_release(Path("benchmark"), [])
    assert Path("benchmark/afbench-1.1/report.html").read_text() == "older"
    assert json.loads(Path("benchmark/afbench-1.1-2/results.json").read_text()) == RESULTS


def test_the_speech_that_its_datasets_link_to_is_not_written_over():
    write("benchmark/speech/talk000003.flac", hiss(9, 3))
    before = contents("benchmark/speech")
    for seed in range(3):
        write(f"prompts/{seed}.wav", hiss(seed, 1))
    sources = gather_sources(Path("music"), {"speech": Path("prompts")}, Path("benchmark"), None, None)
    assert sources.recordings["speech"] != Path("prompts") and contents("benchmark/speech") == before
