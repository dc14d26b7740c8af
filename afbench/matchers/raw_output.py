"""What is kept of a matcher's run beside its matches file: its log, and its output as it wrote it."""

import re
from dataclasses import dataclass
from pathlib import Path

from afbench.common.copying import copy_file, copy_path
from afbench.common.files import atomic_path, sidecar, write_text
from afbench.common.ownership import record_files, remove_own_files

_RAW_NAME = re.compile(r"(query[0-9a-f]+|share\d+)\.txt")  # for a folder from afbench 1.2, which has no record


@dataclass(frozen=True)
class RunFiles:
    """`raw_file` is for an output of one file, and `raw_folder` for one of several."""

    log: Path
    raw_file: Path
    raw_folder: Path

    @classmethod
    def begun(cls, output: Path) -> "RunFiles":
        """Clear away the files of an earlier run. Any that afbench did not write are moved to `replaced/`."""
        files = cls(*(sidecar(output, suffix) for suffix in (".run.log", ".raw.txt", ".raw.d")))
        remove_own_files(
            files.raw_folder, output.parent, lambda path: files.log.exists() and bool(_RAW_NAME.fullmatch(path.name))
        )
        if files.raw_file.is_file() and files.log.exists():
            files.raw_file.unlink()
        remove_own_files(files.raw_file, output.parent)
        write_text(files.log, "")
        return files

    def copy_raw_output(self, copy: Path) -> None:
        """Copy the raw output, whether it is one file or a folder, to `copy`."""
        for raw in filter(Path.exists, (self.raw_file, self.raw_folder)):
            copy_path(raw, copy)

    def keep(self, written: Path) -> Path | None:
        """Copy what the matcher has written, if anything, and return the copy."""
        if written.is_dir():
            copy_path(written, self.raw_folder)
            record_files(self.raw_folder)
            return self.raw_folder
        if written.is_file():
            with atomic_path(self.raw_file, durable=False) as draft:
                copy_file(written, draft)
            return self.raw_file
        return None
