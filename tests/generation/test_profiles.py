from pathlib import Path

import pandas as pd
import pytest

import afbench
from tests.helpers import RATE, ROOT, decoded, imaginary_tracks, rows


def stage(*options):
    return "".join(f"[[stages]]\none_of = [{{ {option} }}]\n" for option in options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[chunks]\nshortst = 3", "unknown key 'chunks.shortst'; did you mean 'shortest'?"),
        ("[[stage]]", "did you mean 'stages'?"),
        (stage('effect = "ecko"'), "did you mean 'echo'?"),
        (stage('effect = "echo", delay = 5, decay = 0.5'), "did you mean 'delay_ms'?"),
        (stage('effect = "echo", decay = 0.5'), "'delay_ms' is missing"),
        (stage('effect = "tempo", percent = { from = 80, too = 120 }'), "did you mean 'to'?"),
        (stage('effect = "tempo", percent = [100, 1000]'), "percent is 1000, but .* 400"),
        (stage('effect = "tempo", percent = []'), "empty list"),
        (stage('effect = "codec", codec = ["aac", "mp3"], kbps = [16, 20]'), "MP3 has no rate of 20"),
        (stage('effect = "ladspa", library = "../x", plugin = "y"'), "library is ../x"),
        (stage('effect = "codec", codec = "mp3", kbps = 72'), "MP3 has no rate of 72"),
        (stage('effect = "codec", codec = "aac", kbps = 321'), "kbps is 321"),
        ("[chunks]\nshortest = 20\nlongest = 10", "longest must not be below shortest"),
        (stage('effect = "tempo", percent = { from = 50, to = 1e30 }'), "to is 1e"),
        ("description = \n", "not valid TOML.*line 1"),
    ],
)
def test_a_faulty_profile(text, message):
    Path("mine.toml").write_text(text)
    with pytest.raises(afbench.AfbenchError, match=f"mine.toml.*{message}"):
        afbench.generate(imaginary_tracks(3), profile="mine.toml", dry_run=True)


def planned(profile):
    afbench.generate(imaginary_tracks(50), profile=profile, chunks=500, seed=1, dry_run=True, overwrite=True)
    return pd.read_csv("annotations.exact.csv")


def test_what_the_built_in_profiles_draw():
    short = planned("short")
    assert short["query_id"].is_unique and 1 <= short["query_end"].min() < 1.5 < 9.5 < short["query_end"].max() <= 10
    broadcast = planned("broadcast")
    assert broadcast["speech_snr"].min() == -10 and broadcast[["compression", "codec"]].notna().all(axis=None)
    assert (broadcast["query_begin"] - broadcast.groupby("query_id")["query_end"].shift()).min() > 0.99
    assert planned("room")[["room", "noise_snr", "high_pass", "codec"]].notna().all(axis=None)


@pytest.mark.parametrize("profile", ["broadcast", "room", "short", ROOT / "data/examples/vinyl.toml"])
@pytest.mark.slow
def test_each_renders_and_verifies(music_tracks, system_tools, profile):
    afbench.generate(music_tracks, "set", profile=profile, chunks=3, seed=1)
    result = afbench.verify("set")
    assert (result.faults, result.found) == ([], 3)
    if profile == "broadcast":
        first, second = rows("set/annotations.exact.csv")[:2]
        gap = slice(round(float(first["query_end"]) * RATE) + 3000, round(float(second["query_begin"]) * RATE) - 3000)
        assert abs(decoded("set/queries/query0000.mp3")[gap]).max() < 1e-4
