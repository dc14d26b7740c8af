"""The `package` command, which packs a dataset into one zip file for publication.

The zip contains real files instead of links, and none of the user's own paths. Packing the same dataset twice produces
identical bytes.
"""

import datetime
import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import IO

from afbench.common.errors import AfbenchError, UsageError, first_few, note
from afbench.common.files import PathLike, atomic_path
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.common.progress import with_progress
from afbench.dataset.card import attribution, blind_card, dataset_card, dataset_licences, description
from afbench.dataset.checksums import CHECKSUMS
from afbench.dataset.croissant import Publication, croissant_files
from afbench.dataset.layout import (
    BLIND,
    HELD_OUT,
    REFERENCES,
    SOURCES,
    Layout,
    audio_files,
    reference_name,
    require_audio,
)
from afbench.dataset.manifest import require_complete
from afbench.dataset.revealing_ids import REVEALING_IDS, ids_reveal_excerpts
from afbench.tables.segments import read_annotations
from afbench.tables.tracks import read_tracks
from afbench.tables.writer import csv_text

_COMPRESSIBLE = (".csv", ".json", ".jsonl", ".md", ".wav", ".aif", ".aiff", "")


def package(
    dataset: PathLike,
    output: PathLike,
    *,
    blind: bool = False,
    creator: str | None = None,
    url: str | None = None,
    license: str | None = None,
    date: str | None = None,
) -> Path:
    """Pack a dataset into one zip file that is ready to publish.

    Args:
        dataset: The dataset's folder.
        output: The path of the zip file to write.
        blind: Whether to pack a blind dataset for a challenge. It contains the queries and the references, but no
            annotations or other files that would reveal the ground truth.
        creator, url, license, date: The publication details that the metadata file `croissant.json` requires. Write
            the date in the form 2031-01-31.

    Returns:
        The path of the zip.

    Example:
        >>> afbench.package("hard", "hard.zip").name
        'hard.zip'
    """
    check_output(output, Kind.DATASET_ZIP)
    if date is not None and not _is_date(date):
        raise UsageError(f"--date {date} cannot be read; write it as 2031-01-31.")
    layout = Layout.existing(dataset)
    manifest = require_complete(layout.manifest)
    annotations = read_annotations(layout.annotations)
    queries = require_audio(layout.queries, annotations["query_id"].cat.categories, "run 'afbench generate' again.")
    references = require_audio(
        layout.references, annotations["reference_id"].cat.categories, "run 'afbench link' to link to your tracks."
    )
    if manifest and len(queries) != manifest.counts.get("queries"):
        problem = f"holds {len(queries):,} files, not the {manifest.counts.get('queries')} that the manifest records"
        raise AfbenchError(f"{layout.queries} {problem}; run 'afbench verify' to list the extra or missing files.")
    if manifest and len(annotations) != manifest.counts.get("chunks"):
        raise AfbenchError(f"{layout.annotations} has lost or gained rows; run 'afbench generate' again.")
    linked_files = manifest.links if manifest else []
    if missing := [name for name in linked_files if not (layout.root / name).is_file()]:
        raise AfbenchError(f"{dataset} lacks {first_few(missing)}; run 'afbench generate' again.")
    if blind and ids_reveal_excerpts(layout):
        note(f"Do not use {output} for a challenge: {dataset} {REVEALING_IDS}")
    # In a blind zip, the top folder is named after the output file. The dataset's own folder name might contain the
    # seed, from which a participant could regenerate the annotations.
    if blind:
        return _write_zip(output, Path(output).stem, _blind_members(layout, queries, references))
    if manifest and isinstance(functions := manifest.settings.get("functions"), dict):
        names = sorted({function.rpartition(":")[0] for function in functions})
        note(f"The zip contains the whole source of {first_few(names)}; check that you may publish it.")
    tables = filter(Path.exists, (layout.annotations, layout.exact, layout.recipe, layout.manifest))
    files = [*tables, *queries.values(), *references.values(), *audio_files(layout.root / SOURCES)]
    members: dict[str, Path | bytes] = {file.relative_to(layout.root).as_posix(): file for file in files}
    tracks = read_tracks(layout.track_list) if layout.track_list else None
    track_members = {id_of(member): member for member in members if member.startswith((REFERENCES, HELD_OUT))}
    if tracks is not None and layout.track_list:
        rows = zip(tracks["track_id"], tracks["track_file"], strict=True)
        relative_paths = [track_members.get(track_id) or reference_name(track_id, file) for track_id, file in rows]
        members[layout.track_list.name] = csv_text(tracks.assign(track_file=relative_paths)).encode()
    recordings = [member for member in members if member.startswith(SOURCES) and not member.startswith(HELD_OUT)]
    name = Path(os.path.abspath(dataset)).name
    credits = attribution(tracks, track_members, recordings)
    counts = {"chunks": len(annotations), "queries": len(queries), "references": len(references)}
    licences = dataset_licences(credits, recordings, manifest)
    audio = {
        kind: {audio_id: path.relative_to(layout.root).as_posix() for audio_id, path in files_by_id.items()}
        for kind, files_by_id in (("query", queries), ("reference", references))
    }
    publication = Publication(creator, url, license, date)
    members |= croissant_files(name, description(manifest), annotations, audio, licences, publication)
    members["ATTRIBUTION.csv"] = csv_text(credits).encode()
    members["README.md"] = dataset_card(name, manifest, counts, credits, recordings, license).encode()
    return _write_zip(output, name, members)


def _blind_members(layout: Layout, queries: dict[str, Path], references: dict[str, Path]) -> dict[str, Path | bytes]:
    """Return the contents of a blind dataset's zip, which omits everything that would reveal the ground truth."""
    files = (*queries.values(), *references.values())
    members: dict[str, Path | bytes] = {file.relative_to(layout.root).as_posix(): file for file in files}
    credits = attribution(read_tracks(layout.track_list) if layout.track_list else None, references, [])
    if audio_files(layout.root / SOURCES):
        note(
            "The queries contain held-out tracks or your own recordings, which a blind dataset omits from "
            "ATTRIBUTION.csv. To credit them, publish the full dataset later."
        )
    counts = {"queries": len(queries), "references": len(references)}
    texts = {"ATTRIBUTION.csv": csv_text(credits), BLIND: json.dumps(counts) + "\n", "README.md": blind_card(counts)}
    return members | {name: text.encode() for name, text in texts.items()}


def _write_zip(output: PathLike, name: str, members: dict[str, Path | bytes]) -> Path:
    """Write a zip whose top folder, `name`, holds the `members` in sorted order and then a file of their checksums."""
    with atomic_path(output) as draft, zipfile.ZipFile(draft, "w") as archive:
        checksum_lines = []
        for member in with_progress(sorted(members), "Packing", len(members)):
            digest = _add_member(archive, f"{name}/{member}", members[member])
            checksum_lines.append(f"{digest}  {member}\n")
        _add_member(archive, f"{name}/{CHECKSUMS}", "".join(checksum_lines).encode())
    return Path(output)


def _is_date(text: str) -> bool:
    """Return whether `text` is a valid date in the form YYYY-MM-DD."""
    try:
        return datetime.date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False


def _add_member(archive: zipfile.ZipFile, name: str, content: Path | bytes) -> str:
    """Stream `content` into `archive` as the member `name`, and return its SHA-256."""
    entry = zipfile.ZipInfo(name)  # The timestamp defaults to 1 January 1980, which keeps the zip reproducible.
    # Mark the member as a regular Unix file, whichever operating system packs it.
    entry.create_system, entry.external_attr = 3, 0o100644 << 16
    entry.compress_type = zipfile.ZIP_DEFLATED if Path(name).suffix.lower() in _COMPRESSIBLE else zipfile.ZIP_STORED
    # `zipfile` needs the size in advance to decide whether to use the ZIP64 extension.
    entry.file_size = len(content) if isinstance(content, bytes) else content.stat().st_size
    source: IO[bytes] = io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")
    digest = hashlib.sha256()
    with source, archive.open(entry, "w") as member:
        while block := source.read(1 << 20):
            digest.update(block)
            member.write(block)
    return digest.hexdigest()
