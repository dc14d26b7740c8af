import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.leaderboard.speech import join_clips
from afbench.leaderboard.suite import load_suite
from tests.helpers import RATE, command, decoded, hiss, wait_until, write
from tests.mocks import Ear, noise_tracks

SUITE = """
name = "tiny"
version = 2
sample_rate = 16000
conditions = [
  { name = "easy", profile = "easy", chunks = 4 },
  { name = "open", profile = "short", negatives = 0.5, chunks = 2 },
  { name = "clips", profile = "short", sweep = "length=1,8", hit_rates = true, chunks = 2 },
  { name = "talk", sweep = "speech=-30,20", chunks = 2 },
]
"""
ROOMS_SUITE = """
name = "rooms"
version = 1
sample_rate = 8000
conditions = [
  { name = "room", chunks = 1, profile = { stages = [{ one_of = [{ effect = "room" }] }] } },
  { name = "direct", chunks = 1, sweep = "direct=-5,5" },
]
"""


def matcher(name, code):
    Path(f"{name}.toml").write_text(f"query = {json.dumps([sys.executable, '-c', code])}")
    return f"{name}.toml"


def stamps():
    """Return the dates of the datasets' tables, and of the logs that matchers write whenever they are run."""
    paths = [*Path("out/datasets").rglob("*.csv"), *Path("out/matches").rglob("*.run.log")]
    return {path: path.stat().st_mtime_ns for path in paths}


@pytest.mark.slow
def test_a_run_that_is_killed_extended_and_changed(cli, music_tracks):
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    Path("suite.toml").write_text(SUITE)
    for seed in range(9):
        write(f"prompts/{seed}.wav", hiss(seed, 1))
    flags = [
        "run",
        "music",
        "--out",
        "out",
        "--suite",
        "suite.toml",
        "--speech-dir",
        "prompts",
        "--matcher",
        "baseline",
    ]
    with subprocess.Popen(command(*flags), stderr=subprocess.DEVNULL) as run:
        assert wait_until(Path("out/datasets/.easy.draft").exists)
        run.kill()
    assert cli(*flags).status == 0
    results, before = json.loads(Path("out/results.json").read_text()), stamps()
    (baseline,) = results["systems"]
    assert "suite:tiny-2-" in results["signature"] and results["sounds"] == {"noise": "synthetic", "speech": "recorded"}
    assert (
        baseline["conditions"]["easy"]["recall"] > 0.8
        and -30 < baseline["conditions"]["talk"]["curve"]["halves_at"][0] < 20
    )
    assert [size["references"] for size in baseline["catalogue_sizes"]] == [1, 3, 7]
    catalogues = {
        frozenset(path.name for path in Path("out/datasets", name, "references").iterdir())
        for name in ("easy", "open", "talk")
    }
    assert len(catalogues) == 1 and afbench.verify("out/datasets/open").ok

    flags += [
        "--matcher",
        matcher("broken", "raise SystemExit('out of <cheese>')"),
        "--matcher",
        matcher("mute", "print('reference_id,query_id')"),
    ]
    ran = cli(*flags, "--format", "latex")
    assert ran.status == 0 and "broken & failed" in ran.out and before.items() < stamps().items()
    assert "out of &lt;cheese&gt;" in Path("out/report.html").read_text()
    before = stamps()
    matcher("mute", "print('query_id,reference_id')")
    cli(*flags)
    assert {path.parts[2] for path, time in stamps().items() if before[path] != time} == {"broken", "mute"}


def test_the_built_in_suite_holds_what_the_docs_say():
    conditions = load_suite(None).conditions
    assert {one.sweep.partition("=")[0] for one in conditions if one.sweep} == {
        "length",
        "tempo",
        "pitch",
        "snr",
        "speech",
        "bitrate",
        "direct",
    }
    assert all(one.chunks_at("small") < one.chunks_at("standard") < one.chunks_at("large") for one in conditions)


def test_a_folder_with_other_files_is_not_taken(cli):
    write("music/a.wav", hiss(1, 1))
    write("mine/b.wav", hiss(2, 1))
    assert "holds other files" in cli("run", "music", "--out", "mine").err
    assert "is inside music" in cli("run", "music", "--out", "music/out").err


def test_short_clips_are_joined_without_their_silence():
    for seed in range(3):
        write(f"prompts/{seed}.wav", np.pad(hiss(seed, 1), [(RATE, 2 * RATE), (0, 0)]))
    write("prompts/silence/1.wav", np.zeros((RATE, 2)))
    join_clips(Path("prompts"), Path("talk"), None)
    (talk,) = Path("talk").iterdir()
    assert len(decoded(talk)) / RATE == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(("only", "rooms"), [("direct", "synthetic"), ("room", "recorded"), (None, "recorded")])
def test_rooms_are_called_recorded_only_if_a_condition_used_the_recordings(only, rooms):
    noise_tracks("music", range(3))
    write("rooms/one.wav", np.exp(-np.arange(RATE // 10) / 200)[:, None] * hiss(1, 0.1))
    Path("suite.toml").write_text(ROOMS_SUITE)
    board = afbench.run("music", "out", matchers=[Ear()], suite="suite.toml", only=only, impulse_dir="rooms")
    assert board.sounds == {"rooms": rooms}
    assert any(Path("out/datasets").glob("*/sources/impulses/*")) == (rooms == "recorded")


def test_the_notes_of_finished_datasets_are_given_once_though_another_fails(cli):
    """Three datasets are made at a time, so the fourth, for which no track is long enough, begins after one is done."""
    noise_tracks("music", range(3))
    write("music/brief.wav", hiss(9, 9))
    conditions = "".join(
        f'[[conditions]]\nname = "{name}"\nchunks = 1\nprofile.chunks = {{ shortest = {length}, longest = {length} }}\n'
        for name, length in {"a": 8, "b": 7.5, "c": 7, "d": 60}.items()
    )
    Path("suite.toml").write_text(f'name = "four"\nversion = 1\nsample_rate = 8000\n{conditions}')
    ran = cli("run", "music", "--out", "out", "--suite", "suite.toml", "--no-tune")
    assert ran.status == 1 and "No track in the list is long enough" in ran.err
    assert ran.err.count("Not using 1 short track") == 1
