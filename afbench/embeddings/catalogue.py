"""Provide access to the embeddings of all references, reading only a few references into memory at a time.

Each reference's embeddings are in a `.npy` file. A *row* of that file is the embedding of one frame of audio.
"""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afbench.common.errors import AfbenchError, first_few
from afbench.embeddings.files import open_rows, unit_rows
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows

# `Catalogue.sample` has about 4,096 rows, which are taken from at most 1,000 references.
_MOST_SAMPLED_REFERENCES, _SAMPLED_ROWS = 1000, 4096
_MOST_FILLERS = 16  # At most this many distinct rows are recognised as the model's output for silence or padding.


class Block(NamedTuple):
    """The concatenated rows of the references numbered from `first` up to, but not including, `end`."""

    first: int
    end: int
    rows: Rows


class Catalogue:
    """The embeddings of all references. Rows are scaled to unit length and numbered consecutively across references.

    A row is *blank* if it carries no information about its track. A blank row is either all zeros or a *filler*. A
    filler is a vector that the model produces for silence or padding.

    Attributes:
        ids, paths: The id and the file of each reference.
        dimensions: The number of dimensions of an embedding.
        starts: The row number at which each reference starts, followed by the total number of rows. For two references
            with 10 and 5 rows, it is `[0, 10, 15]`.
        rows_of: A cached function that returns the rows of the reference with a given number.
        is_blank_in: A cached function that says which rows of the reference with a given number are blank.
        sample: A subset of the rows, taken at regular intervals and excluding blank rows. The subset is used to
            estimate how similar unrelated embeddings are by chance.
        sampled_from: The number of the reference that each row of `sample` comes from.
    """

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.ids, self.paths = list(files), list(files.values())
        shapes = [open_rows(path).shape for path in self.paths]
        self.dimensions: int = shapes[0][1]
        for path, (_, dimensions) in zip(self.paths, shapes, strict=True):
            self.require_dimensions(path, dimensions)
        self.starts = np.cumsum([0, *(rows for rows, _ in shapes)])
        cache = functools.lru_cache(128)
        self.rows_of = cache(lambda reference: unit_rows(self.paths[reference]))
        self.is_blank_in = cache(lambda reference: self.is_blank(self.rows_of(reference)))
        self._sample_and_find_fillers()
        if not len(self.sample):
            raise AfbenchError(
                f"{first_few(self.paths)}: the references' embeddings are empty, all zero or all identical; "
                "check the model, and compute them again."
            )

    def __len__(self) -> int:
        return int(self.starts[-1])

    def require_dimensions(self, path: Path, dimensions: int) -> None:
        """Raise an error if the file `path` has a different number of `dimensions` than the catalogue."""
        if dimensions != self.dimensions:
            problem = f"{path} has {dimensions} dimensions, but {self.paths[0]} has {self.dimensions}"
            raise AfbenchError(
                f"{problem}. Use the same model for all files, "
                "and save arrays of shape (rows, dimensions), not the transpose."
            )

    def is_blank(self, rows: Rows) -> np.ndarray:
        """Return a boolean array that says which of the `rows` are blank."""
        blank = np.zeros(len(rows), bool)
        for filler, dimension in zip(self._fillers, self._distinctive_dimensions, strict=True):
            # Comparing one dimension alone is a fast way to rule out almost all rows.
            (possible_matches,) = (rows[:, dimension] == filler[dimension]).nonzero()
            if len(possible_matches):
                blank[possible_matches] |= (rows[possible_matches] == filler).all(axis=1)
        return blank

    def blanked(self, rows: Rows) -> Rows:
        """Return a copy of `rows` in which every blank row is set to zero."""
        return rows * ~self.is_blank(rows)[:, None]

    def without_padding(self, query: Rows) -> Rows:
        """Set the blank rows at both ends of a query to zero, so that they do not match the padding of a reference."""
        informative = np.flatnonzero(~self.is_blank(query))
        if len(informative) in (0, len(query)):
            return query
        first, final = informative[0], informative[-1]
        return np.pad(query[first : final + 1], ((first, len(query) - 1 - final), (0, 0)))

    def blocks(self) -> Iterator[Block]:
        """Yield the catalogue in blocks of whole references. Each block but the last has at least `BLOCK_ROWS` rows."""
        first = 0
        for end in range(1, len(self.paths) + 1):
            if self.starts[end] - self.starts[first] >= BLOCK_ROWS or end == len(self.paths):
                if self.starts[end] > self.starts[first]:
                    yield Block(first, end, np.concatenate([unit_rows(path) for path in self.paths[first:end]]))
                first = end

    def _sample_and_find_fillers(self) -> None:
        """Choose the subset of rows that is stored in `sample`, and find the filler rows.

        Silence tends to give identical consecutive rows, and padding affects a file's first and last rows. The
        repeated, first and last rows of each chosen reference are therefore possible fillers. A possible filler is
        accepted if exactly the same vector is a possible filler in another reference too.
        """
        non_empty = np.flatnonzero(np.diff(self.starts))
        reference_count = min(len(non_empty), _MOST_SAMPLED_REFERENCES)
        chosen = non_empty[np.unique(np.linspace(0, len(non_empty) - 1, reference_count).astype(int))]
        step = max(int(np.diff(self.starts)[chosen].sum()) // _SAMPLED_ROWS, 1)
        possible_fillers = Counter[bytes]()
        sample = [np.zeros((0, self.dimensions), np.float32)]
        sources = []
        for reference in chosen.tolist():
            rows = unit_rows(self.paths[reference])
            repeated_rows = rows[1:][(rows[1:] == rows[:-1]).all(axis=1)]
            edge_rows = rows[[0, -1]][: len(rows) // 2]  # Take neither from 1 row, and only the first from 2 or 3.
            # Each distinct row is counted once per reference.
            possible_fillers.update(dict.fromkeys((row.tobytes() for row in (*repeated_rows, *edge_rows)), 1))
            sample.append(rows[reference % step :: step].copy())
            sources += [reference] * len(sample[-1])
        most_common = possible_fillers.most_common(_MOST_FILLERS)
        fillers = [np.frombuffer(row, np.float32) for row, count in most_common if count > 1]
        self._fillers = [np.zeros(self.dimensions, np.float32), *fillers]
        rows = np.concatenate(sample)
        # A filler's most distinctive dimension is the one in which the fewest other rows have the same value.
        self._distinctive_dimensions = [int((rows == filler).sum(axis=0).argmin()) for filler in self._fillers]
        is_informative = ~self.is_blank(rows)
        self.sample = rows[is_informative]
        self.sampled_from = np.array(sources, int)[is_informative]
