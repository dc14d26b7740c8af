"""An absurdly large input is refused quickly, and a large log needs little memory."""

import gzip
import os
import shutil
import tracemalloc
from pathlib import Path

import pytest

import afbench
from afbench.leaderboard.suite import load_suite
from afbench.matchers.measure import Call, run_measured
from tests.helpers import ROOT, STORED, imaginary_tracks
from tests.mocks import described

HEAD = 'name = "large"\nversion = 1\n'
EXAMPLES = ROOT / "data/examples"


def huge(path, start=b""):
    """Write a file of 3 GB that takes no space on the disk."""
    Path(path).write_bytes(start)
    os.truncate(path, 3_000_000_000)
    return path


def peak_megabytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


READERS = {
    "main.json": lambda path: afbench.run("music", "out", against=path),
    "suite.toml": lambda path: afbench.run("music", "out", suite=path),
    "matcher.toml": lambda path: afbench.run("music", "out", matchers=[path]),
    "profile.toml": lambda path: afbench.generate(imaginary_tracks(3), profile=path, dry_run=True),
    "matches.csv": lambda path: afbench.evaluate(EXAMPLES / "annotations.csv", path),
    "rooms/manifest.json": lambda path: afbench.verify("rooms"),
    "rooms/recipe.jsonl": lambda path: afbench.render("rooms", "again"),
}


@pytest.mark.parametrize("name", READERS)
def test_a_huge_file_is_refused_without_being_read(name):
    shutil.unpack_archive(STORED / "rooms-1.2.0.zip")
    read = READERS[name]
    huge(name, b"a\n" if name.endswith(".csv") else b"")

    def refuse():
        with pytest.raises(afbench.AfbenchError, match=rf"{name}.* larger than the limit of \d+ [MG]iB"):
            read(name)

    refuse()  # This imports the modules, whose memory is not to be counted.
    assert peak_megabytes(refuse) < 60


def test_a_huge_cost_file_is_left_out(caplog):
    shutil.copy(EXAMPLES / "matches.csv", "mine.csv")
    huge("mine.cost.json")
    assert afbench.compare(EXAMPLES / "annotations.csv", "mine.csv").systems[0]["cost"] is None
    assert "mine.cost.json is corrupt" in caplog.text


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("".join(f'[[conditions]]\nname = "{number}"\nchunks = 1\n' for number in range(1001)), "at most 1000 items"),
        ('conditions = [{ name = "a", chunks = 1000000000 }]', "less than or equal to 20000000"),
        ('conditions = [{ name = "a", chunks = { small = 1000000000 } }]', "chunks"),
        ('conditions = [{ name = "a", chunks = 20000000, sweep = "snr=0,5" }]', "limit of 20,000,000"),
        ('conditions = [{ name = "a", chunks = 20000000, negatives = 0.5 }]', "limit of 20,000,000"),
    ],
    ids=range(5),
)
def test_a_suite_that_asks_for_too_much(text, told):
    Path("suite.toml").write_text(HEAD + text)
    with pytest.raises(afbench.AfbenchError, match=told):
        load_suite("suite.toml")


@pytest.mark.parametrize("options", [{"chunks": 10**9}, {"chunks": 10**6, "sweep": "snr=0:30:1"}])
def test_too_many_chunks(options):
    with pytest.raises(afbench.AfbenchError, match="limit of 20,000,000"):
        afbench.generate(imaginary_tracks(3), dry_run=True, **options)


def test_too_many_options_in_a_stage():
    with pytest.raises(afbench.AfbenchError, match="at most 1000 items"):
        afbench.generate(imaginary_tracks(3), profile={"stages": [{"one_of": [{"effect": "none"}] * 1001}]})


def test_too_many_settings():
    matcher = described("mine", query=["echo", "{votes}"])
    matcher.write_text(matcher.read_text() + "".join(f"[[settings]]\nvotes = {votes}\n" for votes in range(5000)))
    with pytest.raises(afbench.AfbenchError, match="5,000 settings, over the limit of 1,000"):
        afbench.run("music", "out", matchers=[matcher])


@pytest.mark.parametrize("before", [0, (2 << 20) - 10, 100_000_000])
def test_a_crash_is_found_anywhere_in_a_log_without_line_feeds(caplog, before):
    script = f"head -c {before} /dev/zero; printf 'Traceback (most recent call last)'; head -c 3000000 /dev/zero"
    assert peak_megabytes(lambda: run_measured([Call(["sh", "-c", script])], Path("log"), 60)) < 20
    assert "printed 'Traceback" in caplog.text


def test_the_size_limit_applies_to_a_compressed_file_after_unpacking():
    Path("profile.toml").write_bytes(gzip.compress(b"stages = []\n" + b"# padding\n" * 200_000))
    with pytest.raises(afbench.AfbenchError, match="larger than the limit of 1 MiB"):
        afbench.generate(imaginary_tracks(3), "set", profile="profile.toml", chunks=1, dry_run=True)
