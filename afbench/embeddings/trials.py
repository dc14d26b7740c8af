"""The two layouts, each read as a catalogue and a list of trials. Nothing here writes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbench.common.errors import AfbenchError, UsageError, first_few, note, plural
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.embeddings.files import embedding_files, open_rows
from afbench.embeddings.neighbours import Rows
from afbench.embeddings.raw_rows import RawRows, finite
from afbench.tables.text import read_text

NAFP_LENGTHS, NMFP_LENGTHS = (1, 3, 5, 9, 11, 19), (1, 3, 5, 9, 19)
_NMFP_STEP = 7  # rows from one of a query's trials to the next
_ICASSP_IDS = "test_ids_icassp2021.npy"


@dataclass(frozen=True)
class Trials:
    """A trial is a run of `queries` from one of `starts`. Its answer is the catalogue's row `truth`, or -1 if unknown.

    The catalogue is `parts`, end to end. Trials that have one number in `clips` are not independent.
    A trial that would run past the end of `queries` stops there.
    """

    parts: Sequence[RawRows]
    queries: Rows
    starts: np.ndarray
    truth: np.ndarray
    clips: np.ndarray
    track_starts: np.ndarray | None = None  # where the layout knows of tracks
    true_tracks: np.ndarray | None = None

    @property
    def catalogue_rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def blocks(self) -> Iterator[Rows]:
        for part in self.parts:
            yield from part.blocks()


def _whole_numbers(path: PathLike) -> np.ndarray:
    try:
        is_array = Path(path).suffix == ".npy"
        numbers = (
            np.load(path, allow_pickle=False)
            if is_array
            else np.array(read_text(path).replace(",", " ").split(), float)
        )
        if not numbers.size or not (np.abs(numbers) < 2.0**63).all() or (numbers % 1 != 0).any():
            raise ValueError
    except (OSError, ValueError, EOFError, TypeError):
        raise AfbenchError(f"{path} is missing, or is not a list of whole numbers; restore it.") from None
    return numbers.astype(np.int64).ravel()


def nafp_trials(
    folder: Path,
    longest: int,
    *,
    test_ids: PathLike | int | None,
    dummy_dir: PathLike | None,
    clip_rows: int,
    seed: int,
) -> Trials:
    """The catalogue is the dummy rows, if any, and then the db rows. Query row `i` belongs to db row `i`."""
    query, db = _named_rows(folder, "query"), _named_rows(folder, "db")
    if query.shape != db.shape:
        raise AfbenchError(
            f"{folder}: query is {query.shape} and db {db.shape}; they need one shape, "
            "as each query row belongs to the db row of the same number."
        )
    dummy = _dummy_rows(folder, dummy_dir)
    if dummy and dummy.dimensions != db.dimensions:
        raise AfbenchError(
            f"{dummy.path} has {dummy.dimensions} dimensions, but {db.path} has {db.dimensions}; "
            "use one model for both."
        )
    starts = _starts(test_ids, query, longest, seed)
    parts, truth = ([dummy, db], dummy.rows + starts) if dummy else ([db], starts)
    return Trials(parts, np.concatenate(list(query.blocks())), starts, truth, starts // clip_rows)


def _named_rows(folder: Path, name: str) -> RawRows:
    if len(shape := _whole_numbers(folder / f"{name}_shape.npy")) != 2:
        raise AfbenchError(f"{folder / name}_shape.npy must hold two numbers, the rows and the dimensions.")
    rows, dimensions = map(int, shape)
    return RawRows(folder / f"{name}.mm", rows, dimensions, may_hold_more=name == "dummy_db", nan_is_zero=True)


def _dummy_rows(folder: Path, dummy_dir: PathLike | None) -> RawRows | None:
    """The distractors. One of their two files, even as a broken link, shows that some were meant."""
    home = folder if dummy_dir is None else Path(dummy_dir)
    if any(os.path.lexists(home / name) for name in ("dummy_db.mm", "dummy_db_shape.npy")):
        return _named_rows(home, "dummy_db")
    if dummy_dir is not None:
        raise AfbenchError(f"{home} has no dummy_db.mm; give --dummy-dir the folder that holds it.")
    note(
        f"{folder} has no dummy_db.mm, so there are no distractors, and the rates are higher than with them. "
        "If they are in another folder, name it with --dummy-dir."
    )
    return None


def _starts(test_ids: PathLike | int | None, query: RawRows, longest: int, seed: int) -> np.ndarray:
    """The query rows at which trials start. A file whose name is one of the words, or a number, is read as a file."""
    if isinstance(test_ids, str | os.PathLike) and Path(test_ids).is_file():
        return _listed_starts(Path(test_ids), query, longest)
    word = "all" if test_ids is None else str(test_ids).lower()
    if word == "icassp":
        return _listed_starts(_icassp_file(query.path.parent), query, longest)
    if word != "all" and not word.removeprefix("-").isdecimal():
        raise AfbenchError(f"{test_ids} is missing; give --test-ids a file, a number of trials, all or icassp.")
    if word != "all" and int(word) < 1:
        raise UsageError(f"--test-ids {word} asks for no trials; give 1 or more.")
    if (room := query.rows - longest) < 1:  # that script leaves out the last start that fits
        raise AfbenchError(
            f"{query.path}: its {query.rows:,} rows leave no room for trials of {longest}; use shorter --lengths."
        )
    if word == "all":
        return np.arange(room)
    if int(word) > room:
        note(f"--test-ids asks for {int(word):,} trials, but there is room for only {room:,}.")
    return np.random.default_rng(seed).permutation(room)[: int(word)]


def _icassp_file(folder: Path) -> Path:
    """That script looks under the current folder, which is a checkout of it."""
    for home in (folder, Path()):
        if found := next(home.rglob(_ICASSP_IDS), None):
            return found
    raise AfbenchError(
        f"--test-ids icassp needs {_ICASSP_IDS}, which is not under {folder} or the current folder; "
        "it is in neural-audio-fp's eval folder, so give its path there."
    )


def _listed_starts(path: Path, query: RawRows, longest: int) -> np.ndarray:
    starts = _whole_numbers(path)
    if outside := starts[(starts < 0) | (starts >= query.rows)].tolist():
        raise AfbenchError(
            f"{path} holds {first_few(outside)}, but the rows of {query.path} are 0 to {query.rows - 1}; "
            "use the ids that were made for these queries."
        )
    if late := sorted(starts[starts + longest > query.rows].tolist()):
        note(
            f"Shortened {plural(len(late), 'trial')} at the end of the {query.rows:,} query rows, "
            f"as neural-audio-fp's script does: {first_few(late)}."
        )
    return starts


def nmfp_trials(folder: Path, longest: int, ground_truth: PathLike | None) -> Trials:
    database = _only(folder, "database.csv")
    try:
        tracks = [(id_of(name), int(first), int(end), int(size)) for name, first, end, size in _cells(database)]
        catalogue = RawRows(database.with_suffix(".mm"), tracks[-1][2], tracks[-1][3])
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
        if len(rows) < longest or rows.shape[1] != catalogue.dimensions:
            needed = f"{longest} rows of {catalogue.dimensions}"
            raise AfbenchError(f"{path} has the shape {rows.shape}, but needs {needed}.")
        for start in range(0, len(rows) - longest + 1, _NMFP_STEP):
            trials.append((first + start, -1 if place is None else track_starts[track] + place + start, clip, track))
        queries.append(finite(rows, path))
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
