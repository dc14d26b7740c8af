#!/usr/bin/env python3
"""Time a first `run` at `small` with the baseline, from an empty cache, beside the same command of afbench 1.1.0.

The target is for two cores; on a larger machine, put `taskset -c 0,1` before the command.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

from measuring import measured, row, table

from afbench.common.names import media_files

TARGET_SHARE = 0.5


def first_run(name: str, checkout: Path, music: Path, work: Path) -> float:
    """Run the afbench of `checkout`, print a row, and return the seconds. The dates of its files part the stages."""
    os.environ.update(AFBENCH_CACHE=str(work / "cache"), PYTHONPATH=str(checkout.absolute()))
    whole = measured(work, sys.executable, "-P", "-m", "afbench", "run", music, "--out", out := work / "out")
    manifests = list(out.glob("datasets/*/manifest.json"))
    ended, generated = (out / "report.html").stat().st_mtime, max(path.stat().st_mtime for path in manifests)
    listed = (out / "distinct.csv").stat().st_mtime
    stages = listed - (ended - whole.wall_seconds), generated - listed, ended - generated
    queries = sum(json.loads(path.read_bytes())["counts"]["queries"] for path in manifests)
    row(name, f"{queries:,}", *(round(one) for one in (*stages, whole.wall_seconds, whole.cpu_seconds)))
    return whole.wall_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of music")
    parser.add_argument("--earlier", type=Path, required=True, help="a checkout of afbench 1.1.0")
    given = parser.parse_args()
    for file in media_files(given.music):  # or whichever runs first pays for the disk
        file.read_bytes()
    table("afbench", "queries", "list and filter, s", "generate, s", "match and score, s", "all, s", "CPU s")
    with tempfile.TemporaryDirectory() as work:
        now = first_run("this one", Path(__file__).parents[1], given.music, Path(work, "now"))
        then = first_run("1.1.0", given.earlier, given.music, Path(work, "then"))
    verdict = "met" if now / then <= TARGET_SHARE else "missed"
    print(f"\nIt takes {now / then:.0%} of the time. The target of {TARGET_SHARE:.0%} is {verdict}.")
    sys.exit(verdict == "missed")


if __name__ == "__main__":
    main()
