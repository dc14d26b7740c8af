"""No slip of the hand, and no failure, costs a file."""

import errno
import fcntl
import os
import shutil
from pathlib import Path

import pytest

import afbench
from afbench.common.locks import locked
from tests.helpers import ROOT, contents, hiss, rows, write

SMALL = ["--out", "set", "-d", "easy", "-r", 8000]
COMMANDS = {
    "tracks music -o": "tracks.csv",
    "filter -m matches.csv tracks.csv": "tracks.csv",
    "convert matches.csv -o": "found.csv",
    "convert matches.csv --query query0000 --to audacity -o": "labels.txt",
    "evaluate -o": "scores.csv",
    "generate tracks.csv -D --overwrite -a": "truth.csv",
}


@pytest.fixture(autouse=True)
def _track_list(hiss_tracks, _own_folder):
    hiss_tracks.to_csv("tracks.csv", index=False)


@pytest.mark.parametrize("command", COMMANDS)
def test_only_an_output_of_the_same_kind_is_replaced(cli, command):
    shutil.copytree(ROOT / "data/examples", ".", dirs_exist_ok=True)
    write("music/a.wav", hiss(1, 1))
    shutil.copy(write("song.flac", hiss(2, 1)), "song.csv")
    Path("thesis.tex").write_text("Chapter 1\n")
    for source, copy in (("annotations.csv", "truth.csv"), ("matches.csv", "found.csv")):
        shutil.copy(source, copy)
    before, own = contents("."), COMMANDS[command]
    for other in {"song.flac", "song.csv", "thesis.tex", "tracks.csv", "truth.csv", "found.csv"} - {own}:
        ran = cli(*command.split(), other)
        assert ran.status == 1 and other in ran.err and contents(".") == before
    assert [cli(*command.split(), own).status for _ in range(2)] == [0, 0]


@pytest.fixture
def unzipped(cli):
    cli("generate", "tracks.csv", *SMALL, "-n", 9, "-s", 1)
    afbench.package("set", "set.zip")
    shutil.rmtree("set")
    shutil.unpack_archive("set.zip")
    return contents("set")


def test_a_refusal_comes_before_any_deletion(cli, unzipped):
    Path("junk.mp3").write_text("no audio")
    Path("junk.csv").write_text("track_id,track_file,track_duration\njunk,junk.mp3,60\n")
    for flags, told in (
        (["set/tracks.csv", "--negatives", 0.5], "which are held out"),
        (["tracks.csv", "--dry-run"], "a dry run never deletes"),
        (["junk.csv"], "None of the tracks can be read"),
    ):
        assert told in cli("generate", *flags, *SMALL, "-n", 3, "-s", 2, "--overwrite").err
        assert contents("set") == unzipped


def test_references_that_may_be_the_only_copies_are_set_aside(cli, unzipped):
    afbench.list_tracks(write("other/new.wav", hiss(9)), "other.csv")
    assert cli("generate", "other.csv", *SMALL, "-n", 1, "--overwrite").status == 0
    assert os.listdir("set/references") == ["new.wav"]
    assert contents("set/replaced/1") == {
        name: data for name, data in unzipped.items() if name.startswith("references")
    }


@pytest.mark.parametrize("deletions", [0, 2, 4])
@pytest.mark.slow
def test_an_overwrite_that_fails_can_be_finished(cli, monkeypatch, deletions):
    cli("generate", "tracks.csv", *SMALL, "-n", 9, "-s", 1)
    again = ["generate", "tracks.csv", *SMALL, "-n", 2, "-s", 2, "--overwrite"]
    unlink, allowed = Path.unlink, iter(range(deletions))

    def failing(path, **options):
        if not path.name.startswith(".") and next(allowed, None) is None:
            raise OSError(errno.EIO, "Input/output error")
        unlink(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", failing)
        assert cli(*again).status == 1
    assert '"state": "started"' in Path("set/manifest.json").read_text()
    assert cli(*again).status == cli(*again, "--out", "fresh").status == 0
    assert contents("set") == contents("fresh")


def test_with_no_symlinks_and_no_locks(cli, monkeypatch):
    def not_implemented(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(Path, "symlink_to", not_implemented)
    monkeypatch.setattr(fcntl, "flock", not_implemented)
    assert cli("generate", "tracks.csv", *SMALL, "-n", 9, "-s", 1).status == 0
    assert cli("generate", "tracks.csv", *SMALL, "-n", 1, "-s", 2, "--overwrite").status == 0
    assert os.listdir("set/references") == [rows("set/annotations.csv")[0]["reference_id"] + ".wav"]
    assert not Path("set/replaced").exists()
    with locked(Path("set/.manifest.json.lock"), "it"):
        assert "Another run is writing" in cli("generate", "tracks.csv", *SMALL, "--overwrite").err
