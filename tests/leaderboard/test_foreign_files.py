"""No command deletes or overwrites a file that afbench did not write."""

import os
import shutil
from pathlib import Path

import pytest
from pytest import approx

import afbench
from afbench.common.ownership import record_files, remove_own_files
from tests.helpers import contents, hiss, rows, unpack_stored_run, write
from tests.mocks import PROFILE, RATE, SUITE, Ear, described, noise_tracks

EVERY_KIND_OF_FOLDER = """
name = "folders"
version = 1
sample_rate = 8000
conditions = [
  { name = "open set", profile = "eight.toml", negatives = 0.5, chunks = 2 },
  { name = "talk", profile = { stages = [{ one_of = [{ effect = "speech", snr = 20 }] }] }, chunks = 1 },
  { name = "zipped", dataset = "set.zip" },
]
"""
ONE_FILE_FOR_EACH_QUERY = ["sh", "-c", "echo reference_id; echo noise1", "{query}"]


def plant(root, *, with_tracks=True):
    """Put a text file, and a track, into every folder below `root`. Return their contents, which are all different."""
    planted = set()
    for number, (folder, _, _) in enumerate(list(os.walk(root))):
        Path(folder, "notes.txt").write_text(f"mine {number}")
        planted.add(f"mine {number}".encode())
        if with_tracks:
            planted.add(write(Path(folder, f"mine{number}.wav"), hiss(1000 + number, 1, RATE), RATE).read_bytes())
    return planted


def test_only_recorded_and_unchanged_files_are_deleted(caplog):
    Path("out/set/inner").mkdir(parents=True)
    Path("elsewhere").mkdir()
    Path("elsewhere/song").write_text("linked")
    for name in ("untouched", "edited", "inner/untouched"):
        Path("out/set", name).write_text("ours")
    for name in ("link", "link made a copy"):
        Path("out/set", name).symlink_to(Path("elsewhere/song").absolute())
    record_files(Path("out/set"))
    Path("out/set/edited").write_text("OURS")
    Path("out/set/inner/added").write_text("added")
    Path("out/set/link made a copy").unlink()
    Path("out/set/link made a copy").write_text("copy")
    Path("out/set/linked folder").symlink_to(Path("elsewhere").absolute())

    remove_own_files(Path("out/set"), Path("out"))
    assert os.listdir("out") == ["replaced"] and contents("elsewhere") == {"song": b"linked"}
    assert contents("out/replaced/1/set") == {"edited": b"OURS", "inner/added": b"added", "link made a copy": b"copy"}
    assert Path("out/replaced/1/set/linked folder").is_symlink() and "Moved 4 files" in caplog.text


@pytest.mark.slow
def test_a_file_in_every_folder_of_a_run_survives_each_kind_of_rerun(noise_set):
    afbench.package(noise_set, "set.zip")
    Path("suite.toml").write_text(EVERY_KIND_OF_FOLDER)
    Path("eight.toml").write_text(PROFILE)
    noise_tracks("music", range(6, 9))
    for seed in range(3):
        write(f"prompts/{seed}.wav", hiss(50 + seed, 1))
    matchers = {"ear": Ear(4), "each": described("each", query=ONE_FILE_FOR_EACH_QUERY, reuse=True)}

    def run(**options):
        return afbench.run("music", "out", matchers=matchers, suite="suite.toml", speech_dir="prompts", **options)

    first = run()
    planted = plant("out")
    again = run()
    assert planted <= set(contents("out").values())
    assert again.references == first.references and again.systems[0]["mean_score"] == first.systems[0]["mean_score"]

    planted |= {data + b"!" for data in planted if data.startswith(b"mine")}
    for path in Path("out").rglob("notes.txt"):
        (path.parent / "more notes.txt").write_bytes(path.read_bytes() + b"!")
    noise_tracks("music", [9])
    write("prompts/3.wav", hiss(53, 1))
    run(force=True)
    run(only="talk")
    assert planted <= set(contents("out").values())


@pytest.mark.slow
def test_a_track_in_a_dataset_is_moved_and_never_joins_the_catalogue(run, caplog):
    Path("suite.toml").write_text(SUITE.replace("chunks = 7", "chunks = 2, negatives = 0.5").replace("9", "2"))
    references = run(Ear()).references
    planted = plant("out/datasets")
    assert run(Ear()).references == references and planted <= set(contents("out").values())
    assert (
        any(Path("out/replaced").glob("*/datasets/second/references/mine*.wav")) and "to out/replaced/" in caplog.text
    )
    assert len(list(Path("out/replaced").rglob("*.mp3"))) == 0


@pytest.mark.slow
def test_a_file_in_every_folder_of_a_run_of_1_2_0_survives(system_tools):
    unpack_stored_run("run-1.2.0.tar.xz")
    planted = plant("benchmark", with_tracks=False)
    edited = Path("benchmark/datasets/noisy/queries/query0000.mp3")
    edited.write_bytes(edited.read_bytes() + b"edited")
    planted.add(edited.read_bytes())
    afbench.run("music", "benchmark", matchers=[Ear()], suite="suite.toml")
    assert planted <= set(contents("benchmark").values())
    moved = [name for name, data in contents("benchmark/replaced").items() if data not in planted]
    # The edited dataset is moved whole, and the results are kept because they are of another matcher.
    assert {Path(name).name for name in moved if "/noisy/" not in name} == {"results.json", "report.html"}


def test_a_file_in_every_folder_of_a_dataset_survives_each_command(noise_set, cli):
    afbench.list_tracks("music", "tracks.csv")
    afbench.match(noise_set, "found.csv", command=ONE_FILE_FOR_EACH_QUERY)
    planted = plant(noise_set, with_tracks=False) | {b"among the raw output"}
    Path("found.raw.d/notes.txt").write_bytes(b"among the raw output")
    afbench.match(noise_set, "found.csv", command=ONE_FILE_FOR_EACH_QUERY)
    assert len(rows("found.csv")) == 8 and os.listdir("replaced/1/found.raw.d") == ["notes.txt"]
    for command in (
        "generate tracks.csv --out set -d easy -r 8000 -n 2 -s 2 --overwrite",
        "generate tracks.csv --out set --sweep snr=0,5 -r 8000 -n 1 -s 3 --overwrite",
        "link tracks.csv -a set/annotations.csv -r set/references",
        "render set",
        "package set -o set.zip",
    ):
        assert cli(*command.split()).status == 0, command
        assert planted <= set(contents(".").values()), command


@pytest.mark.parametrize("music", ["copy/datasets/first/references", "copy/datasets/first/tracks.csv", "linked"])
@pytest.mark.parametrize("keeps_links", [False, True])
def test_music_inside_the_output_is_refused_before_anything_changes(run, music, keeps_links):
    Path("suite.toml").write_text(SUITE.replace("chunks = 7", "chunks = 1").replace("9", "1"))
    run(Ear())
    shutil.copytree("out", "copy", symlinks=keeps_links)
    Path("linked").mkdir()
    Path("linked/song.wav").symlink_to(Path("copy/datasets/first/references/noise1.wav").absolute())
    before = contents("copy")
    with pytest.raises(afbench.AfbenchError, match="is inside copy, whose contents the run replaces"):
        afbench.run(music, "copy", matchers=[Ear()], suite="suite.toml")
    assert contents("copy") == before


@pytest.mark.slow
def test_full_results_can_still_be_opened_after_a_partial_or_failed_run(run, caplog):
    run(matchers={"mine": Ear(2)})
    full = run(matchers={"mine": Ear(4)})
    page = Path("out/report.html").read_text()
    assert not Path("out/replaced").exists()
    run(matchers={"mine": Ear(4)}, only="second")
    assert afbench.Leaderboard.load("out/replaced/1") == full and Path("out/replaced/1/report.html").read_text() == page
    assert "moved to out/replaced/1" in caplog.text
    run(matchers={"mine": Ear(8)})
    run(matchers={"mine": Ear("no number")})
    assert afbench.Leaderboard.load("out/replaced/2").systems[0]["mean_score"] == approx(1)
    assert afbench.Leaderboard.load("out").systems[0]["status"] == "failed"


def test_results_for_other_music_can_still_be_opened(run):
    first = run(Ear(), only="second")
    noise_tracks("music", [6])
    run(Ear(), only="second")
    assert afbench.Leaderboard.load("out/replaced/1") == first


@pytest.mark.slow
def test_a_foreign_query_in_a_dataset_without_a_record_is_kept(run):
    run(Ear(), only="second")
    Path("out/datasets/second/.afbench-files.json").unlink()  # Version 1.2.0 wrote no such record.
    song = write(Path("out/datasets/second/queries/query0099.mp3"), hiss(9, 1, RATE), RATE).read_bytes()
    run(Ear(), only="second")
    assert [path.read_bytes() for path in Path("out/replaced").rglob("query0099.mp3")] == [song]


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_generate_never_erases_an_edit_to_a_table(cli, hiss_tracks, flags):
    hiss_tracks.to_csv("tracks.csv", index=False)
    command = "generate", "tracks.csv", "--out", "set", "-d", "easy", "-r", 8000, "-n", 1, "-s", 1
    cli(*command)
    generated = contents("set")
    for name in ("tracks.csv", "annotations.csv"):
        Path("set", name).write_bytes(generated[name] + b"\n")
    assert "Moved 2 edited files" in cli(*command, *flags).err and "Moved" not in cli(*command, *flags).err
    assert contents("set/replaced/1") == {name: generated[name] + b"\n" for name in ("tracks.csv", "annotations.csv")}
    assert generated.items() < contents("set").items()
