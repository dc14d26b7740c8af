"""The `rerecord` stage: a dataset from takes of the file that `playback` wrote."""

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
from afbench.rerecording.choosing import NOT_FOUND, Choice
from afbench.rerecording.cutting import cut_queries, finish_dataset
from afbench.rerecording.finding import Mark, find_marks
from afbench.rerecording.playlist import Playlist, refuse_output_among_audio
from afbench.rerecording.spool import Spooled, add_to_spool
from afbench.tables.segments import read_annotations


@dataclass(frozen=True, repr=False)
class RerecordedDataset:
    """What `rerecord` made.

    Attributes:
        folder: The new dataset.
        queries: The ids of the queries in it.
        left_out: The reason for each query that is not in it, by id.
        takes: For each take its `name`, the `marks` found in it, the `queries` cut from it, its `clock_ppm`, and
            its room's `delay` in seconds.
    """

    folder: Path
    queries: list[str]
    left_out: dict[str, str]
    takes: list[Take]

    def __repr__(self) -> str:
        return f"RerecordedDataset({plural(len(self.queries), 'query', 'queries')}, {len(self.left_out)} left out)"


def rerecord(dataset: PathLike, takes: PathLike | Sequence[PathLike], out: PathLike) -> RerecordedDataset:
    """Cut a dataset, with true annotations, from recordings of the file that `playback` wrote.

    A query that is cut off, interrupted or muted, or whose marks are not found, is left out and named in a note.

    Args:
        dataset: The folder or zip that `playback` was given.
        takes: One or more recordings, as audio or video. Of each query, the first whole copy is kept.
        out: The folder for the new dataset, which must be new or empty.

    Returns:
        The queries that were kept, and why the others were not.

    Example:
        >>> afbench.rerecord("hard", "take.flac", "phone").left_out
        {}
    """
    paths = list(dict.fromkeys(map(Path, as_paths(takes))))
    if not paths:
        raise UsageError("No take was given; record the file that 'afbench playback' writes, and name the recording.")
    if missing := [path for path in paths if not path.is_file()]:
        raise AfbenchError(f"{first_few(missing)}: no such file; name each recording of the playback file.")
    refuse_output_among_audio(out, dataset)
    with _new_folder(Path(out)) as folder, open_dataset(dataset) as layout, tempfile.TemporaryFile(dir=folder) as spool:
        playlist = Playlist.of(layout)
        references = read_annotations(layout.annotations, times=False)["reference_id"].cat.categories
        require_audio(layout.references, references, "run 'afbench link'.")
        tunes = marks.tunes(playlist.digest, range(len(playlist.ids) + 1))
        heard = []
        for path in paths:  # all of them first, since any may be refused
            with with_heartbeat(f"Reading {path.name}"):
                take = add_to_spool(path, spool)
            heard.append((take, find_marks(take, tunes, dataset)))

        files = with_progress(playlist.files, "Reading the queries", len(playlist.files))
        choice = Choice([add_to_spool(path, spool) for path in files], tunes)
        records = [_cut_take(take, found, choice, playlist, Layout.of(folder)) for take, found in heard]
        places = dict(enumerate(playlist.ids))
        kept = {places[place]: round(choice.queries[place].seconds, 6) for place in sorted(choice.copies)}
        left_out = {name: choice.reasons.get(place, NOT_FOUND) for place, name in places.items() if name not in kept}
        named = summarise_with_file([f"{name} ({reason})" for name, reason in left_out.items()])
        if not kept:
            raise AfbenchError(f"No query is whole in {first_few(paths)}: {named}. Record the playback file again.")
        rerecording = Rerecording(
            played=playlist.digest,
            takes=records,
            seconds=kept,
            left_out=left_out,
            has_exact_times=layout.exact.is_file(),
        )
        finish_dataset(layout, Layout.of(folder), rerecording, is_unpacked=Path(dataset).is_file())
    if left_out:
        cure = "To get them, record them again, and give all the takes with a new --out."
        note(f"Left out {plural(len(left_out), 'query', 'queries')}: {named}. {cure}")
    return RerecordedDataset(Path(out), list(kept), left_out, records)


def _cut_take(take: Spooled, found: list[Mark], choice: Choice, playlist: Playlist, new: Layout) -> Take:
    """Write the queries that no earlier take has given."""
    clock = choice.add_take(take, found)
    copies = {playlist.ids[place]: copy for place, copy in choice.copies.items() if copy.take is take}
    cut_queries(take, copies, new.queries)
    return Take(
        name=take.file.path.name.encode(errors="replace").decode(),
        sha256=sha256(take.file.path),
        marks=len(found),
        queries=len(copies),
        clock_ppm=round((clock - 1) * 1e6, 1),
        delay=round(statistics.median(mark.delay for mark in found), 3),
    )


@contextmanager
def _new_folder(out: Path) -> Iterator[Path]:
    """Yield a hidden folder, which becomes `out` if the block succeeds. What a killed run left of one is removed."""
    target = out.resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise AfbenchError(f"{out} exists and is not an empty folder, so it is not replaced; choose another --out.")
    if target == Path.cwd():
        raise AfbenchError(f"{out} is the working folder, which cannot be replaced; name a new folder with --out.")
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
