"""Adapt the two kinds of matcher that run inside this Python process.

`ObjectAdapter` wraps an object that has the methods `index` and `query`. `EmbedderAdapter` wraps a function that turns
audio samples into embeddings, which afbench then searches. The embeddings of a file are an array with one row per frame
of audio, and the *hop* is the time from one frame to the next.
"""

import functools
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from afbench.audio.decode import mono
from afbench.common.errors import AfbenchError, capture_notes
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.parallel import parallel_map
from afbench.common.progress import with_heartbeat, with_progress
from afbench.embeddings.lengths import EmbeddingLength, check_rows
from afbench.embeddings.search import EmbeddingSearch
from afbench.embeddings.tensors import rows_from_tensor
from afbench.formats.reading import as_matches_file
from afbench.matchers.adapter import Adapter, StepContext
from afbench.matchers.cost import Usage
from afbench.matchers.measure import measure_this_process, running_matchers_code
from afbench.matchers.program import Frames, Wav
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.staging import AudioFiles
from afbench.tables.columns import IDS
from afbench.tables.segments import read_matches

Embedder = Callable[[np.ndarray], Any]  # An embedder takes mono samples and returns one embedding per frame.
# After this many files, check that the number of embeddings agrees with each file's duration and the hop. A wrong hop
# is then noticed before a slow model has embedded the whole catalogue.
_FILES_BEFORE_FIRST_CHECK = 8
_LENGTHS = "lengths.json"


@runtime_checkable
class Matcher(Protocol):
    """The interface of a matcher written in Python. afbench calls `index`, and then `query` once per query."""

    def index(self, paths: Sequence[Path]) -> object:
        """Index the reference files `paths`, replacing any earlier index.

        `afbench.run` calls this method several times, with a different catalogue each time.
        """

    def query(self, path: Path) -> Iterable[Mapping[str, Any]] | pd.DataFrame | None:
        """Return one row per match found in the query file `path`.

        Each row must have a `reference_id`, which is an id or a path. It may also have `reference_begin`,
        `reference_end`, `query_begin` and `query_end` (all in seconds), and a match `score`.
        """


class ObjectAdapter(Adapter):
    """An adapter for a Python object with the methods `index` and `query`. The object holds its index in memory."""

    options = ("sample_rate", "threads", "link")

    def __init__(self, matcher: Matcher, audio: Wav | None) -> None:
        self.name, self._matcher, self.audio = type(matcher).__name__, matcher, audio

    def index(self, context: StepContext, folder: Path, log: Path) -> Usage:
        """Call the object's `index` method, and return the time and memory used.

        The references are first copied or converted into a temporary folder, and the method receives the paths in that
        folder.
        """
        paths = context.staging.put(context.references).paths
        usages: list[Usage] = []
        with measure_this_process(usages), with_heartbeat(f"{self.name} is indexing"), running_matchers_code(log):
            self._matcher.index(list(paths.values()))
        return usages[0]

    def query(
        self, context: StepContext, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Call the object's `query` method for each query, and return the matches and the time and memory used."""
        paths = context.staging.put(queries).paths
        usages: list[Usage] = []
        rows: list[dict[Any, Any]] = []
        with measure_this_process(usages):
            for name, path in with_progress(paths.items(), "Querying", len(paths)):
                with running_matchers_code(files.log):
                    result = self._matcher.query(path)
                    result = list(result) if isinstance(result, Iterator) else result
                rows += [{**row, "query_id": name} for row in _rows_of(result, name)]
        try:
            matches = read_matches(
                pd.DataFrame(rows, columns=None if rows else IDS), references=context.references.files
            )
        except (TypeError, ValueError) as error:
            advice = "each value in a match must be a single number or a string, not a list or an array"
            raise AfbenchError(f"The rows from the matcher's query() cannot be read ({error}); {advice}.") from error
        return as_matches_file(matches), usages[0]


def _rows_of(result: object, query: str) -> list[Any]:
    """Convert whatever the matcher's `query` method returned to a list of mappings, with one mapping per match."""
    if isinstance(result, pd.DataFrame):
        return result.to_dict("records")
    if result is None:
        rows = []
    elif isinstance(result, Iterable) and not isinstance(result, Mapping | str):
        rows = list(result)
    else:
        rows = [result]
    if invalid_rows := [row for row in rows if not isinstance(row, Mapping)]:
        advice = 'return dicts, as in [{"reference_id": "a", "score": 3}], or a DataFrame'
        raise AfbenchError(f"For {query}, the matcher's query() gave {invalid_rows[0]!r:.60}; {advice}.")
    return rows


class EmbedderAdapter(Adapter):
    """An adapter for a function that turns mono samples at the sample rate `rate` into embeddings.

    afbench decodes the audio itself, so the function receives only samples and never a file's path.
    """

    options = ("sample_rate", "threads", "hop", "window")
    only_reads = True

    def __init__(self, embed: Embedder, rate: int, frames: Frames) -> None:
        self.name = "an embedding function"
        self.embeddings = frames
        self._frames = frames
        self._embed = embed
        self._rate = rate

    def index(self, context: StepContext, folder: Path, log: Path) -> Usage:
        """Save the embeddings of the references in `folder`, and return the time and memory used."""
        usages: list[Usage] = []
        with measure_this_process(usages):
            lengths = self._embed_files(context.references, folder, context.threads, log)
        write_text(folder / _LENGTHS, json.dumps(lengths))
        return usages[0]

    def query(
        self, context: StepContext, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Embed the queries and search the references' embeddings. Return the matches and the time and memory used."""
        assert search is not None
        usages: list[Usage] = []
        with measure_this_process(usages), tempfile.TemporaryDirectory(dir=context.staging.folder) as folder:
            lengths = self._embed_files(queries, Path(folder), context.threads, files.log)
            reference_lengths = json.loads(read_limited(index / _LENGTHS, LARGEST_MANIFEST))
            check_rows([EmbeddingLength(*row) for row in reference_lengths], lengths, search.hop, search.window)
            matches = search.matches(_files_in(index, context.references), _files_in(Path(folder), queries))
        return matches, usages[0]

    def _embed_files(self, audio: AudioFiles, folder: Path, threads: int, log: Path) -> list[EmbeddingLength]:
        """Save each file's embeddings in `folder`, and return each file's number of rows and duration."""
        decode = functools.partial(mono, rate=self._rate, is_query=audio.kind == "queries")
        lengths = []
        decoded = zip(audio.files, parallel_map(decode, audio.files.values(), threads), strict=True)
        for name, samples in with_progress(decoded, "Embedding", len(audio.files)):
            with running_matchers_code(log):
                embeddings = self._embed(samples)
            rows = rows_from_tensor(embeddings, f"The result of embed() for {name}")
            np.save(folder / f"{name}.npy", rows)
            lengths.append(EmbeddingLength(name, len(rows), len(samples) / self._rate))
            if len(lengths) == _FILES_BEFORE_FIRST_CHECK:
                # Only errors matter at this point. Warnings are issued later, when all files have been embedded.
                with capture_notes():
                    check_rows(lengths, [], self._frames.hop, self._frames.window)
        return lengths


def _files_in(folder: Path, audio: AudioFiles) -> dict[str, Path]:
    """Return the path of each audio file's embeddings in `folder`, by id."""
    return {name: folder / f"{name}.npy" for name in audio.files}
