"""Metadata in MLCommons' Croissant format, version 1.0."""

import json
import re
from collections.abc import Collection

from afbench.tables.columns import IDS, SEGMENT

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


def croissant(name: str, description: str, members: Collection[str], sha256: str, licences: Collection[str]) -> str:
    """`sha256` is that of the annotations."""

    def audio(folder: str) -> dict[str, object]:
        extensions = {"." + member.rpartition(".")[2].lower() for member in members if member.startswith(folder)}
        kinds = sorted({_MEDIA_TYPES.get(extension, f"audio/{extension[1:]}") for extension in extensions})
        return {
            "@type": "cr:FileSet",
            "@id": folder,
            "name": folder,
            "encodingFormat": kinds or ["audio/mpeg"],
            "includes": f"{folder}/**",
        }

    table = {"@id": "annotations.csv", "name": "annotations.csv", "contentUrl": "annotations.csv", "sha256": sha256}
    fields = [
        {
            "@type": "cr:Field",
            "@id": f"annotations/{column}",
            "name": column,
            "dataType": "sc:Text" if column in IDS else "sc:Float",
            "source": {"fileObject": {"@id": "annotations.csv"}, "extract": {"column": column}},
        }
        for column in SEGMENT
    ]
    metadata = {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": re.sub(r"[^A-Za-z0-9_.-]", "_", name),
        "description": description,
        **({"license": sorted(licences)} if licences else {}),
        "distribution": [
            {"@type": "cr:FileObject", **table, "encodingFormat": "text/csv"},
            audio("queries"),
            audio("references"),
        ],
        "recordSet": [{"@type": "cr:RecordSet", "@id": "annotations", "name": "annotations", "field": fields}],
    }
    return json.dumps(metadata, indent=2, ensure_ascii=False) + "\n"
