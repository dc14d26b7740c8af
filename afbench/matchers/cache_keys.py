"""Compute the cache key of a matcher that runs as a program.

A key is a dict of named *parts*, such as `{"version": "2", "the file model.pt": HASH}`. If any part changes, the
program's cached indexes and matches are not reused. The names are plain English because messages show them to the user.

If the matcher file sets `reuse = true`, the key includes the hashes of the program's files. afbench does not detect
which files a program really loads. It hashes only the executables, the files that are named in the program's command
lines or environment variables, and the files that are listed under `depends` in the matcher file.
"""

import functools
import glob
import json
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import content_hash, key_of
from afbench.common.names import all_files
from afbench.common.store import Key
from afbench.matchers.program import Program, Step, fill_in

FILE = "the file "  # A part that holds a file's hash has this prefix in its name, as in "the file model.pt".


def program_key(program: Program, steps: Sequence[Step]) -> Key:
    """Return the cache key for the output of `steps`. Files are hashed only if the program has `reuse = true`."""
    key = {
        "matcher": str(Path(program.folder.resolve() if program.folder else "", program.name)),
        "the steps": json.dumps(list(map(list, steps))),
        "env": json.dumps(dict(program.env), sort_keys=True),
        "version": program.version,
        "the audio format": repr(program.audio),
    }
    if program.reuse:
        # afbench converts the audio, reads the output and searches embeddings, so a hash of afbench's own code is part
        # of the key.
        key |= {"afbench": afbench_code_hash(), "the decoders": key_of(decoding_version(), quick_ffmpeg_version())}
        folder = program.folder or Path.cwd()
        for path in _files_of(program, [step for step in steps if step], folder):
            shown_path = path.relative_to(folder) if path.is_relative_to(folder) else path
            key[f"{FILE}{shown_path}"] = content_hash(path)
    return key


def differences(old: Key, new: Key) -> list[str]:
    """Return the names of the parts that differ between two cache keys, including parts that only one key has."""
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]


def files_matching(pattern: str, folder: Path) -> list[Path]:
    """Return the files that a `depends` pattern matches, where the pattern is relative to `folder`.

    If the pattern matches a folder, all the files below that folder are returned, except those in `.git` and
    `__pycache__`.
    """
    pattern = os.path.expanduser(pattern)
    names = [pattern] if os.path.exists(folder / pattern) else glob.glob(pattern, root_dir=folder, recursive=True)
    files: list[Path] = []
    for name in sorted(names):
        path = folder / name
        files.extend(all_files(path, hidden=".git") if path.is_dir() else [path])
    return [file for file in files if file.is_file() and file.parent.name != "__pycache__"]


@functools.cache
def afbench_code_hash() -> str:
    """Hash afbench's source code, which can change while its version number does not."""
    return key_of(*map(content_hash, sorted(Path(__file__).parents[1].rglob("*.py"))))


def _files_of(program: Program, steps: Sequence[Step], folder: Path) -> Iterator[Path]:
    """Yield the files that a program depends on: its executables, files named in its arguments, and `depends`."""
    path_entries = program.env.get("PATH", os.environ.get("PATH", os.defpath)).split(os.pathsep)
    search_path = os.pathsep.join(str(folder / entry) for entry in path_entries)
    for step in steps:
        name = fill_in(step[0], {"python": sys.executable})
        if executable := shutil.which(name, path=search_path):
            yield folder / executable
    arguments = [argument for step in steps for argument in step]
    for argument in (*arguments, *program.env.values()):
        yield from _files_named_in(argument, folder)
    for pattern in program.depends:
        yield from files_matching(pattern, folder)


def _files_named_in(argument: str, folder: Path) -> Iterator[Path]:
    """Yield the existing files named in an argument such as `FILE`, `--weights=FILE`, `-wFILE` or `A,B`.

    The argument may also be a whole shell command line.
    """
    quoted = [text for pair in re.findall(r"'([^']+)'|\"([^\"]+)\"", argument) for text in pair]
    parts = {argument, *argument.split("="), *quoted, *re.split(r"""[\s=,:;@'"()\[\]<>|&]""", argument)}
    parts |= {part[2:] for part in parts if re.match(r"-\w.", part)}
    return filter(os.path.isfile, (folder / os.path.expanduser(part) for part in sorted(parts) if part))
