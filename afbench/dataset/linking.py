"""Linking a dataset's references to the tracks that they are."""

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
    """Symlink the references that the annotations use. Where there are no symlinks, copy them.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        annotations: The annotations.
        reference_dir: Where the links go.

    Returns:
        The links.

    Example:
        >>> len(afbench.link("tracks.csv", "hard/annotations.csv", "references")) > 0
        True
    """
    listed, table = read_tracks(tracks), read_annotations(annotations, times=False)
    files = dict(zip(listed["track_id"], listed["track_file"], strict=True))
    used = table["reference_id"].cat.categories.tolist()
    spelling = respellings(used, files, table.attrs["name"])
    used = [spelling.get(name, name) for name in used]
    if unknown := [name for name in used if name not in files]:
        problem = f"{plural(len(unknown), 'reference')} not in the track list ({first_few(unknown)})"
        raise AfbenchError(f"{table.attrs['name']} has {problem}; give the list that the queries were made from.")
    if missing := [files[name] for name in used if not os.path.isfile(files[name])]:
        raise AfbenchError(
            f"{first_few(missing)}: no such file; mend the track list, or run from the folder it was made in."
        )
    links = {Path(reference_name(name, files[name], os.fspath(reference_dir))): files[name] for name in used}
    for place, file in links.items():
        link_file(file, place)
    return list(links)


def holds_same_audio(place: Path, file: str) -> bool:
    """Whether `place` is `file`, a link to it, or a copy of it."""
    if not (place.exists() and os.path.exists(file)):
        return False
    return place.samefile(file) or (not place.is_symlink() and filecmp.cmp(place, file, shallow=False))


def link_file(file: str, place: Path) -> None:
    """Make `place` lead to `file`. A link there is replaced; a real file never is."""
    if holds_same_audio(place, file):
        return
    if place.exists() and not place.is_symlink():
        raise AfbenchError(f"{place} is in the way of a link to {file}; move it, or use another folder.")
    place.parent.mkdir(parents=True, exist_ok=True)
    place.unlink(missing_ok=True)
    try:
        place.symlink_to(os.path.abspath(file))
    except (OSError, NotImplementedError):  # a file system with no links
        with atomic_path(place) as draft:
            shutil.copyfile(file, draft)
