#!/usr/bin/env python3
"""Measure the baseline matcher's recall, time and memory as its catalogue grows, and print a Markdown table.

The catalogue consists of a dataset's references, padded with synthetic references. Each synthetic reference is made by
reversing, transposing and overlaying the spectral peaks of two real ones. It therefore has as many peaks as music does,
but does not match any query.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from measuring import measured, row, table

import afbench
from afbench.baseline.fingerprints import Fingerprint, fingerprint, fingerprint_of
from afbench.baseline.index import build_index
from afbench.baseline.peaks import BINS, Peaks
from afbench.common.names import id_of, media_files
from afbench.corpus.duplicates import shared_with

# Each synthetic reference lasts this many seconds.
SECONDS = 180
# The time that `afbench filter` needs per track is averaged over this many tracks.
TRACKS_COMPARED = 20


def synthetic_references(real: Sequence[Peaks], count: int) -> Iterator[Fingerprint]:
    """Yield the fingerprints of `count` synthetic references, made from the peaks of the `real` ones."""
    rng = np.random.default_rng(2026)
    long_enough = [peaks for peaks in real if len(peaks) and peaks.time[-1] > 1.2 * SECONDS]
    for _ in range(count):
        layers = []
        for choice in rng.choice(len(long_enough), 2, replace=False):
            peaks = long_enough[choice]
            speed = rng.uniform(0.85, 1.15)
            end = rng.uniform(SECONDS * speed, peaks.time[-1])
            part = peaks.between(end - SECONDS * speed, end)
            strength = part.strength - np.median(part.strength)
            layers.append([(end - part.time) / speed, part.pitch + rng.uniform(-15, 15), strength])
        combined = Peaks(*np.hstack(layers, dtype=np.float32))
        combined = combined[(combined.pitch >= 0) & (combined.pitch < BINS)]
        yield fingerprint(combined[np.argsort(combined.time, kind="stable")])


def make_index(dataset: Path, size: int, folder: Path) -> None:
    """Build an index in `folder` of the dataset's references, padded with synthetic ones to `size` references."""
    paths = media_files(dataset / "references")
    real = list(map(fingerprint_of, paths))
    count = max(size - len(real), 0)
    build_index(folder, chain(real, synthetic_references([reference.peaks for reference in real], count)))
    (folder / "ids.json").write_text(
        json.dumps([*map(id_of, paths), *(f"synthetic{number}" for number in range(count))])
    )


def measure(dataset: Path, size: int, work: Path) -> None:
    """Index and query a catalogue of `size` references, and print its row of the table."""
    index, queries, matches_file = work / "index", work / "queries.txt", work / "found.csv"
    index.mkdir()
    queries.write_text("".join(f"{path}\n" for path in media_files(dataset / "queries")))
    indexing = measured(work, sys.executable, __file__, dataset, "--sizes", size, "--index-into", index)
    querying = measured(work, sys.executable, "-m", "afbench.baseline", index, queries, 1, "--output", matches_file)
    began = time.process_time()
    for track in range(TRACKS_COMPARED):
        shared_with(index, track)
    comparing = (time.process_time() - began) / TRACKS_COMPARED
    total = afbench.evaluate(dataset / "annotations.csv", matches_file).levels["seconds"].total
    row(
        f"{len(json.loads((index / 'ids.json').read_text())):,}",
        100 * total["pooled_recall"],
        100 * total["pooled_precision"],
        round(sum(file.stat().st_size for file in index.iterdir()) / 1e6),
        round(indexing.peak_memory_mb),
        querying.cpu_seconds,
        round(querying.peak_memory_mb),
        f"{comparing:.2f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a dataset of real music")
    parser.add_argument(
        "--sizes",
        type=int,
        nargs="+",
        default=[0, 3000, 10_000, 30_000],
        help="the catalogue sizes to measure, as total numbers of references",
    )
    parser.add_argument("--index-into", type=Path, help="only build the index of the first size, in this folder")
    options = parser.parse_args()
    if options.index_into:
        make_index(options.dataset, options.sizes[0], options.index_into)
    else:
        indexing, querying = ("index MB", "indexing, peak MB"), ("querying, CPU s", "querying, peak MB")
        table("references", "recall", "precision", *indexing, *querying, "filter, CPU s a track")
        for size in options.sizes:
            with tempfile.TemporaryDirectory() as folder:
                measure(options.dataset, size, Path(folder))
