"""The AAC effect is as good at a chunk's start as later, and datasets from before that never get mixed audio."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import afbench
from afbench import AfbenchError
from tests.audio.test_captures import surround, switching
from tests.helpers import RATE, contents, hiss

SHORT_CHUNKS = {"per_query": 1, "extra_per_query": 0, "shortest": 2, "longest": 3}
AAC = {"effect": "codec", "codec": "aac", "kbps": 24}
MP3 = AAC | {"codec": "mp3"}


@pytest.mark.parametrize("mono", [False, True])
def test_aac_is_as_clean_in_the_first_40_ms_as_in_the_rest(distort, mono):
    low_noise = signal.sosfilt(signal.butter(4, 800, fs=RATE, output="sos"), hiss(0)[:, [0, 0]], axis=0)
    made = distort(low_noise, 'effect = "codec", codec = "aac", kbps = 24', mono=mono)
    query, clean = made.query[:, 0], made.clean[:, 0]
    error = query * (clean @ clean) / (query @ clean) - clean
    decibels = 10 * np.log10(np.square(error).reshape(-1, RATE // 25).mean(axis=1))
    assert decibels[:3].max() < np.median(decibels) + 5


def generate(tracks, effect, **options):
    profile = {"chunks": SHORT_CHUNKS, "stages": [{"one_of": [effect]}] if effect else []}
    afbench.generate(tracks, "set", profile=profile, chunks=2, seed=1, codec="wav", mono=True, **options)


def make_old(tracks, effect, version="1.2.0", *, is_finished):
    """Make a dataset that claims an earlier version, and whose first query can be told from a new one."""
    generate(tracks, effect)
    manifest = json.loads(Path("set/manifest.json").read_text())
    manifest["tools"]["afbench"] = version
    Path("set/queries/query0000.wav").write_text("old audio")
    if not is_finished:
        manifest["state"] = "started"
        first, second = Path("set/recipe.jsonl").read_text().splitlines(keepends=True)
        Path("set/recipe.jsonl.partial").write_text(first + second[:20])
        for name in ("recipe.jsonl", "queries/query0001.wav", "annotations.csv", "annotations.exact.csv"):
            Path("set", name).unlink()
    Path("set/manifest.json").write_text(json.dumps(manifest))


def has_old_audio():
    return Path("set/queries/query0000.wav").read_bytes() == b"old audio"


def recorded_version():
    return json.loads(Path("set/manifest.json").read_text())["tools"]["afbench"]


@pytest.mark.parametrize(("version", "effect"), [("1.1.0", MP3), ("1.2.0", {"effect": "room"})])
def test_an_unaffected_dataset_is_resumed(hiss_tracks, version, effect):
    make_old(hiss_tracks, effect, version, is_finished=False)
    generate(hiss_tracks, effect)
    assert has_old_audio() and Path("set/queries/query0001.wav").exists() and recorded_version() == version


def test_a_finished_dataset_with_aac_is_kept_but_never_added_to(hiss_tracks, caplog):
    make_old(hiss_tracks, AAC, is_finished=True)
    generate(hiss_tracks, AAC)
    assert has_old_audio() and recorded_version() == "1.2.0" and "Keeping 2 queries" in caplog.text
    Path("set/queries/query0001.wav").unlink()
    with pytest.raises(AfbenchError, match=r"afbench 1\.2\.0, in which the AAC effect"):
        generate(hiss_tracks, AAC)
    afbench.render("set")
    assert "The audio of query0001.wav will differ" in caplog.text


def test_an_unfinished_dataset_with_aac_is_refused_or_made_again(hiss_tracks):
    make_old(hiss_tracks, AAC, is_finished=False)
    before = contents("set")
    with pytest.raises(AfbenchError, match="--overwrite"):
        generate(hiss_tracks, AAC)
    assert contents("set") == before
    generate(hiss_tracks, AAC, overwrite=True)
    assert not has_old_audio() and recorded_version() == afbench.__version__


@pytest.mark.slow
def test_an_unfinished_dataset_from_a_switching_capture_is_refused():
    tracks = afbench.list_tracks(switching("show.ts", "ac3", surround(1, 0.5), seconds=2))
    make_old(tracks, None, is_finished=False)
    with pytest.raises(AfbenchError, match="files that change their format"):
        generate(tracks, None)
