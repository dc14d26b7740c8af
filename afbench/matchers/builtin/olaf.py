"""An installed Olaf 2, with a database of its own.

Run as a module, this is its two steps: OLAF SETTINGS INDEX LIST THREADS, and with OUTPUT after those, the query.
SETTINGS is a JSON object, for its configuration file.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.common.files import write_text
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


def program(job: Job) -> Program:
    values = numbers_of("olaf", job.setting, SETTINGS[0], _ALLOWED) if job.setting else {}
    if not (olaf := shutil.which("olaf")):
        raise AfbenchError("olaf is not on the PATH; build it from https://github.com/JorenSix/Olaf.")
    if not shutil.which("ffmpeg"):
        raise AfbenchError("Olaf needs ffmpeg on the PATH; install it.")
    olaf, for_queries = os.path.abspath(olaf), (values | _WEAK_BARS) if job.weak_answers else values
    index = own_module(__name__, olaf, json.dumps(values), "{index}", "{reference_list}", "{threads}")
    query = own_module(__name__, olaf, json.dumps(for_queries), "{index}", "{query_list}", "{threads}", "{output}")
    plain = Program("olaf", query, index, form="olaf")
    return with_candidates(plain) if job.weak_answers else plain


def _own_home(index: Path, settings: dict[str, object]) -> dict[str, str]:
    """Olaf looks for its settings in the home folder first, so these win over the user's and the installation's."""
    folders = {"db_folder": f"{index}/db/", "cache_folder": f"{index}/cache/"}
    for folder in (index / ".olaf", *map(Path, folders.values())):
        folder.mkdir(exist_ok=True)
    write_text(index / ".olaf/olaf_config.json", json.dumps(settings | folders))  # another start may be reading it
    return {**os.environ, "HOME": str(index)}


if __name__ == "__main__":
    olaf, settings, index, listed, threads, *output = sys.argv[1:]
    environment = _own_home(Path(index), json.loads(settings))
    if output:  # with its own --threads, Olaf mixes the rows of different queries
        sys.exit(run_split(Path(listed), int(threads), Path(output[0]), [olaf, "query", SHARE], environment))
    sys.exit(subprocess.run([olaf, "store", "--threads", threads, listed], env=environment).returncode)
