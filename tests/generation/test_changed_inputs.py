"""A file that changes under its name, and keeps its size, is never taken for the one that was used."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

import afbench
from afbench.generation.annotating import finish
from tests.helpers import contents, hiss, track_list, write

PROFILE = '[chunks]\nper_query = 1\nextra_per_query = 0\n[[stages]]\none_of = [{ effect = "sample_noise", snr = 5 }]\n'


@pytest.fixture(autouse=True)
def _inputs(_own_folder):
    for seed, name in enumerate(("a.wav", "b.wav", "noise/rain.wav")):
        write(name, hiss(seed, 12, 8000), 8000)
    Path("mine.toml").write_text(PROFILE)


def generate(out="set", tracks=("a.wav",), **options):
    usual = {"profile": "mine.toml", "noise_dir": "noise", "chunks": 2, "seed": 1, "codec": "wav", "sample_rate": 8000}
    afbench.generate(track_list(tracks), out, **usual | options)


def generate_and_stop(monkeypatch, **options):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(finish, "write_annotations", stop)
        generate(**options)


def change(name):
    if name.endswith(".wav"):
        write(name, hiss(9, 12, 8000), 8000)
    else:
        Path(name).write_text(PROFILE.replace("5", "6"))


@pytest.mark.parametrize("is_finished", [True, False])
@pytest.mark.parametrize(
    ("name", "told"),
    [("a.wav", "references/a.wav has changed"), ("noise/rain.wav", "rain.wav has changed"), ("mine.toml", "profile")],
)
@pytest.mark.slow
def test_generate_refuses_and_overwrite_starts_afresh(monkeypatch, name, told, is_finished):
    generate() if is_finished else generate_and_stop(monkeypatch)
    change(name)
    before = contents("set")
    with pytest.raises(afbench.AfbenchError, match=f"{told}.*--overwrite"):
        generate()
    assert contents("set") == before
    generate(overwrite=True)
    generate("fresh")
    assert contents("set") == contents("fresh")


def test_a_track_that_took_the_place_of_an_unreadable_one(monkeypatch, caplog):
    Path("b.wav").write_text("junk")
    options = {"tracks": ["a.wav", "b.wav"], "chunks": 1, "seed": 2}
    generate("whole", **options)
    assert "b.wav" in caplog.text
    recorded = json.loads(Path("whole/manifest.json").read_text())["checksums"]
    assert recorded == {
        "references/a.wav": hashlib.sha256(Path("a.wav").read_bytes()).hexdigest(),
        "sources/noise/rain.wav": hashlib.sha256(Path("noise/rain.wav").read_bytes()).hexdigest(),
    }
    generate_and_stop(monkeypatch, **options)
    change("a.wav")
    with pytest.raises(afbench.AfbenchError, match=r"a\.wav has changed"):
        generate(**options)


def test_render_says_which_file_has_changed(caplog):
    generate()
    afbench.render("set", "same")
    assert "changed" not in caplog.text
    change("a.wav")
    afbench.render("set", "other")
    assert "references/a.wav has changed since" in caplog.text


def test_render_does_not_take_another_datasets_queries_for_its_own(caplog):
    generate()
    generate("other", seed=2)
    afbench.package("set", "set.zip")
    before = contents("other")
    for dataset in ("set", "set.zip"):
        with pytest.raises(afbench.AfbenchError, match="already there, but different from this dataset's"):
            afbench.render(dataset, "other/queries")
        afbench.render(dataset, "again")
    assert contents("other") == before and "may belong to another" not in caplog.text
    shutil.rmtree("set/queries")
    assert afbench.render("set", "other/queries") == [] and "Kept 2 files that may belong to another" in caplog.text
