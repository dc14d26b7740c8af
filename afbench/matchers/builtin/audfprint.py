"""Run the landmark-based matcher audfprint, from the package audfprint2.

Two of audfprint's defaults are overridden. It would otherwise report only one match per query, and its reference times
would wrap around after 380 s.
"""

import importlib.metadata
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from afbench.audio.scan import scan
from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError
from afbench.common.parallel import parallel_map
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import (
    CHANGES_OUTPUT,
    NAMES_FILES,
    SETS_THREADS,
    SKIPS_FILES,
    Parameter,
    Parameters,
)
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
# The keys are audfprint's long options, spelt with underscores as in its config.txt.
PARAMETERS = Parameters(
    "audfprint",
    index={
        "density": Parameter(20, 1, 1000, is_whole=False),
        "fanout": Parameter(3, 1, 100),
        "bucketsize": Parameter(100, 1, 2000),
        "hashbits": Parameter(20, 8, 20),
        "samplerate": Parameter(11025, 2000, 48000),
        "freq_sd": Parameter(30, 1, 256, is_whole=False),
        "pks_per_frame": Parameter(5, 1, 100),
    },
    query={
        "search_depth": Parameter(100, 1, 100_000),
        "shifts": Parameter(4, 1, 64),
        "match_win": Parameter(2, 0, 100),
        "min_count": Parameter(5, 1, 100_000),
        # The last three defaults are afbench's. audfprint's own are 1, false and 0.05.
        "max_matches": Parameter(20, 1, 100_000),
        "exact_count": Parameter(True),
        "time_quantile": Parameter(0.01, 0, 0.25, is_whole=False),
    },
    refused={
        NAMES_FILES: ["dbase", "opfile", "precomp*", "skip_existing", "list", "wavdir", "wavext", "ffmpeg_path"],
        CHANGES_OUTPUT: ["verbose", "find_time_range", "illustrate*"],
        SKIPS_FILES: ["continue_on_error"],
        SETS_THREADS: ["ncores"],
        "afbench computes it from the references, so that their times do not wrap around": ["maxtime*"],
        "audfprint would keep the matches with the greatest offsets instead of the best ones": ["sortbytime"],
    },
)
# These values make audfprint report low-scoring matches too, so that afbench can choose the threshold.
_WEAK_THRESHOLDS = {"min_count": 3, "max_matches": 200}
# This stricter minimum number of aligned hashes applies if the job neither has a setting nor asks for weak matches.
_STRICT_THRESHOLDS = {"min_count": 10}
_HOP_SAMPLES = 256
# Each process has its own copy of the hash table, which needs this many bytes per unit of `bucketsize`.
_BYTES_PER_BUCKET_SLOT = 7.5e6
_ENTRY_BITS = 32  # Each entry of the hash table packs a time and a track number into this many bits.


def program(job: Job) -> Program:
    """Return the `Program` that runs audfprint with the job's setting, or raise an error if it is not installed."""
    thresholds = _WEAK_THRESHOLDS if job.weak_answers else {} if job.setting else _STRICT_THRESHOLDS
    values = PARAMETERS.with_defaults({**thresholds, **PARAMETERS.parse(job.setting)})
    try:
        version = " ".join(map(importlib.metadata.version, ("audfprint2", "scipy")))
    except importlib.metadata.PackageNotFoundError:
        raise AfbenchError("audfprint2 is not installed; install it with: pip install audfprint2") from None
    longest_seconds = max(
        parallel_map(lambda path: scan(path).seconds, job.references.values(), job.threads), default=0
    )
    bytes_per_thread = _BYTES_PER_BUCKET_SLOT * max(values["bucketsize"], 100)
    common = module_step("audfprint2", "--ffmpeg-path", ffmpeg_path(), "-d", "{index}/index.pklz", "-l")
    bits = time_bits(longest_seconds, len(job.references), values["samplerate"])
    index_options = [*_options(PARAMETERS.of_index(values)), "-u", str(bits)]
    index = [*common, "-H", "{threads}", *index_options, "new", "{reference_list}"]
    # The queries are split among processes by afbench, because audfprint's own option for that (-H) would copy the
    # whole hash table to a worker for every query.
    match_one_shard = [*common, "-v", "-R", *_options(values), "match", SHARD_LIST]
    query = module_step("afbench.matchers.split", "{query_list}", "{threads}", "{output}", *match_one_shard)
    unranked = Program("audfprint", query, index, form="audfprint", version=version, reuse=True, only_reads=True)
    unranked = replace(unranked, bytes_per_thread=bytes_per_thread, window=BUILTIN_WINDOW)
    return with_candidates(unranked, job) if job.weak_answers else unranked


def _options(values: Mapping[str, float]) -> Iterator[str]:
    """Yield audfprint's command-line arguments for the parameter `values`."""
    for key, value in values.items():
        option = f"--{key.replace('_', '-')}"
        if not isinstance(value, bool):
            yield from (option, str(value))
        elif value:
            yield option


def time_bits(longest_seconds: float, references: int, sample_rate: float = 11025) -> int:
    """Return how many bits of a hash table entry should store the time. The remaining bits store the track number.

    The result is normally 16. It is larger if the times in the longest reference do not fit in 16 bits. It is smaller
    if the track numbers need more than the other 16 bits. An error is raised if the time and the track number together
    need more than 32 bits.
    """
    needed = math.ceil(math.log2(2 + longest_seconds * sample_rate / _HOP_SAMPLES))
    available = _ENTRY_BITS - references.bit_length()
    if needed > available:
        raise AfbenchError(
            f"audfprint cannot index {references:,} references when the longest lasts {longest_seconds / 60:,.0f} min: "
            f"only {2 ** (_ENTRY_BITS - needed) - 1:,} fit. Leave out the longest tracks, or use fewer."
        )
    return max(needed, min(16, available))
