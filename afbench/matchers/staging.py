"""Copy the audio that a matcher needs into a temporary folder, called the staging folder.

To *stage* a file is to copy, convert or link it into that folder. The matcher receives only staged paths, so by default
it cannot modify the user's files or come across the annotations. This prevents accidents, but it is not a security
sandbox.

A file may have *irregularities*, such as corrupt frames or a second audio stream. A file is called *ambiguous* if
different decoders could read different audio from it, for example by choosing different streams. An ambiguous file is
staged as a WAV file that contains the audio as afbench decodes it.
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
# These are the ways in which references can be staged. Symbolic links are chosen for a matcher that is known never to
# modify its input, and hard links if the user passes `--link`. Queries are always copied.
LinkMode = Literal["copies", "hard links", "symbolic links"]
_SPARE_BYTES = 50e6  # Staging leaves at least this much disk space free.


@dataclass(frozen=True)
class AudioFiles:
    """A set of audio files, which are either all references or all queries.

    Attributes:
        kind: Either "references" or "queries".
        files: The path of each file, by id.
        folder: The files' common folder, if any. Their paths relative to it are preserved in the staging folder.
        known_seconds: The durations that are known without reading the files, by id.
        prepared: The ids of the files that afbench has written in the matcher's format. These files are staged without
            being scanned or converted.
    """

    kind: Kind
    files: Mapping[str, Path]
    folder: Path | None = None
    known_seconds: Mapping[str, float] = field(default_factory=dict)
    prepared: frozenset[str] = frozenset()

    @cached_property
    def hours(self) -> float:
        """Return the total duration in hours, scanning the files whose duration is not known."""
        unknown = [path for name, path in self.files.items() if name not in self.known_seconds]
        measured = sum(parallel_map(lambda path: scan(path).seconds, unknown, None))
        return (measured + sum(self.known_seconds.get(name, 0) for name in self.files)) / 3600

    @cached_property
    def irregularities(self) -> dict[str, Irregularity]:
        """Return the irregularities that scanning finds in each file, by id."""

        def irregularities_in(name: str) -> Irregularity:
            if name in self.prepared:
                return Irregularity.NONE
            return irregularities_of(self.files[name], is_query=self.kind == "queries")

        found = parallel_map(irregularities_in, self.files, None)
        return dict(zip(self.files, with_progress(found, f"Reading the {self.kind}", len(self.files)), strict=True))

    @property
    def ambiguous(self) -> dict[str, Path]:
        """Return the files that different decoders would decode differently, by id."""
        return {name: path for name, path in self.files.items() if self.irregularities[name] & AMBIGUOUS}

    @cached_property
    def checksums(self) -> dict[str, str]:
        """Return the SHA-256 hash of each file, by id."""
        return dict(zip(self.files, parallel_map(content_hash, self.files.values(), None), strict=True))

    def only(self, names: Sequence[str]) -> "AudioFiles":
        """Select the files with these ids."""
        seconds = {name: self.known_seconds[name] for name in names if name in self.known_seconds}
        return replace(self, files={name: self.files[name] for name in names}, known_seconds=seconds)

    def staged_name(self, name: str) -> Path:
        """Return the relative path under which the file with the id `name` is staged."""
        path = self.files[name]
        return path.relative_to(self.folder) if self.folder else Path(name + path.suffix)


@dataclass(frozen=True)
class DatasetAudio:
    """The references and the queries of a dataset."""

    references: AudioFiles
    queries: AudioFiles

    @classmethod
    def of(cls, layout: Layout) -> "DatasetAudio":
        """Find a dataset's audio files, and check that every annotated reference and query is present.

        Warn about files that are skipped, and about queries that were modified after afbench generated them.
        """
        manifest = require_complete(layout.manifest)
        annotated: dict[str, list[str]] = {"reference_id": [], "query_id": []}
        if layout.annotations.exists():  # A blind dataset, made for a challenge, has no annotations.
            annotations = read_annotations(layout.annotations, times=False)
            annotated = {column: annotations[column].cat.categories.tolist() for column in annotated}
        references = require_audio(
            layout.references, annotated["reference_id"], "run 'afbench link' to link to your tracks."
        )
        queries = require_audio(layout.queries, annotated["query_id"], "restore them, or run 'afbench generate'.")
        _note_unused_audio(layout)
        if manifest and (edited := [path.name for path in manifest.edited_queries(queries.values())]):
            note(
                f"{plural(len(edited), 'query', 'queries')} ({first_few(edited)}) "
                f"{'differs' if len(edited) == 1 else 'differ'} from what afbench generated. The annotations may no "
                "longer be true. Do not compare the results with those of the unchanged dataset, even though both "
                "will have the same signature."
            )
        reference_seconds = seconds_by_id(layout.track_list) if layout.track_list else {}
        # The manifest records only the total duration of the queries, so each query is assigned the average.
        total_seconds = manifest.counts.get("seconds") if manifest else None
        query_seconds = {name: total_seconds / len(queries) for name in queries if total_seconds}
        return cls(
            AudioFiles("references", references, layout.references, reference_seconds),
            AudioFiles("queries", queries, layout.queries, query_seconds),
        )


def _note_unused_audio(layout: Layout) -> None:
    """Warn about audio files that are ignored because their extension is not accepted inside a dataset.

    `EXTENSIONS_KEPT_IN_IDS` lists rare media extensions, such as `.m2ts`. A track list may contain such files, but
    inside a dataset they need a common extension as well, as in `show.m2ts.wav`.
    """
    skipped_files = (*other_files(layout.references), *other_files(layout.queries))
    if unused := [str(path) for path in skipped_files if path.suffix.lower() in EXTENSIONS_KEPT_IN_IDS]:
        note(
            f"Skipped {plural(len(unused), 'file')}, with an extension that afbench does not accept in a dataset: "
            f"{summarise_with_file(unused)}. To use such a file, change its extension to .wav; "
            "decoders detect the real format from the content."
        )


@dataclass(frozen=True)
class StagedFiles:
    """The staged references or queries, as they are passed to a matcher.

    Attributes:
        folder: The folder that contains the files.
        list_file: A text file with one path per line.
        paths: The path of each file, by id.
    """

    folder: Path
    list_file: Path
    paths: Mapping[str, Path]


class StagingFolder:
    """A temporary folder for one matcher. The audio goes in the subfolder `audio/`, and other files go next to that."""

    def __init__(self, folder: Path, wav: Wav | None, threads: int, link_mode: LinkMode = "copies") -> None:
        self.folder, self._wav, self._threads, self.link_mode = folder, wav, threads, link_mode
        # For the references and for the queries, this holds the files that were last staged and a snapshot of their
        # folder. `put` uses the snapshot to detect whether the matcher has modified them.
        self._staged: dict[Kind, tuple[AudioFiles, object]] = {}

    def put(self, audio: AudioFiles) -> StagedFiles:
        """Stage `audio`, replacing any staged files of the same kind, and return the staged paths.

        Nothing is copied if the same audio is already staged and has not been modified since.
        """
        folder = self.folder / "audio" / audio.kind
        list_file = self.folder / f"{audio.kind}.txt"
        paths = {name: folder / audio.staged_name(name) for name in audio.files}
        unprepared = {name: path for name, path in audio.files.items() if name not in audio.prepared}
        converted = unprepared if self._wav else audio.ambiguous
        paths |= {name: paths[name].with_suffix(".wav") for name in converted}
        if self._staged.get(audio.kind) != (audio, folder_state(folder)):
            remove(folder)
            folder.mkdir(parents=True)
            require_disk_space(audio, self._wav, self.link_mode, self.folder)
            for parent in {path.parent for path in paths.values()}:
                parent.mkdir(parents=True, exist_ok=True)
            irregular = (name for name, found in audio.irregularities.items() if found)
            note_lost_audio({str(audio.files[name].resolve()): audio.irregularities[name] for name in irregular})
            stage_file = self._staging_function(audio, set(converted.values()))
            placed = parallel_map(lambda name: stage_file(audio.files[name], paths[name]), paths, self._threads)
            list(with_progress(placed, f"Preparing the {audio.kind}", len(paths)))
            self._staged[audio.kind] = (audio, folder_state(folder))
        remove(list_file)
        write_text(list_file, "".join(f"{path}\n" for path in paths.values()))
        return StagedFiles(folder, list_file, paths)

    def _staging_function(self, audio: AudioFiles, to_convert: set[Path]) -> Callable[[Path, Path], None]:
        """Return a function that stages one original file at a given destination.

        The function converts the files in `to_convert` to WAV, and links or copies all others.
        """
        link_or_copy = partial(_link_or_copy, link_mode=self.link_mode if audio.kind == "references" else "copies")
        if not to_convert:
            return link_or_copy
        size = _bytes_needed(audio, self._wav, self.link_mode, self.folder)
        are_queries = audio.kind == "queries"
        convert = ConvertedAudio(to_convert, self._wav, self._threads, size, are_queries=are_queries).copy

        def convert_or_copy(original: Path, destination: Path) -> None:
            if original in to_convert:
                convert(original, destination)
            else:
                link_or_copy(original, destination)

        return convert_or_copy


def _link_or_copy(original: Path, destination: Path, link_mode: LinkMode) -> None:
    """Link `destination` to `original` if `link_mode` and the file system allow it, and otherwise copy the file.

    If a hard link is impossible, for example because the files are on different disks, a symbolic link is tried.
    """
    original = original.resolve()
    if link_mode == "hard links":
        with suppress(OSError, NotImplementedError):
            destination.hardlink_to(original)
            return
    if link_mode != "copies":
        with suppress(OSError, NotImplementedError):
            destination.symlink_to(original)
            return
    copy_file(original, destination)


def require_disk_space(audio: AudioFiles, wav: Wav | None, link_mode: LinkMode, folder: Path) -> None:
    """Raise a `MachineError` if the staged copies of `audio` would not fit on the disk that holds `folder`."""
    free = shutil.disk_usage(folder).free
    needed = _bytes_needed(audio, wav, link_mode, folder)
    if needed and needed + _SPARE_BYTES > free:
        advice = "Free some disk space, or set TMPDIR to a folder on a larger disk."
        if audio.kind == "references" and not wav:
            advice += " Or pass --link, but then a matcher that writes to its input will change your own files."
        raise MachineError(
            f"The matcher's copies of the {audio.kind} need {(needed + _SPARE_BYTES) / 1e6:,.0f} MB "
            f"in {folder.parent}, which has {free / 1e6:,.0f} MB free. {advice}"
        )


def _bytes_needed(audio: AudioFiles, wav: Wav | None, link_mode: LinkMode, folder: Path) -> float:
    """Estimate the disk space needed to stage `audio` in `folder`.

    Links and reflinks (copy-on-write clones) need no space. WAV files take 2 bytes per sample and channel. If `wav` is
    None, only the ambiguous files are converted, and they become stereo.
    """
    if wav:
        return audio.hours * 3600 * wav.sample_rate * wav.channels * 2
    ambiguous = audio.ambiguous
    wav_bytes = sum(scan(path, is_query=audio.kind == "queries").samples * 2 * 2 for path in ambiguous.values())
    if audio.kind == "references" and link_mode != "copies":
        return wav_bytes
    by_disk: dict[int, list[Path]] = {}
    for name, path in audio.files.items():
        if name not in ambiguous:
            by_disk.setdefault(path.stat().st_dev, []).append(path)
    to_copy = (paths for paths in by_disk.values() if not _can_reflink(paths[0], folder))
    return wav_bytes + sum(path.stat().st_size for paths in to_copy for path in paths)


def _can_reflink(original: Path, folder: Path) -> bool:
    """Return whether `original` can be copied into `folder` as a reflink (a copy-on-write clone that uses no space)."""
    with tempfile.TemporaryDirectory(dir=folder) as trial:
        return reflink(original, Path(trial, "copy"))


@contextmanager
def open_staging_folder(
    references: AudioFiles,
    wav: Wav | None,
    output_dir: Path,
    threads: int,
    link_mode: LinkMode,
    *,
    shared: bool = False,
) -> Iterator[StagingFolder]:
    """Yield a new staging folder, and delete it afterwards.

    The folder is normally created in the system's temporary folder. It is created in `output_dir` instead in any of
    these cases:

    - `shared` is true, which means that a cluster's workers must be able to read the folder.
    - `output_dir` is on the same disk as the references, and the temporary folder is not. Reflinks and hard links work
      only within one disk.
    - `output_dir` has enough free space, and the temporary folder does not.
    """
    output_dir, temporary_dir = output_dir.absolute(), Path(tempfile.gettempdir())
    references_disk = os.stat(next(iter(references.files.values()), output_dir)).st_dev
    is_only_output_on_that_disk = output_dir.stat().st_dev == references_disk != temporary_dir.stat().st_dev
    if shared:
        parents = [output_dir]
    elif is_only_output_on_that_disk:
        parents = [output_dir, temporary_dir]
    else:
        parents = [temporary_dir, output_dir]

    def has_space(parent: Path) -> bool:
        return _bytes_needed(references, wav, link_mode, parent) + _SPARE_BYTES <= shutil.disk_usage(parent).free

    with scratch_folder(next(filter(has_space, parents), parents[0])) as folder:
        yield StagingFolder(folder, wav, threads, link_mode)
