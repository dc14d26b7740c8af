"""What a matcher sees: copies of the audio, in a place that holds nothing else.

Whatever it does to them harms nothing. This prevents accidents; it is no sandbox.
A file that decoders would hear in different ways is replaced by a WAV file of what afbench hears.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

from afbench.audio.irregularities import AMBIGUOUS, Irregularity, note_lost_audio
from afbench.audio.scan import irregularities_of, scan
from afbench.common.cache import content_hash
from afbench.common.copying import copy_file, folder_state, reflink, remove
from afbench.common.errors import MachineError, first_few, note, plural
from afbench.common.files import scratch_folder, write_text
from afbench.common.names import EXTENSIONS_KEPT_IN_IDS, other_files
from afbench.common.notes import summarise_with_file
from afbench.common.parallel import parallel_map
from afbench.common.progress import with_progress
from afbench.dataset.layout import Layout, require_audio
from afbench.dataset.manifest import require_complete
from afbench.matchers.converted_audio import ConvertedAudio
from afbench.matchers.program import Wav
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import seconds_by_id

Kind = Literal["references", "queries"]
# How a matcher gets the references. Only one that is known to do nothing but read may have symbolic links.
Handing = Literal["copies", "hard links", "symbolic links"]
_SPARE_BYTES = 50e6  # that staging leaves free


@dataclass(frozen=True)
class AudioFiles:
    """The references or the queries, by id. Their places below `folder` are kept on the stage."""

    kind: Kind
    files: Mapping[str, Path]
    folder: Path | None = None
    known_seconds: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def hours(self) -> float:
        unknown = [path for name, path in self.files.items() if name not in self.known_seconds]
        measured = sum(parallel_map(lambda path: scan(path).seconds, unknown, None))
        return (measured + sum(self.known_seconds.get(name, 0) for name in self.files)) / 3600

    @cached_property
    def irregularities(self) -> dict[str, Irregularity]:
        """Map each id to its file's irregularities."""
        found = parallel_map(partial(irregularities_of, is_query=self.kind == "queries"), self.files.values(), None)
        return dict(zip(self.files, with_progress(found, f"Reading the {self.kind}", len(self.files)), strict=True))

    @property
    def ambiguous(self) -> dict[str, Path]:
        """Select the files that decoders would hear in different ways."""
        return {name: path for name, path in self.files.items() if self.irregularities[name] & AMBIGUOUS}

    @cached_property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each file, by its id."""
        return dict(zip(self.files, parallel_map(content_hash, self.files.values(), None), strict=True))

    def only(self, names: Sequence[str]) -> "AudioFiles":
        """Select the files with these ids."""
        seconds = {name: self.known_seconds[name] for name in names if name in self.known_seconds}
        return replace(self, files={name: self.files[name] for name in names}, known_seconds=seconds)

    def staged_name(self, name: str) -> Path:
        path = self.files[name]
        return path.relative_to(self.folder) if self.folder else Path(name + path.suffix)


@dataclass(frozen=True)
class DatasetAudio:
    """A dataset's audio files."""

    references: AudioFiles
    queries: AudioFiles

    @classmethod
    def of(cls, layout: Layout) -> "DatasetAudio":
        manifest = require_complete(layout.manifest)
        annotated: dict[str, list[str]] = {"reference_id": [], "query_id": []}
        if layout.annotations.exists():  # a blind dataset has none
            annotations = read_annotations(layout.annotations, times=False)
            annotated = {column: annotations[column].cat.categories.tolist() for column in annotated}
        references = require_audio(layout.references, annotated["reference_id"], "run 'afbench link'.")
        queries = require_audio(layout.queries, annotated["query_id"], "restore them, or run 'afbench generate'.")
        _note_unused_audio(layout)
        if manifest and (edited := [path.name for path in manifest.edited_queries(queries.values())]):
            note(
                f"{plural(len(edited), 'query', 'queries')} ({first_few(edited)}) "
                f"{'differs' if len(edited) == 1 else 'differ'} from what afbench generated. The annotations may no "
                "longer be true, and the signature does not show the change, so do not compare the scores with those "
                "of the unchanged dataset."
            )
        listed = seconds_by_id(layout.track_list) if layout.track_list else {}
        total = manifest.counts.get("seconds") if manifest else None  # only the sum of the queries' lengths is used
        return cls(
            AudioFiles("references", references, layout.references, listed),
            AudioFiles("queries", queries, layout.queries, {name: total / len(queries) for name in queries if total}),
        )


def _note_unused_audio(layout: Layout) -> None:
    """Warn of audio files that are no part of a dataset because of their extension."""
    others = (*other_files(layout.references), *other_files(layout.queries))
    if unused := [str(path) for path in others if path.suffix.lower() in EXTENSIONS_KEPT_IN_IDS]:
        note(
            f"Skipped {plural(len(unused), 'file')}, with an extension that a dataset does not use: "
            f"{summarise_with_file(unused)}. To use such a file, change its extension to .wav; decoders go by content."
        )


@dataclass(frozen=True)
class StagedFiles:
    """The references or the queries as a matcher gets them: a folder, a list of paths, and each path by its id."""

    folder: Path
    listed: Path
    paths: Mapping[str, Path]


class StagingFolder:
    """A temporary folder. Audio goes under `audio/`, and all else beside that."""

    def __init__(self, folder: Path, wav: Wav | None, threads: int, handing: Handing = "copies") -> None:
        self.folder, self._wav, self._threads, self.handing = folder, wav, threads, handing
        self._there: dict[Kind, tuple[AudioFiles, object]] = {}

    def put(self, audio: AudioFiles) -> StagedFiles:
        """Put `audio` on the stage, in place of any of its kind, unless it is there and no step has touched it."""
        folder, listed = self.folder / "audio" / audio.kind, self.folder / f"{audio.kind}.txt"
        paths = {name: folder / audio.staged_name(name) for name in audio.files}
        converted = audio.files if self._wav else audio.ambiguous
        paths |= {name: paths[name].with_suffix(".wav") for name in converted}
        if self._there.get(audio.kind) != (audio, folder_state(folder)):
            remove(folder)
            folder.mkdir(parents=True)
            require_room(audio, self._wav, self.handing, self.folder)
            for parent in {path.parent for path in paths.values()}:
                parent.mkdir(parents=True, exist_ok=True)
            irregular = (name for name, found in audio.irregularities.items() if found)
            note_lost_audio({str(audio.files[name].resolve()): audio.irregularities[name] for name in irregular})
            place = self._placer(audio, set(converted.values()))
            placed = parallel_map(lambda name: place(audio.files[name], paths[name]), paths, self._threads)
            list(with_progress(placed, f"Preparing the {audio.kind}", len(paths)))
            self._there[audio.kind] = (audio, folder_state(folder))
        remove(listed)
        write_text(listed, "".join(f"{path}\n" for path in paths.values()))
        return StagedFiles(folder, listed, paths)

    def _placer(self, audio: AudioFiles, to_convert: set[Path]) -> Callable[[Path, Path], None]:
        """Return a function that puts one of these files, given first, at its place on the stage."""
        as_it_is = partial(_link_or_copy, handing=self.handing if audio.kind == "references" else "copies")
        if not to_convert:
            return as_it_is
        size, are_queries = _bytes_needed(audio, self._wav, self.handing, self.folder), audio.kind == "queries"
        as_wav = ConvertedAudio(to_convert, self._wav, self._threads, size, are_queries=are_queries).copy
        return lambda original, place: (as_wav if original in to_convert else as_it_is)(original, place)


def _link_or_copy(original: Path, place: Path, handing: Handing) -> None:
    original = original.resolve()
    if not _link(original, place, handing):
        copy_file(original, place)


def _link(original: Path, place: Path, handing: Handing) -> bool:
    """Whether `place` could be made a link. A hard link cannot reach another disk, so there it is a symbolic one."""
    if handing == "hard links":
        with suppress(OSError, NotImplementedError):
            place.hardlink_to(original)
            return True
    if handing != "copies":
        with suppress(OSError, NotImplementedError):
            place.symlink_to(original)
            return True
    return False


def require_room(audio: AudioFiles, wav: Wav | None, handing: Handing, place: Path) -> None:
    """Stop, before anything is copied, unless `audio` fits on the disk of the folder `place`."""
    free = shutil.disk_usage(place).free
    needed = _bytes_needed(audio, wav, handing, place)
    if needed and needed + _SPARE_BYTES > free:
        cure = "Free some room, or set TMPDIR to a folder on a larger disk."
        if audio.kind == "references" and not wav:
            cure += " Or pass --link, but then a matcher that writes to its input will change your own files."
        raise MachineError(
            f"The matcher's copies of the {audio.kind} need {(needed + _SPARE_BYTES) / 1e6:,.0f} MB in {place.parent}, "
            f"which has {free / 1e6:,.0f} MB free. {cure}"
        )


def _bytes_needed(audio: AudioFiles, wav: Wav | None, handing: Handing, place: Path) -> float:
    if wav:
        return audio.hours * 3600 * wav.sample_rate * wav.channels * 2
    ambiguous = audio.ambiguous
    as_wav = sum(scan(path, is_query=audio.kind == "queries").samples * 2 * 2 for path in ambiguous.values())
    if audio.kind == "references" and handing != "copies":
        return as_wav
    by_disk: dict[int, list[Path]] = {}
    for name, path in audio.files.items():
        if name not in ambiguous:
            by_disk.setdefault(path.stat().st_dev, []).append(path)
    to_copy = (paths for paths in by_disk.values() if not _can_reflink(paths[0], place))
    return as_wav + sum(path.stat().st_size for paths in to_copy for path in paths)


def _can_reflink(original: Path, place: Path) -> bool:
    with tempfile.TemporaryDirectory(dir=place) as trial:
        return reflink(original, Path(trial, "copy"))


@contextmanager
def staged(
    references: AudioFiles, wav: Wav | None, beside: Path, threads: int, handing: Handing, *, shared: bool = False
) -> Iterator[StagingFolder]:
    """A stage among the temporary files, or else in the folder `beside`.

    It is there if it must be `shared` with a cluster, if only that is on the references' disk (where reflinks and hard
    links can be made), or if only that has room.
    """
    beside, temporary = beside.absolute(), Path(tempfile.gettempdir())
    source = os.stat(next(iter(references.files.values()), beside)).st_dev
    is_nearer = beside.stat().st_dev == source != temporary.stat().st_dev
    places = [beside] if shared else [beside, temporary] if is_nearer else [temporary, beside]

    def has_room(place: Path) -> bool:
        return _bytes_needed(references, wav, handing, place) + _SPARE_BYTES <= shutil.disk_usage(place).free

    with scratch_folder(next(filter(has_room, places), places[0])) as folder:
        yield StagingFolder(folder, wav, threads, handing)
