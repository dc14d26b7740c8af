#!/usr/bin/env python3
"""Compare the speed of `afbench evaluate` with the scoring script of Pex's toolkit, and print a Markdown table.

Each program is timed as a whole process, including its full text output. The two programs alternate for several rounds,
because a machine's speed drifts. Times and speed-ups are medians over the rounds.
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
    """Write annotations for the `hard` profile and simulated matches to `folder`, and return the folder.

    The simulated matcher misses some chunks, reports others several times, and has timing errors of up to 2 s. If
    `one_pair` is set, all chunks belong to the same query and reference.
    """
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
    matches = truth.iloc[:, :6].sample(frac=1.3, replace=True, random_state=rng)
    times = matches.iloc[:, 2:].astype(int).to_numpy() + rng.integers(-2, 3, (len(matches), 4))
    matches.assign(**dict(zip(matches.columns[2:], times.clip(0).T, strict=True))).to_csv(
        folder / "matches.csv", index=False
    )
    return folder


def lines_that_differ(afbench_output: Path, pex_output: Path) -> str:
    """Compare two text files line by line, and describe how many lines differ."""
    with afbench_output.open() as afbench_lines, pex_output.open() as pex_lines:
        differs = [
            afbench_line != pex_line for afbench_line, pex_line in itertools.zip_longest(afbench_lines, pex_lines)
        ]
    return f"{sum(differs):,} of {len(differs):,}"


def time_and_memory(rounds: list[Usage]) -> list[object]:
    """Return the median wall time in seconds and the highest peak memory in MB over the rounds."""
    return [median(cost.wall_seconds for cost in rounds), round(max(cost.peak_memory_mb for cost in rounds))]


def speed_up(afbench_rounds: list[Usage], pex_rounds: list[Usage]) -> str:
    """Format afbench's median speed-up over the rounds, followed by the lowest and highest speed-up."""
    ratios = [
        pex_round.wall_seconds / afbench_round.wall_seconds
        for afbench_round, pex_round in zip(afbench_rounds, pex_rounds, strict=True)
    ]
    return f"{median(ratios):.1f} ({min(ratios):.1f}-{max(ratios):.1f})"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", type=Path, nargs="*", help="folders that hold annotations.csv and matches.csv")
parser.add_argument(
    "--chunks", type=int, nargs="*", default=[], help="also generate cases with these numbers of chunks"
)
parser.add_argument(
    "--dense",
    type=int,
    nargs="*",
    default=[],
    help="also generate cases with this many chunks in one pair of query and reference",
)
parser.add_argument("--pex", type=Path, help="a checkout of Pex's toolkit")
parser.add_argument("--rounds", type=int, default=5, help="how many times each program scores each case")
parser.add_argument("--report", action="store_true", help="also time each case's report")
options = parser.parse_args()
if options.rounds < 1:
    parser.error("--rounds must be 1 or more")

with tempfile.TemporaryDirectory() as scratch:
    work = Path(scratch)
    pex_columns = ("Pex s", "Pex MB", "speed-up", "lines that differ") if options.pex else ()
    table("case", "afbench s", "afbench MB", *pex_columns)
    spread = [make_case(work / f"{chunks:,} chunks", chunks) for chunks in options.chunks]
    dense = [make_case(work / f"{chunks:,} in one pair", chunks, one_pair=True) for chunks in options.dense]
    cases = [*options.cases, *spread, *dense]
    for case in cases:
        files = ["-a", case / "annotations.csv", "-m", case / "matches.csv"]
        afbench_rounds, pex_rounds = [], []
        for _ in range(options.rounds):
            afbench_rounds.append(measured(work / "ours", *AFBENCH, "evaluate", "--pex-compat", *files))
            if options.pex:
                pex_rounds.append(measured(work / "pex", sys.executable, options.pex / "evaluate_matches.py", *files))
        cells = [case.name, *time_and_memory(afbench_rounds)]
        if options.pex:
            cells += [*time_and_memory(pex_rounds), speed_up(afbench_rounds, pex_rounds)]
            cells.append(lines_that_differ(work / "ours/out.txt", work / "pex/out.txt"))
        row(*cells)
    if options.report:
        table("case", "report s", "report MB")
        for case in cases:
            page = work / "report.html"
            cost = measured(work, *AFBENCH, "report", "-a", case / "annotations.csv", case / "matches.csv", "-o", page)
            row(case.name, cost.wall_seconds, page.stat().st_size / 1e6)
