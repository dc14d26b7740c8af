#!/usr/bin/env python3
"""Measure the effect of the cache, the overhead of a Dask cluster, and the cost of listing files with one name.

The results are printed as Markdown tables.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from measuring import AFBENCH, measured, row, table

from afbench.tables.tracks import read_tracks
from afbench.tables.writer import write_frame


def cache(music: Path, work: Path) -> None:
    """Time `afbench tracks` and `afbench filter`, first with an empty cache and then with a filled one."""
    os.environ["AFBENCH_CACHE"] = str(work / "cache")
    listed, fewer = work / "tracks.csv", work / "fewer.csv"
    table("run", "wall s", "CPU s")
    for name in ("`tracks`, first run", "`tracks`, again"):
        cost = measured(work, *AFBENCH, "tracks", music, "-o", listed)
        row(name, cost.wall_seconds, cost.cpu_seconds)
    write_frame(fewer, read_tracks(listed)[3:])
    for name, tracks in (("`filter`, first run", fewer), ("`filter`, with 3 more tracks", listed)):
        cost = measured(work, *AFBENCH, "filter", tracks, work / "distinct.csv")
        row(name, cost.wall_seconds, cost.cpu_seconds)


def cluster(music: Path, work: Path) -> None:
    """Compare the speed of `afbench generate` on two threads and on two local Dask workers."""
    from distributed import LocalCluster

    measured(work, *AFBENCH, "tracks", music, "-o", work / "tracks.csv")
    generate = [*AFBENCH, "generate", work / "tracks.csv", "-n", 200, "-s", 2026]
    threads = measured(work, *generate, "--out", work / "threads", "--threads", 2).wall_seconds
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as local:
        workers = measured(work, *generate, "--out", work / "workers", "--scheduler", local.scheduler_address)
    table("run", "2 threads, s", "2 workers, s", "speed, %")
    row("`generate`, 200 hard chunks", threads, workers.wall_seconds, 100 * threads / workers.wall_seconds)


def namesakes(work: Path) -> None:
    """Time `afbench tracks` on many files that have the same name, and therefore need numbered ids.

    The files are identical, so their scan is cached after the first, and decoding does not affect the timing.
    """
    os.environ["AFBENCH_CACHE"] = str(work / "cache")
    soundfile.write(work / "audio.wav", np.random.default_rng(0).uniform(-0.5, 0.5, 8000), 8000)
    table("files called audio.wav", "wall s")
    for count in (800, 8000):
        for number in range(count):
            folder = work / str(count) / str(number)
            folder.mkdir(parents=True)
            (folder / "audio.wav").write_bytes((work / "audio.wav").read_bytes())
        row(f"{count:,}", measured(work, *AFBENCH, "tracks", work / str(count), "-o", work / "same.csv").wall_seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of tracks")
    parser.add_argument(
        "--cache", action="store_true", help="time `tracks` and `filter` with an empty cache and a filled one"
    )
    parser.add_argument("--cluster", action="store_true", help="compare two Dask workers with two threads")
    parser.add_argument("--namesakes", action="store_true", help="list many files that have the same name")
    options = parser.parse_args()
    if not (options.cache or options.cluster or options.namesakes):
        parser.error("give --cache, --cluster or --namesakes")
    with tempfile.TemporaryDirectory() as folder:
        if options.cache:
            cache(options.music, Path(folder))
        if options.cluster:
            cluster(options.music, Path(folder))
        if options.namesakes:
            namesakes(Path(folder))
