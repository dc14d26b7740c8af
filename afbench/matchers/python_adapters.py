"""Matchers that run in this process: an object, and an embedding function."""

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
from afbench.embeddings.lengths import Embedded, check_rows
from afbench.embeddings.search import EmbeddingSearch
from afbench.embeddings.tensors import rows_from_tensor
from afbench.formats.reading import as_matches_file
from afbench.matchers.adapter import Adapter, Workplace
from afbench.matchers.cost import Usage
from afbench.matchers.measure import measured_here, running_matchers_code
from afbench.matchers.program import Frames, Wav
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.staging import AudioFiles
from afbench.tables.columns import IDS
from afbench.tables.segments import read_matches

Embedder = Callable[[np.ndarray], Any]  # from mono samples to a row for each hop
_CHECKED_EARLY = 8  # files, so that a slow model does not embed them all with a wrong hop
_LENGTHS = "lengths.json"


@runtime_checkable
class Matcher(Protocol):
    """A matcher written in Python. afbench calls `index`, and then `query` for each query."""

    def index(self, paths: Sequence[Path]) -> object:
        """Learn the references, in place of any earlier ones: `run` gives it several catalogues in turn."""

    def query(self, path: Path) -> Iterable[Mapping[str, Any]] | pd.DataFrame | None:
        """Return a row for each match: `reference_id` (an id or a path), and any of the four times and `score`."""


class ObjectAdapter(Adapter):
    """An object with `index` and `query`. Its index is in its own memory."""

    options = ("sample_rate", "threads", "link")

    def __init__(self, matcher: Matcher, audio: Wav | None) -> None:
        self.name, self._matcher, self.audio = type(matcher).__name__, matcher, audio

    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        paths, usages = work.stage.put(work.references).paths, list[Usage]()
        with measured_here(usages), with_heartbeat(f"{self.name} is indexing"), running_matchers_code(log):
            self._matcher.index(list(paths.values()))
        return usages[0]

    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        paths, usages, rows = work.stage.put(queries).paths, list[Usage](), list[dict[Any, Any]]()
        with measured_here(usages):
            for name, path in with_progress(paths.items(), "Querying", len(paths)):
                with running_matchers_code(files.log):
                    answer = self._matcher.query(path)
                    answer = list(answer) if isinstance(answer, Iterator) else answer
                rows += [{**row, "query_id": name} for row in _rows_of(answer, name)]
        try:
            matches = read_matches(pd.DataFrame(rows, columns=None if rows else IDS), references=work.references.files)
        except (TypeError, ValueError) as error:
            cure = "give each key of a match one number or text, not a list or an array"
            raise AfbenchError(f"The rows from the matcher's query() cannot be read ({error}); {cure}.") from error
        return as_matches_file(matches), usages[0]


def _rows_of(answer: object, query: str) -> list[Any]:
    if isinstance(answer, pd.DataFrame):
        return answer.to_dict("records")
    is_several = isinstance(answer, Iterable) and not isinstance(answer, Mapping | str)
    rows = [] if answer is None else list(answer) if is_several else [answer]  # type: ignore[call-overload]
    if wrong := [row for row in rows if not isinstance(row, Mapping)]:
        cure = 'return dicts, as in [{"reference_id": "a", "score": 3}], or a DataFrame'
        raise AfbenchError(f"For {query}, the matcher's query() gave {wrong[0]!r:.60}; {cure}.")
    return rows


class EmbedderAdapter(Adapter):
    """A function from mono samples at `rate` to embeddings. It never sees a file."""

    options, only_reads = ("sample_rate", "threads", "hop", "window"), True

    def __init__(self, embed: Embedder, rate: int, frames: Frames) -> None:
        self.name, self._embed, self._rate, self.embeddings = "an embedding function", embed, rate, frames
        self._frames = frames

    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        with measured_here(usages := list[Usage]()):
            lengths = self._write(work.references, folder, work.threads, log)
        write_text(folder / _LENGTHS, json.dumps(lengths))
        return usages[0]

    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        assert search is not None
        with measured_here(usages := list[Usage]()), tempfile.TemporaryDirectory(dir=work.stage.folder) as folder:
            lengths = self._write(queries, Path(folder), work.threads, files.log)
            of_references = json.loads(read_limited(index / _LENGTHS, LARGEST_MANIFEST))
            check_rows([Embedded(*row) for row in of_references], lengths, search.hop, search.window)
            matches = search.matches(_files_in(index, work.references), _files_in(Path(folder), queries))
        return matches, usages[0]

    def _write(self, audio: AudioFiles, folder: Path, threads: int, log: Path) -> list[Embedded]:
        """Save each file's embeddings in `folder`, and return their lengths."""
        decode, lengths = functools.partial(mono, rate=self._rate, is_query=audio.kind == "queries"), []
        decoded = zip(audio.files, parallel_map(decode, audio.files.values(), threads), strict=True)
        for name, samples in with_progress(decoded, "Embedding", len(audio.files)):
            with running_matchers_code(log):
                embeddings = self._embed(samples)
            rows = rows_from_tensor(embeddings, f"What embed() gave for {name}")
            np.save(folder / f"{name}.npy", rows)
            lengths.append(Embedded(name, len(rows), len(samples) / self._rate))
            if len(lengths) == _CHECKED_EARLY:
                with capture_notes():  # those are given once all are embedded
                    check_rows(lengths, [], self._frames.hop, self._frames.window)
        return lengths


def _files_in(folder: Path, audio: AudioFiles) -> dict[str, Path]:
    return {name: folder / f"{name}.npy" for name in audio.files}
