"""Find duplicates, which are tracks that contain the same recorded audio.

Identical files are found by hashing their contents. The baseline, which is afbench's built-in fingerprinting system,
finds the tracks that are re-encoded copies of another track or excerpts of another track.
"""

import functools
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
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

# An `Edge` links two duplicate tracks. It holds their two ids and the evidence, such as "identical file".
Edge = tuple[str, str, str]
# Duplicates have nearly the same pitch and tempo, so the search allows only small changes in either.
_SAME_SPEED = SearchLimits(REFERENCE, max_shift=1.5, max_stretch=1.15, min_votes=4)
# Duplicates must share at least this many seconds of audio. For a very short track, 70% of its length is enough.
_SHARED_SECONDS = 8
# The baseline's fingerprints are made of spectrogram peaks. Within the shared audio, at least this fraction of one
# track's peaks must be found in the other track. Different takes or arrangements of the same piece share far fewer.
_SHARED_PEAKS = 0.6


def find_duplicates(files: Mapping[str, str], workers: Workers, scratch: Path) -> list[Edge]:
    """Find the pairs of tracks that contain the same recorded audio.

    `files` maps track ids to paths. One fingerprint index of all the distinct files is built in the folder `scratch`,
    and each file is then used as a query against that index. The result may list a pair twice, as (A, B) and (B, A),
    and may pair a track with itself.
    """
    existing = next(filter(os.path.isfile, files.values()), None)
    if existing is None:
        raise AfbenchError("None of the listed tracks exists; list them again with 'afbench tracks'.")
    for path in (existing, scratch):
        workers.require_shared(path)
    original_of = dict(_copies(files, workers))
    ids = [name for name in files if name not in original_of]
    build_index(scratch, _fingerprints([files[name] for name in ids], workers))
    alignments_by_track = workers.map(functools.partial(shared_with, scratch), range(len(ids)))

    identical_ids = {name: [name] for name in ids}
    for copy, original in original_of.items():
        identical_ids[original].append(copy)
    edges = []
    for names in identical_ids.values():
        edges += [(first_id, second_id, "identical file") for first_id, second_id in product(names, names)]
    for name, alignments in zip(ids, with_progress(alignments_by_track, "Comparing", len(ids)), strict=True):
        for alignment in alignments:
            reason = f"{alignment.end - alignment.begin:.0f} s of the same audio"
            pairs = product(identical_ids[name], identical_ids[ids[alignment.reference]])
            edges += [(first_id, second_id, reason) for first_id, second_id in pairs]
    return edges


def shared_with(index_folder: Path, track: int) -> list[Alignment]:
    """Find the audio that one track shares with the other tracks in a fingerprint index.

    `track` is the track's number in the index, counting from 0. Each `Alignment` in the result is a span of this track
    that also occurs in another track.
    """
    index = open_index(index_folder)
    alignments = QuerySearch(index, index.peaks(track), _SAME_SPEED).alignments(ignoring=track)
    return [alignment for alignment in alignments if _is_shared(alignment, index, track)]


def _copies(files: Mapping[str, str], workers: Workers) -> Iterator[tuple[str, str]]:
    """Find the files that are byte-for-byte copies of an earlier file, and yield `(copy's id, original's id)`.

    To save time, a file is hashed only if another file has the same size.
    """
    by_size = defaultdict(list)
    for name, path in files.items():
        if os.path.isfile(path) and os.access(path, os.R_OK):
            by_size[os.path.getsize(path)].append(name)
    candidates = [name for names in by_size.values() if len(names) > 1 for name in names]
    first_by_hash: dict[str, str] = {}
    for name, digest in zip(candidates, workers.map(content_hash, [files[name] for name in candidates]), strict=True):
        if first_by_hash.setdefault(digest, name) != name:
            yield name, first_by_hash[digest]


def _fingerprints(paths: list[str], workers: Workers) -> Iterator[Fingerprint]:
    """Yield the fingerprint of each file, and report unreadable files in a warning.

    An unreadable file gets an empty fingerprint, so that track number i in the index is still `paths[i]`.
    """
    skipped = defaultdict(list)
    results = with_progress(workers.map(_fingerprint_or_reason, paths), "Fingerprinting", len(paths))
    for path, result in zip(paths, results, strict=True):
        if isinstance(result, str):
            skipped[result].append(path)
        yield fingerprint(find_peaks([])) if isinstance(result, str) else result
    report_skipped(skipped)


def _fingerprint_or_reason(path: str) -> Fingerprint | str:
    """Return a file's fingerprint, or a string that explains why the file cannot be read."""
    try:
        return fingerprint_of(path)
    except Unreadable as error:
        return error.reason


def _is_shared(alignment: Alignment, index: Index, track: int) -> bool:
    """Check whether an alignment is long enough and similar enough for its two tracks to count as duplicates."""
    shorter_seconds = min(float(index.peaks(track_number).time[-1]) for track_number in (track, alignment.reference))
    required_seconds = min(_SHARED_SECONDS, 0.7 * shorter_seconds)
    return alignment.found_fraction >= _SHARED_PEAKS and alignment.end - alignment.begin >= required_seconds
