"""Giving several cores to a matcher that would use one, or that uses several badly.

Run as a module, this is that step: LIST PROCESSES OUTPUT PROGRAM... The program is run once for each share of the list,
which stands where its arguments say SHARE. All that the runs print goes to OUTPUT, one after the other.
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

SHARE = "SHARE"


def run_split(
    listed: Path, processes: int, output: Path, arguments: Sequence[str], environment: Mapping[str, str]
) -> int:
    """Return the first exit status that is not 0, if any, having shown what that run printed."""
    paths = [f"{path}\n" for path in paths_in(listed)]
    with tempfile.TemporaryDirectory() as scratch:
        folders, running = [Path(scratch, str(number)) for number in range(min(processes, len(paths)))], []
        for number, folder in enumerate(folders):
            folder.mkdir()
            (share := folder / "share.txt").write_text("".join(paths[number::processes]), encoding="utf-8")
            own = [str(share) if argument == SHARE else argument for argument in arguments]
            with (folder / "printed").open("wb") as printed, (folder / "complaints").open("wb") as complaints:
                running.append(
                    subprocess.Popen(
                        own, stdout=printed, stderr=complaints, env={**environment, "TMPDIR": f"{folder}/"}
                    )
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
    with path.open("rb") as source:
        shutil.copyfileobj(source, target)


if __name__ == "__main__":
    sys.exit(run_split(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:], os.environ))
