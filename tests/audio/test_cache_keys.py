"""The cache serves a result only for the same file, code and tools."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from afbench.audio import version
from afbench.audio.excerpts import read_excerpt
from afbench.baseline.fingerprints import fingerprint_of
from afbench.baseline.version import code_version
from afbench.common import cache
from tests.helpers import BUNDLED_FFMPEG, ROOT, hiss, write

EVERY_KIND = {"scans", "first-packets", "fingerprints"}


@pytest.fixture
def kinds_computed(monkeypatch):
    """A function that reads one track in every way that is cached, and gives the kinds that it had to compute."""
    monkeypatch.setenv("AFBENCH_CACHE", "cache")
    write("a.ogg", hiss(0, 2, 8000), 8000)

    def use():
        before = set(Path("cache").rglob("*.npz"))
        read_excerpt("a.ogg", 4000, 4000, 8000)
        fingerprint_of("a.ogg")
        return {entry.parts[1] for entry in set(Path("cache").rglob("*.npz")) - before}

    assert (use(), use()) == (EVERY_KIND, set())
    return use


def another_build():
    """The bundled FFmpeg, which claims the same version number and other libraries."""
    Path("ffmpeg").write_text(f'#!/bin/sh\n{BUNDLED_FFMPEG} "$@" || exit\n[ "$1" != -version ] || echo libavcodec 99\n')
    os.chmod("ffmpeg", 0o755)
    return os.path.abspath("ffmpeg")


def test_another_build_of_ffmpeg(no_system_tools, kinds_computed, monkeypatch):
    monkeypatch.setenv("AFBENCH_FFMPEG", another_build())
    assert kinds_computed() == EVERY_KIND


def test_another_bundled_ffmpeg(system_tools, kinds_computed, monkeypatch):
    before = code_version()
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", another_build())
    assert kinds_computed() == {"first-packets"} and code_version() != before


def test_another_libsndfile(kinds_computed, monkeypatch):
    monkeypatch.setattr(soundfile, "__libsndfile_version__", "99")
    assert kinds_computed() == EVERY_KIND


@pytest.mark.parametrize(
    ("library", "kinds"), [("numpy", EVERY_KIND), ("soxr", {"fingerprints"}), ("scipy", {"fingerprints"})]
)
def test_another_library(kinds_computed, monkeypatch, library, kinds):
    real = version.tools.library_version
    monkeypatch.setattr(version.tools, "library_version", lambda name: "99" if name == library else real(name))
    assert kinds_computed() == kinds


def test_an_edit_to_the_code_that_decodes():
    shutil.copytree(ROOT / "afbench", "afbench", ignore=shutil.ignore_patterns("__pycache__"))
    write("a.flac", hiss(0, 3, 8000), 8000)
    script = [sys.executable, "-c", "from afbench.audio.scan import duration; print(duration('a.flac'))"]
    assert float(subprocess.check_output(script)) == 3
    code = Path("afbench/audio/ffmpeg_io.py")
    code.write_text(code.read_text().replace("ffmpeg.input(file_url(path),", "ffmpeg.input(file_url(path), t=2,"))
    assert float(subprocess.check_output(script)) == 2


def test_a_file_that_changes_while_it_is_read_leaves_no_entry():
    def length_after_a_change():
        Path("a").write_text("three")
        return {"length": np.array(5)}

    Path("a").write_text("one")
    cache.cached("lengths", "a", "1", length_after_a_change)
    Path("a").write_text("one")
    assert cache.cached("lengths", "a", "1", lambda: {"length": np.array(3)})["length"] == 3


def test_two_writes_within_one_tick_of_the_file_systems_clock(monkeypatch):
    Path("a").write_text("one")
    status, real = os.stat("a"), os.stat
    monkeypatch.setattr(os, "stat", lambda path, **options: status if path == "a" else real(path, **options))
    first = cache.content_hash("a")
    Path("a").write_text("two")
    assert cache.content_hash("a") != first
