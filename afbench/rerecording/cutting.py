"""Writing the dataset: the queries from the takes, and all else from the dataset that was played."""

import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from pathlib import Path

import numpy as np

from afbench.audio.decode import mixed_down
from afbench.audio.streams import ForwardReader, exactly, resampled, write_blocks
from afbench.common.names import id_of
from afbench.common.progress import with_progress
from afbench.common.version import VERSION
from afbench.dataset.layout import SOURCES, Layout, audio_files
from afbench.dataset.linking import link_file
from afbench.dataset.manifest import Manifest, Rerecording, read_manifest
from afbench.rerecording.comparing import Copy
from afbench.rerecording.meter import Meter
from afbench.rerecording.spool import Spooled
from afbench.tables.columns import IDS
from afbench.tables.reader import Schema, read_table
from afbench.tables.segments import read_annotations
from afbench.tables.writer import csv_rows

_NO_DRIFT = 0.0002  # seconds over a whole query, which is as finely as marks are timed
_FAINT, _HOT = 0.05, 1.0  # a take whose peak lies outside these is brought to full scale, to suit 16 bits
_WHOLE_TABLE = Schema(
    "table of annotations", IDS, aliases={"reference": "reference_id", "query": "query_id"}, keep_others=True
)


def cut_queries(take: Spooled, copies: Mapping[str, Copy], folder: Path) -> None:
    """Write each of the `copies` in `take` as FLAC, with the rate and the number of samples of the query played."""
    folder.mkdir(exist_ok=True)
    rate, gain = take.file.rate, np.float32(1 if _FAINT <= take.file.peak <= _HOT else 1 / take.file.peak)
    with closing(Meter(take.file.path).blocks()) as blocks:
        reader = ForwardReader((block if block.shape[1] <= 2 else mixed_down(block)) * gain for block in blocks)
        for name, copy in with_progress(sorted(copies.items(), key=lambda item: item[1].begin), "Cutting", len(copies)):
            played, heard = copy.query.file, reader.read(round(copy.begin * rate), round(copy.end * rate))
            clock = copy.clock if abs(copy.clock - 1) * played.seconds > _NO_DRIFT else 1
            on_time = exactly(resampled(heard, rate * clock, played.rate), played.samples)
            write_blocks(on_time, played.rate, "flac", folder / f"{name}.flac")


def finish_dataset(played: Layout, new: Layout, rerecording: Rerecording, *, is_unpacked: bool) -> Manifest:
    """Add all but the queries. The audio of a dataset that `is_unpacked` from a zip is moved, not linked."""
    for table, copy in ((played.annotations, new.annotations), (played.exact, new.exact)):
        if table.is_file():
            _copy_rows(table, copy, rerecording.seconds)
    if played.track_list:
        shutil.copyfile(played.track_list, new.root / played.track_list.name)
    links = list(_bring_audio(played, new, is_unpacked))

    annotations = read_annotations(new.annotations, times=False)
    annotated = set(map(id_of, annotations["query_id"].cat.categories))
    negatives = [seconds for name, seconds in rerecording.seconds.items() if name not in annotated]
    counts = {
        "queries": len(rerecording.seconds),
        "chunks": len(annotations),
        "seconds": round(sum(rerecording.seconds.values()), 3),
        "negative_queries": len(negatives),
        "negative_seconds": round(sum(negatives), 3),
        "references": len(audio_files(new.references)),
    }
    old = read_manifest(played.manifest) or Manifest(
        state="complete", seed=0, settings={}, tools={"afbench": VERSION}, fallbacks=[], counts={}
    )
    changes = {
        "counts": counts,
        "links": links,
        "query_checksums": {},
        "table_checksums": {},
        "rerecordings": [*old.rerecordings, rerecording],
    }
    (manifest := old.model_copy(update=changes)).write(new.manifest)
    return manifest


def _copy_rows(annotations: Path, target: Path, kept: Collection[str]) -> None:
    """The rows of the `kept` queries, with every column and every cell as it is written."""
    table = read_table(annotations, _WHOLE_TABLE)
    table = table.only(table.columns["query_id"].where(lambda name: id_of(name) in kept))
    with csv_rows(target, list(table.columns)) as write:
        for row in zip(*map(table.text, table.columns), strict=True):
            write(row)


def _bring_audio(played: Layout, new: Layout, is_unpacked: bool) -> Iterator[str]:
    """Yield the name of each reference and source. The sources are heard in the queries, and are owed credit."""
    for path in (*audio_files(played.references), *audio_files(played.root / SOURCES)):
        name = path.relative_to(played.root)
        if is_unpacked:
            (new.root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, new.root / name)
        elif path.is_file():
            link_file(str(path.resolve()), new.root / name)
        else:
            continue
        yield name.as_posix()
