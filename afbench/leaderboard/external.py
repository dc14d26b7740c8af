"""Import an external dataset, which is one that the user supplies, for use as a condition of a suite.

The user's files are only read, and are never modified.
"""

import functools
import random
import shutil
from collections.abc import Collection
from pathlib import Path

import numpy as np

from afbench.common.cache import content_hash, key_of
from afbench.common.errors import AfbenchError, capture_notes
from afbench.common.names import id_of
from afbench.common.ownership import read_record
from afbench.common.store import Key
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import Layout
from afbench.dataset.linking import link_file
from afbench.distortions import COLUMNS
from afbench.leaderboard.datasets import Dataset, open_or_make
from afbench.leaderboard.sources import content_key
from afbench.leaderboard.suite import Condition
from afbench.matchers.staging import DatasetAudio
from afbench.tables.segments import read_annotations, source_columns
from afbench.tables.writer import write_frame


def external_datasets(condition: Condition, seed: int, out: Path) -> list[Dataset]:
    """Import the external dataset that a condition names into the run folder `out`, and return it in a list.

    If the condition sets `tuning`, the list instead holds the dataset's tuning part and then its test part. The
    queries are divided between the two at random, with `seed`.
    """
    source = Path(str(condition.dataset))
    description = "An external dataset, matched against its own references."
    fill = functools.partial(_import_dataset, source)
    whole = open_or_make(out, condition, description, f"{condition.folder}.given", _external_dataset_key(source), fill)
    if not condition.tuning:
        return [whole]
    for_tuning = _queries_for_tuning(whole, seed)
    for_testing = whole.seconds.keys() - for_tuning
    description += f" Of its {len(whole.seconds):,} queries, {len(for_tuning):,} were set aside for tuning."
    parts = []
    for suffix, queries in (("tuning-part", for_tuning), ("test-part", for_testing)):
        key = {"the dataset": key_of(read_record(whole.folder)), "the queries": key_of(sorted(queries))}
        # A part links to the audio. If that was extracted from a zip, it moves when the run's folder is moved.
        key["their places"] = key_of([path.resolve() for path in Layout.of(whole.folder).audio()])
        fill = functools.partial(_write_part, whole, queries)
        parts.append(open_or_make(out, condition, description, f"{condition.folder}.{suffix}", key, fill))
    return parts


def _external_dataset_key(dataset: Path) -> Key:
    """Return a cache key that changes whenever an external dataset must be imported again.

    For a zip, the key is a hash of the zip's contents. For a folder, the key depends on the contents of the annotation,
    metadata and audio files. The key also depends on those files' absolute paths, because the imported dataset links to
    the audio, and moving the folder would break the links.
    """
    if dataset.is_file():
        return {"the zip": content_hash(dataset)}
    layout = Layout.existing(dataset)
    files = [*_tables(layout), *layout.audio()]
    locations = [(path.relative_to(layout.root), path.resolve()) for path in files]
    return {"the files": content_key(files, None), "their places": key_of(locations)}


def _import_dataset(dataset: Path, folder: Path) -> None:
    """Copy a dataset's annotations and metadata into `folder`, and make the dataset's audio available there.

    If `dataset` is a zip, the audio is extracted into `folder`. Otherwise `folder` gets links to the audio files.
    """
    with open_dataset(dataset) as layout:
        if any(path.resolve().is_relative_to(folder.parent.resolve()) for path in (dataset, *layout.audio())):
            raise AfbenchError(
                f"{dataset} or its audio is in the folder where this run writes and replaces datasets; copy it "
                "elsewhere, and set the condition's dataset key in the suite to the copy."
            )
        DatasetAudio.of(layout)  # This raises an error if any of the dataset's audio is missing.
        for table in _tables(layout):
            shutil.copyfile(table, folder / table.name)
        for path in layout.audio():
            target = folder / path.relative_to(layout.root)
            target.parent.mkdir(parents=True, exist_ok=True)
            if dataset.is_file():
                shutil.move(path, target)
            else:
                link_file(str(path.resolve()), target)


def _queries_for_tuning(dataset: Dataset, seed: int) -> set[str]:
    """Choose whole queries for tuning at random, so that they last about the fraction that the condition sets.

    Annotated and negative queries are chosen separately, so that both parts of the dataset get some of each.
    """
    with capture_notes():  # Scoring the dataset repeats these warnings, so they are dropped here.
        annotations = read_annotations(Layout.of(dataset.folder).annotations, times=False)
    annotated = set(map(id_of, annotations["query_id"])) & dataset.seconds.keys()
    if len(annotated) < 2:
        raise AfbenchError(
            f"{dataset.condition.dataset} needs at least two annotated recordings, because whole recordings are set "
            "aside for tuning. Cut the recording into several files, or remove the key 'tuning' from the suite."
        )
    chosen: set[str] = set()
    for queries in (sorted(annotated), sorted(dataset.seconds.keys() - annotated)):
        random.Random(seed).shuffle(queries)
        seconds = np.cumsum([dataset.seconds[query] for query in queries])
        if len(queries) > 1:
            chosen.update(queries[: 1 + np.abs(seconds[:-1] - dataset.condition.tuning * seconds[-1]).argmin()])
        else:
            chosen.update(queries)  # A single negative recording is most useful for setting the threshold.
    return chosen


def _write_part(dataset: Dataset, queries: Collection[str], folder: Path) -> None:
    """Write to `folder` a dataset that has the references of `dataset`, and only the `queries` with these ids."""
    layout = Layout.of(dataset.folder)
    for table in filter(Path.is_file, (layout.annotations, layout.exact)):
        with capture_notes():
            rows = read_annotations(table, COLUMNS, tags=True)
        rows = rows[[column for column in rows if column in source_columns(rows)]]
        write_frame(folder / table.name, rows[[id_of(query) in queries for query in rows["query_id"]]])
    for path in (*dataset.audio.references.files.values(), *(dataset.audio.queries.files[query] for query in queries)):
        link_file(str(path.resolve()), folder / path.relative_to(dataset.folder))


def _tables(layout: Layout) -> list[Path]:
    """Return the paths of the dataset's annotation and metadata files that exist."""
    tables = (layout.annotations, layout.exact, layout.recipe, layout.manifest, layout.track_list)
    return [table for table in tables if table and table.is_file()]
