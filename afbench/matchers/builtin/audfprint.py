"""audfprint2. By default it would report one match a query, and wrap reference times at 380 s."""

import importlib.metadata
import math

import psutil

from afbench.audio.scan import scan
from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError, note
from afbench.common.parallel import parallel_map
from afbench.matchers.program import Job, Program, own_module
from afbench.matchers.split import SHARE

_FRAMES_PER_SECOND = 11025 / 256
_BYTES_FOR_EACH_CORE = 750e6  # each has a copy of the hash table
_ENTRY_BITS = 32  # which a time and a track's number share


def program(job: Job) -> Program:
    try:
        version = importlib.metadata.version("audfprint2")
    except importlib.metadata.PackageNotFoundError:
        raise AfbenchError("audfprint2 is not installed; install it with: pip install audfprint2") from None
    longest = max(parallel_map(lambda path: scan(path).seconds, job.references.values(), job.threads), default=0)
    cores = max(min(job.threads, int(psutil.virtual_memory().available / _BYTES_FOR_EACH_CORE) - 1), 1)
    if cores < job.threads:
        note(f"audfprint needs 750 MB for each core, so it gets {cores} of the {job.threads}.")
    common = own_module("audfprint2", "--ffmpeg-path", ffmpeg_path(), "-d", "{index}/index.pklz", "-l")
    index = [*common, "-H", str(cores), "-u", str(time_bits(longest, len(job.references))), "new", "{reference_list}"]
    # With -H it would copy its whole table to a worker for every query.
    one_share = [*common, "-v", "-R", "-X", "-x", "20", "-N", "10", "-Q", "0.01", "match", SHARE]
    query = own_module("afbench.matchers.split", "{query_list}", cores, "{output}", *one_share)
    return Program("audfprint", query, index, form="audfprint", version=version, needs_probes=False, only_reads=True)


def time_bits(longest_seconds: float, references: int) -> int:
    """The bits for a time, which come out of those for a track's number: 16 if that fits, else what does."""
    needed = math.ceil(math.log2(2 + longest_seconds * _FRAMES_PER_SECOND))
    available = _ENTRY_BITS - references.bit_length()
    if needed > available:
        raise AfbenchError(
            f"audfprint cannot index {references:,} references when the longest lasts {longest_seconds / 60:,.0f} min: "
            f"only {2 ** (_ENTRY_BITS - needed) - 1:,} fit. Leave out the longest tracks, or use fewer."
        )
    return max(needed, min(16, available))
