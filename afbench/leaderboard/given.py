"""A dataset that the user already has, as a condition of a suite. It is only ever read."""

import shutil
from pathlib import Path

from afbench.common.cache import content_hash, key_of
from afbench.common.copying import remove
from afbench.common.errors import AfbenchError
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import Layout
from afbench.dataset.linking import link_file
from afbench.matchers.staging import DatasetAudio


def key_of_given(dataset: Path) -> str:
    """Stands for a zip's content; or for a folder's tables, and the places of its audio."""
    if dataset.is_file():
        return content_hash(dataset)
    layout = Layout.existing(dataset)
    return key_of([content_hash(table) for table in _tables(layout)], [path.resolve() for path in layout.audio()])


def take_in(dataset: Path, folder: Path) -> None:
    """Fill the draft `folder` with copies of a dataset's tables, and links to its audio or a zip's audio itself."""
    with open_dataset(dataset) as layout:
        if any(path.resolve().is_relative_to(folder.parent.resolve()) for path in (dataset, *layout.audio())):
            raise AfbenchError(f"{dataset} is among the datasets that this run makes and replaces; copy it elsewhere.")
        DatasetAudio.of(layout)  # which refuses one that lacks some of its audio
        remove(folder)
        folder.mkdir(parents=True)
        for table in _tables(layout):
            shutil.copyfile(table, folder / table.name)
        for path in layout.audio():
            (place := folder / path.relative_to(layout.root)).parent.mkdir(parents=True, exist_ok=True)
            if dataset.is_file():
                shutil.move(path, place)
            else:
                link_file(str(path.resolve()), place)


def _tables(layout: Layout) -> list[Path]:
    tables = (layout.annotations, layout.exact, layout.recipe, layout.manifest, layout.track_list)
    return [table for table in tables if table and table.is_file()]
