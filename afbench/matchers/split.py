"""Run several copies of a program in parallel, each on its own part of a list of files.

This lets a matcher use several cores even if it is single-threaded or parallelises poorly.

Usage: python -m afbench.matchers.split LIST PROCESSES OUTPUT PROGRAM [ARGUMENT...]

The paths in the file LIST are divided into at most PROCESSES parts, called *shards*, and PROGRAM is run once per shard.
Each shard's paths are written to a text file. Any ARGUMENT that is the literal word SHARE is replaced by the path of
that file. The standard output and standard error of the processes are written to OUTPUT, one process after another.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from afbench.common.files import paths_in

# This word in a command line is replaced by the path of the file that lists one shard's paths.
SHARD_LIST = "SHARE"


def run_split(
    list_file: Path, processes: int, output: Path, arguments: Sequence[str], environment: Mapping[str, str]
) -> int:
    """Run the command `arguments` once per shard of `list_file`, and write what the processes print to `output`.

    Return 0 on success. Otherwise copy the first failed process's error output to stderr, and return its exit status.
    """
    paths = [f"{path}\n" for path in paths_in(list_file)]
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(number)) for number in range(min(processes, len(paths)))]
        running = []
        for number, folder in enumerate(folders):
            folder.mkdir()
            shard_list = folder / "share.txt"
            shard_list.write_text("".join(paths[number::processes]), encoding="utf-8")
            command = [str(shard_list) if argument == SHARD_LIST else argument for argument in arguments]
            with (folder / "printed").open("wb") as stdout, (folder / "complaints").open("wb") as stderr:
                running.append(
                    subprocess.Popen(command, stdout=stdout, stderr=stderr, env={**environment, "TMPDIR": f"{folder}/"})
                )
        for folder, process in zip(folders, running, strict=True):
            if process.wait():
                _append(folder / "complaints", sys.stderr.buffer)
                return process.returncode
        with output.open("wb") as target:
            for folder in folders:
                _append(folder / "printed", target)
                _append(folder / "complaints", target)
    return 0


def _append(path: Path, target: BinaryIO) -> None:
    """Copy the contents of the file `path` to the open file `target`."""
    with path.open("rb") as source:
        shutil.copyfileobj(source, target)


if __name__ == "__main__":
    sys.exit(run_split(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:], os.environ))
