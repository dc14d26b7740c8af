"""The `link` command, which fills a dataset's reference folder with links to the user's audio files."""

import filecmp
import os
import shutil
from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.files import PathLike, atomic_path
from afbench.dataset.layout import reference_name
from afbench.tables.ids import respellings
from afbench.tables.reader import Source
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import TrackLists, read_tracks


def link(
    tracks: TrackLists, annotations: Source = "annotations.csv", reference_dir: PathLike = "references"
) -> list[Path]:
    """Create a symlink for each reference that the annotations use.

    If the file system does not support symlinks, the files are copied instead.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        annotations: The annotations, as a path or a DataFrame.
        reference_dir: The folder in which to create the links.

    Returns:
        The paths of the links.

    Example:
        >>> len(afbench.link("tracks.csv", "hard/annotations.csv", "references")) > 0
        True
    """
    track_table = read_tracks(tracks)
    annotation_table = read_annotations(annotations, times=False)
    track_files = dict(zip(track_table["track_id"], track_table["track_file"], strict=True))
    reference_ids = annotation_table["reference_id"].cat.categories.tolist()
    listed_spellings = respellings(reference_ids, track_files, annotation_table.attrs["name"])
    reference_ids = [listed_spellings.get(track_id, track_id) for track_id in reference_ids]
    if unknown := [track_id for track_id in reference_ids if track_id not in track_files]:
        problem = f"{plural(len(unknown), 'reference')} not in the track list ({first_few(unknown)})"
        raise AfbenchError(
            f"{annotation_table.attrs['name']} has {problem}; pass the track list that the queries were made from."
        )
    if missing := [track_files[track_id] for track_id in reference_ids if not os.path.isfile(track_files[track_id])]:
        raise AfbenchError(
            f"{first_few(missing)}: no such file; fix the paths in the track list, or run this command from the "
            "folder in which the list was made."
        )
    links = {}
    for track_id in reference_ids:
        file = track_files[track_id]
        links[Path(reference_name(track_id, file, os.fspath(reference_dir)))] = file
    for link_path, file in links.items():
        link_file(file, link_path)
    return list(links)


def holds_same_audio(path: Path, file: str) -> bool:
    """Return whether `path` is `file` itself, a link to it, or an identical copy of it."""
    if not (path.exists() and os.path.exists(file)):
        return False
    return path.samefile(file) or (not path.is_symlink() and filecmp.cmp(path, file, shallow=False))


def link_file(file: str, link_path: Path) -> None:
    """Create a symlink to `file` at `link_path`, or a copy if the file system does not support symlinks.

    If `link_path` is a symlink to another file, it is replaced. If `link_path` is an ordinary file whose contents
    differ from those of `file`, an error is raised.
    """
    if holds_same_audio(link_path, file):
        return
    if link_path.exists() and not link_path.is_symlink():
        raise AfbenchError(f"{link_path} is in the way of a link to {file}; move it, or use another folder.")
    link_path.parent.mkdir(parents=True, exist_ok=True)
    link_path.unlink(missing_ok=True)
    try:
        link_path.symlink_to(os.path.abspath(file))
    except (OSError, NotImplementedError):  # The file system does not support symlinks.
        with atomic_path(link_path) as draft:
            shutil.copyfile(file, draft)
