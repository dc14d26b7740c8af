"""Which files are part of a matcher: those in its folder, less what afbench or the matcher writes there."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from afbench.common.cache import cache_folder
from afbench.common.errors import AfbenchError
from afbench.common.names import MEDIA_EXTENSIONS
from afbench.common.outputs import Kind, kind_of
from afbench.matchers.cost import cost_file
from afbench.matchers.reuse.written_files import SOURCE_CODE
from afbench.tables.text import read_toml

# Version control, editors' and Python's own folders, and afbench's stages and raw outputs.
_PASSED_OVER_FOLDER = re.compile(
    r"\.(git|hg|svn|jj|idea|vscode|ipynb_checkpoints)|__pycache__|afbench-.+-\d+-\w+|.+\.raw\.d"
)
# A folder that holds one of these is a tool's cache, or an environment, whose packages count by version.
_MARKS = ("CACHEDIR.TAG", "pyvenv.cfg", "conda-meta")
# Logs, what afbench puts beside a matches file, and the litter of editors and file managers.
_PASSED_OVER_FILE = re.compile(r".*(\.log|\.raw\.txt|\.cost\.json|\.afbench-part|\.sw[po]|~)|\.DS_Store|\.git")
_MADE_BY_AFBENCH = (Kind.TRACK_LIST, Kind.DROPPED_TRACKS, Kind.SCORES, Kind.WEB_PAGE, Kind.DATASET_ZIP)


def files_below(folder: Path) -> Iterator[Path]:
    """Every file below `folder`, through links too, but for folders that are no part of any matcher."""
    entered = {os.path.realpath(cache_folder())} - {os.path.realpath(folder)}
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in entered:
            folders.clear()
            continue
        entered.add(real)
        folders[:] = sorted(name for name in folders if not _is_passed_over(Path(parent, name)))
        yield from filter(os.path.isfile, (Path(parent, name) for name in sorted(names)))


def _is_passed_over(folder: Path) -> bool:
    is_a_dataset = os.path.isdir(folder / "queries") and any(
        os.path.exists(folder / name) for name in ("annotations.csv", "blind.json", "manifest.json")
    )
    is_marked = any(os.path.exists(folder / mark) for mark in _MARKS)
    is_a_runs = os.path.isdir(folder / ".done")
    return is_a_dataset or is_a_runs or is_marked or bool(_PASSED_OVER_FOLDER.fullmatch(folder.name))


def files_in_matchers_folder(folder: Path) -> list[Path]:
    """All that the matcher may read there: not music, not what afbench makes, not matchers' files or suites."""
    our_streams = []
    for descriptor in (1, 2):
        with suppress(OSError):
            our_streams.append(os.fstat(descriptor))

    def counts(path: Path) -> bool:
        if path.suffix.lower() in MEDIA_EXTENSIONS or _PASSED_OVER_FILE.fullmatch(path.name):
            return False
        with suppress(OSError, AfbenchError):
            return not (any(os.path.samestat(path.stat(), stream) for stream in our_streams) or _is_afbenchs(path))
        return True

    return list(filter(counts, files_below(folder)))


def _is_afbenchs(path: Path) -> bool:
    if path.suffix.lower() == ".toml":  # what the matcher's own file says is counted by itself
        fields = read_toml(path)
        return isinstance(fields.get("query"), list) or {"name", "version", "conditions"} <= fields.keys()
    if cost_file(path).exists() and kind_of(path) is Kind.MATCHES:
        return path.suffix.lower() not in SOURCE_CODE
    return path.suffix.lower() in (".csv", ".html", ".zip", ".txt") and kind_of(path) in _MADE_BY_AFBENCH


def files_matching(pattern: str, folder: Path) -> list[Path]:
    """The files that a pattern of `depends` stands for. A folder stands for all below it."""
    pattern = os.path.expanduser(pattern)
    names = [pattern] if os.path.exists(folder / pattern) else glob.glob(pattern, root_dir=folder, recursive=True)
    found = (files_below(path) if path.is_dir() else [path] for path in (folder / name for name in sorted(names)))
    return [path for paths in found for path in paths if path.is_file()]
