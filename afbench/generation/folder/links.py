"""Maintain the links in a dataset's `references/` and `sources/` folders.

The two folders link to the user's audio files. `references/` holds the tracks that a matcher indexes. `sources/` holds
other audio that the queries contain, such as noise and the held-out tracks that negative queries are cut from. When a
dataset replaces an older one, the links that only the older dataset needed are removed.
"""

import os
from collections.abc import Collection, Iterable, Mapping

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.names import id_of
from afbench.common.ownership import set_aside
from afbench.dataset.layout import HELD_OUT, REFERENCES, SOURCES, Layout, audio_files, is_inside_dataset
from afbench.dataset.linking import holds_same_audio, link_file


class Links:
    """The links from a dataset's folder to the user's audio files.

    A link is normally a symlink. It is a real file instead if the file system does not support symlinks, or if the
    dataset was unzipped.

    Attributes:
        paths: The target of each link, which is one of the user's files, keyed by the link's path inside the dataset.
        old: The paths inside the dataset that the existing manifest lists as links, and that still exist.
    """

    def __init__(self, layout: Layout, paths: Mapping[str, str], old: Iterable[str]) -> None:
        self._layout = layout
        self.old = [name for name in old if is_inside_dataset(name) and os.path.lexists(layout.root / name)]
        # A path in the track list may itself be one of this dataset's links. Resolve such paths now, because the
        # link may be deleted later.
        link_folders = tuple(os.path.abspath(layout.root / folder) + os.sep for folder in (REFERENCES, SOURCES))
        self.paths = {
            name: os.path.realpath(path) if path.startswith(link_folders) else path for name, path in paths.items()
        }
        real_files = [name for name in self.old if not (layout.root / name).is_symlink()]
        input_files = set(map(os.path.realpath, self.paths.values())) if real_files else set()
        # These real files inside the dataset are also inputs to this run, so they must never be removed.
        self._inputs = {name for name in real_files if os.path.realpath(layout.root / name) in input_files}

    def check(self, held_out: Collection[str]) -> None:
        """Raise an error if the new dataset conflicts with an existing file that afbench must not remove.

        `held_out` holds the ids of the tracks that are reserved for negative queries. There are three kinds of
        conflict: a held-out track is in `references/`, a reference is in `sources/held-out/`, or a different file is at
        the path of a new link.
        """
        root = self._layout.root
        replaceable = set(self.old) - self._inputs
        present = [path for folder in (REFERENCES, SOURCES) for path in audio_files(root / folder)]
        present_names = [path.relative_to(root).as_posix() for path in present]
        protected = [name for name in present_names if name not in replaceable]
        if leaked := [id_of(name) for name in protected if name.startswith(REFERENCES) and id_of(name) in held_out]:
            raise AfbenchError(
                f"{root / REFERENCES} already holds {first_few(leaked)}, which are held out; choose a new folder with "
                "--out."
            )
        reference_ids = {id_of(name) for name in self.paths if name.startswith(REFERENCES)}.difference(held_out)
        in_held_out_folder = [id_of(name) for name in protected if name.startswith(HELD_OUT)]
        misplaced = [track_id for track_id in in_held_out_folder if track_id in reference_ids]
        if misplaced:
            raise AfbenchError(
                f"{root / HELD_OUT} holds {first_few(misplaced)}, which are now references; choose a new folder with "
                "--out."
            )
        for name in self.paths.keys() & protected:
            if not (root / name).is_symlink() and not holds_same_audio(root / name, self.paths[name]):
                raise AfbenchError(f"{root / name} is in the way of a link to {self.paths[name]}; move it away.")

    def update(self, needed: Collection[str]) -> list[str]:
        """Remove the old links that are not `needed`, create the needed ones, and return the names of all links."""
        to_move = []
        for name in sorted(set(self.old) - self._inputs):
            path = self._layout.root / name
            is_a_copy = name in self.paths and holds_same_audio(path, self.paths[name])
            if is_a_copy and name in needed:
                continue
            if is_a_copy or path.is_symlink():
                path.unlink()
            else:  # This real file may be the user's only copy, so move it instead of deleting it.
                to_move.append(path)
        if to_move:
            folder = set_aside(to_move, self._layout.root)
            note(
                f"Moved {plural(len(to_move), 'file')} of the old dataset to {folder}; "
                "you can delete that folder if you have other copies."
            )
        for name in needed:
            link_file(self.paths[name], self._layout.root / name)
        return sorted({*needed, *self._inputs})
