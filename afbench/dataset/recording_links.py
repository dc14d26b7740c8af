"""The links from a dataset to the recordings that it was converted from.

A hidden file beside the annotations lists them, so that converting again removes those and never the user's own.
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

_LIST = ".links.json"


@dataclass(frozen=True)
class Links:
    """The links that earlier conversions left in a dataset's folder, each with the file that it leads to.

    Datasets can share a folder. `earlier` are this one's, and `shared` those that another one uses.
    """

    layout: Layout
    earlier: dict[Path, str]
    shared: dict[Path, str]

    @classmethod
    def of(cls, layout: Layout, source: Path) -> "Links":
        """`source` is the truth table's folder."""
        own = _list_file(layout)
        others = (file for file in layout.root.glob(f".*{_LIST}") if file != own)
        shared = {place: target for file in others for place, target in _listed(file, layout).items()}
        return cls(layout, _listed(own, layout) if own.is_file() else _unlisted(layout, source), shared)

    def users_own(self, folder: Path) -> dict[str, Path]:
        """The audio in `folder`, by id, without the links that earlier conversions made."""
        made = {_real_place(place) for place in (*self.earlier, *self.shared)}
        files: dict[str, Path] = {}
        for path in audio_files(folder):
            if _real_place(path) not in made and files.setdefault(id_of(path), path) != path:
                raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
        return files

    def made_in(self, folder: Path) -> dict[str, Path]:
        """The links in one of the dataset's folders, by id."""
        return {id_of(place): place for place in (*self.shared, *self.earlier) if place.is_relative_to(folder)}

    def plan(self, folder: Path, files: Mapping[str, Path]) -> dict[Path, str]:
        """The links that give `folder` each of `files` under its id. Nothing is written."""
        if os.path.lexists(folder) and not folder.is_dir():
            raise AfbenchError(f"{folder} is in the way of the dataset's folder of that name; move it.")
        own, made, links = self.users_own(folder), self.made_in(folder), self.shared | self.earlier
        planned: dict[Path, str] = {}
        for name, file in files.items():
            there = own.get(name) or made.get(name)
            if there and (there == file or holds_same_audio(there, str(file))):
                planned |= {there: links[there]} if there in links else {}
                continue
            place = Path(reference_name(name, file.name, str(folder)))
            if name in own or there in self.shared or (os.path.lexists(place) and place not in links):
                raise AfbenchError(
                    f"{there or place} is in the way of a link to {file}; move it, or use another folder."
                )
            planned[place] = os.path.abspath(file)
        return planned

    @contextmanager
    def replaced_by(self, planned: Mapping[Path, str]) -> Iterator[None]:
        """Make the `planned` links before the block, and remove the earlier ones that are left over after it."""
        changed = {place: file for place, file in planned.items() if self.earlier.get(place, file) != file}
        for place in changed:
            place.unlink()
        self._write_list(self.earlier | dict(planned))  # first, so that a run which is cut short leaves none unlisted
        for place, file in planned.items():
            link_file(file, place)
        yield
        stale = [place for place in self.earlier if place not in planned and place not in self.shared]
        for place in stale:
            place.unlink()
        self._write_list(planned)
        if stale:
            note(f"{self.layout.root}: removed {plural(len(stale), 'link')} that only an earlier table needed.")

    def _write_list(self, links: Mapping[Path, str]) -> None:
        names = {place.relative_to(self.layout.root).as_posix(): file for place, file in links.items()}
        write_text(_list_file(self.layout), json.dumps(names, indent=2, sort_keys=True) + "\n")


def rounded_outward(exact: pd.DataFrame) -> pd.DataFrame:
    """Return the annotations in whole seconds, with each begin rounded down and each end rounded up."""
    times = [name for name in TIMES if name in exact]
    return exact.assign(**{name: (np.floor if "begin" in name else np.ceil)(exact[name]) for name in times})


def was_converted(layout: Layout) -> bool:
    """Check that an earlier conversion wrote the annotation files that exist, and that they still agree."""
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
    except (ValueError, TypeError):  # the files are not tables of times, or differ in shape
        return False
    if _list_file(layout).is_file():
        return all(tuple(table.columns[:2]) == IDS and "tempo" in table for table in tables.values())
    exact = tables.get(layout.exact)  # version 1.1.0 kept no list, and wrote an exact file of one form
    if exact is None or list(exact) != [*SEGMENT, "tempo"]:
        return False
    return bool((exact[["query_begin", "tempo"]] == [0, 100]).all(axis=None) and audio_files(layout.queries))


def _list_file(layout: Layout) -> Path:
    return layout.root / f".{layout.annotations.stem}{_LIST}"


def _real_place(path: Path) -> Path:
    """Where a link itself is, however its folder is spelt."""
    return Path(os.path.realpath(path.parent), path.name)


def _listed(file: Path, layout: Layout) -> dict[Path, str]:
    """The links in a list that are still as they were made. On a file system with no links, they are copies."""
    try:
        listed = {
            layout.root / name: os.fspath(target)
            for name, target in json.loads(read_limited(file, LARGEST_MANIFEST)).items()
        }
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise AfbenchError(f"{file} is damaged; delete it, or use another folder.") from error

    def is_as_made(place: Path) -> bool:
        if place.is_symlink():
            return place.readlink() == Path(listed[place])
        return holds_same_audio(place, listed[place]) and not place.samefile(listed[place])

    return {place: listed[place] for place in layout.audio() if place in listed and is_as_made(place)}


def _unlisted(layout: Layout, source: Path) -> dict[Path, str]:
    """The links of version 1.1.0, which kept no list: to the audio that it annotated, and to a table's distractors.

    They cannot be told from the user's own in the table's folder, or in one that several datasets share.
    """
    if list(layout.root.glob("*.exact.csv")) != [layout.exact] or layout.root.samefile(source):
        return {}
    with capture_notes():  # on a table that is about to be replaced
        annotations = read_annotations(layout.exact, times=False)
    annotated = {layout.queries: set(annotations["query_id"]), layout.references: set(annotations["reference_id"])}
    folders = [folder for folder in annotated if not folder.is_symlink()]
    links = {place: place.readlink() for place in layout.audio() if place.parent in folders and place.is_symlink()}
    return {
        place: str(target)
        for place, target in links.items()
        if target.is_absolute()  # as all of its links were
        if id_of(place) in annotated[place.parent] or (place.parent == layout.references and REFERENCES in target.parts)
    }
