"""audfprint2. By default it would report one match a query, and wrap reference times at 380 s."""

import importlib.metadata
import math
from dataclasses import replace

from afbench.audio.scan import scan
from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError
from afbench.common.parallel import parallel_map
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import Allowed, numbers_of
from afbench.matchers.program import Job, Program, own_module
from afbench.matchers.settings import Setting
from afbench.matchers.split import SHARE

SETTINGS = [
    Setting({"density": 20, "fanout": 3, "bucketsize": 100, "search_depth": 100}, "default"),
    # Dan Ellis's entry to MIREX 2014, whose queries came from phones: config.txt in https://github.com/dpwe/audfprint.
    # Its buckets hold 500 entries, which makes a table of 2 GB in every process, and matters only once they overflow.
    Setting({"density": 70, "fanout": 8, "bucketsize": 100, "search_depth": 2000}, "mirex"),
]
_ALLOWED = {
    "density": Allowed(1, 1000, is_whole=False),
    "fanout": Allowed(1, 100),
    "bucketsize": Allowed(1, 2000),
    "search_depth": Allowed(1, 100_000),
}
# The hashes that a match needs: without a setting, in both of its author's settings, and for weak answers.
_STRICT_COUNT, _OWN_COUNT, _WEAK_COUNT = 10, 5, 3
_FRAMES_PER_SECOND = 11025 / 256
_BYTES_FOR_EACH_PLACE = 7.5e6  # in a bucket, and for each core, which has a copy of the hash table
_ENTRY_BITS = 32  # which a time and a track's number share


def program(job: Job) -> Program:
    values = numbers_of("audfprint", job.setting, SETTINGS[0], _ALLOWED)
    try:
        version = " ".join(map(importlib.metadata.version, ("audfprint2", "scipy")))
    except importlib.metadata.PackageNotFoundError:
        raise AfbenchError("audfprint2 is not installed; install it with: pip install audfprint2") from None
    longest = max(parallel_map(lambda path: scan(path).seconds, job.references.values(), job.threads), default=0)
    for_each_core = _BYTES_FOR_EACH_PLACE * max(values["bucketsize"], 100)
    common = own_module("audfprint2", "--ffmpeg-path", ffmpeg_path(), "-d", "{index}/index.pklz", "-l")
    common = [*common, "--density", str(values["density"]), "--fanout", str(values["fanout"])]
    table = ["--bucketsize", str(values["bucketsize"]), "-u", str(time_bits(longest, len(job.references)))]
    index = [*common, "-H", "{threads}", *table, "new", "{reference_list}"]
    count = _WEAK_COUNT if job.weak_answers else _OWN_COUNT if job.setting else _STRICT_COUNT
    search = [
        "--search-depth",
        str(values["search_depth"]),
        "-x",
        "200" if job.weak_answers else "20",
        "-N",
        str(count),
    ]
    # With -H it would copy its whole table to a worker for every query.
    one_share = [*common, "-v", "-R", "-X", *search, "-Q", "0.01", "match", SHARE]
    query = own_module("afbench.matchers.split", "{query_list}", "{threads}", "{output}", *one_share)
    plain = Program("audfprint", query, index, form="audfprint", version=version, reuse=True, only_reads=True)
    plain = replace(plain, bytes_per_thread=for_each_core)
    return with_candidates(plain) if job.weak_answers else plain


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
