#!/usr/bin/env python3
"""The baseline beside audfprint2, on datasets made from a track list. Prints a Markdown table of pooled scores."""

import argparse
from pathlib import Path

from measuring import row, table

import afbench

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tracks", type=Path, help="a filtered track list")
parser.add_argument("--work", type=Path, default=Path("work/matchers"))
parser.add_argument("--profiles", nargs="+", default=["easy", "medium", "hard"])
parser.add_argument("--negatives", type=float, default=0)
parser.add_argument("--chunks", type=int, default=100)
parser.add_argument("--seed", type=int, default=2026)
options = parser.parse_args()

table("profile, matcher", "file R", "file P", "seconds R", "seconds P", "false alarms / h", "wall s", "peak MB")
for profile in options.profiles:
    dataset = options.work / profile
    settings = {"chunks": options.chunks, "seed": options.seed, "negatives": options.negatives}
    afbench.generate(options.tracks, dataset, profile=profile, **settings)
    for matcher in ("baseline", "audfprint"):
        found = afbench.match(dataset, options.work / f"{profile}.{matcher}.csv", matcher=matcher)
        scores = afbench.evaluate(matches=found.matches, dataset=dataset)
        totals = (scores.levels[level].total for level in ("files", "seconds"))
        rates = [100 * total[f"pooled_{rate}"] for total in totals for rate in ("recall", "precision")]
        cost = round(found.cost.wall_seconds), round(found.cost.peak_memory_mb)
        row(f"{profile}, {matcher}", *rates, (scores.false_alarms or {})["per_hour"], *cost)
