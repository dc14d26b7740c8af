"""The `rerecord` command, which creates a dataset from recordings of the file that `afbench playback` wrote.

That file plays a dataset's queries one after another, separated by short signals called synchronisation *marks*. Each
recording of the file is called a *take*. The command finds the marks in each take, and cuts out one intact recording of
each query. It saves those recordings as the new queries, with the original annotations.
"""

import statistics
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.common.copying import remove
from afbench.common.errors import AfbenchError, UsageError, first_few, note, plural
from afbench.common.files import PathLike, as_paths, sha256
from afbench.common.locks import locked
from afbench.common.notes import summarise_with_file
from afbench.common.progress import with_heartbeat, with_progress
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import Layout, require_audio
from afbench.dataset.manifest import Rerecording, Take
from afbench.rerecording import marks
from afbench.rerecording.copy_selection import NOT_FOUND, CopySelection
from afbench.rerecording.cutting import cut_queries, finish_dataset
from afbench.rerecording.mark_detection import Mark, find_marks
from afbench.rerecording.playlist import Playlist, refuse_output_among_audio
from afbench.rerecording.spool import Spooled, add_to_spool
from afbench.tables.segments import read_annotations


@dataclass(frozen=True, repr=False)
class RerecordedDataset:
    """A summary of the dataset that `rerecord` wrote.

    Attributes:
        folder: The folder of the new dataset.
        queries: The ids of the queries in the new dataset.
        left_out: The reason why each of the other queries was left out, by id.
        takes: A summary of each take (a recording of the playback file). It has the take's file `name`, the number of
            synchronisation `marks` found, and the number of `queries` cut from the take. `clock_ppm` is the drift
            between the player's clock and the recorder's, in parts per million. `delay` is the time in seconds from a
            sound's first arrival until most of its energy, including echoes, has arrived.
    """

    folder: Path
    queries: list[str]
    left_out: dict[str, str]
    takes: list[Take]

    def __repr__(self) -> str:
        return f"RerecordedDataset({plural(len(self.queries), 'query', 'queries')}, {len(self.left_out)} left out)"


def rerecord(dataset: PathLike, takes: PathLike | Sequence[PathLike], out: PathLike) -> RerecordedDataset:
    """Create an annotated dataset from one or more recordings of the file that `playback` wrote.

    A query is left out, with a warning, if it is cut off, interrupted or muted, or if its markers are not
    found.

    Args:
        dataset: The folder or zip that was passed to `playback`.
        takes: One or more recordings of the playback file, as audio or video files. If a query was recorded intact more
            than once, its first intact recording is used.
        out: The folder for the new dataset, which must be new or empty.

    Returns:
        The ids of the queries in the new dataset, and the reason why each of the others was left out.

    Example:
        >>> afbench.rerecord("hard", "take.flac", "phone").left_out
        {}
    """
    paths = list(dict.fromkeys(map(Path, as_paths(takes))))
    if not paths:
        raise UsageError(
            "No take was given; record the file that 'afbench playback' writes, and pass the path of your recording."
        )
    if missing := [path for path in paths if not path.is_file()]:
        raise AfbenchError(f"{first_few(missing)}: no such file; pass the path of each recording of the playback file.")
    refuse_output_among_audio(out, dataset)
    with _new_folder(Path(out)) as folder, open_dataset(dataset) as layout, tempfile.TemporaryFile(dir=folder) as spool:
        playlist = Playlist.of(layout)
        references = read_annotations(layout.annotations, times=False)["reference_id"].cat.categories
        require_audio(layout.references, references, "run 'afbench link'.")
        tunes = marks.tunes(playlist.digest, range(len(playlist.ids) + 1))
        takes_with_marks = []
        # `find_marks` raises an error if a take has no marks. Search every take first, so that the error comes before
        # the slow work of cutting the queries.
        for path in paths:
            with with_heartbeat(f"Reading {path.name}"):
                take = add_to_spool(path, spool)
            takes_with_marks.append((take, find_marks(take, tunes, dataset)))

        files = with_progress(playlist.files, "Reading the queries", len(playlist.files))
        selection = CopySelection([add_to_spool(path, spool) for path in files], tunes)
        take_summaries = [
            _cut_take(take, found_marks, selection, playlist, Layout.of(folder))
            for take, found_marks in takes_with_marks
        ]
        durations = {
            playlist.ids[position]: round(selection.queries[position].seconds, 6)
            for position in sorted(selection.copies)
        }
        left_out = {
            query_id: selection.reasons.get(position, NOT_FOUND)
            for position, query_id in enumerate(playlist.ids)
            if query_id not in durations
        }
        reasons = summarise_with_file([f"{query_id} ({reason})" for query_id, reason in left_out.items()])
        if not durations:
            raise AfbenchError(
                f"No query was recorded intact in {first_few(paths)}: {reasons}. Record the playback file again."
            )
        rerecording = Rerecording(
            played=playlist.digest,
            takes=take_summaries,
            seconds=durations,
            left_out=left_out,
            has_exact_times=layout.exact.is_file(),
        )
        finish_dataset(layout, Layout.of(folder), rerecording, is_unpacked=Path(dataset).is_file())
    if left_out:
        hint = "To include them, record them again, and run this command with all the takes and a new --out."
        note(f"Left out {plural(len(left_out), 'query', 'queries')}: {reasons}. {hint}")
    return RerecordedDataset(Path(out), list(durations), left_out, take_summaries)


def _cut_take(
    take: Spooled, found_marks: list[Mark], selection: CopySelection, playlist: Playlist, new_layout: Layout
) -> Take:
    """Write the intact queries in `take` that no earlier take provided, and return a summary of the take."""
    clock_ratio = selection.add_take(take, found_marks)
    copies = {playlist.ids[position]: copy for position, copy in selection.copies.items() if copy.take is take}
    cut_queries(take, copies, new_layout.queries)
    return Take(
        name=take.file.path.name.encode(errors="replace").decode(),
        sha256=sha256(take.file.path),
        marks=len(found_marks),
        queries=len(copies),
        clock_ppm=round((clock_ratio - 1) * 1e6, 1),
        delay=round(statistics.median(mark.delay for mark in found_marks), 3),
    )


@contextmanager
def _new_folder(out: Path) -> Iterator[Path]:
    """Yield a hidden temporary folder, which is renamed to `out` if the `with` block succeeds.

    Any such folder that an interrupted run left behind is removed first.
    """
    target = out.resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise AfbenchError(f"{out} exists and is not an empty folder, so it is not replaced; choose another --out.")
    if target == Path.cwd():
        raise AfbenchError(f"{out} is the working folder, which cannot be replaced; choose a new folder with --out.")
    draft = target.with_name(f".{target.name[:50]}.afbench-draft")
    target.parent.mkdir(parents=True, exist_ok=True)
    with locked(draft.with_suffix(".lock"), out):
        remove(draft)
        draft.mkdir()
        try:
            yield draft
            if target.exists():
                target.rmdir()
            draft.rename(target)
        finally:
            remove(draft)
