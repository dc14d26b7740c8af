"""Finding tracks that are one recording: copies by their bytes, re-encodings and excerpts by the baseline."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from afbench.audio.decode import Unreadable
from afbench.baseline.fingerprints import REFERENCE, Fingerprint, fingerprint, fingerprint_of
from afbench.baseline.index import Index, build_index, open_index
from afbench.baseline.peaks import find_peaks
from afbench.baseline.search import Alignment, QuerySearch, SearchLimits
from afbench.common.cache import content_hash
from afbench.common.errors import AfbenchError
from afbench.common.parallel import Workers
from afbench.common.progress import with_progress
from afbench.corpus.listing import report_skipped

Edge = tuple[str, str, str]  # two ids, and why they count as one recording
_SAME_SPEED = SearchLimits(REFERENCE, most_shift=1.5, most_stretch=1.15, least_votes=4)
_SHARED_SECONDS = 8  # or most of a shorter track
_SHARED_PEAKS = 0.6  # other takes and arrangements of one piece stay well below this


def find_duplicates(files: Mapping[str, str], workers: Workers, scratch: Path) -> list[Edge]:
    """`files` are paths by id. Each is looked up once in one index of them all, which is built under `scratch`."""
    if (existing := next(filter(os.path.isfile, files.values()), None)) is None:
        raise AfbenchError("None of the listed tracks exists; list them again with 'afbench tracks'.")
    for path in (existing, scratch):
        workers.require_shared(path)
    original = dict(_copies(files, workers))
    ids = [name for name in files if name not in original]
    build_index(scratch, _fingerprints([files[name] for name in ids], workers))
    shared = workers.map(functools.partial(shared_with, scratch), range(len(ids)))

    same = {name: [name] for name in ids}
    for copy, first in original.items():
        same[first].append(copy)
    edges = [(one, other, "identical file") for names in same.values() for one in names for other in names]
    for name, alignments in zip(ids, with_progress(shared, "Comparing", len(ids)), strict=True):
        for alignment in alignments:
            reason = f"{alignment.end - alignment.begin:.0f} s of the same audio"
            edges += [(one, other, reason) for one in same[name] for other in same[ids[alignment.reference]]]
    return edges


def shared_with(index_folder: Path, track: int) -> list[Alignment]:
    """The stretches that one of an index's tracks shares with the others."""
    index = open_index(index_folder)
    alignments = QuerySearch(index, index.peaks(track), _SAME_SPEED).alignments(ignoring=track)
    return [alignment for alignment in alignments if _is_shared(alignment, index, track)]


def _copies(files: Mapping[str, str], workers: Workers) -> Iterator[tuple[str, str]]:
    """Each copy, and the first file that it is a copy of. Only files that share their size are hashed."""
    by_size = defaultdict(list)
    for name, path in files.items():
        if os.path.isfile(path) and os.access(path, os.R_OK):
            by_size[os.path.getsize(path)].append(name)
    suspects = [name for names in by_size.values() if len(names) > 1 for name in names]
    first: dict[str, str] = {}
    for name, digest in zip(suspects, workers.map(content_hash, [files[name] for name in suspects]), strict=True):
        if first.setdefault(digest, name) != name:
            yield name, first[digest]


def _fingerprints(paths: list[str], workers: Workers) -> Iterator[Fingerprint]:
    skipped = defaultdict(list)
    for path, result in zip(
        paths, with_progress(workers.map(_fingerprint_or_reason, paths), "Listening", len(paths)), strict=True
    ):
        if isinstance(result, str):
            skipped[result].append(path)
        yield fingerprint(find_peaks([])) if isinstance(result, str) else result
    report_skipped(skipped)


def _fingerprint_or_reason(path: str) -> Fingerprint | str:
    try:
        return fingerprint_of(path)
    except Unreadable as fault:
        return fault.reason


def _is_shared(alignment: Alignment, index: Index, track: int) -> bool:
    shortest = min(float(index.peaks(one).time[-1]) for one in (track, alignment.reference))
    return alignment.found >= _SHARED_PEAKS and alignment.end - alignment.begin >= min(_SHARED_SECONDS, 0.7 * shortest)
