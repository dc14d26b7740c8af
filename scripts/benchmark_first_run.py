#!/usr/bin/env python3
"""Time a first `afbench run`, with an empty cache, in this version of afbench and in an earlier one.

The run uses the baseline matcher and the size `small`. To measure on two cores of a larger machine, put
`taskset -c 0,1` before the command.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

from measuring import measured, row, table

from afbench.common.names import media_files


def first_run(name: str, checkout: Path, music: Path, work: Path) -> float:
    """Run the version of afbench in `checkout`, print its row of the table, and return the wall time in seconds.

    The duration of each phase is derived from the modification times of the files that the phase writes.
    """
    os.environ.update(AFBENCH_CACHE=str(work / "cache"), PYTHONPATH=str(checkout.absolute()))
    out = work / "out"
    usage = measured(work, sys.executable, "-P", "-m", "afbench", "run", music, "--out", out)
    manifests = list(out.glob("datasets/*/manifest.json"))
    ended = (out / "report.html").stat().st_mtime
    generated = max(path.stat().st_mtime for path in manifests)
    listed = (out / "distinct.csv").stat().st_mtime
    phase_seconds = listed - (ended - usage.wall_seconds), generated - listed, ended - generated
    queries = sum(json.loads(path.read_bytes())["counts"]["queries"] for path in manifests)
    row(name, f"{queries:,}", *(round(seconds) for seconds in (*phase_seconds, usage.wall_seconds, usage.cpu_seconds)))
    return usage.wall_seconds


def main() -> None:
    """Time both versions, and print how they compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of music")
    parser.add_argument("--earlier", type=Path, required=True, help="a checkout of an earlier version of afbench")
    options = parser.parse_args()
    # Reading the files fills the disk cache, so that the first run is not at a disadvantage.
    for file in media_files(options.music):
        file.read_bytes()
    table("afbench", "queries", "list and filter, s", "generate, s", "match and score, s", "all, s", "CPU s")
    with tempfile.TemporaryDirectory() as work:
        current_seconds = first_run("this version", Path(__file__).parents[1], options.music, Path(work, "now"))
        earlier_seconds = first_run("earlier", options.earlier, options.music, Path(work, "then"))
    print(f"\nThis version takes {current_seconds / earlier_seconds:.0%} of the time of the earlier one.")


if __name__ == "__main__":
    main()
