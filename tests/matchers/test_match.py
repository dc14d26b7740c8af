import json
import shlex
import sys
from pathlib import Path

import pytest

import afbench
from tests.helpers import has_ended, rows

HEADER = "reference_id,query_id"


def python(code, *arguments):
    return [sys.executable, "-c", f"import sys, os, time\n{code}", *arguments]


def test_the_baseline_on_a_zip(music_set):
    done = afbench.match(afbench.package(music_set, "set.zip"), "found.csv")
    total = afbench.evaluate(music_set / "annotations.csv", "found.csv").levels["seconds"].total
    assert total["pooled_recall"] > 0.7 and total["pooled_precision"] > 0.92
    assert json.loads(Path("found.cost.json").read_text()) == vars(done.cost)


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
    code = f"held = b'x' * 200_000_000\nwhile time.process_time() < 0.5: pass\ntime.sleep(0.5)\nprint('{HEADER}')"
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
