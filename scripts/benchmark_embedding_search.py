#!/usr/bin/env python3
"""Measure the CPU time of the embedding search as a ratio to its bare matrix product, and print Markdown.

FOLDER holds saved embeddings, as `references/ID.npy` and `queries/ID.npy`. The queries are searched as they are, and
then joined into long queries. The bare product multiplies all query rows by all catalogue rows, and does nothing with
the result. It is timed before and after each search. Both run on one thread.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # This is read when NumPy is first imported.

import numpy as np
from measuring import row, table

from afbench.embeddings.files import embedding_files, unit_rows
from afbench.embeddings.neighbours import BLOCK_ROWS, QUERIES_AT_ONCE, Rows
from afbench.embeddings.search import EmbeddingSearch, SearchOptions


def all_rows(files: dict[str, Path]) -> Rows:
    """Return the concatenated embeddings of the `files`."""
    return np.concatenate([unit_rows(path) for path in files.values()])


def product_seconds(queries: Rows, references: Rows) -> float:
    """Return the CPU time of multiplying all `queries` by all `references`, in blocks that share one output buffer."""
    buffer = np.ones(QUERIES_AT_ONCE * BLOCK_ROWS, np.float32)
    start = time.process_time()
    for block in np.split(references, range(BLOCK_ROWS, len(references), BLOCK_ROWS)):
        for group in np.split(queries, range(QUERIES_AT_ONCE, len(queries), QUERIES_AT_ONCE)):
            np.matmul(group, block.T, out=buffer[: len(group) * len(block)].reshape(len(group), len(block)))
    return time.process_time() - start


def compare(name: str, search: EmbeddingSearch, references: dict[str, Path], queries: dict[str, Path]) -> None:
    """Time one search and its bare product, and print a row of the table."""
    query_rows, reference_rows = all_rows(queries), all_rows(references)
    before = product_seconds(query_rows, reference_rows)
    start = time.process_time()
    search.matches(references, queries)
    seconds = time.process_time() - start
    product = (before + product_seconds(query_rows, reference_rows)) / 2
    row(name, len(queries), f"{len(query_rows):,}", f"{len(reference_rows):,}", seconds, product, seconds / product)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder of saved embeddings")
    parser.add_argument("--hop", type=float, default=0.5, help="seconds from one row to the next")
    parser.add_argument("--window", type=float, default=1, help="seconds of audio in one row")
    parser.add_argument("--top", type=int, default=10, help="candidates for each match; `afbench run` asks for 10")
    parser.add_argument("--minutes", type=float, nargs="*", default=[10, 60], help="lengths of the long queries")
    options = parser.parse_args()
    search = EmbeddingSearch(options.hop, options.window, SearchOptions(top=options.top))
    references, queries = (embedding_files(options.folder / kind) for kind in ("references", "queries"))
    table("case", "queries", "query rows", "catalogue rows", "search, CPU s", "product, CPU s", "ratio")
    compare("as saved", search, references, queries)
    with tempfile.TemporaryDirectory() as folder:
        for minutes in options.minutes:
            rows = all_rows(queries)[: round(60 * minutes / options.hop)]
            np.save(path := Path(folder, "joined.npy"), rows)
            compare(f"joined, {len(rows) * options.hop / 60:.0f} min", search, references, {"joined": path})
