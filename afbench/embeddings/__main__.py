"""Run the embedding search as a separate process, which afbench does after a program has written its embeddings.

Usage: python -m afbench.embeddings REFERENCES QUERIES OUTPUT SEARCH

REFERENCES and QUERIES are folders of `ID.npy` files, OUTPUT is the matches file to write, and SEARCH is an
`EmbeddingSearch` as JSON.
"""

import sys
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.embeddings.files import embedding_files
from afbench.embeddings.search import EmbeddingSearch
from afbench.tables.writer import write_frame

references, queries, output, search_json = sys.argv[1:]
try:
    search = EmbeddingSearch.from_json(search_json)
    write_frame(output, search.matches(embedding_files(Path(references)), embedding_files(Path(queries))))
except AfbenchError as error:
    sys.exit(str(error))
