#!/usr/bin/env python3
"""`evaluate` beside Pex's script: whole processes with full text output. Prints a Markdown table.

The two take turns for several rounds, as a machine's speed drifts. Times and speed-ups are medians over the rounds.
"""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from measuring import AFBENCH, measured, row, table

import afbench
from afbench.matchers.cost import Usage


def make_case(folder: Path, chunks: int, *, one_pair: bool = False) -> Path:
    """Hard annotations, and a matcher that misses some, repeats some, and is a few seconds out."""
    ids = [f"{number:06}" for number in range(chunks // 2 + 8)]
    tracks = pd.DataFrame({"track_id": ids, "track_file": ids, "track_duration": 200})
    annotations = afbench.generate(tracks, folder, chunks=chunks, seed=1, dry_run=True).annotation_file
    truth = pd.read_csv(annotations, dtype=str)
    if one_pair:
        lengths = truth["query_end"].astype(int) - truth["query_begin"].astype(int)
        ends = lengths.cumsum()
        truth = truth.assign(reference_id=ids[0], query_id="query0000", query_begin=ends - lengths, query_end=ends)
        truth.to_csv(annotations, index=False)
    rng = np.random.default_rng(1)
    found = truth.iloc[:, :6].sample(frac=1.3, replace=True, random_state=rng)
    times = found.iloc[:, 2:].astype(int).to_numpy() + rng.integers(-2, 3, (len(found), 4))
    found.assign(**dict(zip(found.columns[2:], times.clip(0).T, strict=True))).to_csv(
        folder / "matches.csv", index=False
    )
    return folder


def lines_that_differ(ours: Path, theirs: Path) -> str:
    with ours.open() as first, theirs.open() as second:
        differs = [one != other for one, other in itertools.zip_longest(first, second)]
    return f"{sum(differs):,} of {len(differs):,}"


def time_and_memory(rounds: list[Usage]) -> list[object]:
    return [median(cost.wall_seconds for cost in rounds), round(max(cost.peak_memory_mb for cost in rounds))]


def speed_up(ours: list[Usage], theirs: list[Usage]) -> str:
    """The median of the rounds' ratios, then the least and the greatest."""
    ratios = [their.wall_seconds / our.wall_seconds for our, their in zip(ours, theirs, strict=True)]
    return f"{median(ratios):.1f} ({min(ratios):.1f}-{max(ratios):.1f})"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=Path, nargs="*", help="folders that hold annotations.csv and matches.csv")
parser.add_argument("--chunks", type=int, nargs="*", default=[], help="make cases of these sizes as well")
parser.add_argument("--dense", type=int, nargs="*", default=[], help="and cases of one pair with this many chunks")
parser.add_argument("--pex", type=Path, help="a checkout of Pex's toolkit")
parser.add_argument("--rounds", type=int, default=5, help="how many times each program scores each case")
parser.add_argument("--report", action="store_true", help="also time each case's report")
options = parser.parse_args()
if options.rounds < 1:
    parser.error("--rounds must be 1 or more")

with tempfile.TemporaryDirectory() as scratch:
    work = Path(scratch)
    beside = ("Pex s", "Pex MB", "speed-up", "lines that differ") if options.pex else ()
    table("case", "afbench s", "afbench MB", *beside)
    spread = [make_case(work / f"{chunks:,} chunks", chunks) for chunks in options.chunks]
    dense = [make_case(work / f"{chunks:,} in one pair", chunks, one_pair=True) for chunks in options.dense]
    cases = [*options.cases, *spread, *dense]
    for case in cases:
        files = ["-a", case / "annotations.csv", "-m", case / "matches.csv"]
        ours, theirs = [], []
        for _ in range(options.rounds):
            ours.append(measured(work / "ours", *AFBENCH, "evaluate", "--pex-compat", *files))
            if options.pex:
                theirs.append(measured(work / "pex", sys.executable, options.pex / "evaluate_matches.py", *files))
        cells = [case.name, *time_and_memory(ours)]
        if options.pex:
            cells += [*time_and_memory(theirs), speed_up(ours, theirs)]
            cells.append(lines_that_differ(work / "ours/out.txt", work / "pex/out.txt"))
        row(*cells)
    if options.report:
        table("case", "report s", "report MB")
        for case in cases:
            page = work / "report.html"
            cost = measured(work, *AFBENCH, "report", "-a", case / "annotations.csv", case / "matches.csv", "-o", page)
            row(case.name, cost.wall_seconds, page.stat().st_size / 1e6)
