#!/usr/bin/env python3
"""Measure afbench's overhead in a `small` run when the datasets exist and only the matcher's script has changed.

The overhead is the total wall time minus the time for which the matcher's processes ran. To measure on two cores of a
larger machine, put `taskset -c 0,1` before the command.
"""

import argparse
import json
import os
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from measuring import AFBENCH, measured, row, table

EXAMPLES = Path(__file__).resolve().parents[1] / "data/examples"
# Each of the matcher's steps runs inside this wrapper, so that the measurement does not rely on afbench's own timing.
# The wrapper's start-up time counts as afbench's overhead.
STOPWATCH = """\
import os, subprocess, sys, time
began = time.monotonic()
status = subprocess.call([sys.executable, *sys.argv[1:]])
with open({log!r}, "a") as log:
    print(time.monotonic() - began, sum(os.times()[2:4]), file=log)
sys.exit(status)
"""


def copy_matcher(folder: Path, log: Path) -> Path:
    """Copy the example matcher to `folder`, and return its TOML file. The copy logs each step's times to `log`."""
    folder.mkdir(exist_ok=True)
    shutil.copy(EXAMPLES / "landmarks.py", folder)
    (folder / "stopwatch.py").write_text(STOPWATCH.format(log=str(log)))
    toml_text = (EXAMPLES / "landmarks.toml").read_text()
    (folder / "landmarks.toml").write_text(toml_text.replace('"{python}", ', '"{python}", "-S", "stopwatch.py", '))
    return folder / "landmarks.toml"


def edit_and_run(name: str, music: Path, work: Path) -> float:
    """Edit the matcher's script, run the benchmark, print a row, and return afbench's overhead in seconds."""
    log = work / "starts.txt"
    log.write_text("")
    matcher = copy_matcher(work / "matcher", log)
    with matcher.with_suffix(".py").open("a") as script:
        print(f"# edit {secrets.token_hex(8)}", file=script)
    usage = measured(work, *AFBENCH, "run", music, "--matcher", matcher, "--size", "small", "--out", work / "bench")
    step_times = [[float(word) for word in line.split()] for line in log.read_text().splitlines()]
    if not step_times or json.loads((work / "bench/results.json").read_bytes())["systems"][0]["status"] != "ok":
        sys.exit(f"The matcher did not finish:\n{(work / 'log.txt').read_text()}")
    matcher_wall, matcher_cpu = map(sum, zip(*step_times, strict=True))
    row(
        name,
        usage.wall_seconds - matcher_wall,
        usage.cpu_seconds - matcher_cpu,
        matcher_wall,
        matcher_cpu,
        len(step_times),
    )
    return usage.wall_seconds - matcher_wall


def main() -> None:
    """Time a first run and a run after an edit, and print the overhead of the second."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of music")
    parser.add_argument("--work", type=Path, help="a folder for the datasets and the cache, so that they can be reused")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = (options.work or Path(scratch)).absolute()
        work.mkdir(parents=True, exist_ok=True)
        os.environ["AFBENCH_CACHE"] = str(work / "cache")
        table("run", "afbench, wall s", "afbench, CPU s", "matcher, wall s", "matcher, CPU s", "matcher's starts")
        edit_and_run("first", options.music, work)
        overhead = edit_and_run("after an edit", options.music, work)
    print(f"\nafbench's overhead after an edit is {overhead:.1f} s.")


if __name__ == "__main__":
    main()
