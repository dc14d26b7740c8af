"""Prevent a command from overwriting a file that the user would not want to lose.

Commands call `check_output` before they do any work. An existing file may be replaced if it is empty or looks like an
earlier output of the same kind. Unrecognised text may also be replaced if the file has the usual extension for that
kind of output, such as `.csv` for a table.
"""

import codecs
import os
import re
import zipfile
from enum import Enum
from pathlib import Path

from afbench.common.archives import ZIP_ERRORS
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike

# `afbench playback` writes audio files for the user to play and record. It puts this metadata tag in their headers, so
# that afbench can tell them from the user's own audio files.
PLAYBACK_TAG = "afbench playback"


class Kind(Enum):
    """A kind of file that afbench can recognise. Each value is the phrase that is used in error messages."""

    TRACK_LIST = "a track list"
    ANNOTATIONS = "a table of annotations"
    MATCHES = "a table of matches"
    SCORES = "a table of scores"
    DROPPED_TRACKS = "a list of dropped tracks"
    LABELS = "a label file"
    WEB_PAGE = "a web page"
    DATASET_ZIP = "an unchanged zip from 'afbench package'"
    PLAYBACK = "a file from 'afbench playback'"
    OTHER_TEXT = "other text"
    OTHER_DATA = "other data"


# These are the usual extensions for each kind of output. Kinds that are not listed are tables, and use
# `_TABLE_SUFFIXES`. A text file whose content is not recognised may be replaced if it has the usual extension.
_SUFFIXES = {Kind.LABELS: (".lab",), Kind.WEB_PAGE: (), Kind.DATASET_ZIP: (), Kind.PLAYBACK: ()}
_TABLE_SUFFIXES = (".csv", ".tsv")


def check_output(output: PathLike, kind: Kind, *inputs: object) -> None:
    """Raise an error if writing `output` would overwrite one of `inputs`, or a file that is not of this `kind`."""
    if not os.path.isfile(output):
        return
    input_files = (path for path in inputs if isinstance(path, str | os.PathLike) and os.path.exists(path))
    if any(os.path.samefile(path, output) for path in input_files):
        raise AfbenchError(f"{output} is one of the inputs and would be overwritten; choose another output name.")
    if not os.path.getsize(output):
        return
    existing_kind = kind_of(Path(output))
    has_usual_extension = Path(output).suffix.lower() in _SUFFIXES.get(kind, _TABLE_SUFFIXES)
    if existing_kind is not kind and not (existing_kind is Kind.OTHER_TEXT and has_usual_extension):
        raise AfbenchError(f"{output} exists and is not {kind.value}, so it is not replaced; choose another name.")


def kind_of(path: Path) -> Kind:
    """Guess what kind of file `path` is from its first 64 KiB, or from its list of members if it is a zip."""
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(b"PK\x03\x04"):
        return Kind.DATASET_ZIP if _is_packaged_dataset(path) else Kind.OTHER_DATA
    # If the user has passed a playback file through FFmpeg, the result contains `PLAYBACK_TAG` too, because FFmpeg
    # copies tags from its input. FFmpeg also adds its own "Lavf" tag, which shows that afbench did not write the file.
    if head.startswith((b"RIFF", b"fLaC")):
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
        looks_like_annotations = bool(columns & {"tempo", "x_tag"}) or path.name.lower().startswith("annotations.")
        return Kind.ANNOTATIONS if looks_like_annotations and "score" not in columns else Kind.MATCHES
    return Kind.OTHER_TEXT


def _is_packaged_dataset(path: Path) -> bool:
    """Return whether `afbench package` wrote a zip, as opposed to the user's own backup, for example.

    A zip from `package` is recognised by its checksum file and by the fixed timestamp of all its members. A zip that
    cannot be read is judged by its extension.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except ZIP_ERRORS:  # The zip may be truncated, for example.
        return path.suffix.lower() == ".zip"
    has_checksums = any(entry.filename.endswith("/SHA256SUMS") for entry in entries)
    return has_checksums and all(entry.date_time == zipfile.ZipInfo().date_time for entry in entries)
