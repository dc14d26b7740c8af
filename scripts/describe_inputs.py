"""Print a hash that changes whenever one of a command's input files changes, for use by the Makefile.

The hash covers the files' names, sizes and modification times, so a large collection does not have to be read. This
script needs only the standard library.
"""

import argparse
import csv
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

FOLDER_FLAGS = ("--noise-dir", "--speech-dir", "--impulse-dir", "--microphone-dir")


def files_below(folder: str) -> Iterator[str]:
    """Yield all files in `folder` and its subfolders. Links to folders are followed, but cycles are not."""
    entered = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in entered else sorted(folders)
        entered.add(real)
        yield from (os.path.join(parent, name) for name in names)


def listed_files(track_list: Path) -> Iterator[str]:
    """Yield every cell of a track list as a possible path, both unchanged and relative to the list's folder.

    The columns are not identified. The caller ignores the cells that are not paths of existing files.
    """
    lines = track_list.read_text("utf-8", "surrogateescape").replace("\0", "").splitlines()
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    for row in csv.reader(lines, delimiter=delimiter):
        for cell in row:
            yield from {cell, os.path.join(track_list.parent, cell)}


def main() -> None:
    """Collect the input files that the command line names, and print their hash."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--file", "--profile", action="append", default=[])
    parser.add_argument("--folder", *FOLDER_FLAGS, action="append", default=[])
    parser.add_argument(
        "--tracks", action="append", default=[], type=Path, help="A track list. Its tracks are included too."
    )
    # The other flags of `afbench generate` do not name input files, so they are ignored.
    inputs, _ = parser.parse_known_args()
    files = {*inputs.file, *map(str, inputs.tracks)}
    files.update(file for folder in inputs.folder for file in files_below(folder))
    files.update(file for tracks in inputs.tracks if tracks.is_file() for file in listed_files(tracks))
    statuses = ((file, os.stat(file)) for file in sorted(files) if os.path.isfile(file))
    facts = [(file, status.st_size, status.st_mtime_ns) for file, status in statuses]
    print(hashlib.sha256(ascii(facts).encode()).hexdigest())


if __name__ == "__main__":
    main()
