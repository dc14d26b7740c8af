"""Define where the files of a dataset are stored, and find its audio files.

A dataset's folder holds `annotations.csv` (the ground truth), `queries/` (the audio to identify) and `references/` (the
tracks that a matcher indexes). A generated dataset also has a manifest, which records the options and tool versions
that made it, and a recipe file, which records the random choices for each query.
"""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, plural
from afbench.common.files import PathLike, sidecar
from afbench.common.names import MEDIA_EXTENSIONS, id_of, media_files

REFERENCES = "references"
SOURCES = "sources"  # This folder holds other audio that the recipes need, such as noise. Matchers never see it.
HELD_OUT = f"{SOURCES}/held-out"  # Negative queries are cut from these tracks, which are not references.
BLIND = "blind.json"  # This file marks a blind dataset, which is published without its annotations.
ANNOTATED_OR_BLIND = ("annotations.csv", BLIND)
TRACK_LISTS = ("tracks.csv", "fma_tracks.csv")


@dataclass(frozen=True)
class Layout:
    """The paths of a dataset's files.

    The query folder can be anywhere. All the other files are in the same folder as the annotation file.
    """

    annotations: Path
    queries: Path

    @classmethod
    def of(cls, folder: PathLike) -> "Layout":
        """Return the standard layout of a dataset in `folder`, which does not have to exist."""
        return cls(Path(folder, "annotations.csv"), Path(folder, "queries"))

    @classmethod
    def existing(cls, folder: PathLike, needs: Sequence[str] = ("annotations.csv",)) -> "Layout":
        """Return the standard layout of `folder`, after checking that it contains one of the files in `needs`."""
        layout = cls.of(folder)
        if not any(Path(folder, name).is_file() for name in needs):
            if Path(folder, BLIND).is_file():
                raise AfbenchError(
                    f"{folder} is a blind dataset, which has no {needs[0]}; use the full dataset, packed without "
                    "--blind."
                )
            raise AfbenchError(
                f"{folder} has no {needs[0]}; pass a complete dataset that was made with 'afbench generate --out'."
            )
        return layout

    @property
    def root(self) -> Path:
        return self.annotations.parent

    @property
    def references(self) -> Path:
        return self.root / REFERENCES

    @property
    def exact(self) -> Path:
        """Return the path of the annotation file whose times are exact, rather than rounded to whole seconds."""
        return sidecar(self.annotations, ".exact.csv")

    @property
    def recipe(self) -> Path:
        return self._sidecar_path("recipe.jsonl")

    @property
    def journal(self) -> Path:
        """Return the path of the journal, which lists the recipes of the queries that have been rendered so far.

        When all the queries are finished, the journal is renamed to become the recipe file.
        """
        return self.recipe.with_suffix(".jsonl.partial")

    @property
    def manifest(self) -> Path:
        return self._sidecar_path("manifest.json")

    @property
    def track_list(self) -> Path | None:
        """Return the path of the dataset's track list, or None if it has none."""
        return next(filter(Path.is_file, (self.root / name for name in TRACK_LISTS)), None)

    def audio(self) -> list[Path]:
        """Return the paths of all the queries, followed by the paths of all the references."""
        return [*audio_files(self.queries), *audio_files(self.references)]

    def held_out_references(self) -> list[str]:
        """Return the ids of any held-out tracks that are also among the references, which would be an error."""
        held_out = set(audio_by_id(self.root / HELD_OUT))
        return sorted(held_out.intersection(map(id_of, audio_files(self.references)))) if held_out else []

    def _sidecar_path(self, name: str) -> Path:
        """Return the path of the file `name` in the dataset's folder.

        If the annotation file has a custom name, that name becomes a prefix, so that several datasets can share a
        folder. For example, the manifest for `hard.csv` is `hard.manifest.json`.
        """
        return self.root / (name if self.annotations.name == "annotations.csv" else f"{self.annotations.stem}.{name}")


def is_inside_dataset(name: str) -> bool:
    """Return whether a path from a recipe or a manifest stays inside the dataset's `references/` or `sources/`."""
    folder, *rest = re.split(r"[/\\]", name)
    return folder in (REFERENCES, SOURCES) and bool(rest) and {"", ".", ".."}.isdisjoint(rest) and "\0" not in name


def reference_name(track_id: str, track_file: str, folder: str = REFERENCES) -> str:
    """Return the path of a track inside a dataset.

    The file is named after the track's id, because matchers identify a reference by its file name. If the track is in a
    folder with a numeric name, as in the Free Music Archive (FMA), the path keeps that folder:
    `references/000/000002.mp3`. An unrecognised extension is replaced with `.wav`, which is safe because decoders
    detect the format from the contents.
    """
    parent, name = os.path.split(track_file)
    subfolder = os.path.basename(parent)
    extension = os.path.splitext(name)[1]
    name = track_id + (extension if extension.lower() in MEDIA_EXTENSIONS else ".wav")
    return f"{folder}/{subfolder}/{name}" if subfolder.isascii() and subfolder.isdigit() else f"{folder}/{name}"


def audio_files(folder: Path) -> list[Path]:
    """List the audio files under one of a dataset's folders.

    A name that begins with a dot is not skipped as hidden, because an id may begin with a dot. Only names that begin
    with `._`, which are macOS metadata files, are skipped.
    """
    return media_files(folder, hidden="._")


def audio_by_id(folder: Path) -> dict[str, Path]:
    """Return the audio files under `folder` by id, and raise an error if two of them have the same id."""
    files: dict[str, Path] = {}
    for path in audio_files(folder):
        if files.setdefault(id_of(path), path) != path:
            raise AfbenchError(f"{path} and {files[id_of(path)]} have the same id; remove one.")
    return files


def require_audio(folder: Path, ids: Iterable[str], cure: str) -> dict[str, Path]:
    """Return the audio files under `folder` by id, and raise an error if any of `ids` is missing or a link is broken.

    `cure` is appended to the error message, and tells the user how to fix the problem.
    """
    files = audio_by_id(folder)
    absent = {audio_id for audio_id in ids if id_of(audio_id) not in files}
    broken_links = {id_of(path) for path in files.values() if not path.is_file()}
    missing = absent | broken_links
    if missing:
        raise AfbenchError(f"{folder} lacks {plural(len(missing), 'file')} ({first_few(sorted(missing))}); {cure}")
    return files
