"""Audio that is converted for a matcher is kept, and is served only where converting again would give the same."""

import os
import shutil
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from afbench.audio import version
from afbench.audio.decode import Unreadable
from afbench.matchers import converted_audio
from afbench.matchers.program import Wav
from afbench.matchers.staging import AudioFiles, StagingFolder
from tests.audio.test_cache_keys import another_build
from tests.helpers import ROOT

RATE = 8000
ENTRY_BYTES = 16_100  # a second of 16-bit mono, with a header and a checksum, is a little less
KEPT = Path("cache/converted")


def samples(seed):
    return np.random.default_rng(seed).integers(-9000, 9000, RATE, dtype=np.int16)


def stage(names, rate=RATE, channels=1, kind="queries"):
    """Stage the files whose names are the letters of `names`, as a new run would, and give the matcher's paths."""
    audio = AudioFiles(kind, {name: Path(f"{name}.flac") for name in names}, known_seconds=dict.fromkeys(names, 1))
    converted_audio._PROCESS_BEGAN = time.time()
    return StagingFolder(Path(tempfile.mkdtemp(dir=".")), Wav(sample_rate=rate, channels=channels), 1).put(audio).paths


def assert_true_to_the_originals(paths):
    for name, path in paths.items():
        assert np.array_equal(soundfile.read(path, dtype="int16")[0], samples(ord(name)))


@pytest.fixture(autouse=True)
def converted(monkeypatch):
    """With an empty cache, and the files a to e. Gives the names of those converted since it was last asked."""
    monkeypatch.setenv("AFBENCH_CACHE", "cache")
    monkeypatch.setattr(converted_audio, "_PROCESS_BEGAN", 0)  # so that it is put back
    for name in "abcde":
        soundfile.write(f"{name}.flac", samples(ord(name)), RATE)
    names, convert = [], converted_audio.convert_to_wav

    def noting(source, *arguments, **options):
        names.append(source.stem)
        convert(source, *arguments, **options)

    def since_last_asked():
        done = "".join(names)
        names.clear()
        return done

    monkeypatch.setattr(converted_audio, "convert_to_wav", noting)
    return since_last_asked


def after_converting(monkeypatch, act):
    convert = converted_audio.convert_to_wav

    def and_act(source, target, *arguments, **options):
        convert(source, target, *arguments, **options)
        act(target)

    monkeypatch.setattr(converted_audio, "convert_to_wav", and_act)


def test_a_file_is_converted_once_whatever_its_name(converted):
    first = stage("ab")
    shutil.copy("a.flac", "z.flac")
    again = stage("zb")
    assert converted() == "ab"
    assert [path.read_bytes() for path in again.values()] == [path.read_bytes() for path in first.values()]
    assert_true_to_the_originals(first)


def test_new_content_under_the_old_name():
    stage("a")
    shutil.copy("b.flac", "a.flac")
    assert_true_to_the_originals({"b": stage("a")["a"]})


def test_a_file_that_changes_while_it_is_converted_is_not_kept(monkeypatch):
    after_converting(monkeypatch, lambda target: shutil.copy("b.flac", "a.flac"))
    stage("a")
    assert not list(KEPT.iterdir())


def test_another_rate_or_number_of_channels():
    for rate, channels in ((RATE, 1), (16_000, 1), (RATE, 2)):
        info = soundfile.info(stage("a", rate, channels)["a"])
        assert (info.samplerate, info.channels, info.frames) == (rate, channels, rate)


@pytest.mark.parametrize(("variable", "kind"), [("AFBENCH_FFMPEG", "references"), ("IMAGEIO_FFMPEG_EXE", "queries")])
def test_another_ffmpeg(system_tools, converted, monkeypatch, variable, kind):
    stage("a", kind=kind)
    monkeypatch.setenv(variable, another_build())
    stage("a", kind=kind)
    assert converted() == "aa"


def test_other_converting_code(converted, monkeypatch):
    shutil.copytree(ROOT / "afbench/audio", "package/audio")
    monkeypatch.setattr(version, "_PACKAGE", Path("package"))
    monkeypatch.setattr(version, "_code_digest", version._code_digest.__wrapped__)
    stage("a")
    Path("package/audio/encode.py").write_text("# changed")
    stage("a")
    assert converted() == "aa"


def test_a_matcher_that_rewrites_its_input_harms_nothing(converted):
    for _ in range(3):
        assert_true_to_the_originals(paths := stage("a"))
        with paths["a"].open("r+b") as file:
            file.write(bytes(5000))
    assert converted() == "a"
    assert_true_to_the_originals({"a": "a.flac"})


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[:9000],
        lambda own, other: own + b"more",
        lambda own, other: own[:9000] + bytes(2) + own[9002:],
        lambda own, other: other,
    ],
    ids=["empty", "cut short", "longer", "one sample", "another entry"],
)
def test_a_damaged_entry_is_made_again(converted, damage):
    stage("ab")
    one, other = KEPT.iterdir()
    one.write_bytes(damage(one.read_bytes(), other.read_bytes()))
    converted()
    assert_true_to_the_originals(stage("ab"))
    stage("ab")
    assert len(converted()) == 1


def test_a_conversion_that_was_cut_short_is_not_kept(monkeypatch):
    after_converting(monkeypatch, lambda target: os.truncate(target, 9000))
    stage("a")
    assert not list(KEPT.iterdir())


def test_a_cache_that_cannot_be_made():
    Path("cache").write_text("a file")
    assert_true_to_the_originals(stage("ab"))


@pytest.mark.parametrize("code", [28, 30], ids=["full", "read-only"])
def test_a_cache_that_cannot_be_written_still_serves(converted, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    stage("a")
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(
        Path, "replace", lambda draft, target: refuse() if target.parent == KEPT else draft.rename(target)
    )
    assert_true_to_the_originals(stage("ab"))
    assert converted() == "ab" and len(list(KEPT.iterdir())) == 1


def test_the_least_lately_used_is_forgotten(converted, monkeypatch):
    monkeypatch.setattr(converted_audio, "_MOST_BYTES", 3 * ENTRY_BYTES)
    for name in "abcad":
        stage(name)
    assert converted() == "abcd" and len(list(KEPT.iterdir())) == 3
    stage("abcd")
    assert converted() == "b"


def test_of_too_many_files_those_that_fit_stay(converted, monkeypatch):
    monkeypatch.setattr(converted_audio, "_MOST_BYTES", 3 * ENTRY_BYTES)
    stage("abcde")
    assert converted() == "abcde"
    for order in ("abcde", "deabc"):
        assert_true_to_the_originals(stage(order))
        assert converted() == "de" and len(list(KEPT.iterdir())) == 3


def test_nothing_is_forgotten_for_a_file_that_cannot_fit(converted, monkeypatch):
    monkeypatch.setattr(converted_audio, "_MOST_BYTES", 3 * ENTRY_BYTES)
    stage("a")
    stage("b", rate=4 * RATE)
    stage("a")
    assert converted() == "ab"


def test_most_of_a_small_disk_is_left_free(monkeypatch):
    # The matcher's five copies take 80 kB of 220 kB. A quarter of the rest is 35 kB, which holds two entries.
    disk = SimpleNamespace(disk_usage=lambda path: SimpleNamespace(free=220_000))
    monkeypatch.setattr(converted_audio, "shutil", disk)
    stage("abcde")
    assert len(list(KEPT.iterdir())) == 2


def test_a_missing_file_is_named():
    with pytest.raises(Unreadable, match=r"z\.flac: missing"):
        stage("z")
