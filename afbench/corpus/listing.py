"""Build a track list, which is a table of ids, paths and durations, from audio and video files."""

import functools
import itertools
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from afbench.audio.decode import Unreadable
from afbench.audio.irregularities import Irregularity, note_lost_audio
from afbench.audio.scan import BlockCallback, audible_scan
from afbench.common.errors import AfbenchError, UsageError, first_few, note, plural
from afbench.common.files import PathLike, as_paths
from afbench.common.names import EXTENSIONS_KEPT_IN_IDS, MEDIA_EXTENSIONS, all_files, id_of
from afbench.common.notes import summarise_with_file
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import start_workers, unseen_by_worker
from afbench.common.progress import with_progress
from afbench.tables.columns import TRACK
from afbench.tables.text import read_text
from afbench.tables.writer import csv_rows

# A row of a track list holds a track's id, its path and its duration in seconds.
TrackRow = tuple[str, str, float]
# Files with these extensions are common in music folders and contain no audio, so they are skipped without a warning.
_NOT_AUDIO = (
    "accurip afpk afpt ass bmp csv cue db doc docx ffp gif htm html ini jpeg jpg json jsonl log lrc m3u m3u8 md md5 "
    "nfo npy npz pdf pkl pls png py rtf sfv sh sha1 sha256 srt svg tif tiff toml tsv txt url vtt webp xml yaml yml"
)
_NOT_AUDIO_EXTENSIONS = frozenset("." + name for name in _NOT_AUDIO.split())


def list_track_rows(
    paths: PathLike | Iterable[PathLike],
    output: PathLike | None,
    *,
    list_file: PathLike | None,
    threads: int | None,
    scheduler: str | None,
) -> list[TrackRow]:
    """Build a track list as `track_lists.list_tracks` does, and return its rows.

    This function does not need pandas, which takes as long to import as several hundred short files take to list.
    """
    input_paths = list(map(Path, as_paths(paths)))
    if not input_paths and list_file is None:
        raise UsageError("Nothing to list; pass files or folders, as in 'afbench tracks music -o tracks.csv'.")
    if missing := [path for path in input_paths if not path.exists()]:
        raise AfbenchError(f"{first_few(missing)}: no such file or folder; check the path.")
    if list_file is not None:
        input_paths += [Path(line.strip()) for line in read_text(list_file).split("\n") if line.strip()]
    if output is not None:
        check_output(output, Kind.TRACK_LIST, list_file, *input_paths)
    rows = track_rows_in(input_paths, first_few(input_paths) or str(list_file), threads, scheduler)
    if output is not None:
        with csv_rows(output, TRACK) as write_row:
            for row in rows:
                write_row(row)
    return rows


def track_rows_in(
    paths: Iterable[Path], place: str, threads: int | None, scheduler: str | None, listener: BlockCallback | None = None
) -> list[TrackRow]:
    """Build a track list as `track_lists.tracks_in` does, and return its rows."""
    files: set[str] = set()
    for path in paths:
        media_paths = _tracks_below(path) if path.is_dir() else [path]
        files.update(map(os.path.abspath, media_paths))
    seconds = measure_durations(sorted(files), threads, scheduler, listener)
    if not seconds:
        raise AfbenchError(f"No audio was found in {place}; pass audio or video files, or a folder that contains them.")
    return sorted(zip(distinct_ids(list(seconds)), seconds, seconds.values(), strict=True))


def _tracks_below(folder: Path) -> list[Path]:
    """List the audio and video files in `folder` and its subfolders, and report unknown file types in a warning."""
    tracks, unknown = [], []
    for path in all_files(folder):
        if (extension := path.suffix.lower()) in MEDIA_EXTENSIONS or extension in EXTENSIONS_KEPT_IN_IDS:
            tracks.append(path)
        elif extension not in _NOT_AUDIO_EXTENSIONS:
            unknown.append(str(path))
    if unknown:
        note(
            f"Skipped {plural(len(unknown), 'file')}, with no audio extension: {summarise_with_file(unknown)}. "
            "To list such a file, add an audio extension to its name, or pass its path directly to 'afbench tracks'."
        )
    return tracks


def measure_durations(
    files: Sequence[str], threads: int | None, scheduler: str | None = None, listener: BlockCallback | None = None
) -> dict[str, float]:
    """Return the duration in seconds of each file that contains audio, and report the other files in a warning."""
    seconds = {}
    irregularities = {}
    skipped = defaultdict(list)
    with start_workers(threads, scheduler) as workers:
        results = workers.map(functools.partial(_measure, listener=listener), files)
        for file, result in zip(files, with_progress(results, "Reading", len(files)), strict=True):
            if result == "missing" and os.path.isfile(file):
                raise unseen_by_worker(file)
            if isinstance(result, str):
                skipped[result].append(file)
            else:
                seconds[file], irregularities[file] = result
    report_skipped(skipped)
    note_lost_audio(irregularities)
    return seconds


def _measure(file: str, listener: BlockCallback | None) -> tuple[float, Irregularity] | str:
    """Decode a file, and return its duration and any irregularities, such as corrupt frames.

    The duration is in seconds, rounded down to the millisecond. If the file must be skipped, return the reason as a
    string instead.
    """
    if any(unicodedata.category(character) == "Cs" or character in "\r\n" for character in file):
        return "named with a line break or with bytes that are not UTF-8"
    try:
        scanned = audible_scan(file, listener)
    except Unreadable as error:
        return error.reason
    return int(scanned.seconds * 1000) / 1000, scanned.irregularities


def report_skipped(skipped: Mapping[str, Sequence[str]]) -> None:
    """Log one warning for each entry of `skipped`, which maps a reason such as "empty" to the skipped files."""
    for reason, files in skipped.items():
        note(f"Skipped {plural(len(files), 'file')}, {reason}: {summarise_with_file(files)}")


def distinct_ids(files: Sequence[str]) -> list[str]:
    """Derive a unique id from each file's name, adding a suffix such as `-2` where names clash.

    Ids that differ only in case count as a clash, because ids are later used as file names, and some file systems
    ignore case.
    """
    ids = [id_of(file) or "track" for file in files]
    original_ids = set(map(str.casefold, ids))
    used = set()
    renamed = []
    # Each name has its own counter, so that the search for a free suffix continues from the last suffix that was tried.
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(2))
    for index, name in enumerate(ids):
        if name.casefold() in used:
            numbered = (f"{name}-{number}" for number in numbers[name.casefold()])
            ids[index] = next(
                candidate
                for candidate in numbered
                if candidate.casefold() not in used and candidate.casefold() not in original_ids
            )
            renamed.append(f"{files[index]} is {ids[index]!r}")
        used.add(ids[index].casefold())
    if renamed:
        note(f"{plural(len(renamed), 'file')} had the same id as another, so {summarise_with_file(renamed)}.")
    return ids
