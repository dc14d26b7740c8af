"""Manage the file links from a dataset that `afbench convert` made to the user's recordings and tracks.

`afbench convert` turns a truth table (a user's ground truth for real recordings) into a dataset, and links the audio
into the dataset's folders. Each run of that command is called a *conversion*, and lists its links in a hidden file
beside the annotations. A later conversion can then remove the links that are no longer needed, without ever removing a
file that the user put there.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, capture_notes, note, plural
from afbench.common.files import write_text
from afbench.common.limits import LARGEST_MANIFEST, read_limited
from afbench.common.names import id_of
from afbench.dataset.layout import REFERENCES, Layout, audio_files, reference_name
from afbench.dataset.linking import holds_same_audio, link_file
from afbench.tables.columns import IDS, SEGMENT, TIMES
from afbench.tables.segments import read_annotations

_LINK_LIST_SUFFIX = ".links.json"


@dataclass(frozen=True)
class Links:
    """The links that earlier conversions created in a dataset's folder, each mapped to its target file.

    Several datasets can share a folder. `earlier` holds this dataset's links, and `shared` holds the links that the
    other datasets use.
    """

    layout: Layout
    earlier: dict[Path, str]
    shared: dict[Path, str]

    @classmethod
    def of(cls, layout: Layout, table_folder: Path) -> "Links":
        """Read the existing links in the folder of `layout`. `table_folder` is the folder of the truth table."""
        list_file = _list_file(layout)
        shared: dict[Path, str] = {}
        for file in layout.root.glob(f".*{_LINK_LIST_SUFFIX}"):
            if file != list_file:
                shared |= _read_link_list(file, layout)
        if list_file.is_file():
            return cls(layout, _read_link_list(list_file, layout), shared)
        return cls(layout, _infer_legacy_links(layout, table_folder), shared)

    def user_audio(self, folder: Path) -> dict[str, Path]:
        """Return the audio files in `folder` by id, excluding the links that earlier conversions created."""
        created_links = {_resolve_parent(link) for link in (*self.earlier, *self.shared)}
        files: dict[str, Path] = {}
        for path in audio_files(folder):
            if _resolve_parent(path) not in created_links and files.setdefault(id_of(path), path) != path:
                raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
        return files

    def links_in(self, folder: Path) -> dict[str, Path]:
        """Return, by id, the links that earlier conversions created in `folder`."""
        return {id_of(link): link for link in (*self.shared, *self.earlier) if link.is_relative_to(folder)}

    def plan(self, folder: Path, files: Mapping[str, Path]) -> dict[Path, str]:
        """Plan a link in `folder` for each of `files`, and return a mapping from each link's path to its target.

        `files` is keyed by id, and each link is named after that id. A file that the user has already put in `folder`
        needs no link. This method writes nothing. It raises an error if a link would replace a user's file or another
        dataset's link.
        """
        if os.path.lexists(folder) and not folder.is_dir():
            raise AfbenchError(f"{folder} is not a folder, but the dataset needs a folder with that name; move it.")
        user_files = self.user_audio(folder)
        links_by_id = self.links_in(folder)
        link_targets = self.shared | self.earlier
        planned: dict[Path, str] = {}
        for audio_id, file in files.items():
            existing = user_files.get(audio_id) or links_by_id.get(audio_id)
            if existing and (existing == file or holds_same_audio(existing, str(file))):
                if existing in link_targets:
                    planned[existing] = link_targets[existing]
                continue
            link = Path(reference_name(audio_id, file.name, str(folder)))
            has_foreign_file = os.path.lexists(link) and link not in link_targets
            if audio_id in user_files or existing in self.shared or has_foreign_file:
                raise AfbenchError(
                    f"{existing or link} is in the way of a link to {file}; move it, or use another folder."
                )
            planned[link] = os.path.abspath(file)
        return planned

    @contextmanager
    def replaced_by(self, planned: Mapping[Path, str]) -> Iterator[None]:
        """Create the `planned` links on entering the `with` block, and remove obsolete links when it succeeds."""
        changed = {link: file for link, file in planned.items() if self.earlier.get(link, file) != file}
        for link in changed:
            link.unlink()
        # List the links before creating them, so that an interrupted run leaves no unlisted link behind.
        self._write_list(self.earlier | dict(planned))
        for link, file in planned.items():
            link_file(file, link)
        yield
        stale = [link for link in self.earlier if link not in planned and link not in self.shared]
        for link in stale:
            link.unlink()
        self._write_list(planned)
        if stale:
            note(f"{self.layout.root}: removed {plural(len(stale), 'link')} that the current table no longer needs.")

    def _write_list(self, links: Mapping[Path, str]) -> None:
        """Write the hidden file that lists this dataset's links and their targets."""
        names = {link.relative_to(self.layout.root).as_posix(): file for link, file in links.items()}
        write_text(_list_file(self.layout), json.dumps(names, indent=2, sort_keys=True) + "\n")


def rounded_outward(exact: pd.DataFrame) -> pd.DataFrame:
    """Return the annotations in whole seconds, with start times rounded down and end times rounded up."""
    times = [name for name in TIMES if name in exact]
    rounded = {name: np.floor(exact[name]) if "begin" in name else np.ceil(exact[name]) for name in times}
    return exact.assign(**rounded)


def was_converted(layout: Layout) -> bool:
    """Return whether the existing annotation files were written by an earlier conversion and appear unedited.

    A conversion writes two annotation files, one with exact times and one in whole seconds. If rounding the exact times
    no longer gives the whole seconds, one of the files has been edited.
    """
    try:
        tables = {
            path: pd.read_csv(path, dtype=dict.fromkeys(IDS, str))
            for path in (layout.annotations, layout.exact)
            if path.is_file() and path.stat().st_size
        }
        if len(tables) == 2:
            found, expected = tables[layout.annotations], rounded_outward(tables[layout.exact])
            if not ((found == expected) | (found.isna() & expected.isna())).all(axis=None):
                return False
    except (ValueError, TypeError):  # The files are not tables of times, or they differ in shape.
        return False
    if _list_file(layout).is_file():
        return all(tuple(table.columns[:2]) == IDS and "tempo" in table for table in tables.values())
    # afbench 1.1.0 wrote no list of links, so recognise its output by the columns and values of the exact file.
    exact = tables.get(layout.exact)
    if exact is None or list(exact) != [*SEGMENT, "tempo"]:
        return False
    return bool((exact[["query_begin", "tempo"]] == [0, 100]).all(axis=None) and audio_files(layout.queries))


def _list_file(layout: Layout) -> Path:
    """Return the path of the hidden file that lists the dataset's links."""
    return layout.root / f".{layout.annotations.stem}{_LINK_LIST_SUFFIX}"


def _resolve_parent(path: Path) -> Path:
    """Resolve the symlinks in the parent folders of `path`, without following `path` itself if it is a link."""
    return Path(os.path.realpath(path.parent), path.name)


def _read_link_list(file: Path, layout: Layout) -> dict[Path, str]:
    """Read a list of links, and return those that have not been changed or removed since they were created.

    On a file system without symlinks, the "links" are copies of their targets.
    """
    try:
        targets = {
            layout.root / name: os.fspath(target)
            for name, target in json.loads(read_limited(file, LARGEST_MANIFEST)).items()
        }
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise AfbenchError(f"{file} is damaged; delete it, or use another folder.") from error

    def is_unchanged(link: Path) -> bool:
        if link.is_symlink():
            return link.readlink() == Path(targets[link])
        return holds_same_audio(link, targets[link]) and not link.samefile(targets[link])

    return {link: targets[link] for link in layout.audio() if link in targets and is_unchanged(link)}


def _infer_legacy_links(layout: Layout, table_folder: Path) -> dict[Path, str]:
    """Infer which links were created by afbench 1.1.0, which did not write a list of them.

    That version linked the annotated audio, and also any unannotated tracks from a `references` folder.

    The result is empty if the dataset is in the truth table's folder, or shares a folder with other datasets. In such a
    folder, a link might belong to the user or to another dataset.
    """
    if list(layout.root.glob("*.exact.csv")) != [layout.exact] or layout.root.samefile(table_folder):
        return {}
    with capture_notes():  # Suppress warnings about this table, because it is about to be replaced.
        annotations = read_annotations(layout.exact, times=False)
    annotated = {layout.queries: set(annotations["query_id"]), layout.references: set(annotations["reference_id"])}
    folders = [folder for folder in annotated if not folder.is_symlink()]
    links = {link: link.readlink() for link in layout.audio() if link.parent in folders and link.is_symlink()}
    return {
        link: str(target)
        for link, target in links.items()
        if target.is_absolute()  # afbench 1.1.0 created only absolute links.
        if id_of(link) in annotated[link.parent] or (link.parent == layout.references and REFERENCES in target.parts)
    }
