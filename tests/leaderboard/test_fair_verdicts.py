"""A verdict never blames a matcher for the machine, the tools or afbench, and says which setting and cost it means."""

import errno
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

import afbench
from tests.helpers import hiss, track_list, write
from tests.mocks import PROFILE, RATE, SUITE, Ear, described, listener

WITH_REVERB = SUITE.replace('"second", profile = "eight.toml"', '"second", profile = "reverb.toml"')


@pytest.fixture
def without_the_plugin(run, system_tools, monkeypatch):
    """Make `main.json` with the TAP reverb, and then take the plugin away."""
    Path("suite.toml").write_text(WITH_REVERB)
    Path("reverb.toml").write_text(PROFILE + 'stages = [{ one_of = [{ effect = "reverb" }] }]')
    board = run(listener("mine"), out="main")
    assert "fallbacks" not in board.signature and board.notes == []
    shutil.copy("main/results.json", "main.json")
    Path("ffmpeg").write_text(
        f'#!/bin/sh\ncase "$*" in *tap_reverb*) exit 1;; esac\nexec {shutil.which("ffmpeg")} "$@"'
    )
    Path("ffmpeg").chmod(0o755)
    monkeypatch.setenv("AFBENCH_FFMPEG", str(Path("ffmpeg").absolute()))
    return ["run", "music", "--suite", "suite.toml", "--matcher", "mine/mine.toml", "--out", "ci"]


def edit_main(change):
    stored = json.loads(Path("main.json").read_text())
    change(stored)
    Path("main.json").write_text(json.dumps(stored))


def test_a_fallback_that_changes_the_sound_is_in_the_signature_and_stops_the_gate(without_the_plugin, cli):
    gate = [*without_the_plugin, "--against", "main.json", "--fail-if-worse"]
    ran = cli(*gate)
    assert ran.status == 1 and "queries sound different" in ran.err and "tap-plugins" in ran.err
    assert not Path("ci/datasets").exists()
    assert cli(*gate, "--only", "first").status == 0  # That condition has no reverb.
    ran = cli(*without_the_plugin, "--out", "main")
    assert "|fallbacks:reverb" in ran.out and "built-in reverb" in Path("main/report.html").read_text()
    assert "is not compared with its previous version" in ran.err


@pytest.mark.slow
def test_a_loss_under_a_fallback_is_not_blamed_on_the_matcher_if_the_earlier_tools_are_unknown(without_the_plugin, cli):
    edit_main(lambda stored: stored.pop("tools"))
    listener("mine", "seconds=2")
    ran = cli(*without_the_plugin, "--against", "main.json", "--fail-if-worse")
    assert ran.status == 1 and "cannot tell whether" in ran.err
    assert "may be this run's fallback tools" in ran.out and "does not record its audio tools" in ran.out


def test_another_tool_version_gives_a_warning(run):
    run(Ear(), out="main")
    shutil.copy("main/results.json", "main.json")
    assert run(Ear(), against="main.json").notes == []
    edit_main(lambda stored: stored["tools"].update(ffmpeg="4.0"))
    board = run(Ear(), against="main.json")
    assert "(ffmpeg 4.0, now " in board.to_markdown().replace("\\", "") and board.regressions() == []
    assert "ffmpeg 4.0, now " in Path("out/report.html").read_text()


@pytest.mark.slow
def test_checkpoints_with_one_file_name_are_told_apart(run):
    Path("suite.toml").write_text(SUITE.replace("chunks = 9", "chunks = 57"))
    for epoch, seconds in ((10, 2), (20, 4)):
        Path(f"epoch{epoch}/best").mkdir(parents=True)
        Path(f"epoch{epoch}/best/model.pt").write_text(str(seconds))
    models = [str(Path(f"epoch{epoch}/best/model.pt").absolute()) for epoch in (10, 20)]
    load = "if step == 'query': settings['seconds'] = int(Path(settings['model']).read_text())"
    board = run(listener("mine", 'model="{model}"', before=load, toml=f"[settings]\nmodel = {json.dumps(models)}"))
    (system,) = board.systems
    assert [tried["setting"] for tried in system["tried"]] == [f"model=epoch{n}/best/model.pt" for n in (10, 20)]
    assert system["settings"] == {"model": "epoch20/best/model.pt"} and board.to_markdown().count("(chosen)") == 1


@pytest.mark.slow
def test_each_catalogue_has_its_own_cost(run, noise_set):
    class Busy(Ear):
        def index(self, paths):
            super().index(paths)
            sum(range(10_000_000))

    Path("suite.toml").write_text(SUITE.replace("[\n", '[\n  { name = "own", dataset = "set" },\n'))
    board = run(matchers={"mine": Busy()})
    (system,) = board.systems
    shared, own = (system["conditions"][name]["cost"]["index_cpu_seconds"] for name in ("first", "own"))
    assert own > 0 and system["cost"]["index_cpu_seconds"] == approx(shared)
    assert "| mine, on own |" in board.to_markdown()


@pytest.mark.slow
@pytest.mark.parametrize(
    "place", ["afbench.leaderboard.batches.cost_of", "afbench.leaderboard.matcher_evaluation.measure"]
)
def test_a_bug_in_afbench_is_reported_as_ours(run, monkeypatch, place):
    monkeypatch.setattr(place, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as raised:
        run(Ear())
    assert "bug in afbench" in raised.value.__notes__[0] and not Path("out/results.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("error", [ZeroDivisionError("in the model"), FileNotFoundError(errno.ENOENT, "in the model")])
def test_an_exception_in_a_python_matcher_is_its_own_failure(run, noise_set, error):
    class Broken(Ear):
        def query(self, path):
            yield from ()
            raise error

    def embed(samples):
        raise error

    for system in run(Broken(), embed).systems:
        assert system["status"] == "failed" and "in the model" in system["error"]
        assert "raise error" in Path("out", system["log"]).read_text()
    with pytest.raises(type(error)):
        afbench.match(noise_set, "found.csv", matcher=Broken())


def test_a_list_in_place_of_a_number_fails_only_that_matcher(run):
    class Listing(Ear):
        def query(self, path):
            return [{"reference_id": "noise1", "score": [0.9]}]

    good, failed = run(Listing(), Ear()).systems
    assert good["mean_score"] == 1 and "not a list or an array" in failed["error"]


def test_a_query_in_another_format_counts_as_changed(noise_set, caplog):
    (noise_set / "queries/query0003.wav").unlink()
    write(noise_set / "queries/query0003.flac", hiss(7, 8, RATE), RATE)
    afbench.match(noise_set, "found.csv", matcher=Ear())
    assert "1 query (query0003.flac) differs" in caplog.text


@pytest.mark.slow
def test_stretching_without_the_rubberband_program_is_in_the_signature(run, system_tools, monkeypatch):
    stages = 'stages = [{ one_of = [{ effect = "tempo", percent = 110 }] }]'
    Path("eight.toml").write_text(PROFILE.replace("8", "5") + stages)
    Path("bin").mkdir()
    Path("bin/ffmpeg").symlink_to(shutil.which("ffmpeg"))
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    assert "|fallbacks:stretch" in run(Ear(), only="second").signature


def test_a_full_disk_is_no_failure_of_the_matcher(run, monkeypatch):
    matcher = described("mine", query=["sh", "-c", "/bin/echo x > /dev/full"])
    assert run(matcher).systems[0]["status"] == "failed"  # No disk of ours is full, so that is its own problem.
    with monkeypatch.context() as patch, pytest.raises(afbench.AfbenchError, match="A disk is full"):
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=90e6))
        run(matcher)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    class FillsTheDisk(Ear):
        def query(self, path):
            monkeypatch.setattr("os.fsync", full)

    with pytest.raises(afbench.AfbenchError, match=r"Cannot write out/.*No space left"):
        run(FillsTheDisk())


def test_queries_that_were_changed_after_generating_give_a_warning(noise_set, caplog):
    afbench.match(noise_set, "found.csv", matcher=Ear())
    assert "differ" not in caplog.text
    edited = write(noise_set / "queries/query0003.wav", hiss(7, 8, RATE), RATE).read_bytes()
    options = {"profile": {"chunks": {"shortest": 8, "longest": 8, "per_query": 1, "extra_per_query": 0}}}
    options |= {"chunks": 8, "seed": 1, "codec": "wav", "sample_rate": RATE, "distractors": "all"}
    tracks = track_list(sorted(Path("music").absolute().iterdir()))
    afbench.generate(tracks, noise_set, **options)  # Resuming must not vouch for the edit.
    for dataset in (noise_set, afbench.package(noise_set, "set.zip")):
        caplog.clear()
        afbench.match(dataset, "found.csv", matcher=Ear())
        assert "1 query (query0003.wav) differs from what afbench generated" in caplog.text
    afbench.generate(tracks, noise_set, **options | {"seed": 2}, overwrite=True)
    assert [path.read_bytes() for path in noise_set.glob("replaced/*/queries/*")] == [edited]
