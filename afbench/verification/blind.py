"""Verify a blind dataset, which contains references and queries but no annotations.

The organiser of an evaluation gives a blind dataset to the participants, and keeps the full dataset private.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from afbench.audio.decode import Unreadable, decode_blocks
from afbench.audio.scan import duration_or_reason
from afbench.common.errors import plural
from afbench.common.limits import read_limited
from afbench.common.parallel import Workers
from afbench.common.progress import with_progress
from afbench.dataset.checksums import CHECKSUMS, read_checksums
from afbench.dataset.layout import BLIND, Layout, audio_by_id
from afbench.verification.checksums import checksum_errors

# This lists what cannot be verified in a blind dataset. `afbench verify` prints it after "Not checked: ".
UNCHECKED = (
    "whether each chunk is at its annotated position, whether each query has its planned length, and whether any "
    "held-out track is a reference. A blind dataset has no annotations or recipes, so ask its organiser to verify the "
    "full dataset."
)


def blind_dataset_errors(layout: Layout, workers: Workers, threads: int | None) -> Iterator[str]:
    """Yield a message for each wrong checksum, wrong number of files or undecodable file in a blind dataset."""
    references, queries = audio_by_id(layout.references), audio_by_id(layout.queries)
    yield from checksum_errors(layout, threads)
    if checksums := read_checksums(layout):
        names = (path.relative_to(layout.root).as_posix() for path in (*references.values(), *queries.values()))
        for name in names:
            if name not in checksums:
                yield f"{name} has no checksum, so it was not part of the packaged dataset."
    else:
        yield f"{CHECKSUMS} is missing or empty."
    yield from _file_count_errors(layout, {"queries": len(queries), "references": len(references)})
    for kind, files, read in (("reference", references, duration_or_reason), ("query", queries, _samples_or_reason)):
        results = with_progress(workers.map(read, files.values()), "Reading", len(files))
        for name, length_or_reason in zip(files, results, strict=True):
            if isinstance(length_or_reason, str):
                yield f"The {kind} {name} is {length_or_reason}."


def _file_count_errors(layout: Layout, actual_counts: dict[str, int]) -> list[str]:
    """Return a message for each folder whose number of audio files differs from the number in `blind.json`."""
    try:
        expected_counts = json.loads(read_limited(layout.root / BLIND))
        return [
            f"{folder}/ contains {plural(count, 'file')}, but {BLIND} expects {expected_counts[folder]}."
            for folder, count in actual_counts.items()
            if count != expected_counts[folder]
        ]
    except (ValueError, KeyError, TypeError, RecursionError):
        return [f"{BLIND} is corrupt, so the number of files cannot be checked."]


def _samples_or_reason(query: Path) -> float | str:
    """Decode a query and return its number of samples or, if it is unreadable, a string with the reason.

    The duration of a reference is cached, but this result is not, because each query is read only once.
    """
    try:
        return sum(len(block.samples) for block in decode_blocks(query, is_query=True)) or "not decodable as audio"
    except Unreadable as error:
        return error.reason
