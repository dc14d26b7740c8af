#!/usr/bin/env python3
"""The baseline beside audfprint2, on datasets made from a track list. Prints a Markdown table of pooled scores."""

import argparse
from pathlib import Path

import afbench

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tracks", type=Path, help="a filtered track list")
parser.add_argument("--work", type=Path, default=Path("work/matchers"))
parser.add_argument("--profiles", nargs="+", default=["easy", "medium", "hard"])
parser.add_argument("--chunks", type=int, default=100)
parser.add_argument("--seed", type=int, default=2026)
options = parser.parse_args()

print("| profile | matcher | file recall | file precision | seconds recall | seconds precision | wall s | CPU s | MB |")
print("| --- | --- |" + " ---: |" * 7)
for profile in options.profiles:
    dataset = options.work / profile
    made = afbench.generate(options.tracks, dataset, profile=profile, chunks=options.chunks, seed=options.seed)
    for matcher in ("baseline", "audfprint"):
        found = afbench.match(dataset, options.work / f"{profile}.{matcher}.csv", matcher=matcher)
        levels = afbench.evaluate(made.annotation_file, found.matches).levels
        rates = [
            levels[level].total[f"pooled_{rate}"] for level in ("files", "seconds") for rate in ("recall", "precision")
        ]
        cells = [
            profile,
            matcher,
            *(f"{rate:.1%}" for rate in rates),
            *(f"{cost:.0f}" for cost in vars(found.cost).values()),
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
