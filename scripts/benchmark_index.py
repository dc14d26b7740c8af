#!/usr/bin/env python3
"""The baseline's peak memory as references are added. Real tracks are fingerprinted once and indexed many times."""

import argparse
import copy
import itertools
import resource
from pathlib import Path

from afbench.common.parallel import parallel_map
from afbench.matchers.baseline.index import Index, fingerprint
from afbench.matchers.baseline.run import peaks_of
from afbench.tables.tracks import read_tracks

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tracks", type=Path, help="a track list")
parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1_000, 10_000])
options = parser.parse_args()

tracks = read_tracks(options.tracks)
prints = list(parallel_map(lambda path: fingerprint(peaks_of(path)), tracks["track_file"], None))
print("| references | hours | peak MB |\n| ---: | ---: | ---: |")
for size in sorted(options.sizes):
    Index(map(copy.deepcopy, itertools.islice(itertools.cycle(prints), size)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000  # kilobytes, on Linux
    print(f"| {size:,} | {size * tracks['track_duration'].mean() / 3600:,.0f} | {peak:,.0f} |", flush=True)
