import json
from pathlib import Path

import afbench


def test_fallbacks_are_announced_recorded_and_shown(cli, caplog, no_system_tools, hiss_tracks):
    afbench.generate(hiss_tracks, "set", chunks=1, seed=1)
    manifest = json.loads(Path("set/manifest.json").read_text())
    assert (manifest["tools"]["stretch"], manifest["tools"]["reverb"]) == ("FFmpeg's rubberband filter", "built-in")
    assert len(manifest["fallbacks"]) == 3 and all(fallback in caplog.text for fallback in manifest["fallbacks"])
    ran = cli("doctor")
    assert (ran.status, ran.out.count(" fallback ")) == (0, 3)
    assert "apt-get install" in ran.out


def test_no_rubber_band_at_all(cli, no_system_tools, monkeypatch, hiss_tracks):
    Path("ffmpeg").write_text('#!/bin/sh\n[ "$1" = -version ] && echo ffmpeg version 7.0\n')
    Path("ffmpeg").chmod(0o755)
    monkeypatch.setenv("AFBENCH_FFMPEG", str(Path("ffmpeg").absolute()))
    hiss_tracks.to_csv("tracks.csv", index=False)
    assert "Rubber Band is needed to change tempo and pitch, but was not found" in cli("generate", "tracks.csv").err
    assert cli("doctor").status == 1
