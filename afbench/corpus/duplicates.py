"""Finding tracks that are one recording: copies by their bytes, re-encodings and excerpts by the baseline."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping

from afbench.audio.decode import Unreadable
from afbench.common.errors import AfbenchError
from afbench.common.files import sha256
from afbench.common.parallel import parallel_map
from afbench.common.progress import with_progress
from afbench.corpus.listing import report_skipped
from afbench.matchers.baseline.index import REFERENCE, Fingerprint, Index, fingerprint
from afbench.matchers.baseline.peaks import find_peaks
from afbench.matchers.baseline.run import peaks_of
from afbench.matchers.baseline.search import Alignment, QuerySearch, SearchLimits

Edge = tuple[str, str, str]  # two ids, and why they count as one recording
_SAME_SPEED = SearchLimits(REFERENCE, most_shift=1.5, most_stretch=1.15)
_SHARED_SECONDS = 8  # or most of a shorter track
_SHARED_PEAKS = 0.6  # other takes and arrangements of one piece stay well below this


def find_duplicates(files: Mapping[str, str], threads: int | None) -> list[Edge]:
    """`files` are paths by id. Each is looked up once in one index of them all, so no pairs are tried."""
    if not any(map(os.path.isfile, files.values())):
        raise AfbenchError("None of the listed tracks exists; list them again with 'afbench tracks'.")
    original = dict(_copies(files, threads))
    ids = [name for name in files if name not in original]
    index = Index(_fingerprints([files[name] for name in ids], threads))

    def alike(track: int) -> list[Alignment]:
        segments = QuerySearch(index, index.peaks(track), _SAME_SPEED).alignments(ignoring=track)
        return [segment for segment in segments if _is_shared(segment, index, track)]

    same = {name: [name] for name in ids}
    for copy, first in original.items():
        same[first].append(copy)
    edges = [(one, other, "identical file") for names in same.values() for one in names for other in names]
    for name, segments in zip(
        ids, with_progress(parallel_map(alike, range(len(ids)), threads), "Comparing", len(ids)), strict=True
    ):
        for segment in segments:
            reason = f"{segment.end - segment.begin:.0f} s of the same audio"
            edges += [(one, other, reason) for one in same[name] for other in same[ids[segment.reference]]]
    return edges


def _copies(files: Mapping[str, str], threads: int | None) -> Iterator[tuple[str, str]]:
    """Each copy, and the first file that it is a copy of. Only files that share their size are hashed."""
    by_size = defaultdict(list)
    for name, path in files.items():
        if os.path.isfile(path) and os.access(path, os.R_OK):
            by_size[os.path.getsize(path)].append(name)
    suspects = [name for names in by_size.values() if len(names) > 1 for name in names]
    first: dict[str, str] = {}
    for name, digest in zip(suspects, parallel_map(lambda name: sha256(files[name]), suspects, threads), strict=True):
        if first.setdefault(digest, name) != name:
            yield name, first[digest]


def _fingerprints(paths: list[str], threads: int | None) -> Iterator[Fingerprint]:
    skipped = defaultdict(list)

    def listen(path: str) -> Fingerprint:
        try:
            return fingerprint(peaks_of(path))
        except Unreadable as fault:
            skipped[fault.reason].append(path)
            return fingerprint(find_peaks([]))

    yield from with_progress(parallel_map(listen, paths, threads), "Listening", len(paths))
    report_skipped(skipped)


def _is_shared(segment: Alignment, index: Index, track: int) -> bool:
    shortest = min(float(index.peaks(one).time[-1]) for one in (track, segment.reference))
    return segment.found >= _SHARED_PEAKS and segment.end - segment.begin >= min(_SHARED_SECONDS, 0.7 * shortest)
