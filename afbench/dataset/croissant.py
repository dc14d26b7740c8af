"""Describe a packaged dataset in MLCommons' Croissant metadata format, version 1.0.

Croissant loaders guess the type of each CSV column, which would turn the id `000050` into the number 50. To avoid this,
afbench writes extra tables that have file paths in place of ids, because a path is always read as text. The metadata
refers to those tables. A regular expression in the metadata extracts each id from its path.
"""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from afbench.common.errors import note
from afbench.common.names import id_of
from afbench.tables.columns import TIMES
from afbench.tables.writer import csv_text

_TERMS = "citeAs column equivalentProperty extract field fileObject fileProperty fileSet format includes isLiveDataset "
_TERMS += "jsonPath key md5 parentField path recordSet references regex repeated replace samplingRate separator source "
_TERMS += "subField transform"
_CONTEXT = {
    "@language": "en",
    "@vocab": "https://schema.org/",
    "sc": "https://schema.org/",
    "cr": "http://mlcommons.org/croissant/",
    "rai": "http://mlcommons.org/croissant/RAI/",
    "dct": "http://purl.org/dc/terms/",
    "conformsTo": "dct:conformsTo",
    "dataType": {"@id": "cr:dataType", "@type": "@vocab"},
    **{term: {"@id": f"cr:{term}", "@type": "@json"} for term in ("data", "examples")},
    **{term: f"cr:{term}" for term in _TERMS.split()},
}
_MEDIA_TYPES = {".mp3": "audio/mpeg", ".opus": "audio/ogg", ".m4a": "audio/mp4"}
_FOLDERS = {"query": "queries", "reference": "references"}
_ID_IN_PATH = r"^.*/([^/]+)\.[^./]+$"


@dataclass(frozen=True)
class Publication:
    """The metadata that Croissant requires and that only the dataset's publisher can supply."""

    creator: str | None = None
    url: str | None = None
    license: str | None = None
    date: str | None = None


def croissant_files(
    name: str,
    description: str,
    annotations: pd.DataFrame,
    audio: Mapping[str, Mapping[str, str]],
    licences: Collection[str],
    publication: Publication,
) -> dict[str, bytes]:
    """Return the contents of `croissant.json` and of the tables that it refers to, keyed by file name.

    `audio` gives the path of each audio file inside the dataset, by kind and id. For example,
    `audio["query"]["query0000"]` is `queries/query0000.mp3`. The other kind is `reference`. `licences` holds the URLs
    of the tracks' licences, which are used if `publication` names no licence.
    """
    paths = {}
    for kind in _FOLDERS:
        paths[f"{kind}_file"] = [audio[kind][id_of(audio_id)] for audio_id in annotations[f"{kind}_id"]]
    times = {column: annotations[column].to_numpy() for column in TIMES if column in annotations}
    tables = {"annotations": pd.DataFrame(paths | times)}
    tables |= {folder: pd.DataFrame({f"{kind}_file": list(audio[kind].values())}) for kind, folder in _FOLDERS.items()}
    files = {_table_path(table): csv_text(rows).encode() for table, rows in tables.items()}
    metadata = {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": re.sub(r"[^A-Za-z0-9_.-]", "_", name),
        "description": description,
        **_required_fields(publication, licences),
        "distribution": [
            *(_file_object(path, content) for path, content in files.items()),
            *(_file_set(folder, audio[kind].values()) for kind, folder in _FOLDERS.items()),
        ],
        "recordSet": [_record_set(table, list(rows.columns)) for table, rows in tables.items()],
    }
    return files | {"croissant.json": (json.dumps(metadata, indent=2, ensure_ascii=False) + "\n").encode()}


def _table_path(table: str) -> str:
    return f"croissant/{table}-files.csv"


def _required_fields(publication: Publication, licences: Collection[str]) -> dict[str, object]:
    """Return the required Croissant fields that have a value, and warn about those that have none."""
    # Each key pairs a Croissant field with the command-line option that sets it.
    fields: dict[tuple[str, str], object] = {
        ("creator", "--creator"): publication.creator and {"@type": "sc:Organization", "name": publication.creator},
        ("url", "--url"): publication.url,
        ("license", "--license"): publication.license or sorted(licences),
        ("datePublished", "--date"): publication.date,
    }
    if missing := [names for names, value in fields.items() if not value]:
        keys, flags = (", ".join(column) for column in zip(*missing, strict=True))
        note(f"croissant.json lacks {keys}, which Croissant requires. Before you publish, package with {flags}.")
    if not fields["license", "--license"]:
        note("croissant.json names no licence, because not every file in the dataset has a known licence URL.")
    return {key: value for (key, _), value in fields.items() if value}


def _file_object(path: str, content: bytes) -> dict[str, object]:
    """Describe one CSV file as a Croissant `FileObject`."""
    names = {"@id": path, "name": path, "contentUrl": path}
    return {
        "@type": "cr:FileObject",
        **names,
        "encodingFormat": "text/csv",
        "sha256": hashlib.sha256(content).hexdigest(),
    }


def _file_set(folder: str, paths: Collection[str]) -> dict[str, object]:
    """Describe a folder of audio files as a Croissant `FileSet`."""
    extensions = {"." + path.rpartition(".")[2].lower() for path in paths}
    media_types = sorted({_MEDIA_TYPES.get(extension, f"audio/{extension[1:]}") for extension in extensions})
    names = {"@id": f"{folder}-audio", "name": f"{folder}-audio"}
    return {"@type": "cr:FileSet", **names, "encodingFormat": media_types or ["audio/mpeg"], "includes": f"{folder}/**"}


def _record_set(table: str, columns: list[str]) -> dict[str, object]:
    """Describe a table as a Croissant `RecordSet`.

    Every column becomes a field. A column of paths also gets a second field, which extracts the id from the path.
    """

    def field(name: str, column: str, **transform: str) -> dict[str, object]:
        source = {"fileObject": {"@id": _table_path(table)}, "extract": {"column": column}}
        return {
            "@type": "cr:Field",
            "@id": f"{table}/{name}",
            "name": name,
            "dataType": "sc:Float" if column in TIMES else "sc:Text",
            "source": source | ({"transform": transform} if transform else {}),
        }

    id_fields = [
        field(column.replace("_file", "_id"), column, regex=_ID_IN_PATH) for column in columns if column not in TIMES
    ]
    return {
        "@type": "cr:RecordSet",
        "@id": table,
        "name": table,
        "field": [*id_fields, *(field(column, column) for column in columns)],
    }
