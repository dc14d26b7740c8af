"""Where a dataset's files are."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.files import PathLike, sidecar
from afbench.common.names import MEDIA_EXTENSIONS, id_of, media_files

REFERENCES = "references"
SOURCES = "sources"  # other audio that a recipe needs; never shown to a matcher
HELD_OUT = f"{SOURCES}/held-out"
BLIND = "blind.json"  # marks a dataset that has no answers in it
ANNOTATED_OR_BLIND = ("annotations.csv", BLIND)
TRACK_LISTS = ("tracks.csv", "fma_tracks.csv")


@dataclass(frozen=True)
class Layout:
    """Everything lies beside the annotation file, but the queries may be anywhere."""

    annotations: Path
    queries: Path

    @classmethod
    def of(cls, folder: PathLike) -> "Layout":
        return cls(Path(folder, "annotations.csv"), Path(folder, "queries"))

    @classmethod
    def existing(cls, folder: PathLike, needs: Sequence[str] = ("annotations.csv",)) -> "Layout":
        layout = cls.of(folder)
        if not any(Path(folder, name).is_file() for name in needs):
            if Path(folder, BLIND).is_file():
                raise AfbenchError(f"{folder} is a blind dataset, which has no {needs[0]}; use the full one.")
            raise AfbenchError(f"{folder} has no {needs[0]}; name a folder that 'afbench generate --out' finished.")
        return layout

    @property
    def root(self) -> Path:
        return self.annotations.parent

    @property
    def references(self) -> Path:
        return self.root / REFERENCES

    @property
    def exact(self) -> Path:
        return sidecar(self.annotations, ".exact.csv")

    @property
    def recipe(self) -> Path:
        return self._beside("recipe.jsonl")

    @property
    def journal(self) -> Path:
        """The recipes of the queries that are finished so far. It becomes the recipe file when all are."""
        return self.recipe.with_suffix(".jsonl.partial")

    @property
    def manifest(self) -> Path:
        return self._beside("manifest.json")

    @property
    def track_list(self) -> Path | None:
        return next(filter(Path.is_file, (self.root / name for name in TRACK_LISTS)), None)

    def audio(self) -> list[Path]:
        """The files of the queries, and then those of the references."""
        return [*audio_files(self.queries), *audio_files(self.references)]

    def held_out_references(self) -> list[str]:
        """The ids of tracks that are to have no match, and yet are among the references."""
        held_out = set(audio_by_id(self.root / HELD_OUT))
        return sorted(held_out.intersection(map(id_of, audio_files(self.references)))) if held_out else []

    def _beside(self, name: str) -> Path:
        """Datasets that share a folder are told apart by their annotation files' names."""
        return self.root / (name if self.annotations.name == "annotations.csv" else f"{self.annotations.stem}.{name}")


def is_inside_dataset(name: str) -> bool:
    """Whether a name from a recipe or a manifest stays below the dataset's references or sources."""
    folder, *rest = re.split(r"[/\\]", name)
    return folder in (REFERENCES, SOURCES) and bool(rest) and {"", ".", ".."}.isdisjoint(rest) and "\0" not in name


def reference_name(track_id: str, track_file: str, folder: str = REFERENCES) -> str:
    """A track's place in a dataset. It is named by its id, which is what a matcher will report.

    An extension that we do not know becomes one that we do; decoders go by content.
    """
    parent, name = os.path.split(track_file)
    shelf, extension = os.path.basename(parent), os.path.splitext(name)[1]
    name = track_id + (extension if extension.lower() in MEDIA_EXTENSIONS else ".wav")
    return f"{folder}/{shelf}/{name}" if shelf.isascii() and shelf.isdigit() else f"{folder}/{name}"


def audio_files(folder: Path) -> list[Path]:
    """The audio below one of a dataset's folders, where an id may begin with a dot."""
    return media_files(folder, hidden="._")


def audio_by_id(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in audio_files(folder):
        if files.setdefault(id_of(path), path) != path:
            raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
    return files


def require_audio(folder: Path, ids: Iterable[str], cure: str) -> dict[str, Path]:
    """`audio_by_id`, having checked that each of `ids` is there and that no link is broken."""
    files = audio_by_id(folder)
    missing = {name for name in ids if id_of(name) not in files} | {id_of(f) for f in files.values() if not f.is_file()}
    if missing:
        raise AfbenchError(f"{folder} lacks {plural(len(missing), 'file')} ({first_few(sorted(missing))}); {cure}")
    return files
