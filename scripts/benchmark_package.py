#!/usr/bin/env python3
"""Check that `afbench package` works on a very large dataset, and print its time and memory use.

The dataset exceeds both limits of the original zip format, which are 4 GiB and 65,535 files. The resulting archive is
tested with `unzip`.
"""

import subprocess
import tempfile
from pathlib import Path

from measuring import AFBENCH, measured, row, table

QUERIES, REFERENCE_BYTES = 70_000, 4_500_000_000

with tempfile.TemporaryDirectory() as scratch:
    dataset, archive = Path(scratch, "large"), Path(scratch, "large.zip")
    for folder in ("queries", "references"):
        (dataset / folder).mkdir(parents=True)
    with (dataset / "references/large.mp3").open("wb") as reference:
        reference.truncate(REFERENCE_BYTES)
    for number in range(QUERIES):
        (dataset / f"queries/query{number:05}.mp3").write_bytes(b"filler")
    (dataset / "annotations.csv").write_text("reference_id,query_id\nlarge,query00000\n")
    cost = measured(Path(scratch), *AFBENCH, "package", dataset, "-o", archive)
    subprocess.run(["unzip", "-tqq", archive], check=True)
    table("files", "GB", "wall s", "peak MB")
    row(f"{QUERIES + 1:,}", archive.stat().st_size / 1e9, cost.wall_seconds, round(cost.peak_memory_mb))
