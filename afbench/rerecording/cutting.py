"""Write a re-recorded dataset.

`afbench playback` joins a dataset's queries into one long file, and the user's recordings of that file are called
*takes*. The new queries are cut from the takes. The annotations, references and other files come from the original
dataset that was played.
"""

import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from pathlib import Path

import numpy as np

from afbench.audio.decode import mixed_down
from afbench.audio.streams import ForwardReader, fit_stream_to_length, resampled, write_blocks
from afbench.common.names import id_of
from afbench.common.progress import with_progress
from afbench.common.version import VERSION
from afbench.dataset.layout import SOURCES, Layout, audio_files
from afbench.dataset.linking import link_file
from afbench.dataset.manifest import Manifest, Rerecording, read_manifest
from afbench.rerecording.copy_checks import Copy
from afbench.rerecording.meter import Meter
from afbench.rerecording.spool import Spooled
from afbench.tables.columns import IDS
from afbench.tables.reader import Schema, read_table
from afbench.tables.segments import read_annotations
from afbench.tables.writer import csv_rows

# The player's and the recorder's clocks drift apart. A drift of at most this many seconds over a whole query is not
# corrected, because it is within the error of the measurement.
_NO_DRIFT = 0.0002
# A take whose peak amplitude is outside this range is normalised to full scale. The queries are written with 16 bits,
# so a louder take would clip, and a quieter take would lose resolution.
_MIN_PEAK, _MAX_PEAK = 0.05, 1.0
_WHOLE_TABLE = Schema(
    "table of annotations", IDS, aliases={"reference": "reference_id", "query": "query_id"}, keep_others=True
)


def cut_queries(take: Spooled, copies: Mapping[str, Copy], folder: Path) -> None:
    """Cut each query out of `take`, and write it to `folder` as FLAC.

    `copies` maps each query's id to its span in the take. The audio is resampled to correct clock drift. Each new query
    has the same sample rate and number of samples as the original query.
    """
    folder.mkdir(exist_ok=True)
    rate = take.file.rate
    gain = np.float32(1 if _MIN_PEAK <= take.file.peak <= _MAX_PEAK else 1 / take.file.peak)
    with closing(Meter(take.file.path).blocks()) as blocks:
        reader = ForwardReader((block if block.shape[1] <= 2 else mixed_down(block)) * gain for block in blocks)
        in_time_order = sorted(copies.items(), key=lambda item: item[1].begin)
        for query_id, copy in with_progress(in_time_order, "Cutting", len(copies)):
            original = copy.query.file
            recorded = reader.read(round(copy.begin * rate), round(copy.end * rate))
            clock = copy.clock if abs(copy.clock - 1) * original.seconds > _NO_DRIFT else 1
            corrected = fit_stream_to_length(resampled(recorded, rate * clock, original.rate), original.samples)
            write_blocks(corrected, original.rate, "flac", folder / f"{query_id}.flac")


def finish_dataset(played: Layout, new: Layout, rerecording: Rerecording, *, is_unpacked: bool) -> Manifest:
    """Write everything in the `new` dataset except its queries, and return its manifest.

    `played` is the original dataset. The new dataset normally gets symbolic links to its references and source audio.
    If `is_unpacked` is true, `played` was extracted from a zip into a temporary folder, so the files are moved instead.
    """
    for table, target in ((played.annotations, new.annotations), (played.exact, new.exact)):
        if table.is_file():
            _copy_rows(table, target, rerecording.seconds)
    if played.track_list:
        shutil.copyfile(played.track_list, new.root / played.track_list.name)
    links = list(_transfer_audio(played, new, is_unpacked))

    annotations = read_annotations(new.annotations, times=False)
    annotated = set(map(id_of, annotations["query_id"].cat.categories))
    negative_seconds = [seconds for query_id, seconds in rerecording.seconds.items() if query_id not in annotated]
    counts = {
        "queries": len(rerecording.seconds),
        "chunks": len(annotations),
        "seconds": round(sum(rerecording.seconds.values()), 3),
        "negative_queries": len(negative_seconds),
        "negative_seconds": round(sum(negative_seconds), 3),
        "references": len(audio_files(new.references)),
    }
    original_manifest = read_manifest(played.manifest) or Manifest(
        state="complete", seed=0, settings={}, tools={"afbench": VERSION}, fallbacks=[], counts={}
    )
    changes = {
        "counts": counts,
        "links": links,
        "query_checksums": {},
        "table_checksums": {},
        "rerecordings": [*original_manifest.rerecordings, rerecording],
    }
    manifest = original_manifest.model_copy(update=changes)
    manifest.write(new.manifest)
    return manifest


def _copy_rows(annotations: Path, target: Path, query_ids: Collection[str]) -> None:
    """Copy the annotations of the queries in `query_ids` to `target`, preserving every column and cell as written."""
    table = read_table(annotations, _WHOLE_TABLE)
    table = table.only(table.columns["query_id"].where(lambda name: id_of(name) in query_ids))
    with csv_rows(target, list(table.columns)) as write:
        for row in zip(*map(table.text, table.columns), strict=True):
            write(row)


def _transfer_audio(played: Layout, new: Layout, is_unpacked: bool) -> Iterator[str]:
    """Link or move the references and the files in `sources/` into the `new` dataset, and yield their paths in it.

    `sources/` holds the audio that is heard in the queries but is not a reference, such as background noise. It is
    included because that audio must be credited if the dataset is published.
    """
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
