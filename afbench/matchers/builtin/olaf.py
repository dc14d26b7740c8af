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
from collections.abc import Iterable, Iterator
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.files import paths_in, write_text
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import AllowedRange, parse_parameters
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
_ALLOWED = {"number_of_eps_per_fp": AllowedRange(2, 3), "max_event_point_usages": AllowedRange(1, 1000)}
# These values make Olaf report low-scoring matches too, so that afbench can choose the threshold. Olaf's defaults are 6
# and 50 respectively.
_WEAK_THRESHOLDS = {"min_match_count": 3, "max_results": 200}
_FILES_IN_A_COMMAND = 100  # The operating system limits the length of a command line.


def program(job: Job) -> Program:
    """Return the `Program` that runs Olaf with the job's setting, or raise an error if Olaf or FFmpeg is missing."""
    values = parse_parameters("olaf", job.setting, SETTINGS[0], _ALLOWED) if job.setting else {}
    if not (olaf := shutil.which("olaf")):
        raise AfbenchError("olaf is not on the PATH; build it from https://github.com/JorenSix/Olaf.")
    if not (ffmpeg := shutil.which("ffmpeg")):
        raise AfbenchError("Olaf needs ffmpeg on the PATH; install it.")
    olaf = os.path.abspath(olaf)
    query_values = (values | _WEAK_THRESHOLDS) if job.weak_answers else values
    index = module_step(__name__, olaf, json.dumps(values), "{index}", "{reference_list}", "{threads}")
    query = module_step(__name__, olaf, json.dumps(query_values), "{index}", "{query_list}", "{threads}", "{output}")
    # afbench cuts long recordings, because Olaf's option --fragmented prints 0 as the position of every fragment.
    unranked = Program(
        "olaf", query, index, form="olaf", depends=[os.path.abspath(ffmpeg)], reuse=True, window=BUILTIN_WINDOW
    )
    return with_candidates(unranked) if job.weak_answers else unranked


def _private_environment(index: Path, settings: dict[str, object]) -> dict[str, str]:
    """Write Olaf's configuration to the folder `index`, and return an environment in which HOME is that folder.

    Olaf looks in the home folder first, so this configuration overrides the user's and the system-wide one.
    """
    folders = {"db_folder": f"{index}/db/", "cache_folder": f"{index}/cache/"}
    for folder in (index / ".olaf", *map(Path, folders.values())):
        folder.mkdir(exist_ok=True)
    # `write_text` replaces the file atomically, which matters because another Olaf process may be reading it.
    write_text(index / ".olaf/olaf_config.json", json.dumps(settings | folders))
    return {**os.environ, "HOME": str(index)}


def _store(olaf: str, settings: dict[str, object], index: Path, list_file: Path, threads: str) -> int:
    """Add the references in `list_file` to Olaf's database. Return the first non-zero exit status, or 0."""
    paths = paths_in(list_file)
    pairs = list(zip(paths, _identifiers(paths), strict=True))
    # By default Olaf rejects some extensions that it can decode, such as .opus.
    extensions = sorted({Path(path).suffix for path in paths})
    environment = _private_environment(index, settings | {"allowed_audio_file_extensions": extensions})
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
    environment = _private_environment(Path(index), json.loads(settings))
    # afbench splits the queries among several Olaf processes. It avoids Olaf's --threads option, which mixes up the
    # output rows of different queries.
    sys.exit(run_split(Path(list_file), int(threads), Path(output[0]), [olaf, "query", SHARD_LIST], environment))
