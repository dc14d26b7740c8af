"""What can be checked in a blind dataset, which has audio and no answers."""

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
from afbench.verification.checksums import checksum_faults

UNCHECKED = (
    "whether each chunk is in its place, each query has its planned length, and no held-out track is a reference. "
    "A blind dataset has no annotations or recipe; its organiser can verify the full one."
)


def blind_faults(layout: Layout, workers: Workers, threads: int | None) -> Iterator[str]:
    """A sentence for each fault in the checksums, in the counts, and in decoding the audio."""
    references, queries = audio_by_id(layout.references), audio_by_id(layout.queries)
    yield from checksum_faults(layout, threads)
    if listed := read_checksums(layout):
        names = (path.relative_to(layout.root).as_posix() for path in (*references.values(), *queries.values()))
        yield from (f"{name} has no checksum, so it was not packed." for name in names if name not in listed)
    else:
        yield f"{CHECKSUMS} is missing or empty."
    yield from _count_faults(layout, {"queries": len(queries), "references": len(references)})
    for kind, files, read in (("reference", references, duration_or_reason), ("query", queries, _samples_or_reason)):
        results = with_progress(workers.map(read, files.values()), "Reading", len(files))
        yield from (
            f"The {kind} {name} is {why}." for name, why in zip(files, results, strict=True) if isinstance(why, str)
        )


def _count_faults(layout: Layout, found: dict[str, int]) -> list[str]:
    try:
        stated = json.loads(read_limited(layout.root / BLIND))
        return [
            f"{folder}/ holds {plural(files, 'file')}, but {BLIND} counts {stated[folder]}."
            for folder, files in found.items()
            if files != stated[folder]
        ]
    except (ValueError, KeyError, TypeError, RecursionError):
        return [f"{BLIND} is damaged, so the files cannot be counted."]


def _samples_or_reason(query: Path) -> float | str:
    """Unlike a reference, a query is read only once, so nothing of it is put in the cache."""
    try:
        return sum(len(block.samples) for block in decode_blocks(query, is_query=True)) or "not decodable as audio"
    except Unreadable as fault:
        return fault.reason
