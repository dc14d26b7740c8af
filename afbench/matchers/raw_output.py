"""Manage the files that are saved next to a matches file: the matcher's log and its unparsed (raw) output."""

import re
from dataclasses import dataclass
from pathlib import Path

from afbench.common.copying import copy_file, copy_path
from afbench.common.files import atomic_path, sidecar, write_text
from afbench.common.ownership import RECORD, record_files, remove_own_files

# afbench 1.2 did not record which files it wrote to a raw output folder, so those files are recognised by name. The
# same applies to the files of a run that was killed between two rounds of clips.
_RAW_NAME = re.compile(rf"((query|clip)[0-9a-f]+|(share|round)\d+)\.txt|{re.escape(RECORD)}")


@dataclass(frozen=True)
class RunFiles:
    """The paths of the log and the raw output of one run of a matcher.

    Attributes:
        log: The log, which receives what the matcher prints apart from its matches.
        raw_file: The raw output, if the matcher writes a single file.
        raw_folder: The raw output, if the matcher writes several files.
    """

    log: Path
    raw_file: Path
    raw_folder: Path

    @classmethod
    def start(cls, output: Path) -> "RunFiles":
        """Prepare the log and raw output paths beside the matches file `output` for a new run, and return them.

        An earlier run's raw output is deleted, and the log is emptied. If the raw output would overwrite a file that
        afbench did not write, that file is moved to the folder `replaced/` instead of being deleted.
        """
        files = cls(*(sidecar(output, suffix) for suffix in (".run.log", ".raw.txt", ".raw.d")))
        remove_own_files(
            files.raw_folder, output.parent, lambda path: files.log.exists() and bool(_RAW_NAME.fullmatch(path.name))
        )
        if files.raw_file.is_file() and files.log.exists():
            files.raw_file.unlink()
        remove_own_files(files.raw_file, output.parent)
        write_text(files.log, "")
        return files

    def copy_raw_output(self, destination: Path) -> None:
        """Copy the raw output, whether it is one file or a folder, to `destination`."""
        for raw in filter(Path.exists, (self.raw_file, self.raw_folder)):
            copy_path(raw, destination)

    def save_raw_output(self, written: Path) -> Path | None:
        """Copy the file or folder `written` as the raw output. Return the copy, or None if `written` is missing."""
        if written.is_dir():
            copy_path(written, self.raw_folder)
            record_files(self.raw_folder)
            return self.raw_folder
        if written.is_file():
            with atomic_path(self.raw_file, durable=False) as draft:
                copy_file(written, draft)
            return self.raw_file
        return None
