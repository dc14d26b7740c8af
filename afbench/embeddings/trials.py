"""Read the embedding files of neural-audio-fp (nafp) or neural-music-fp (nmfp) as a catalogue and a list of trials.

Both projects are open-source neural fingerprinters. Their embeddings are arrays with one row per frame of audio. A
*clip* is one query recording, and a *trial* is a short sequence of consecutive query rows that must be located in the
catalogue. `afbench.hit_rates` runs the trials. This module never modifies the files.
"""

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
from afbench.embeddings.raw_rows import RawRows, require_finite
from afbench.tables.text import read_text

# These are the trial lengths, in rows, that the two projects' own evaluation scripts use.
NAFP_LENGTHS, NMFP_LENGTHS = (1, 3, 5, 9, 11, 19), (1, 3, 5, 9, 19)
_NMFP_STEP = 7  # In neural-music-fp, the trials of one query start this many rows apart.
_ICASSP_IDS = "test_ids_icassp2021.npy"


@dataclass(frozen=True)
class Trials:
    """A catalogue of embeddings, and the trials to look up in it.

    Attributes:
        parts: The files of embeddings whose rows, in this order, make up the catalogue.
        queries: The concatenated rows of all queries. A trial that would run past the last row is shortened.
        starts: The query row at which each trial starts.
        truth: The catalogue row at which each trial's correct match starts, or -1 if that is unknown.
        clips: The index of the clip that each trial comes from. Trials from one clip are not independent.
        track_starts: The first catalogue row of each track, or None if the files do not record tracks.
        true_tracks: The index of each trial's correct track, or None if the files do not record tracks.
    """

    parts: Sequence[RawRows]
    queries: Rows
    starts: np.ndarray
    truth: np.ndarray
    clips: np.ndarray
    track_starts: np.ndarray | None = None
    true_tracks: np.ndarray | None = None

    @property
    def catalogue_rows(self) -> int:
        """Return the total number of rows in the catalogue."""
        return sum(part.rows for part in self.parts)

    def blocks(self) -> Iterator[Rows]:
        """Yield the catalogue's rows in order, one block at a time."""
        for part in self.parts:
            yield from part.blocks()


def _whole_numbers(path: PathLike) -> np.ndarray:
    """Read a non-empty list of integers from a `.npy` file or a text file."""
    try:
        if Path(path).suffix == ".npy":
            numbers = np.load(path, allow_pickle=False)
        else:
            numbers = np.array(read_text(path).replace(",", " ").split(), float)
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
    """Read neural-audio-fp's files from `folder`, and choose trials of up to `longest` rows.

    The catalogue consists of the distractors in `dummy_db.mm`, if any, followed by the rows of `db.mm`. The correct
    match for row `i` of `query.mm` is row `i` of `db.mm`. The keyword arguments are documented in `afbench.hit_rates`.
    """
    query, db = _named_rows(folder, "query"), _named_rows(folder, "db")
    if query.shape != db.shape:
        raise AfbenchError(
            f"{folder}: query.mm has the shape {query.shape}, but db.mm has {db.shape}. They need the same shape, "
            "because row i of db.mm is the correct match for row i of query.mm."
        )
    dummy = _dummy_rows(folder, dummy_dir)
    if dummy and dummy.dimensions != db.dimensions:
        raise AfbenchError(
            f"{dummy.path} has {dummy.dimensions} dimensions, but {db.path} has {db.dimensions}; "
            "use the same model for both."
        )
    starts = _starts(test_ids, query, longest, seed)
    parts = [dummy, db] if dummy else [db]
    truth = dummy.rows + starts if dummy else starts
    return Trials(parts, np.concatenate(list(query.blocks())), starts, truth, starts // clip_rows)


def _named_rows(folder: Path, name: str) -> RawRows:
    """Open neural-audio-fp's file `NAME.mm`, whose shape is stored in `NAME_shape.npy`."""
    if len(shape := _whole_numbers(folder / f"{name}_shape.npy")) != 2:
        raise AfbenchError(f"{folder / name}_shape.npy must hold two numbers, the rows and the dimensions.")
    rows, dimensions = map(int, shape)
    return RawRows(folder / f"{name}.mm", rows, dimensions, may_hold_more=name == "dummy_db", nan_is_zero=True)


def _dummy_rows(folder: Path, dummy_dir: PathLike | None) -> RawRows | None:
    """Open the distractors in `dummy_db.mm`, or warn and return None if there are none.

    If only one of `dummy_db.mm` and `dummy_db_shape.npy` exists, even as a broken link, the user evidently meant to
    have distractors. An error is then raised rather than a warning.
    """
    dummy_folder = folder if dummy_dir is None else Path(dummy_dir)
    if any(os.path.lexists(dummy_folder / name) for name in ("dummy_db.mm", "dummy_db_shape.npy")):
        return _named_rows(dummy_folder, "dummy_db")
    if dummy_dir is not None:
        raise AfbenchError(f"{dummy_folder} has no dummy_db.mm; set --dummy-dir to the folder that contains it.")
    note(
        f"{folder} has no dummy_db.mm, so there are no distractors, which makes the hit rates higher. "
        "If dummy_db.mm is in another folder, pass that folder with --dummy-dir."
    )
    return None


def _starts(test_ids: PathLike | int | None, query: RawRows, longest: int, seed: int) -> np.ndarray:
    """Return the query rows at which trials start, as specified by `test_ids`.

    `test_ids` is "all", "icassp" (neural-audio-fp's published list), an integer N to choose N rows at random, or the
    path of a file of row numbers. An existing file takes priority, even if its name is "all", "icassp" or an integer.
    """
    if isinstance(test_ids, str | os.PathLike) and Path(test_ids).is_file():
        return _listed_starts(Path(test_ids), query, longest)
    word = "all" if test_ids is None else str(test_ids).lower()
    if word == "icassp":
        return _listed_starts(_icassp_file(query.path.parent), query, longest)
    if word != "all" and not word.removeprefix("-").isdecimal():
        raise AfbenchError(f"{test_ids} is missing; give --test-ids a file, a number of trials, all or icassp.")
    if word != "all" and int(word) < 1:
        raise UsageError(f"--test-ids {word} asks for no trials; give 1 or more.")
    start_count = query.rows - longest  # One more trial would fit, but neural-audio-fp's script leaves it out too.
    if start_count < 1:
        raise AfbenchError(
            f"{query.path}: its {query.rows:,} rows leave no room for trials of {longest} rows; use shorter --lengths."
        )
    if word == "all":
        return np.arange(start_count)
    if int(word) > start_count:
        note(f"--test-ids asks for {int(word):,} trials, but there is room for only {start_count:,}.")
    return np.random.default_rng(seed).permutation(start_count)[: int(word)]


def _icassp_file(folder: Path) -> Path:
    """Find neural-audio-fp's list of ICASSP test ids below `folder` or below the current folder.

    The current folder is searched because neural-audio-fp's script looks there when it is run from its own checkout.
    """
    for root in (folder, Path()):
        if found := next(root.rglob(_ICASSP_IDS), None):
            return found
    raise AfbenchError(
        f"--test-ids icassp needs {_ICASSP_IDS}, which is not under {folder} or the current folder. "
        "Find that file in neural-audio-fp's eval folder, and pass its path to --test-ids."
    )


def _listed_starts(path: Path, query: RawRows, longest: int) -> np.ndarray:
    """Read the trial starts from the file `path`, check their range, and warn about trials that will be shortened."""
    starts = _whole_numbers(path)
    if outside := starts[(starts < 0) | (starts >= query.rows)].tolist():
        raise AfbenchError(
            f"{path} holds {first_few(outside)}, but the rows of {query.path} are 0 to {query.rows - 1}; "
            "use the ids that were made for these queries."
        )
    if late := sorted(starts[starts + longest > query.rows].tolist()):
        note(
            f"Shortened {plural(len(late), 'trial')} at the end of the {query.rows:,} query rows, "
            f"as neural-audio-fp's script does. They start at these rows: {first_few(late)}."
        )
    return starts


def nmfp_trials(folder: Path, longest: int, ground_truth: PathLike | None) -> Trials:
    """Read neural-music-fp's files from below `folder`, and cut each query into trials of `longest` rows."""
    database = _find_single_file(folder, "database.csv")
    try:
        tracks = [
            (id_of(name), int(first_row), int(end), int(size)) for name, first_row, end, size in _csv_rows(database)
        ]
        catalogue = RawRows(database.with_suffix(".mm"), tracks[-1][2], tracks[-1][3])
    except (ValueError, IndexError):
        raise AfbenchError(f"{database} must give each track's file, first row, end row and dimensions.") from None
    track_numbers = {track[0]: number for number, track in enumerate(tracks)}
    track_starts = np.array([track[1] for track in tracks])
    listing = _find_single_file(folder, "queries.csv")
    truth_file = Path(ground_truth) if ground_truth else _find_single_file(folder, "ground_truth.csv")
    # A query's offset is the row of its track at which it starts, or None if queries.csv does not say.
    offsets = {id_of(name): int(rest[0]) if rest and rest[0].isdigit() else None for name, *rest in _csv_rows(listing)}
    true_track_ids = {id_of(row[0]): id_of(row[-1] if len(row) < 2 else row[1]) for row in _csv_rows(truth_file)}
    queries, trials = [], []
    first_row = 0
    for clip, (name, path) in enumerate(embedding_files(listing.parent).items()):
        if name not in offsets or true_track_ids.get(name) not in track_numbers:
            raise AfbenchError(
                f"{path} must be listed in both {listing} and {truth_file}, "
                f"and its correct track must be listed in {database}."
            )
        rows = np.array(open_rows(path), np.float32)
        track = track_numbers[true_track_ids[name]]
        offset = offsets[name]
        if len(rows) < longest or rows.shape[1] != catalogue.dimensions:
            needed = f"at least {longest} rows of {catalogue.dimensions} dimensions"
            raise AfbenchError(f"{path} has the shape {rows.shape}, but needs {needed}.")
        for start in range(0, len(rows) - longest + 1, _NMFP_STEP):
            true_row = -1 if offset is None else track_starts[track] + offset + start
            trials.append((first_row + start, true_row, clip, track))
        queries.append(require_finite(rows, path))
        first_row += len(rows)
    starts, truth, clips, true_tracks = np.array(trials).T
    return Trials([catalogue], np.concatenate(queries), starts, truth, clips, track_starts, true_tracks)


def _find_single_file(folder: Path, name: str) -> Path:
    """Return the file called `name` below `folder`. Raise an error unless there is exactly one."""
    if len(found := sorted(folder.rglob(name))) != 1:
        advice = (
            "pass the right file with --ground-truth"
            if name == "ground_truth.csv"
            else "pass a folder that contains the embeddings of exactly one model"
        )
        raise AfbenchError(f"{folder} holds {len(found)} files called {name}, and no query.mm; {advice}.")
    return found[0]


def _csv_rows(path: Path) -> list[list[str]]:
    """Return the rows of a CSV file without its header, which neural-music-fp's script ignores too."""
    import csv

    return [row for row in csv.reader(read_text(path).split("\n")[1:]) if row]


def checked_lengths(lengths: Sequence[int]) -> list[int]:
    """Validate the trial lengths, and return them sorted and without duplicates."""
    if not len(lengths) or not all(length == int(length) and 1 <= length <= 1000 for length in lengths):
        raise UsageError("--lengths are numbers of rows from 1 to 1,000, as in 1,3,5.")
    return sorted(set(map(int, lengths)))
