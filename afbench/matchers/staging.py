"""What a matcher sees: real files, in a place that holds audio only. This prevents accidents; it is no sandbox."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.audio.encode import convert_to_wav
from afbench.audio.scan import scan
from afbench.common.files import scratch_folder, write_text
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.common.progress import with_progress
from afbench.dataset.layout import Layout, require_audio
from afbench.dataset.manifest import require_complete
from afbench.matchers.program import Wav
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import read_tracks


@dataclass(frozen=True)
class DatasetAudio:
    """A dataset's audio files, by id."""

    layout: Layout
    references: Mapping[str, Path]
    queries: Mapping[str, Path]

    @classmethod
    def of(cls, layout: Layout) -> "DatasetAudio":
        require_complete(layout.manifest)
        annotated: dict[str, list[str]] = {"reference_id": [], "query_id": []}
        if layout.annotations.exists():  # a blind dataset has none
            annotations = read_annotations(layout.annotations, times=False)
            annotated = {column: annotations[column].cat.categories.tolist() for column in annotated}
        references = require_audio(layout.references, annotated["reference_id"], "run 'afbench link'.")
        return cls(layout, references, require_audio(layout.queries, annotated["query_id"], "run 'afbench generate'."))

    def reference_hours(self, threads: int) -> float:
        listed: dict[str, float] = {}
        if self.layout.track_list:
            tracks = read_tracks(self.layout.track_list)
            listed = dict(zip(map(id_of, tracks["track_id"]), tracks["track_duration"], strict=True))
        unlisted = [path for name, path in self.references.items() if name not in listed]
        return (sum(listed.get(name, 0) for name in self.references) + _seconds(unlisted, threads)) / 3600

    def query_hours(self, threads: int) -> float:
        manifest = require_complete(self.layout.manifest)
        return ((manifest and manifest.counts.get("seconds")) or _seconds(list(self.queries.values()), threads)) / 3600


def _seconds(paths: list[Path], threads: int) -> float:
    return sum(parallel_map(lambda path: scan(path).seconds, paths, threads))


class Stage:
    """A temporary folder. Audio goes under `audio/`, and all else beside that."""

    def __init__(self, folder: Path, audio: DatasetAudio, wav: Wav | None, threads: int) -> None:
        self.folder, self._audio, self._wav, self._threads = folder, audio, wav, threads
        self._staged: dict[str, list[Path]] = {}

    def paths(self, kind: str) -> list[Path]:
        """Put the `references` or the `queries` there, unless that is done, and return them."""
        if kind not in self._staged:
            originals = list(getattr(self._audio, kind).values())
            placed = parallel_map(lambda path: self._place(path, kind), originals, self._threads)
            self._staged[kind] = list(with_progress(placed, f"Preparing the {kind}", len(originals)))
        return self._staged[kind]

    def places(self, kind: str) -> dict[str, Path]:
        """The folder and the list of `references` or `queries`, by their placeholders."""
        listed = self.folder / f"{kind}.txt"
        write_text(listed, "".join(f"{path}\n" for path in self.paths(kind)))
        (self.folder / "audio" / kind).mkdir(parents=True, exist_ok=True)
        return {kind: self.folder / "audio" / kind, "reference_list" if kind == "references" else "query_list": listed}

    def _place(self, original: Path, kind: str) -> Path:
        place = self.folder / "audio" / kind / original.relative_to(getattr(self._audio.layout, kind))
        place.parent.mkdir(parents=True, exist_ok=True)
        if self._wav:
            place = place.with_suffix(".wav")
            convert_to_wav(original, place, self._wav.sample_rate, self._wav.channels, is_query=kind == "queries")
            return place
        try:
            os.link(original.resolve(), place)
        except OSError:
            shutil.copyfile(original, place)
        return place


@contextmanager
def staged(
    audio: DatasetAudio, wav: Wav | None, output: Path, threads: int, *, shared: bool = False
) -> Iterator[Stage]:
    """The stage is beside `output` if it must be `shared` with a cluster, or if only there can files be linked."""

    def device(path: Path | str) -> int:
        return os.stat(path).st_dev

    beside, source = output.absolute().parent, device(next(iter(audio.references.values()), audio.layout.root))
    saves_copying = device(beside) == source != device(tempfile.gettempdir())
    with scratch_folder(beside if shared or saves_copying else None) as folder:
        yield Stage(folder, audio, wav, threads)
