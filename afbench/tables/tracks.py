"""Track lists."""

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

SHORTEST_USABLE = 10  # seconds
TRACKS = Schema("track list", TRACK, keep_others=True)
TrackLists: TypeAlias = Source | Sequence[Source]


def as_list(sources: TrackLists) -> list[Source]:
    return [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)


def read_tracks(sources: TrackLists) -> pd.DataFrame:
    """One or more track lists as one, sorted by id, with absolute paths. Other columns are carried along as text."""
    if not (lists := as_list(sources)):
        raise UsageError("No track list was given; make one with 'afbench tracks'.")
    tracks = pd.concat(map(_read_one, lists), ignore_index=True).fillna("")
    tracks = tracks.drop_duplicates(["track_id", "track_file"]).sort_values("track_id", kind="stable")
    clashes = tracks[tracks["track_id"].duplicated(keep=False)]
    if len(clashes):
        one, other = clashes.iloc[0], clashes.iloc[1]
        raise AfbenchError(
            f"{other['.list']}, line {other['.line']}: the id {one['track_id']!r} names both {one['track_file']} and "
            f"{other['track_file']}. Rename one, or list both in one run of 'afbench tracks', which keeps ids distinct."
        )
    return tracks.drop(columns=[".list", ".line"]).reset_index(drop=True)


def _read_one(source: Source) -> pd.DataFrame:
    table = read_table(source, TRACKS)
    if not len(table):
        raise AfbenchError(f"{table.name} lists no tracks; make a list with 'afbench tracks FOLDER -o tracks.csv'.")
    seconds = table.numbers("track_duration", time=True)
    problem = f"but must be from 0 to {MAX_SECONDS:,} seconds; list the tracks again with 'afbench tracks'."
    table.refuse(~((seconds >= 0) & (seconds <= MAX_SECONDS)), problem, "track_duration")
    problem = "but an id becomes a file name, so it cannot hold a slash; rename it."
    table.refuse(table.columns["track_id"].where(lambda name: "/" in name or "\\" in name), problem, "track_id")
    folders = [os.getcwd()] + ([] if isinstance(source, pd.DataFrame) else [os.path.dirname(os.path.abspath(source))])
    written = np.asarray(table.ids("track_file")).tolist()
    files = [_locate(file, folders) for file in written]
    ids = np.asarray(table.ids("track_id")).tolist()
    mended = [_mended_id(name, file) for name, file in zip(ids, files, strict=True)]
    if changed := [(old, new) for old, new in zip(ids, mended, strict=True) if old != new]:
        old, new = changed[0]
        note(f"{table.name}: {plural(len(changed), 'id')} respelt to fit the file name, as {old!r} to {new!r}.")
    others = {name: np.asarray(table.text(name)) for name in table.columns if name not in TRACK}
    place = {".list": table.name, ".line": table.lines}
    return pd.DataFrame({"track_id": mended, "track_file": files, "track_duration": seconds, **others, **place})


def _locate(file: str, folders: Sequence[str]) -> str:
    if os.path.isabs(file) and file.isascii():
        return file
    spellings = dict.fromkeys([file, file.replace("\\", os.sep), *in_other_code_pages(file)])
    places = [os.path.join(folder, spelling) for spelling in spellings for folder in folders]
    return next(filter(os.path.exists, places), places[0])


def _mended_id(name: str, file: str) -> str:
    """The file's own id, where `name` is that without its leading zeros or in the wrong code page."""
    if name.isascii() and not name.isdigit():
        return name
    own = id_of(file)
    return own if (own.isdigit() and own == name.zfill(len(own))) or own in in_other_code_pages(name) else name


def seconds_by_id(path: Source) -> dict[str, float]:
    tracks = read_tracks(path)
    return dict(zip(map(id_of, tracks["track_id"]), tracks["track_duration"], strict=True))
