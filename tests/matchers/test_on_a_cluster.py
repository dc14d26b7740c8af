"""Matchers' programs on real workers, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import afbench
from afbench.common.errors import capture_notes
from afbench.common.parallel import start_workers
from afbench.matchers.program import Program
from tests.helpers import ROOT, command, contents, has_ended, rows, wait_until
from tests.mocks import PROFILE, SUITE, described, listener, noise_tracks

pytestmark = pytest.mark.slow

SIGNS = """
with open(Path(os.environ["LISTENER_CALLS"]).with_name("starts"), "a") as starts:
    print(step, os.getenv("WORKER", "here"), *assignments, file=starts)
"""
KILLS_ITS_WORKER = """
if os.getenv("DOOMED_IN") == step:
    import psutil, time
    np.save(Path(index, "stray"), np.full(4000, 1000.0))
    psutil.Process().parent().parent().kill()
    time.sleep(60)
"""
SPOILS_ALL_IT_GETS = """
for path in [*paths, *(Path(index).glob("*") if step == "query" else ())]:
    path.write_bytes(b"spoilt")
"""


def starts():
    lines = Path("starts").read_text().splitlines()
    Path("starts").unlink()
    return lines


def far_and_near(address, **matcher):
    """The notes and the cost of the run on the cluster, whose matches must be those of a run on this machine."""
    with capture_notes() as notes:
        far = afbench.match("set", "far.csv", **matcher, scheduler=address)
    afbench.match("set", "near.csv", **matcher)
    assert rows("far.csv") and Path("far.csv").read_text() == Path("near.csv").read_text()
    return notes, far.cost


def test_every_kind_of_program_answers_as_on_this_machine(calls, cluster, noise_set):
    address, worker = cluster
    worker(WORKER="one"), worker(WORKER="two")
    music = contents("music"), contents("set")
    burns = "import time\nwhile time.process_time() < 1.5: pass\n"
    spoiler = listener("spoiler", before=SIGNS + burns, after=SPOILS_ALL_IT_GETS)
    notes, cost = far_and_near(address, matcher=spoiler)
    index, *shards = starts()[:3]
    assert index in ("index one", "index two") and set(shards) <= {"query one", "query two"}
    assert notes == []
    assert cost.index_cpu_seconds > 1.5 and 2 * 1.5 < cost.query_cpu_seconds < 3 * 1.5 and cost.peak_memory_mb > 10
    assert [len(rows(path)) for path in sorted(Path("far.raw.d").glob("*.txt"))] == [4, 4]
    assert (contents("music"), contents("set")) == music

    shutil.copy(ROOT / "data/examples/log_mel.py", ".")
    shutil.copy(ROOT / "data/examples/log_mel.toml", ".")
    assert far_and_near(address, matcher="log_mel.toml", top=2)[0] == []

    # One step, once for each query, from this folder; and it prints nothing for the whole of one share.
    Path("sub").mkdir()
    os.chdir("sub")
    Path("set").symlink_to(Path("../set").absolute())
    Path("few.py").write_text(
        "import os, sys\nif '0001' in sys.argv[2]: print('reference_id\\n' + min(os.listdir(sys.argv[1])))"
    )
    assert far_and_near(address, command=[sys.executable, "few.py", "{references}", "{query}"])[0] == []
    lines = "import sys\nif '0001' in open(sys.argv[1]).read(): print('reference_id,query_id\\nnoise1,query0001')"
    assert far_and_near(address, command=[sys.executable, "-c", lines, "{query_list}"])[0] == []


@pytest.mark.parametrize("step", ["index", "query"])
def test_a_killed_worker_loses_nothing(calls, cluster, noise_set, step):
    address, worker = cluster
    doomed, matcher = worker(DOOMED_IN=step), listener("mine", before=KILLS_ITS_WORKER)
    flags = "-o", "far.csv", "--matcher", matcher, "--scheduler", address
    with subprocess.Popen(command("match", "set", *flags), stderr=subprocess.PIPE, text=True) as run:
        doomed.wait(120)
        worker()
        assert ("Note" in run.stderr.read(), run.wait()) == (False, 0)
    found = {(row["query_id"], row["reference_id"]) for row in rows("far.csv")}
    assert found == {(row["query_id"], row["reference_id"]) for row in rows("set/annotations.csv")}


DIES_ONCE = """
if os.getenv("DIES_IN") == step and not (died := Path(os.environ["LISTENER_CALLS"] + ".died")).exists():
    died.touch()
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("step", ["index", "query"])
def test_a_matcher_that_is_killed_on_a_worker_is_started_again(calls, cluster, noise_set, step):
    address, worker = cluster
    worker(DIES_IN=step)
    far_and_near(address, matcher=listener("mine", before=DIES_ONCE))
    assert Path("calls.died").exists()


def test_a_folder_is_shared_only_if_there_are_workers_to_see_it(cluster):
    address, worker = cluster
    with start_workers(None, address) as workers:
        assert not workers.all_can_see(Path("cache"))
        worker()
        assert workers.all_can_see(Path("cache"))


def test_what_goes_wrong_on_a_worker_is_told(calls, cluster, noise_set):
    address, worker = cluster
    worker(WORKER="odd")
    failing = listener("failing", after='sys.exit(step == "query" and "No GPU." or 0)')
    with pytest.raises(afbench.AfbenchError, match=r"exited with status 1\. Its log, far.run.log, ends:\s+No GPU"):
        afbench.match("set", "far.csv", matcher=failing, scheduler=address)
    with pytest.raises(afbench.AfbenchError, match="printed nothing"):
        afbench.match("set", "far.csv", command=[sys.executable, "-c", "", "{queries}"], scheduler=address)
    garbled = listener("garbled", after='print("noise1,query0001,x,y,0,1,1")')
    with pytest.raises(afbench.AfbenchError, match=r"^far.raw.d/share0001.txt.*line 10"):
        afbench.match("set", "far.csv", matcher=garbled, scheduler=address)


def test_a_worker_with_another_afbench_is_refused(cluster, noise_set):
    address, worker = cluster
    shutil.copytree(ROOT / "afbench", "other/afbench")
    Path("other/afbench/new.py").write_text("")
    worker(PYTHONPATH=str(Path("other").absolute()))
    with pytest.raises(afbench.AfbenchError, match="has a different version of afbench"):
        afbench.match("set", "far.csv", matcher=listener("mine"), scheduler=address)


def test_ctrl_c_stops_the_matcher_on_the_worker(cluster, noise_set):
    address, worker = cluster
    worker()
    waits = f"import os, time\nopen({str(Path('pid').absolute())!r}, 'w').write(str(os.getpid()))\ntime.sleep(600)"
    matcher = described("slow", query=["{python}", "-c", waits, "{queries}"])
    with subprocess.Popen(
        command("match", "set", "-o", "far.csv", "--matcher", matcher, "--scheduler", address)
    ) as run:
        assert wait_until(lambda: Path("pid").exists() and Path("pid").read_text())
        run.send_signal(signal.SIGINT)
    assert has_ended(int(Path("pid").read_text()))


def tuned(matcher, out, **options):
    noise_tracks("music")
    Path("suite.toml").write_text(SUITE.replace("chunks = 9", "chunks = 36").replace("chunks = 7", "chunks = 28"))
    Path("eight.toml").write_text(PROFILE)
    afbench.run("music", out, matchers=[matcher], suite="suite.toml", **options)
    return json.loads(Path(out, "results.json").read_text())["systems"][0]


def test_a_failure_on_a_worker_is_recorded_when_the_output_folder_is_relative(calls, cluster):
    address, worker = cluster
    worker()
    failed = tuned(listener("mine", before="sys.exit(1)"), "far", scheduler=address, tune=False)
    assert failed["status"] == "failed" and Path("far", failed["log"]).is_file()


def test_settings_are_tried_on_the_workers_with_the_results_of_one_machine(calls, cluster):
    address, worker = cluster
    worker(WORKER="far"), worker(WORKER="far")
    toml = 'env = { SECONDS = "{seconds}" }\n[settings]\nseconds = [4, 8, 6]\n'
    far = tuned(matcher := listener("mine", "seconds={seconds}", before=SIGNS, toml=toml), "far", scheduler=address)
    began = starts()
    assert set(began) == {"index far", *(f"query far seconds={seconds}" for seconds in (4, 6, 8))}
    assert began.count("index far") == 3
    near = tuned(matcher, "near")
    assert (far["settings"], far["mean_score"], far["notes"]) == ({"seconds": 8}, 1, [])
    assert [one["score"] for one in far["tried"]] == pytest.approx([2 / 3, 1, 6 / 7])
    assert far["machine"] != near["machine"] and all(one["cost"]["cpu_seconds"] > 0 for one in far["tried"])
    for name in ("first", "second"):
        assert rows(f"far/matches/mine/{name}.csv") == rows(f"near/matches/mine/{name}.csv")


FINDS_ONLY_ONE = """
import sys, time
mode, names = sys.argv[1], open(sys.argv[2]).read().split()
if mode == "chats":
    print("Loading the model")
output = open(sys.argv[3], "w") if mode == "opens first" else None
while time.process_time() < 0.2 * len(names) and mode == "works": pass
if mode == "gives up" and any("0006" in name for name in names):
    sys.exit()
if any("0001" in name for name in names):
    print("reference_id,query_id\\nnoise1,query0001", file=open(sys.argv[3], "w") if sys.argv[3:] else None)
"""


def test_a_share_with_no_answers_is_told_from_one_that_was_given_up(cluster, noise_set):
    address, worker = cluster
    worker(), worker()
    Path("one.py").write_text(FINDS_ONLY_ONE)

    def program(mode):
        return [sys.executable, "one.py", mode, "{query_list}", *["{output}"] * (mode != "chats")]

    for mode in ("opens first", "chats", "works"):
        notes, cost = far_and_near(address, command=program(mode))
        assert not any("machine" in one for one in notes)
    assert cost.cpu_seconds >= 0.2 * 8
    with pytest.raises(afbench.AfbenchError, match="ended without writing"):
        afbench.match("set", "far.csv", command=program("gives up"), scheduler=address)


def test_a_step_for_each_query_resumes_on_a_cluster(calls, cluster, noise_set):
    address, worker = cluster
    worker()
    script = 'echo "$0" >> "$LISTENER_CALLS"; echo reference_id; echo noise1; '
    script += 'case "$0" in *5.wav) (cd ..; ls mended);; esac >&2'
    matcher = described("mine", query=["sh", "-c", script, "{query}"], reuse=True)
    with pytest.raises(afbench.AfbenchError, match="on query0005"):
        afbench.match("set", "far.csv", matcher=matcher, scheduler=address)
    Path("mended").touch()
    assert len(afbench.match("set", "far.csv", matcher=matcher, scheduler=address).matches) == 8
    assert [Path(call).stem[-1] for call in calls()] == list("012345567")


def test_an_index_step_gets_all_the_threads_of_its_worker(cluster, noise_set):
    address, worker = cluster
    worker("--nthreads", "3", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")  # These are what Dask's nanny sets.
    says = "print(step, os.getenv('OMP_NUM_THREADS'), os.getenv('MKL_NUM_THREADS'), file=sys.stderr)"
    afbench.match(
        "set", "far.csv", matcher=listener("mine", before=says, toml="env.MKL_NUM_THREADS = 2"), scheduler=address
    )
    assert set(Path("far.run.log").read_text().splitlines()) == {"index 3 2", "query 1 2"}


def test_a_worker_starts_no_more_programs_than_fit_in_its_memory(cluster, noise_set, monkeypatch):
    address, worker = cluster
    worker("--nthreads", "4", "--memory-limit", "3GB")
    alone = "mkdir running || exit 1; sleep 0.5; rmdir running; echo reference_id,query_id; echo noise1,query0001"
    program = Program(
        "large", ["sh", "-c", alone, "{queries}"], ["sh", "-c", "echo $0", "{threads}"], bytes_per_thread=2e9
    )
    monkeypatch.setattr("afbench.matchers.builtin.baseline.program", lambda job: program)
    afbench.match("set", "far.csv", scheduler=address)
    assert Path("far.run.log").read_text() == "1\n"
