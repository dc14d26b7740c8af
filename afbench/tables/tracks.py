"""Read track lists, which are tables with the id, path and duration of each of the user's audio files."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, UsageError, note, plural
from afbench.common.names import id_of
from afbench.tables.columns import TRACK
from afbench.tables.reader import Schema, Source, read_table
from afbench.tables.segments import MAX_SECONDS
from afbench.tables.text import in_other_code_pages

# Tracks that are shorter than this many seconds are too short to make queries from.
SHORTEST_USABLE = 10
TRACKS = Schema("track list", TRACK, keep_others=True)
TrackLists: TypeAlias = Source | Sequence[Source]


def as_list(sources: TrackLists) -> list[Source]:
    """Return `sources` as a Python list, whether it is one path or DataFrame, or a sequence of them."""
    return [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)


def read_tracks(sources: TrackLists) -> pd.DataFrame:
    """Read one or more track lists into a single DataFrame, sorted by id and with absolute paths.

    Any additional columns are preserved as text. An id that refers to two different files raises an error.
    """
    if not (lists := as_list(sources)):
        raise UsageError("No track list was given; make one with 'afbench tracks'.")
    tracks = pd.concat(map(_read_track_list, lists), ignore_index=True).fillna("")
    tracks = tracks.drop_duplicates(["track_id", "track_file"]).sort_values("track_id", kind="stable")
    clashes = tracks[tracks["track_id"].duplicated(keep=False)]
    if len(clashes):
        first, second = clashes.iloc[0], clashes.iloc[1]
        raise AfbenchError(
            f"{second['.list']}, line {second['.line']}: the id {first['track_id']!r} names both "
            f"{first['track_file']} and {second['track_file']}. Rename one of the files, or pass both to a single "
            "'afbench tracks' command, which gives each file a distinct id."
        )
    return tracks.drop(columns=[".list", ".line"]).reset_index(drop=True)


def _read_track_list(source: Source) -> pd.DataFrame:
    """Read and validate one track list.

    The result has two extra columns for use in error messages: `.list` is the track list's name, and `.line` is each
    row's line number.
    """
    table = read_table(source, TRACKS)
    if not len(table):
        raise AfbenchError(f"{table.name} lists no tracks; make a list with 'afbench tracks FOLDER -o tracks.csv'.")
    seconds = table.numbers("track_duration", time=True)
    problem = f"but must be from 0 to {MAX_SECONDS:,} seconds; list the tracks again with 'afbench tracks'."
    table.refuse(~((seconds >= 0) & (seconds <= MAX_SECONDS)), problem, "track_duration")
    problem = "but an id becomes a file name, so it cannot contain a slash; change the id."
    table.refuse(table.columns["track_id"].where(lambda name: "/" in name or "\\" in name), problem, "track_id")
    folders = [os.getcwd()]
    if not isinstance(source, pd.DataFrame):
        folders.append(os.path.dirname(os.path.abspath(source)))
    listed_paths = np.asarray(table.ids("track_file")).tolist()
    files = [_locate(file, folders) for file in listed_paths]
    ids = np.asarray(table.ids("track_id")).tolist()
    restored_ids = [_restored_id(name, file) for name, file in zip(ids, files, strict=True)]
    if changed := [(old, new) for old, new in zip(ids, restored_ids, strict=True) if old != new]:
        old, new = changed[0]
        note(f"{table.name}: {plural(len(changed), 'id')} respelt to match the file name, such as {old!r} to {new!r}.")
    extra_columns = {name: np.asarray(table.text(name)) for name in table.columns if name not in TRACK}
    origin = {".list": table.name, ".line": table.lines}
    return pd.DataFrame(
        {"track_id": restored_ids, "track_file": files, "track_duration": seconds, **extra_columns, **origin}
    )


def _locate(file: str, folders: Sequence[str]) -> str:
    """Find the audio file that a path in a track list refers to.

    A relative path is looked up in each of `folders`. The track list may come from another system, so the path is also
    tried with its backslashes replaced by this system's path separator, and as it would read in other text encodings.
    Return the first of these paths that exists. If none exists, return `file` joined to the first folder.
    """
    if os.path.isabs(file) and file.isascii():
        return file
    spellings = dict.fromkeys([file, file.replace("\\", os.sep), *in_other_code_pages(file)])
    candidates = [os.path.join(folder, spelling) for spelling in spellings for folder in folders]
    return next(filter(os.path.exists, candidates), candidates[0])


def _restored_id(name: str, file: str) -> str:
    """Return a track's id, after undoing any damage that a spreadsheet or a wrong text encoding did to it.

    The file name shows the original id. For example, the id `7` becomes `007` if the file is `007.mp3`.
    """
    if name.isascii() and not name.isdigit():
        return name
    file_id = id_of(file)
    is_padded_name = file_id.isdigit() and file_id == name.zfill(len(file_id))
    return file_id if is_padded_name or file_id in in_other_code_pages(name) else name


def seconds_by_id(path: Source) -> dict[str, float]:
    """Read a track list and return each track's duration in seconds, by id."""
    tracks = read_tracks(path)
    return dict(zip(map(id_of, tracks["track_id"]), tracks["track_duration"], strict=True))
