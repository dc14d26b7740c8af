"""Run the landmark-based matcher audfprint, from the package audfprint2.

Two of audfprint's defaults are overridden. It would otherwise report only one match per query, and its reference times
would wrap around after 380 s.
"""

import importlib.metadata
import math
from dataclasses import replace

from afbench.audio.scan import scan
from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError
from afbench.common.parallel import parallel_map
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import AllowedRange, parse_parameters
from afbench.matchers.program import Job, Program, module_step
from afbench.matchers.settings import Setting
from afbench.matchers.split import SHARD_LIST
from afbench.matchers.window import BUILTIN_WINDOW

SETTINGS = [
    Setting({"density": 20, "fanout": 3, "bucketsize": 100, "search_depth": 100}, "default"),
    # This is Dan Ellis's entry to MIREX 2014, where the queries were phone recordings. The source is config.txt in
    # https://github.com/dpwe/audfprint. That entry has a bucket size of 500, which is not used here because it needs a
    # 2 GB table in every process and only matters once the buckets overflow.
    Setting({"density": 70, "fanout": 8, "bucketsize": 100, "search_depth": 2000}, "mirex"),
]
_ALLOWED = {
    "density": AllowedRange(1, 1000, is_whole=False),
    "fanout": AllowedRange(1, 100),
    "bucketsize": AllowedRange(1, 2000),
    "search_depth": AllowedRange(1, 100_000),
}
# audfprint reports a match only if a minimum number of hashes agree. That minimum is one of these counts:
# - `_WEAK_COUNT` if afbench needs low-scoring matches too, because it will choose a threshold itself.
# - `_AUTHORS_COUNT` otherwise, if the job specifies a setting. Dan Ellis, audfprint's author, uses this count with both
#   settings above.
# - `_STRICT_COUNT` in all other cases.
_STRICT_COUNT, _AUTHORS_COUNT, _WEAK_COUNT = 10, 5, 3
_FRAMES_PER_SECOND = 11025 / 256  # audfprint's default sample rate is 11,025 Hz, and its hop is 256 samples.
# Each process has its own copy of the hash table, which needs this many bytes per unit of `bucketsize`.
_BYTES_PER_BUCKET_SLOT = 7.5e6
_ENTRY_BITS = 32  # Each entry of the hash table packs a time and a track number into this many bits.


def program(job: Job) -> Program:
    """Return the `Program` that runs audfprint with the job's setting, or raise an error if it is not installed."""
    values = parse_parameters("audfprint", job.setting, SETTINGS[0], _ALLOWED)
    try:
        version = " ".join(map(importlib.metadata.version, ("audfprint2", "scipy")))
    except importlib.metadata.PackageNotFoundError:
        raise AfbenchError("audfprint2 is not installed; install it with: pip install audfprint2") from None
    longest_seconds = max(
        parallel_map(lambda path: scan(path).seconds, job.references.values(), job.threads), default=0
    )
    bytes_per_thread = _BYTES_PER_BUCKET_SLOT * max(values["bucketsize"], 100)
    common = module_step("audfprint2", "--ffmpeg-path", ffmpeg_path(), "-d", "{index}/index.pklz", "-l")
    common = [*common, "--density", str(values["density"]), "--fanout", str(values["fanout"])]
    table = ["--bucketsize", str(values["bucketsize"]), "-u", str(time_bits(longest_seconds, len(job.references)))]
    index = [*common, "-H", "{threads}", *table, "new", "{reference_list}"]
    if job.weak_answers:
        count = _WEAK_COUNT
    elif job.setting:
        count = _AUTHORS_COUNT
    else:
        count = _STRICT_COUNT
    search = [
        "--search-depth",
        str(values["search_depth"]),
        "-x",
        "200" if job.weak_answers else "20",
        "-N",
        str(count),
    ]
    # The queries are split among processes by afbench, because audfprint's own option for that (-H) would copy the
    # whole hash table to a worker for every query.
    match_one_shard = [*common, "-v", "-R", "-X", *search, "-Q", "0.01", "match", SHARD_LIST]
    query = module_step("afbench.matchers.split", "{query_list}", "{threads}", "{output}", *match_one_shard)
    unranked = Program("audfprint", query, index, form="audfprint", version=version, reuse=True, only_reads=True)
    unranked = replace(unranked, bytes_per_thread=bytes_per_thread, window=BUILTIN_WINDOW)
    return with_candidates(unranked) if job.weak_answers else unranked


def time_bits(longest_seconds: float, references: int) -> int:
    """Return how many bits of a hash table entry should store the time. The remaining bits store the track number.

    The result is normally 16. It is larger if the times in the longest reference do not fit in 16 bits. It is smaller
    if the track numbers need more than the other 16 bits. An error is raised if the time and the track number together
    need more than 32 bits.
    """
    needed = math.ceil(math.log2(2 + longest_seconds * _FRAMES_PER_SECOND))
    available = _ENTRY_BITS - references.bit_length()
    if needed > available:
        raise AfbenchError(
            f"audfprint cannot index {references:,} references when the longest lasts {longest_seconds / 60:,.0f} min: "
            f"only {2 ** (_ENTRY_BITS - needed) - 1:,} fit. Leave out the longest tracks, or use fewer."
        )
    return max(needed, min(16, available))
