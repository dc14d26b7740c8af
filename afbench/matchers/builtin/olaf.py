"""An installed Olaf 2, with its default settings and a database of its own.

Run as a module, this is its two steps: OLAF INDEX LIST THREADS, and with OUTPUT after those, the query.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from afbench.common.errors import AfbenchError
from afbench.matchers.program import Job, Program, own_module
from afbench.matchers.split import SHARE, run_split


def program(job: Job) -> Program:
    if not (olaf := shutil.which("olaf")):
        raise AfbenchError("olaf is not on the PATH; build it from https://github.com/JorenSix/Olaf.")
    if not shutil.which("ffmpeg"):
        raise AfbenchError("Olaf needs ffmpeg on the PATH; install it.")
    index = own_module(__name__, os.path.abspath(olaf), "{index}", "{reference_list}", "{threads}")
    query = own_module(__name__, os.path.abspath(olaf), "{index}", "{query_list}", "{threads}", "{output}")
    return Program("olaf", query, index, form="olaf")


def _own_home(index: Path) -> dict[str, str]:
    """Olaf looks for its settings in the home folder first, so these win over the user's and the installation's."""
    folders = {"db_folder": f"{index}/db/", "cache_folder": f"{index}/cache/"}
    for folder in (index / ".olaf", *map(Path, folders.values())):
        folder.mkdir(exist_ok=True)
    (index / ".olaf/olaf_config.json").write_text(json.dumps(folders))
    return {**os.environ, "HOME": str(index)}


if __name__ == "__main__":
    olaf, index, listed, threads, *output = sys.argv[1:]
    environment = _own_home(Path(index))
    if output:  # with its own --threads, Olaf mixes the rows of different queries
        sys.exit(run_split(Path(listed), int(threads), Path(output[0]), [olaf, "query", SHARE], environment))
    sys.exit(subprocess.run([olaf, "store", "--threads", threads, listed], env=environment).returncode)
