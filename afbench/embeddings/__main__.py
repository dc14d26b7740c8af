"""The search as a step of a matcher: REFERENCES QUERIES OUTPUT SEARCH, which is an `EmbeddingSearch` as JSON."""

import sys
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.embeddings.files import embedding_files
from afbench.embeddings.search import EmbeddingSearch
from afbench.tables.writer import write_frame

references, queries, output, described = sys.argv[1:]
try:
    search = EmbeddingSearch.from_json(described)
    write_frame(output, search.matches(embedding_files(Path(references)), embedding_files(Path(queries))))
except AfbenchError as error:
    sys.exit(str(error))
