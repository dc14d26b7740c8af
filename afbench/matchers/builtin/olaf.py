"""An installed Olaf 2, with a database of its own.

Run as a module, this is its two steps: OLAF SETTINGS INDEX LIST THREADS, and with OUTPUT after those, the query.
SETTINGS is a JSON object, for its configuration file.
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
from afbench.matchers.builtin._values import Allowed, numbers_of
from afbench.matchers.program import Job, Program, own_module
from afbench.matchers.settings import Setting
from afbench.matchers.split import SHARE, run_split

SETTINGS = [
    Setting({"number_of_eps_per_fp": 3, "max_event_point_usages": 10}, "default"),
    # For queries that come over the air: src/olaf_config.c and src/olaf_config.h in https://github.com/JorenSix/Olaf.
    Setting({"number_of_eps_per_fp": 2, "max_event_point_usages": 20}, "microphone"),
]
_ALLOWED = {"number_of_eps_per_fp": Allowed(2, 3), "max_event_point_usages": Allowed(1, 1000)}
_WEAK_BARS = {"min_match_count": 3, "max_results": 200}  # by default 6 and 50
_FILES_IN_A_COMMAND = 100  # a command's length is limited


def program(job: Job) -> Program:
    values = numbers_of("olaf", job.setting, SETTINGS[0], _ALLOWED) if job.setting else {}
    if not (olaf := shutil.which("olaf")):
        raise AfbenchError("olaf is not on the PATH; build it from https://github.com/JorenSix/Olaf.")
    if not (ffmpeg := shutil.which("ffmpeg")):
        raise AfbenchError("Olaf needs ffmpeg on the PATH; install it.")
    olaf, for_queries = os.path.abspath(olaf), (values | _WEAK_BARS) if job.weak_answers else values
    index = own_module(__name__, olaf, json.dumps(values), "{index}", "{reference_list}", "{threads}")
    query = own_module(__name__, olaf, json.dumps(for_queries), "{index}", "{query_list}", "{threads}", "{output}")
    plain = Program("olaf", query, index, form="olaf", depends=[os.path.abspath(ffmpeg)], reuse=True)
    return with_candidates(plain) if job.weak_answers else plain


def _own_home(index: Path, settings: dict[str, object]) -> dict[str, str]:
    """Olaf looks for its settings in the home folder first, so these win over the user's and the installation's."""
    folders = {"db_folder": f"{index}/db/", "cache_folder": f"{index}/cache/"}
    for folder in (index / ".olaf", *map(Path, folders.values())):
        folder.mkdir(exist_ok=True)
    write_text(index / ".olaf/olaf_config.json", json.dumps(settings | folders))  # another start may be reading it
    return {**os.environ, "HOME": str(index)}


def _store(olaf: str, settings: dict[str, object], index: Path, listed: Path, threads: str) -> int:
    """Return the first exit status that is not 0, if any."""
    paths = paths_in(listed)
    pairs = list(zip(paths, _identifiers(paths), strict=True))
    extensions = sorted({Path(path).suffix for path in paths})  # by default it refuses some that it can read, as .opus
    environment = _own_home(index, settings | {"allowed_audio_file_extensions": extensions})
    for begin in range(0, len(paths), _FILES_IN_A_COMMAND):
        words = [word for pair in pairs[begin : begin + _FILES_IN_A_COMMAND] for word in pair]
        command = [olaf, "store", "--threads", threads, "--with-ids", *words]
        if status := subprocess.run(command, env=environment).returncode:
            return status
    return 0


def _identifiers(paths: Iterable[str]) -> Iterator[str]:
    """What Olaf is to call each reference: its file's name, in a made-up folder that gives it a number of its own.

    Olaf numbers a reference by a hash of its identifier. By default that is the whole path, which is new in each run;
    and the numbers decide which of the weakest matches are printed, so no run would repeat the last. Two references
    with one number would be taken for one.
    """
    taken: set[int] = set()
    for path in paths:
        identifier = f"references/{Path(path).name}"
        while (numbers := _numbers_of(identifier)) & taken:
            identifier = f"other/{identifier}"
        taken |= numbers
        yield identifier


def _numbers_of(identifier: str) -> set[int]:
    """Its hash where C's characters are unsigned, as on Arm, and where they are signed. For ASCII those are one."""
    unsigned = identifier.encode()
    return {_one_at_a_time_hash(codes) for codes in {tuple(unsigned), tuple(memoryview(unsigned).cast("b"))}}


def _one_at_a_time_hash(codes: Iterable[int]) -> int:
    """Bob Jenkins's, of 32 bits."""
    number = 0
    for code in codes:
        number = (number + code) * 1025 % 2**32
        number ^= number >> 6
    number = number * 9 % 2**32
    return (number ^ number >> 11) * 32769 % 2**32


if __name__ == "__main__":
    olaf, settings, index, listed, threads, *output = sys.argv[1:]
    if not output:
        sys.exit(_store(olaf, json.loads(settings), Path(index), Path(listed), threads))
    environment = _own_home(Path(index), json.loads(settings))
    # With its own --threads, Olaf mixes the rows of different queries.
    sys.exit(run_split(Path(listed), int(threads), Path(output[0]), [olaf, "query", SHARE], environment))
