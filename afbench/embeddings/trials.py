"""The two layouts, each read as a catalogue and a list of trials. Nothing here writes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.embeddings.files import embedding_files, open_rows
from afbench.embeddings.neighbours import BLOCK_ROWS, Rows
from afbench.tables.text import read_text

NAFP_LENGTHS, NMFP_LENGTHS = (1, 3, 5, 9, 11, 19), (1, 3, 5, 9, 19)
_NMFP_STEP = 7  # rows from one of a query's trials to the next


@dataclass(frozen=True)
class Trials:
    """A trial is a run of `queries` from one of `starts`. Its answer is the catalogue's row `truth`, or -1 if unknown.

    The catalogue is `parts`, end to end. Trials that have one number in `clips` are not independent.
    """

    parts: Sequence[np.memmap]
    queries: Rows
    starts: np.ndarray
    truth: np.ndarray
    clips: np.ndarray
    track_starts: np.ndarray | None = None  # where the layout knows of tracks
    true_tracks: np.ndarray | None = None

    @property
    def catalogue_rows(self) -> int:
        return sum(map(len, self.parts))

    def blocks(self) -> Iterator[Rows]:
        """Read from the files, so that what has been searched does not stay in memory."""
        for part in self.parts:
            with open(str(part.filename), "rb") as file:
                for first in range(0, len(part), BLOCK_ROWS):
                    size = min(BLOCK_ROWS, len(part) - first) * part.shape[1]
                    yield _finite(np.fromfile(file, "<f4", size).reshape(-1, part.shape[1]), part.filename, first)

    def rows_at(self, numbers: np.ndarray) -> Rows:
        rows, first = np.empty((len(numbers), self.queries.shape[1]), np.float32), 0
        for part in self.parts:
            own = (numbers >= first) & (numbers < first + len(part))
            rows[own] = np.memmap(str(part.filename), "<f4", "r", shape=part.shape)[numbers[own] - first]
            first += len(part)
        return rows


def _finite(rows: Rows, path: object, first: int = 0) -> Rows:
    if not np.isfinite(rows).all():
        row = first + int(np.argmin(np.isfinite(rows).all(axis=1)))
        raise AfbenchError(f"{path}, row {row}: NaN or infinity; make the embeddings again.")
    return rows


def _raw_rows(path: Path, rows: int, dimensions: int) -> np.memmap:
    """The file may be longer, since neural-audio-fp's script appends to its dummy rows."""
    if not path.is_file() or path.stat().st_size < 4 * rows * dimensions or rows < 1 or dimensions < 1:
        raise AfbenchError(
            f"{path} is missing, or does not hold {rows:,} rows of {dimensions} float32; write it again."
        )
    return np.memmap(path, "<f4", "r", shape=(rows, dimensions))


def _whole_numbers(path: PathLike) -> np.ndarray:
    try:
        is_array = Path(path).suffix == ".npy"
        numbers = (
            np.load(path, allow_pickle=False)
            if is_array
            else np.array(read_text(path).replace(",", " ").split(), float)
        )
        if not numbers.size or (numbers % 1 != 0).any():
            raise ValueError
    except (OSError, ValueError, EOFError, TypeError):
        raise AfbenchError(f"{path} is missing, or is not a list of whole numbers; restore it.") from None
    return numbers.astype(np.int64).ravel()


def nafp_trials(folder: Path, test_ids: PathLike | None, longest: int, clip_rows: int) -> Trials:
    """The catalogue is the dummy rows and then the db rows. Query row `i` belongs to db row `i`."""

    def named(name: str) -> np.memmap:
        if len(shape := _whole_numbers(folder / f"{name}_shape.npy")) != 2:
            raise AfbenchError(f"{folder / name}_shape.npy must hold two numbers, the rows and the dimensions.")
        return _raw_rows(folder / f"{name}.mm", *shape.tolist())

    query, db, dummy = map(named, ("query", "db", "dummy_db"))
    if query.shape != db.shape or dummy.shape[1] != db.shape[1]:
        shapes = f"query is {query.shape}, db {db.shape} and dummy_db {dummy.shape}"
        raise AfbenchError(f"{folder}: {shapes}; query and db need one shape, and all the same dimensions.")
    starts = np.arange(len(query) - longest) if test_ids is None else _whole_numbers(test_ids)
    if not len(starts) or starts.min() < 0 or starts.max() + longest > len(query):
        place = test_ids or folder
        raise AfbenchError(
            f"{place}: a trial of {longest} rows does not fit in the {len(query):,} query rows; use shorter --lengths."
        )
    return Trials(
        [dummy, db], _finite(np.array(query), query.filename), starts, len(dummy) + starts, starts // clip_rows
    )


def nmfp_trials(folder: Path, longest: int, ground_truth: PathLike | None) -> Trials:
    database = _only(folder, "database.csv")
    try:
        tracks = [(id_of(name), int(first), int(end), int(size)) for name, first, end, size in _cells(database)]
        catalogue = _raw_rows(database.with_suffix(".mm"), tracks[-1][2], tracks[-1][3])
    except (ValueError, IndexError):
        raise AfbenchError(f"{database} must give each track's file, first row, end row and dimensions.") from None
    track_numbers, track_starts = (
        {track[0]: at for at, track in enumerate(tracks)},
        np.array([track[1] for track in tracks]),
    )
    listing, truth_file = (
        _only(folder, "queries.csv"),
        Path(ground_truth) if ground_truth else _only(folder, "ground_truth.csv"),
    )
    places = {id_of(name): int(rest[0]) if rest and rest[0].isdigit() else None for name, *rest in _cells(listing)}
    answers = {id_of(row[0]): id_of(row[-1] if len(row) < 2 else row[1]) for row in _cells(truth_file)}
    queries, trials, first = [], [], 0
    for clip, (name, path) in enumerate(embedding_files(listing.parent).items()):
        if name not in places or answers.get(name) not in track_numbers:
            raise AfbenchError(f"{path} is not in {listing} and {truth_file}, or its track is not in {database}.")
        rows, track, place = np.array(open_rows(path), np.float32), track_numbers[answers[name]], places[name]
        if len(rows) < longest or rows.shape[1] != catalogue.shape[1]:
            raise AfbenchError(f"{path} has the shape {rows.shape}, but needs {longest} rows of {catalogue.shape[1]}.")
        for start in range(0, len(rows) - longest + 1, _NMFP_STEP):
            trials.append((first + start, -1 if place is None else track_starts[track] + place + start, clip, track))
        queries.append(_finite(rows, path))
        first += len(rows)
    starts, truth, clips, true_tracks = np.array(trials).T
    return Trials([catalogue], np.concatenate(queries), starts, truth, clips, track_starts, true_tracks)


def _only(folder: Path, name: str) -> Path:
    if len(found := sorted(folder.rglob(name))) != 1:
        cure = (
            "name it with --ground-truth"
            if name == "ground_truth.csv"
            else "name the folder of one model's fingerprints"
        )
        raise AfbenchError(f"{folder} holds {len(found)} files called {name}, and no query.mm; {cure}.")
    return found[0]


def _cells(path: Path) -> list[list[str]]:
    """The rows below the header. That script goes by the columns' places, not their names."""
    import csv

    return [row for row in csv.reader(read_text(path).split("\n")[1:]) if row]


def checked_lengths(lengths: Sequence[int]) -> list[int]:
    if not len(lengths) or not all(length == int(length) and 1 <= length <= 1000 for length in lengths):
        raise UsageError("--lengths are numbers of rows from 1 to 1,000, as in 1,3,5.")
    return sorted(set(map(int, lengths)))
