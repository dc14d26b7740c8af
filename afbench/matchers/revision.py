"""The parts of a program's key. If any of them differs, the program's kept indexes and answers do not apply.

Nothing here is guessed: a program's files are those that its steps name and those that its `depends` matches.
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

FILE = "the file "  # begins the name of each part of a key that is a file's checksum


def program_key(program: Program, steps: Sequence[Step]) -> Key:
    """Return the key of the work that `steps` do. Files are read only for a program whose work is reused."""
    key = {
        "matcher": str(Path(program.folder.resolve() if program.folder else "", program.name)),
        "the steps": json.dumps(list(map(list, steps))),
        "env": json.dumps(dict(program.env), sort_keys=True),
        "version": program.version,
        "the audio format": repr(program.audio),
    }
    if program.reuse:
        # afbench converts the audio, reads the output and searches embeddings, so its own code is part of the key.
        key |= {"afbench": afbench_code_hash(), "the decoders": key_of(decoding_version(), quick_ffmpeg_version())}
        folder = program.folder or Path.cwd()
        for path in _files_of(program, [step for step in steps if step], folder):
            key[f"{FILE}{path.relative_to(folder) if path.is_relative_to(folder) else path}"] = content_hash(path)
    return key


def differences(old: Key, new: Key) -> list[str]:
    """Return the names of the parts that have changed, appeared or gone."""
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]


def files_matching(pattern: str, folder: Path) -> list[Path]:
    """Return the files that a pattern of `depends` matches. A folder stands for all below it, except caches."""
    pattern = os.path.expanduser(pattern)
    names = [pattern] if os.path.exists(folder / pattern) else glob.glob(pattern, root_dir=folder, recursive=True)
    matched = (folder / name for name in sorted(names))
    files = (file for path in matched for file in (all_files(path, hidden=".git") if path.is_dir() else [path]))
    return [file for file in files if file.is_file() and file.parent.name != "__pycache__"]


@functools.cache
def afbench_code_hash() -> str:
    """Hash afbench's source code, which can change while its version number does not."""
    return key_of(*map(content_hash, sorted(Path(__file__).parents[1].rglob("*.py"))))


def _files_of(program: Program, steps: Sequence[Step], folder: Path) -> Iterator[Path]:
    places = program.env.get("PATH", os.environ.get("PATH", os.defpath)).split(os.pathsep)
    for step in steps:
        name = fill_in(step[0], {"python": sys.executable})
        if found := shutil.which(name, path=os.pathsep.join(str(folder / place) for place in places)):
            yield folder / found
    for argument in (*(argument for step in steps for argument in step), *program.env.values()):
        yield from _files_named_in(argument, folder)
    for pattern in program.depends:
        yield from files_matching(pattern, folder)


def _files_named_in(argument: str, folder: Path) -> Iterator[Path]:
    """Yield the files in an argument such as `FILE`, `--weights=FILE`, `-wFILE`, `A,B` or a shell's command line."""
    quoted = [text for pair in re.findall(r"'([^']+)'|\"([^\"]+)\"", argument) for text in pair]
    parts = {argument, *argument.split("="), *quoted, *re.split(r"""[\s=,:;@'"()\[\]<>|&]""", argument)}
    parts |= {part[2:] for part in parts if re.match(r"-\w.", part)}
    return filter(os.path.isfile, (folder / os.path.expanduser(part) for part in sorted(parts) if part))
