import json
import os
import re
import shlex
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from pytest import approx

import afbench
from afbench.matchers.builtin.audfprint import time_bits
from tests.helpers import CASES, ROOT, decoded, has_ended, position, rows

HEADER = "reference_id,query_id"


def python(code, *arguments):
    return [sys.executable, "-c", f"import sys, os, time\n{code}", *arguments]


@pytest.mark.slow
def test_the_baseline_on_a_zip(music_set):
    done = afbench.match(afbench.package(music_set, "set.zip"), "found.csv")
    total = afbench.evaluate(music_set / "annotations.csv", "found.csv").levels["seconds"].total
    assert total["pooled_recall"] > 0.7 and total["pooled_precision"] > 0.92
    assert json.loads(Path("found.cost.json").read_text()) == vars(done.cost)


@pytest.mark.slow
def test_audfprint(music_set):
    afbench.match(music_set, "found.csv", matcher="audfprint")
    level = afbench.evaluate(music_set / "annotations.csv", "found.csv").levels["seconds"]
    assert level.tags.loc["speed:exact", "pooled_recall"] > 0.3


def test_a_command_gets_its_placeholders_and_no_shell(cli, music_set):
    code = (
        "references, queries, output, word = sys.argv[1:]\n"
        f"open(output, 'w').write('{HEADER}\\n' + word + ',' + min(open(queries)))\n"
        "assert os.listdir(references)"
    )
    command = python(code, "{references}", "{query_list}", "{output}", "$(touch made); {other}")
    for form in ([shlex.join(command)], command):
        assert cli("match", music_set, "-o", "found.csv", "--command", *form).status == 0
        assert rows("found.csv") == [{"reference_id": "$(touch made); {other}", "query_id": "query0000"}]
    assert cli("match", music_set, "--command", *command, "-o", "last.csv").status == 0 and Path("last.csv").exists()
    assert "did you mean 'references'" in cli("match", music_set, "-o", "x.csv", "--command", "true", "{reference}").err
    assert not Path("made").exists()


def test_cost_and_standard_output(music_set):
    # The memory is held for longer than the longest pause between two measurements, which is 1 s.
    code = f"held = b'x' * 200_000_000\nwhile time.process_time() < 0.5: pass\ntime.sleep(1.2)\nprint('{HEADER}')"
    done = afbench.match(music_set, "found.csv", command=python(code))
    assert done.matches.empty
    assert 200 < done.cost.peak_memory_mb < 260
    assert 0.45 < done.cost.cpu_seconds < done.cost.wall_seconds - 0.3


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("sys.exit('out of cheese')", r"exited with status 1\. Its log, found.run.log, ends:\n  out of cheese"),
        ("os.kill(os.getpid(), 9)", "killed by signal 9"),
        ("pass", "ended without writing"),
        ("open(sys.argv[1], 'w').write('hello')", "found.raw.txt, line 1: no column"),
    ],
)
def test_a_failure_is_explained_and_keeps_the_old_matches(music_set, code, message):
    Path("found.csv").write_text("old")
    with pytest.raises(afbench.AfbenchError, match=message):
        afbench.match(music_set, "found.csv", command=python(code, "{output}"))
    assert Path("found.csv").read_text() == "old"


def test_a_hang_is_stopped_with_all_its_children(music_set):
    code = (
        "import subprocess\nprint(subprocess.Popen(['sleep', '60']).pid, file=sys.stderr, flush=True)\ntime.sleep(60)"
    )
    with pytest.raises(afbench.AfbenchError, match="was stopped after 2 s"):
        afbench.match(music_set, "found.csv", command=python(code), timeout=2)
    assert has_ended(int(Path("found.run.log").read_text()))


def test_a_matcher_sees_real_files_and_only_audio(music_set, caplog):
    code = (
        "top = os.path.dirname(sys.argv[1])\n"
        "files = [os.path.join(folder, name) for folder, _, names in os.walk(top) for name in names]\n"
        "assert len(files) > 8 and all(name.endswith(('.mp3', '.flac')) "
        "and not os.path.islink(name) for name in files)\n"
        f"print('{HEADER}'); print(top, file=sys.stderr)"
    )
    afbench.match(music_set, "found.csv", command=python(code, "{queries}", "{references}"))
    assert "found no match at all" in caplog.text and not Path(Path("found.run.log").read_text().strip()).exists()
    with pytest.raises(afbench.AfbenchError, match="exited with status 1"):
        afbench.match(music_set, "found.csv", command=["cp", "{queries}/../annotations.csv", "{output}"])


def test_a_process_that_nobody_waits_for_is_charged(music_set):
    burn = "import time\nwhile time.process_time() < 0.7: pass\nopen('burnt', 'w')\ntime.sleep(60)"
    code = (
        f"import subprocess\nif not os.fork():\n    subprocess.Popen([sys.executable, "
        f"'-c', {burn!r}])\n    os._exit(0)\n"
        f"while not os.path.exists('burnt'): time.sleep(0.05)\nprint('{HEADER}')"
    )
    assert afbench.match(music_set, "found.csv", command=python(code)).cost.cpu_seconds >= 0.69


@pytest.mark.slow
def test_a_described_matcher_indexes_once_and_is_charged_every_time(music_set):
    shutil.copytree(ROOT / "data/examples", "mine")
    script = Path("mine/landmarks.py")
    count = "    open('steps', 'a').write(f'{sys.argv[1]} {len(open(sys.argv[2]).readlines())} ')\n"
    script.write_text(script.read_text().replace("    step, list_file", count + "    step, list_file"))
    references = len(list((music_set / "references").iterdir()))
    first = afbench.match(music_set, "found.csv", matcher="mine/landmarks.toml").cost
    second = afbench.match(afbench.package(music_set, "set.zip"), "found.csv", matcher="mine/landmarks.toml").cost
    assert first.index_cpu_seconds == second.index_cpu_seconds > 0 and second.index_bytes_per_hour > 1e5
    assert second.cpu_seconds == approx(second.index_cpu_seconds + second.query_cpu_seconds, abs=0.02)
    tags = afbench.evaluate(matches="found.csv", dataset=music_set).levels["seconds"].tags
    assert tags.loc["speed:exact", "pooled_recall"] > 0.6
    script.write_text(script.read_text() + "# changed\n")
    afbench.match(music_set, "found.csv", matcher="mine/landmarks.toml")
    assert Path("mine/steps").read_text().count(f"index {references} ") == 2


def test_an_object_gets_wav_that_is_on_time(music_set):
    class Listener:
        def index(self, paths):
            self.first = paths[0]

        def query(self, path):
            audio, rate = soundfile.read(path, always_2d=True)
            assert position(audio[4000:12000], decoded(music_set / "queries" / f"{path.stem}.mp3", rate)) == 4000
            yield {"reference_id": self.first, "score": rate}

    found = afbench.match(music_set, "found.csv", matcher=Listener(), sample_rate=8000)
    assert found.matches.iloc[0].tolist() == ["piece0", "query0000", 8000] and found.cost.query_wall_seconds > 0


@pytest.mark.slow
def test_a_blind_zip_holds_no_answer(cli, music_set):
    assert cli("package", music_set, "-o", "challenge.zip", "--blind").status == 0
    others = {name for name in zipfile.ZipFile("challenge.zip").namelist() if name.count("/") == 1}
    assert others == {f"challenge/{name}" for name in ("README.md", "ATTRIBUTION.csv", "SHA256SUMS", "blind.json")}
    afbench.match("challenge.zip", "found.csv")
    assert afbench.evaluate(matches="found.csv", dataset=music_set).levels["files"].total["pooled_recall"] > 0.7
    assert "is a blind dataset" in cli("evaluate", "--dataset", "challenge.zip", "-m", "found.csv").err


@pytest.mark.slow
def test_the_cache_does_not_flatter_the_baseline(music_set, monkeypatch):
    monkeypatch.setenv("AFBENCH_CACHE", str(Path("cache").absolute()))
    afbench.match(music_set, "found.csv")
    for entry in Path("cache/fingerprints").rglob("*.npz"):  # as if each had taken 100 s
        np.savez(entry, **dict(np.load(entry)) | {"seconds": np.array([100.0, 100.0])})
    references = len(list((music_set / "references").iterdir()))
    assert afbench.match(music_set, "found.csv", reindex=True).cost.index_cpu_seconds == approx(
        100 * references, abs=10
    )


def test_olaf_never_sees_the_users_home(music_set, monkeypatch):
    Path("bin").mkdir()
    Path("bin/olaf").write_text(
        f'#!/bin/sh\ngrep -q /indexes/ "$HOME/.olaf/olaf_config.json" && [ "$HOME" != "{Path.home()}" ] || exit 3\n'
        f'[ "$1" = store ] || cat {CASES}/olaf/raw.txt\n'
    )
    Path("bin/olaf").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    assert len(afbench.match(music_set, "found.csv", matcher="olaf", threads=1).matches) == len(
        rows(CASES / "olaf/matches.csv")
    )


@pytest.mark.slow
def test_chromaprint(music_set, system_tools):
    afbench.match(music_set, "found.csv", matcher="chromaprint")
    level = afbench.evaluate(matches="found.csv", dataset=music_set, level="identification").levels["identification"]
    assert level.tags.loc["speed:exact", "near"] > 0.6


def test_audfprints_bits_fit_or_are_refused():
    # 3.5 h is 542,637 frames, which takes 20 of the 32 bits. The other 12 number 4,095 tracks.
    assert (time_bits(12_600, 4095), time_bits(200, 100), time_bits(200, 100_000)) == (20, 16, 15)
    with pytest.raises(afbench.AfbenchError, match="only 4,095 fit"):
        time_bits(12_600, 4096)


def test_backslashes_in_a_quoted_command(cli, music_set):
    command = rf"""sh -c 'echo {HEADER}; printf "%s,q" "$0$1" | tr \\ _' C:\tools\my.exe a\ b"""
    assert cli("match", music_set, "-o", "found.csv", "--command", command).status == 0
    assert rows("found.csv")[0]["reference_id"] == "C:_tools_my.exea b"


class Mute:
    def index(self, paths):
        pass

    def query(self, path):
        pass


@pytest.mark.parametrize(
    ("matcher", "unused"),
    [
        ({"command": ["echo", HEADER]}, "hop force top threshold"),
        ({"matcher": Mute()}, "hop timeout force scheduler top threshold"),
        (
            {"embed": lambda samples: samples[: len(samples) // 2000 * 2000].reshape(-1, 2000)},
            "timeout force link scheduler",
        ),
    ],
)
def test_an_option_that_does_not_apply_gets_a_note(noise_set, caplog, matcher, unused):
    options = {"hop": 0.25, "timeout": 99, "force": True, "link": True, "top": 2, "threshold": 0.0, "threads": 1}
    afbench.match(noise_set, "found.csv", **matcher, **options, scheduler=None if "command" in matcher else "nowhere")
    assert re.findall(r"--(\w+) does not apply", caplog.text) == unused.split()
