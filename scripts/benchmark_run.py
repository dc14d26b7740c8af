#!/usr/bin/env python3
"""Time afbench's own share of a `small` run, when the datasets are made and only the matcher's script has changed.

That share is the wall time less the time that the matcher's processes ran. The target is for two
cores; on a larger machine, put `taskset -c 0,1` before the command.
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

TARGET_SECONDS = 15
EXAMPLES = Path(__file__).resolve().parents[1] / "data/examples"
# Each step runs under this, so that afbench is not asked for its own figure. Its start counts against afbench.
STOPWATCH = """\
import os, subprocess, sys, time
began = time.monotonic()
status = subprocess.call([sys.executable, *sys.argv[1:]])
with open({log!r}, "a") as log:
    print(time.monotonic() - began, sum(os.times()[2:4]), file=log)
sys.exit(status)
"""


def copy_matcher(folder: Path, log: Path) -> Path:
    """Copy the example matcher to `folder`, and return its TOML file. Each start adds its times to `log`."""
    folder.mkdir(exist_ok=True)
    shutil.copy(EXAMPLES / "landmarks.py", folder)
    (folder / "stopwatch.py").write_text(STOPWATCH.format(log=str(log)))
    described = (EXAMPLES / "landmarks.toml").read_text()
    (folder / "landmarks.toml").write_text(described.replace('"{python}", ', '"{python}", "-S", "stopwatch.py", '))
    return folder / "landmarks.toml"


def edit_and_run(name: str, music: Path, work: Path) -> float:
    """Change the matcher's script, run it, print a row, and return afbench's own seconds."""
    (log := work / "starts.txt").write_text("")
    matcher = copy_matcher(work / "matcher", log)
    with matcher.with_suffix(".py").open("a") as script:
        print(f"# edit {secrets.token_hex(8)}", file=script)
    whole = measured(work, *AFBENCH, "run", music, "--matcher", matcher, "--size", "small", "--out", work / "bench")
    starts = [[float(word) for word in line.split()] for line in log.read_text().splitlines()]
    if not starts or json.loads((work / "bench/results.json").read_bytes())["systems"][0]["status"] != "ok":
        sys.exit(f"The matcher did not run to its end:\n{(work / 'log.txt').read_text()}")
    wall, cpu = map(sum, zip(*starts, strict=True))
    row(name, whole.wall_seconds - wall, whole.cpu_seconds - cpu, wall, cpu, len(starts))
    return whole.wall_seconds - wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of music")
    parser.add_argument("--work", type=Path, help="keep the datasets and the cache here, to use them again")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = (given.work or Path(scratch)).absolute()
        work.mkdir(parents=True, exist_ok=True)
        os.environ["AFBENCH_CACHE"] = str(work / "cache")
        table("run", "afbench, wall s", "afbench, CPU s", "matcher, wall s", "matcher, CPU s", "matcher's starts")
        edit_and_run("first", given.music, work)
        own = edit_and_run("after an edit", given.music, work)
    verdict = "met" if own < TARGET_SECONDS else "missed"
    print(f"\nafbench's own share is {own:.1f} s. The target of {TARGET_SECONDS} s is {verdict}.")
    sys.exit(verdict == "missed")


if __name__ == "__main__":
    main()
