"""What is kept of a matcher's run beside its matches file: its log, and its output as it wrote it."""

import itertools
from dataclasses import dataclass
from pathlib import Path

from afbench.common.copying import copy_file, copy_folder, remove
from afbench.common.errors import note
from afbench.common.files import atomic_path, sidecar, write_text


@dataclass(frozen=True)
class RunFiles:
    """`raw_file` is for an output of one file, and `raw_folder` for one of several."""

    log: Path
    raw_file: Path
    raw_folder: Path

    @classmethod
    def begun(cls, output: Path) -> "RunFiles":
        """Clear away those of an earlier run. What has such a name, and no log beside it, is the user's."""
        files = cls(*(sidecar(output, suffix) for suffix in (".run.log", ".raw.txt", ".raw.d")))
        for raw in filter(Path.exists, (files.raw_file, files.raw_folder)):
            if files.log.exists():
                remove(raw)
            else:
                names = (raw.with_name(f"{raw.name}.{number}") for number in itertools.count(1))
                raw.rename(aside := next(itertools.filterfalse(Path.exists, names)))
                note(f"{raw} was in the way of the matcher's raw output, and is now {aside}.")
        write_text(files.log, "")
        return files

    def keep(self, written: Path) -> Path | None:
        """Copy what the matcher has written, if anything, and return the copy."""
        if written.is_dir():
            copy_folder(written, self.raw_folder)
            return self.raw_folder
        if written.is_file():
            with atomic_path(self.raw_file, durable=False) as draft:
                copy_file(written, draft)
            return self.raw_file
        return None
