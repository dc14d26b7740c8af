"""Build a track list from the Free Music Archive (FMA) dataset.

The dataset is described in Defferrard et al., "FMA: A Dataset For Music Analysis".
"""

import os
import re
from collections import Counter

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, note, plural
from afbench.common.files import PathLike
from afbench.common.outputs import Kind, check_output
from afbench.corpus.listing import measure_durations
from afbench.tables.columns import TRACK
from afbench.tables.reader import Schema, Source, read_table
from afbench.tables.tracks import SHORTEST_USABLE
from afbench.tables.writer import write_frame

_CREDITS = ("artist_name", "track_title", "track_url", "license_title", "license_url")
# These patterns recognise a permissive licence, which is one that allows commercial use and derivative works. FMA
# states a track's licence in three columns, which are tried in this order until one is not blank. The licence badge
# image comes last, because it contradicts the licence URL for many tracks.
_PERMISSIVE = {
    "license_url": r"creativecommons\.org/licenses/(by|by-sa|publicdomain|sampling(\+|%2b))(/|$)"
    r"|creativecommons\.org/publicdomain/(zero|mark)|artlibre\.org/licence/lal",
    "license_title": r"^(?!.*(non-?\s?commercial|no-?\s?deriv|\bn[cd]\b))"
    r".*(attribution|\bcc[ -]?(0|by)\b|public domain|free art|art libre|sampling plus)",
    "license_image_file_large": r"(^|/)(by|by-sa|cc-zero|zero|publicdomain|sampling\+)(/[\d.]+/\w+)?\.png$",
}
_METADATA = Schema("table of FMA's metadata (raw_tracks.csv)", ("track_id",), (*_CREDITS, "license_image_file_large"))


def list_fma_tracks(
    metadata: Source, output: PathLike | None = None, *, fma_path: PathLike = ".", threads: int | None = None
) -> pd.DataFrame:
    """List the Free Music Archive (FMA) tracks that are in `fma_path`, are freely licensed, and last 10 s or more.

    A licence counts as free if it allows commercial use and derivative works.

    Args:
        metadata: The file `raw_tracks.csv` from FMA's metadata, as a path or a DataFrame.
        output: The path of the track list to write. By default, no file is written.
        fma_path: The folder that contains FMA's audio, such as `fma_full` or `fma_large`.
        threads: The number of workers. By default, all cores are used.

    Returns:
        A track list, with each track's artist, title, URL and licence.

    Example:
        >>> list(afbench.list_fma_tracks("raw_tracks.csv", fma_path="fma_large")["track_id"])
        ['000002']
    """
    if not os.path.isdir(fma_path):
        raise AfbenchError(f"{fma_path} is not a folder; point --fma-path at fma_full or fma_large.")
    if output is not None:
        check_output(output, Kind.TRACK_LIST, metadata)
    table = read_table(metadata, _METADATA)
    if not any(column in table for column in _PERMISSIVE):
        raise AfbenchError(f"{table.name} has no column {' or '.join(_PERMISSIVE)}; use fma_metadata/raw_tracks.csv.")
    numbers = table.numbers("track_id")
    table.refuse(~((numbers >= 0) & (numbers % 1 == 0)), "but FMA's ids are whole numbers; fix the row.", "track_id")
    cells = {name: np.asarray(table.text(name)) for name in _METADATA.optional}
    tracks = pd.DataFrame({"track_id": [f"{number:06.0f}" for number in numbers], **cells}).drop_duplicates("track_id")
    folder = os.path.abspath(fma_path)
    tracks["track_file"] = [os.path.join(folder, name[:3], f"{name}.mp3") for name in tracks["track_id"]]
    left_out: Counter[str] = Counter()

    def keep(rows: pd.DataFrame, wanted: object, reason: str) -> pd.DataFrame:
        """Return the rows selected by the mask `wanted`, and record how many were left out for `reason`."""
        kept = rows[np.asarray(wanted, dtype=bool)]
        left_out[reason] = len(rows) - len(kept)
        return kept

    licences = tracks[list(_PERMISSIVE)].itertuples(index=False)
    tracks = keep(tracks, list(map(_is_permissive, licences)), "for their licence")
    tracks = keep(tracks, list(map(os.path.isfile, tracks["track_file"])), "with no file")
    durations = measure_durations(tracks["track_file"].tolist(), threads)
    tracks = tracks.assign(track_duration=tracks["track_file"].map(durations))
    tracks = keep(tracks, tracks["track_duration"].notna(), "with no audio")
    tracks = keep(tracks, tracks["track_duration"] >= SHORTEST_USABLE, f"under {SHORTEST_USABLE} s")
    reasons = ", ".join(f"{number:,} {reason}" for reason, number in left_out.items() if number)
    if tracks.empty:
        raise AfbenchError(f"No track in {table.name} is usable ({reasons or 'it has no rows'}); check --fma-path.")
    if reasons:
        note(f"Left out {plural(left_out.total(), 'track')}: {reasons}.")
    tracks = tracks[[*TRACK, *_CREDITS]].sort_values("track_id", ignore_index=True)
    if output is not None:
        write_frame(output, tracks)
    return tracks


def _is_permissive(licence: tuple[str, ...]) -> bool:
    """Check whether the first non-blank cell in a track's licence columns names a permissive licence."""
    for pattern, cell in zip(_PERMISSIVE.values(), licence, strict=True):
        if cell:
            return re.search(pattern, cell, re.IGNORECASE) is not None
    return False
