"""Refusing an output name that would cost the user a file. Every command asks here before it does any work."""

import codecs
import os
import re
import zipfile
from enum import Enum
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike

PLAYBACK_TAG = "afbench playback"  # in the header of such a file


class Kind(Enum):
    """What a file holds."""

    TRACK_LIST = "a track list"
    ANNOTATIONS = "a table of annotations"
    MATCHES = "a table of matches"
    SCORES = "a table of scores"
    DROPPED_TRACKS = "a list of dropped tracks"
    LABELS = "a label file"
    WEB_PAGE = "a web page"
    DATASET_ZIP = "a zip of a dataset"
    PLAYBACK = "a file from 'afbench playback'"
    OTHER_TEXT = "other text"
    OTHER_DATA = "other data"


# Text that is of no known kind is taken for an earlier output if its name ends as such an output's does.
_SUFFIXES = {Kind.LABELS: (".lab",), Kind.WEB_PAGE: (), Kind.DATASET_ZIP: (), Kind.PLAYBACK: ()}
_TABLE_SUFFIXES = (".csv", ".tsv")


def check_output(output: PathLike, kind: Kind, *inputs: object) -> None:
    """Stop if writing a `kind` of file to `output` would replace one of `inputs`, or a file of another kind."""
    if not os.path.isfile(output):
        return
    input_files = (one for one in inputs if isinstance(one, str | os.PathLike) and os.path.exists(one))
    if any(os.path.samefile(one, output) for one in input_files):
        raise AfbenchError(f"{output} is one of the inputs, and would be lost; choose another output name.")
    if not os.path.getsize(output):
        return
    found = kind_of(Path(output))
    has_usual_name = Path(output).suffix.lower() in _SUFFIXES.get(kind, _TABLE_SUFFIXES)
    if found is not kind and not (found is Kind.OTHER_TEXT and has_usual_name):
        raise AfbenchError(f"{output} exists and is not {kind.value}, so it is not replaced; choose another name.")


def kind_of(path: Path) -> Kind:
    """What a file holds, judged by how it begins."""
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(b"PK\x03\x04"):
        return Kind.DATASET_ZIP if _holds_a_dataset(path) else Kind.OTHER_DATA
    if head.startswith((b"RIFF", b"fLaC")):  # FFmpeg passes the tag on to a take, and adds its own
        return Kind.PLAYBACK if PLAYBACK_TAG.encode() in head and b"Lavf" not in head else Kind.OTHER_DATA
    is_utf16 = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").lower()
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        return Kind.OTHER_DATA
    first_line = text.lstrip().partition("\n")[0].strip()
    if first_line.startswith("<!doctype html"):
        return Kind.WEB_PAGE
    if re.fullmatch(r"[a-z ]+ results( \(pooled\))?,*", first_line):
        return Kind.SCORES
    if re.match(r"[0-9.]+\t[0-9.]+\t", first_line):
        return Kind.LABELS
    columns = set(re.findall(r"\w+", first_line))
    if "track_id" in columns and "track_file" in columns:
        return Kind.TRACK_LIST
    if {"track_id", "matches", "reason"} == columns:
        return Kind.DROPPED_TRACKS
    if {"reference_id", "query_id"} <= columns or {"reference", "query"} <= columns:
        is_truth = bool(columns & {"tempo", "x_tag"}) or path.name.lower().startswith("annotations.")
        return Kind.ANNOTATIONS if is_truth and "score" not in columns else Kind.MATCHES
    return Kind.OTHER_TEXT


def _holds_a_dataset(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(("annotations.csv", "SHA256SUMS")) for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):  # such as one that was cut short
        return path.suffix.lower() == ".zip"
