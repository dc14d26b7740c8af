"""The references' rows, read from disk a few references at a time."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, first_few
from afbench.embeddings.files import open_rows, unit_rows
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows

_MOST_SAMPLED_REFERENCES, _SAMPLED_ROWS = 1000, 4096
_MOST_FILLERS = 16


class Block(NamedTuple):
    """The rows of whole references, from the one numbered `first` up to `end`."""

    first: int
    end: int
    rows: Rows


class Catalogue:
    """Its rows are numbered from end to end, and have the length 1.

    A *blank* row says nothing of its track: it is all zeros, or is what the model gives for silence or padding.

    Attributes:
        starts: The number of each reference's first row, and last the number of all rows.
        sample, sampled_from: Some rows that are not blank, and the reference of each. They show what chance is.
    """

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.ids, self.paths = list(files), list(files.values())
        shapes = [open_rows(path).shape for path in self.paths]
        self.dimensions: int = shapes[0][1]
        for path, (_, dimensions) in zip(self.paths, shapes, strict=True):
            self.require_dimensions(path, dimensions)
        self.starts = np.cumsum([0, *(rows for rows, _ in shapes)])
        self.rows_of = functools.lru_cache(128)(lambda reference: unit_rows(self.paths[reference]))
        self._survey()
        if not len(self.sample):
            raise AfbenchError(
                f"{first_few(self.paths)}: no reference has a row, or all their rows are alike; make them again."
            )

    def __len__(self) -> int:
        return int(self.starts[-1])

    def require_dimensions(self, path: Path, dimensions: int) -> None:
        if dimensions != self.dimensions:
            problem = f"{path} has {dimensions} dimensions, but {self.paths[0]} has {self.dimensions}"
            raise AfbenchError(f"{problem}. Use one model for all, and save (rows, dimensions), not the transpose.")

    def is_blank(self, rows: Rows) -> np.ndarray:
        blank = np.zeros(len(rows), bool)
        for filler in self._fillers:
            alike = np.flatnonzero(rows[:, 0] == filler[0])
            blank[alike] |= (rows[alike] == filler).all(axis=1)
        return blank

    def blanked(self, rows: Rows) -> Rows:
        """With zeros for each blank row."""
        return rows * ~self.is_blank(rows)[:, None]

    def without_padding(self, query: Rows) -> Rows:
        """With zeros for the blank rows at its ends, which would draw it to the padding of any reference."""
        if not len(telling := np.flatnonzero(~self.is_blank(query))):
            return query
        return np.pad(query[telling[0] : telling[-1] + 1], ((telling[0], len(query) - 1 - telling[-1]), (0, 0)))

    def blocks(self) -> Iterator[Block]:
        first = 0
        for end in range(1, len(self.paths) + 1):
            if self.starts[end] - self.starts[first] >= BLOCK_ROWS or end == len(self.paths):
                if self.starts[end] > self.starts[first]:
                    yield Block(first, end, np.concatenate([unit_rows(path) for path in self.paths[first:end]]))
                first = end

    def _survey(self) -> None:
        """Take the sample, and find the fillers: rows that several references hold, or begin or end with."""
        filled = np.flatnonzero(np.diff(self.starts))
        chosen = filled[
            np.unique(np.linspace(0, len(filled) - 1, min(len(filled), _MOST_SAMPLED_REFERENCES)).astype(int))
        ]
        step = max(int(np.diff(self.starts)[chosen].sum()) // _SAMPLED_ROWS, 1)
        suspects, sample, sources = Counter[bytes](), [np.zeros((0, self.dimensions), np.float32)], []
        for reference in chosen.tolist():
            rows = unit_rows(self.paths[reference])
            held = rows[1:][(rows[1:] == rows[:-1]).all(axis=1)]
            suspects.update(dict.fromkeys((row.tobytes() for row in (*held, *rows[[0, -1]][: len(rows) // 2])), 1))
            sample.append(rows[reference % step :: step].copy())
            sources += [reference] * len(sample[-1])
        shared = [np.frombuffer(row, np.float32) for row, count in suspects.most_common(_MOST_FILLERS) if count > 1]
        self._fillers = [np.zeros(self.dimensions, np.float32), *shared]
        is_telling = ~self.is_blank(rows := np.concatenate(sample))
        self.sample, self.sampled_from = rows[is_telling], np.array(sources, int)[is_telling]
