#!/usr/bin/env python3
"""Measure the nearest-neighbour search of `afbench hit-rates` at several catalogue sizes, and print Markdown.

With --script, the command is also compared with the evaluation script of neural-audio-fp. A "row" is one embedding
vector. This script exits with an error if an exact search uses 600 MB of memory or more.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import AFBENCH, measured, row, table

from afbench.matchers.cost import Usage

DIMENSIONS, CLIP_ROWS, QUERY_CLIPS = 128, 59, 50
CLIPS_AT_ONCE = 2000
# The test set of neural-audio-fp has this many query clips, which make 29,500 rows.
PUBLISHED_CLIPS = 500
MEMORY_LIMIT_MB = 600


def unit(rows: np.ndarray) -> np.ndarray:
    """Scale each row to unit length."""
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def clips(rng: np.random.Generator, count: int) -> np.ndarray:
    """Generate synthetic embeddings for `count` clips.

    As in a trained model, neighbouring rows are similar, and some dimensions vary more than others.
    """
    rows = rng.standard_normal((count, CLIP_ROWS, DIMENSIONS), np.float32)
    for index in range(1, CLIP_ROWS):
        rows[:, index] = 0.8 * rows[:, index - 1] + 0.6 * rows[:, index]
    return unit(rows.reshape(-1, DIMENSIONS) / np.arange(1, DIMENSIONS + 1, dtype=np.float32) ** 0.25)


def write_case(folder: Path, rows: int, query_clips: int = QUERY_CLIPS) -> None:
    """Write a synthetic catalogue and queries to `folder`, in the file layout of neural-audio-fp.

    Two lists of trials are written. `ids.npy` starts ten trials in each clip, and `every_id.npy` starts one at every
    row.
    """
    rng = np.random.default_rng(2026)
    references = clips(rng, query_clips)
    queries = unit(references + 0.17 * rng.standard_normal(references.shape, np.float32))
    distractor_clips = (rows - len(references)) // CLIP_ROWS
    with (folder / "dummy_db.mm").open("wb") as file:
        for first in range(0, distractor_clips, CLIPS_AT_ONCE):
            file.write(clips(rng, min(CLIPS_AT_ONCE, distractor_clips - first)).tobytes())
    references.tofile(folder / "db.mm")
    queries.tofile(folder / "query.mm")
    for name, count in (("dummy_db", distractor_clips * CLIP_ROWS), ("db", len(references)), ("query", len(queries))):
        np.save(folder / f"{name}_shape.npy", [count, DIMENSIONS])
    np.save(folder / "ids.npy", (CLIP_ROWS * np.arange(query_clips)[:, None] + np.arange(0, 40, 4)).ravel())
    np.save(folder / "every_id.npy", np.arange(len(queries)))


def hit_rates(case: Path, work: Path, *flags: str, ids: str = "ids.npy") -> tuple[list[object], Usage]:
    """Run `afbench hit-rates`, and return the cells for a row of the table and the run's resource usage."""
    cost = measured(work, *AFBENCH, "hit-rates", case, "--test-ids", case / ids, "--format", "json", *flags)
    rates = json.loads((work / "out.txt").read_text())["top1_exact"]
    cells = [
        cost.wall_seconds,
        cost.cpu_seconds,
        round(cost.peak_memory_mb),
        *(100 * rates[index] for index in (0, 2, 5)),
    ]
    return cells, cost


def compare_with_script(script: Path, python: str, case: Path, work: Path) -> None:
    """Run afbench and neural-audio-fp's script on the same data, and compare their times and hit rates."""
    afbench_seconds = hit_rates(case, work)[1].wall_seconds
    rates = json.loads((work / "out.txt").read_text())
    # The script modifies its input files, so it gets a copy.
    copy = shutil.copytree(case, work / "copy")
    flags = ["--index_type", "l2", "--nogpu", "--test_ids", copy / "ids.npy"]
    # The script uses curses, so it needs a terminal.
    in_a_terminal = ["env", "TERM=xterm", "script", "--quiet", "--return", os.devnull, "--command"]
    script_seconds = measured(
        work, *in_a_terminal, shlex.join(map(str, [python, script, f"{copy}/", *flags]))
    ).wall_seconds
    afbench_rates = np.concatenate([rates[name] for name in ("top1_exact", "top1_near", "top3_exact", "top10_exact")])
    differing = np.sum(~np.isclose(afbench_rates, np.load(copy / "raw_score.npy").mean(axis=0)))
    table("case", "eval_faiss.py, s", "afbench, s", "speed-up", "rates that differ")
    row(
        case.name,
        script_seconds,
        afbench_seconds,
        script_seconds / afbench_seconds,
        f"{differing} of {len(afbench_rates)}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[1_000_000, 10_000_000], help="catalogue sizes")
    parser.add_argument("--every-id-rows", type=int, default=200_000, help="catalogue size for 29,500 trials")
    parser.add_argument("--exact-only", action="store_true", help="leave out the approximate search")
    parser.add_argument("--script", type=Path, help="neural-audio-fp's eval_faiss.py, to run on 100,000 rows")
    parser.add_argument("--python", default=sys.executable, help="a Python that can run that script")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        case = work / "100,000 rows"
        case.mkdir()
        if options.script:
            write_case(case, 100_000)
            compare_with_script(options.script, options.python, case, work)
        table("rows, search", "wall s", "CPU s", "peak MB", "top-1 exact, 1 s", "3 s", "10 s")
        peaks = []
        for rows in options.rows:
            write_case(case, rows)
            cells, cost = hit_rates(case, work)
            row(f"{rows:,}, exact", *cells)
            peaks.append(cost.peak_memory_mb)
            if not options.exact_only:
                row(f"{rows:,}, approximate", *hit_rates(case, work, "--approximate")[0])
        write_case(case, options.every_id_rows, PUBLISHED_CLIPS)
        cells, cost = hit_rates(case, work, ids="every_id.npy")
        row(f"{options.every_id_rows:,}, exact, {PUBLISHED_CLIPS * CLIP_ROWS:,} trials", *cells)
    if (peak := max([*peaks, cost.peak_memory_mb])) >= MEMORY_LIMIT_MB:
        sys.exit(f"The exact search peaked at {peak:,.0f} MB; it must stay under {MEMORY_LIMIT_MB}.")
