"""Making `references/` and `sources/` hold what a new dataset needs, and nothing that an older one left there."""

import itertools
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.names import id_of
from afbench.dataset.layout import HELD_OUT, REFERENCES, SOURCES, Layout, audio_files, is_inside_dataset
from afbench.dataset.linking import holds_same_audio, link_file

_SET_ASIDE = "replaced"


class Links:
    """The links of a dataset's folder. Where there are no symlinks, and in an unzipped dataset, they are real files.

    `paths` gives, for each name in the dataset, the user's file that it stands for. `old` are the names that the
    folder's manifest says were linked before.
    """

    def __init__(self, layout: Layout, paths: Mapping[str, str], old: Iterable[str]) -> None:
        self._layout = layout
        self.old = [name for name in old if is_inside_dataset(name) and os.path.lexists(layout.root / name)]
        # A file that was named through one of this dataset's own links must outlive that link.
        inside = tuple(os.path.abspath(layout.root / folder) + os.sep for folder in (REFERENCES, SOURCES))
        self.paths = {name: os.path.realpath(path) if path.startswith(inside) else path for name, path in paths.items()}
        real_files = [name for name in self.old if not (layout.root / name).is_symlink()]
        sources = set(map(os.path.realpath, self.paths.values())) if real_files else set()
        self._inputs = {name for name in real_files if os.path.realpath(layout.root / name) in sources}

    def check(self, held_out: Collection[str]) -> None:
        """Refuse if a file that must stay would spoil the new dataset, in which the ids `held_out` have no match."""
        root, replaceable = self._layout.root, set(self.old) - self._inputs
        present = [path for folder in (REFERENCES, SOURCES) for path in audio_files(root / folder)]
        staying = [name for path in present if (name := path.relative_to(root).as_posix()) not in replaceable]
        if leaked := [id_of(name) for name in staying if name.startswith(REFERENCES) and id_of(name) in held_out]:
            raise AfbenchError(
                f"{root / REFERENCES} already holds {first_few(leaked)}, which are held out; use a new folder."
            )
        references = {id_of(name) for name in self.paths if name.startswith(REFERENCES)}.difference(held_out)
        if freed := [id_of(name) for name in staying if name.startswith(HELD_OUT) and id_of(name) in references]:
            raise AfbenchError(
                f"{root / HELD_OUT} holds {first_few(freed)}, which are now references; use a new folder."
            )
        for name in self.paths.keys() & staying:
            if not (root / name).is_symlink() and not holds_same_audio(root / name, self.paths[name]):
                raise AfbenchError(f"{root / name} is in the way of a link to {self.paths[name]}; move it away.")

    def update(self, needed: Collection[str]) -> list[str]:
        """Clear away the old links that are not `needed`, make those that are, and return all that are now there."""
        set_aside = []
        for name in sorted(set(self.old) - self._inputs):
            place = self._layout.root / name
            is_a_copy = name in self.paths and holds_same_audio(place, self.paths[name])
            if is_a_copy and name in needed:
                continue
            if is_a_copy or place.is_symlink():
                place.unlink()
            else:  # it may be the only copy there is
                set_aside.append(self._set_aside(name))
        if set_aside:
            folder = self._layout.root / _SET_ASIDE
            note(f"Moved {plural(len(set_aside), 'file')} of the old dataset to {folder}; delete it if you have them.")
        for name in needed:
            link_file(self.paths[name], self._layout.root / name)
        return sorted({*needed, *self._inputs})

    def _set_aside(self, name: str) -> Path:
        folders = (self._layout.root / _SET_ASIDE / str(number) for number in itertools.count(1))
        target = next(folder / name for folder in folders if not os.path.lexists(folder / name))
        target.parent.mkdir(parents=True, exist_ok=True)
        return (self._layout.root / name).rename(target)
