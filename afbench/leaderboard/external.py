"""A dataset that the user already has, as a condition of a suite. It is only ever read."""

import shutil
from pathlib import Path

from afbench.common.cache import content_hash, key_of
from afbench.common.errors import AfbenchError
from afbench.common.store import Key
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import Layout
from afbench.dataset.linking import link_file
from afbench.leaderboard.sources import content_key
from afbench.matchers.staging import DatasetAudio


def external_dataset_key(dataset: Path) -> Key:
    """Return the key of a zip's content, or of a folder's tables and audio with the places that its links lead to."""
    if dataset.is_file():
        return {"the zip": content_hash(dataset)}
    layout = Layout.existing(dataset)
    files = [*_tables(layout), *layout.audio()]
    places = [(path.relative_to(layout.root), path.resolve()) for path in files]
    return {"the files": content_key(files, None), "their places": key_of(places)}


def take_in(dataset: Path, folder: Path) -> None:
    """Fill the draft `folder` with copies of a dataset's tables, and links to its audio or a zip's audio itself."""
    with open_dataset(dataset) as layout:
        if any(path.resolve().is_relative_to(folder.parent.resolve()) for path in (dataset, *layout.audio())):
            raise AfbenchError(f"{dataset} is among the datasets that this run makes and replaces; copy it elsewhere.")
        DatasetAudio.of(layout)  # which refuses one that lacks some of its audio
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
