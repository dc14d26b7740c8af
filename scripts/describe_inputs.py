"""For the Makefile: print a digest that changes whenever one of a stage's input files does.

It goes by names, sizes and times of modification, so that a large collection is not read. It needs only Python itself.
"""

import argparse
import csv
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

FOLDER_FLAGS = ("--noise-dir", "--speech-dir", "--impulse-dir", "--microphone-dir")


def files_below(folder: str) -> Iterator[str]:
    """Linked folders are followed, and each is entered once."""
    entered = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in entered else sorted(folders)
        entered.add(real)
        yield from (os.path.join(parent, name) for name in names)


def listed_files(track_list: Path) -> Iterator[str]:
    """Each cell of a track list as a path, from here and from the list's folder, whatever divides the cells."""
    lines = track_list.read_text("utf-8", "surrogateescape").replace("\0", "").splitlines()
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    for row in csv.reader(lines, delimiter=delimiter):
        for cell in row:
            yield from {cell, os.path.join(track_list.parent, cell)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--file", "--profile", action="append", default=[])
    parser.add_argument("--folder", *FOLDER_FLAGS, action="append", default=[])
    parser.add_argument("--tracks", action="append", default=[], type=Path, help="A track list, and its tracks.")
    inputs, _ = parser.parse_known_args()  # the other flags of `generate` name no input
    files = {*inputs.file, *map(str, inputs.tracks)}
    files.update(file for folder in inputs.folder for file in files_below(folder))
    files.update(file for tracks in inputs.tracks if tracks.is_file() for file in listed_files(tracks))
    statuses = ((file, os.stat(file)) for file in sorted(files) if os.path.isfile(file))
    facts = [(file, status.st_size, status.st_mtime_ns) for file, status in statuses]
    print(hashlib.sha256(ascii(facts).encode()).hexdigest())


if __name__ == "__main__":
    main()
