"""Run the embedding search as a separate process, which afbench does after a program has written its embeddings.

Usage: python -m afbench.embeddings REFERENCES QUERIES OUTPUT SEARCH

REFERENCES and QUERIES are folders of `ID.npy` files, OUTPUT is the matches file to write, and SEARCH is an
`EmbeddingSearch` as JSON.
"""

import os
import sys
from pathlib import Path

# After each matrix product, OpenBLAS's idle threads normally spin for a while, and their CPU time would be charged to
# the matcher. This setting makes them sleep at once. It is read when NumPy is first imported.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

from afbench.common.errors import AfbenchError
from afbench.embeddings.files import embedding_files
from afbench.embeddings.search import EmbeddingSearch
from afbench.tables.writer import csv_rows

references, queries, output, search_json = sys.argv[1:]
try:
    search = EmbeddingSearch.from_json(search_json)
    matches = search.match_rows(embedding_files(Path(references)), embedding_files(Path(queries)))
    with csv_rows(output, search.columns) as write:
        for match in matches:
            write(match)
except AfbenchError as error:
    sys.exit(str(error))
