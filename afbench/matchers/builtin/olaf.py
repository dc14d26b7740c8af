"""Run an installed copy of the matcher Olaf 2, with a separate database, so that the user's database is not changed.

Usage: python -m afbench.matchers.builtin.olaf OLAF SETTINGS INDEX LIST THREADS [OUTPUT]

OLAF is the path of Olaf's executable, INDEX is the folder for the database, and LIST is a text file of audio paths.
Without OUTPUT, the script indexes the files in LIST. With OUTPUT, it looks them up and writes the results to OUTPUT.
SETTINGS is a JSON object whose values are written to Olaf's configuration file.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.files import paths_in
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import CHANGES_OUTPUT, NAMES_FILES, SKIPS_FILES, Parameter, Parameters
from afbench.matchers.program import Job, Program, module_step
from afbench.matchers.settings import Setting
from afbench.matchers.split import SHARD_LIST, run_split
from afbench.matchers.window import BUILTIN_WINDOW

SETTINGS = [
    Setting({"number_of_eps_per_fp": 3, "max_event_point_usages": 10}, "default"),
    # These values are meant for queries that were recorded with a microphone. The sources are src/olaf_config.c and
    # src/olaf_config.h in https://github.com/JorenSix/Olaf.
    Setting({"number_of_eps_per_fp": 2, "max_event_point_usages": 20}, "microphone"),
]
# The keys are those of olaf_config.json, and the defaults are from cli/olaf_cli_config.zig.
PARAMETERS = Parameters(
    "olaf",
    index={
        "target_sample_rate": Parameter(16000, 4000, 48000),
        "audio_step_size": Parameter(128, 16, 1024),
        "max_event_points": Parameter(60, 2, 10_000),
        "event_point_threshold": Parameter(30, 1, 10_000),
        "sqrt_magnitude": Parameter(False),
        "filter_size_time": Parameter(24, 4, 1000),
        "min_event_point_magnitude": Parameter(0.001, 0, 1000, is_whole=False),
        "max_event_point_usages": Parameter(10, 1, 1000),
        "min_frequency_bin": Parameter(9, 1, 510),
        "number_of_eps_per_fp": Parameter(3, 2, 3),
        "min_time_distance": Parameter(2, 1, 1000),
        "max_time_distance": Parameter(33, 1, 1000),
        "min_freq_distance": Parameter(1, 0, 512),
        "max_freq_distance": Parameter(128, 1, 512),
        "max_fingerprints": Parameter(300, 1, 100_000),
    },
    query={
        "max_results": Parameter(50, 1, 100_000),
        "search_range": Parameter(5, 0, 100),
        "min_match_count": Parameter(6, 1, 100_000),
        "min_match_time_diff": Parameter(0, 0, 600, is_whole=False),
        "max_db_collisions": Parameter(2000, 1, 10_000_000),
    },
    refused={
        NAMES_FILES: ["db_folder", "cache_folder"],
        CHANGES_OUTPUT: ["verbose", "print_result_every"],
        SKIPS_FILES: ["allowed_audio_file_extensions", "check_incoming_audio", "skip_duplicates"],
        "it is meant for live streams, and Olaf would forget matches before it prints them": ["keep_matches_for"],
        "afbench cuts the queries itself; set window instead": ["fragment_duration_in_seconds"],
        "Olaf works only with its default value": ["audio_block_size", "bytes_per_audio_sample"],
        "Olaf ignores it": ["filter_size_frequency", "use_magnitude_info"],
    },
    increasing=[
        ("event_point_threshold", "max_event_points"),
        ("min_time_distance", "max_time_distance"),
        ("min_freq_distance", "max_freq_distance"),
    ],
)
# These values make Olaf report low-scoring matches too, so that afbench can choose the threshold.
_WEAK_THRESHOLDS = {"min_match_count": 3, "max_results": 200}
_FILES_IN_A_COMMAND = 100  # The operating system limits the length of a command line.


def program(job: Job) -> Program:
    """Return the `Program` that runs Olaf with the job's setting, or raise an error if Olaf or FFmpeg is missing."""
    values = {**(_WEAK_THRESHOLDS if job.weak_answers else {}), **PARAMETERS.parse(job.setting)}
    if job.setting:  # Without a setting, the defaults are those of the installed version of Olaf.
        values = PARAMETERS.with_defaults(values)
    if not (olaf := shutil.which("olaf")):
        raise AfbenchError("olaf is not on the PATH; build it from https://github.com/JorenSix/Olaf.")
    if not (ffmpeg := shutil.which("ffmpeg")):
        raise AfbenchError("Olaf needs ffmpeg on the PATH; install it.")
    olaf = os.path.abspath(olaf)
    index = module_step(
        __name__, olaf, json.dumps(PARAMETERS.of_index(values)), "{index}", "{reference_list}", "{threads}"
    )
    query = module_step(__name__, olaf, json.dumps(values), "{index}", "{query_list}", "{threads}", "{output}")
    # afbench cuts long recordings, because Olaf's option --fragmented prints 0 as the position of every fragment.
    unranked = Program(
        "olaf", query, index, form="olaf", depends=[os.path.abspath(ffmpeg)], reuse=True, window=BUILTIN_WINDOW
    )
    return with_candidates(unranked, job) if job.weak_answers else unranked


@contextmanager
def _private_environment(index: Path, settings: dict[str, object]) -> Iterator[dict[str, str]]:
    """Write Olaf's configuration to a temporary folder, and yield an environment in which HOME is that folder.

    Olaf looks in the home folder first, so this configuration overrides the user's and the system-wide one. It is not
    kept in the folder `index`, because runs with different settings can use one index at the same time.
    """
    folders = {"db_folder": f"{index}/db/", "cache_folder": f"{index}/cache/"}
    with tempfile.TemporaryDirectory() as home:
        for folder in (Path(home, ".olaf"), *map(Path, folders.values())):
            folder.mkdir(exist_ok=True)
        Path(home, ".olaf/olaf_config.json").write_text(json.dumps(settings | folders))
        yield {**os.environ, "HOME": home}


def _store(olaf: str, settings: dict[str, object], index: Path, list_file: Path, threads: str) -> int:
    """Add the references in `list_file` to Olaf's database. Return the first non-zero exit status, or 0."""
    paths = paths_in(list_file)
    pairs = list(zip(paths, _identifiers(paths), strict=True))
    # By default Olaf rejects some extensions that it can decode, such as .opus.
    extensions = sorted({Path(path).suffix for path in paths})
    with _private_environment(index, settings | {"allowed_audio_file_extensions": extensions}) as environment:
        for begin in range(0, len(paths), _FILES_IN_A_COMMAND):
            words = [word for pair in pairs[begin : begin + _FILES_IN_A_COMMAND] for word in pair]
            command = [olaf, "store", "--threads", threads, "--with-ids", *words]
            if status := subprocess.run(command, env=environment).returncode:
                return status
    return 0


def _identifiers(paths: Iterable[str]) -> Iterator[str]:
    """Yield an identifier for each reference. Each identifier is the same in every run, and has a unique hash.

    Olaf hashes each reference's identifier, and the hashes affect which of the weakest matches it prints. The default
    identifier is the full path, which contains a different temporary folder in every run. That would make the results
    non-deterministic, so the identifier `references/NAME` is used instead.

    Olaf treats two references with the same hash as one. If a hash is already taken, `other/` is therefore prepended to
    the identifier until its hash is unique.
    """
    taken: set[int] = set()
    for path in paths:
        identifier = f"references/{Path(path).name}"
        while (numbers := _possible_hashes(identifier)) & taken:
            identifier = f"other/{identifier}"
        taken |= numbers
        yield identifier


def _possible_hashes(identifier: str) -> set[int]:
    """Return the hashes that Olaf could compute for `identifier`.

    The hash depends on whether C's `char` is unsigned (as on Arm) or signed. For ASCII text the two hashes are equal.
    """
    unsigned = identifier.encode()
    return {_one_at_a_time_hash(codes) for codes in {tuple(unsigned), tuple(memoryview(unsigned).cast("b"))}}


def _one_at_a_time_hash(codes: Iterable[int]) -> int:
    """Compute Bob Jenkins's 32-bit one-at-a-time hash of a sequence of character codes."""
    number = 0
    for code in codes:
        number = (number + code) * 1025 % 2**32
        number ^= number >> 6
    number = number * 9 % 2**32
    return (number ^ number >> 11) * 32769 % 2**32


if __name__ == "__main__":
    olaf, settings, index, list_file, threads, *output = sys.argv[1:]
    if not output:
        sys.exit(_store(olaf, json.loads(settings), Path(index), Path(list_file), threads))
    # afbench splits the queries among several Olaf processes. It avoids Olaf's --threads option, which mixes up the
    # output rows of different queries.
    with _private_environment(Path(index), json.loads(settings)) as environment:
        sys.exit(run_split(Path(list_file), int(threads), Path(output[0]), [olaf, "query", SHARD_LIST], environment))
