"""Track lists from media files."""

import functools
import itertools
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from afbench.audio.decode import Unreadable
from afbench.audio.irregularities import Irregularity, note_lost_audio
from afbench.audio.scan import Listener, audible_scan
from afbench.common.errors import AfbenchError, UsageError, first_few, note, plural
from afbench.common.files import PathLike, as_paths
from afbench.common.names import EXTENSIONS_KEPT_IN_IDS, MEDIA_EXTENSIONS, all_files, id_of
from afbench.common.notes import summarise_with_file
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import start_workers, unseen_by_worker
from afbench.common.progress import with_progress
from afbench.tables.columns import TRACK
from afbench.tables.text import read_text
from afbench.tables.writer import write_frame

# Files that often lie among music and hold no audio, so that skipping them is not worth a note.
_NOT_AUDIO = (
    "accurip afpk afpt ass bmp csv cue db doc docx ffp gif htm html ini jpeg jpg json jsonl log lrc m3u m3u8 md md5 "
    "nfo npy npz pdf pkl pls png py rtf sfv sh sha1 sha256 srt svg tif tiff toml tsv txt url vtt webp xml yaml yml"
)
_NOT_AUDIO_EXTENSIONS = frozenset("." + name for name in _NOT_AUDIO.split())


def list_tracks(
    paths: PathLike | Iterable[PathLike] = (),
    output: PathLike | None = None,
    *,
    list_file: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """List media files with the durations that they really decode to. Files with no audio are left out, with a note.

    Args:
        paths: Media files, or folders to search.
        output: Where to write the list, if anywhere.
        list_file: A file of more paths, one a line.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler to work on.

    Returns:
        A row for each track: `track_id`, `track_file`, and `track_duration` in seconds.

    Example:
        >>> len(afbench.list_tracks("music", "tracks.csv"))
        8
    """
    named = list(map(Path, as_paths(paths)))
    if not named and list_file is None:
        raise UsageError("Nothing to list; name files or folders, as in 'afbench tracks music -o tracks.csv'.")
    if missing := [path for path in named if not path.exists()]:
        raise AfbenchError(f"{first_few(missing)}: no such file or folder; check the path.")
    if list_file is not None:
        named += [Path(line.strip()) for line in read_text(list_file).split("\n") if line.strip()]
    if output is not None:
        check_output(output, Kind.TRACK_LIST, list_file, *named)
    tracks = tracks_in(named, first_few(named) or str(list_file), threads, scheduler)
    if output is not None:
        write_frame(output, tracks)
    return tracks


def tracks_in(
    paths: Iterable[Path], place: str, threads: int | None, scheduler: str | None, listen: Listener | None = None
) -> pd.DataFrame:
    """The track list of files and folders, which an error calls `place`. `listen` hears each file that is decoded."""
    found = (file for path in paths for file in (_tracks_below(path) if path.is_dir() else [path]))
    seconds = measure_durations(sorted({os.path.abspath(file) for file in found}), threads, scheduler, listen)
    if not seconds:
        raise AfbenchError(f"No audio was found in {place}; name media files, or a folder of them.")
    rows = zip(distinct_ids(list(seconds)), seconds, seconds.values(), strict=True)
    return pd.DataFrame(sorted(rows), columns=list(TRACK))


def _tracks_below(folder: Path) -> list[Path]:
    """List the audio and video files below `folder`, and name in a note any other file that might hold audio."""
    tracks, unknown = [], []
    for path in all_files(folder):
        if (extension := path.suffix.lower()) in MEDIA_EXTENSIONS or extension in EXTENSIONS_KEPT_IN_IDS:
            tracks.append(path)
        elif extension not in _NOT_AUDIO_EXTENSIONS:
            unknown.append(str(path))
    if unknown:
        note(
            f"Skipped {plural(len(unknown), 'file')}, with no audio extension: {summarise_with_file(unknown)}. "
            "To list such a file, rename it, or name the file itself to 'afbench tracks'."
        )
    return tracks


def measure_durations(
    files: Sequence[str], threads: int | None, scheduler: str | None = None, listen: Listener | None = None
) -> dict[str, float]:
    """The seconds of audio in each file that has any. The others are named and counted in a note."""
    seconds, irregularities, skipped = {}, {}, defaultdict(list)
    with start_workers(threads, scheduler) as workers:
        results = workers.map(functools.partial(_measure, listen=listen), files)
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


def _measure(file: str, listen: Listener | None) -> tuple[float, Irregularity] | str:
    if any(unicodedata.category(character) == "Cs" or character in "\r\n" for character in file):
        return "named with a line break or with bytes that are not UTF-8"
    try:
        scanned = audible_scan(file, listen)
    except Unreadable as fault:
        return fault.reason
    return int(scanned.seconds * 1000) / 1000, scanned.irregularities


def report_skipped(skipped: Mapping[str, Sequence[str]]) -> None:
    for reason, files in skipped.items():
        note(f"Skipped {plural(len(files), 'file')}, {reason}: {summarise_with_file(files)}")


def distinct_ids(files: Sequence[str]) -> list[str]:
    """Each file's id, numbered where it would share a file name with another on any file system."""
    ids = [id_of(file) or "track" for file in files]
    natural, used, renamed = set(map(str.casefold, ids)), set(), []
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(2))  # each name's next free ones
    for at, name in enumerate(ids):
        if name.casefold() in used:
            numbered = (f"{name}-{number}" for number in numbers[name.casefold()])
            ids[at] = next(new for new in numbered if new.casefold() not in used and new.casefold() not in natural)
            renamed.append(f"{files[at]} is {ids[at]!r}")
        used.add(ids[at].casefold())
    if renamed:
        note(f"{plural(len(renamed), 'file')} had the same id as another, so {summarise_with_file(renamed)}.")
    return ids
