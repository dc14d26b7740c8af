"""What a matcher's Python can import: installed packages, and source files that lie elsewhere."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from afbench.common.cache import content_hash
from afbench.matchers.reuse.matcher_folder import files_below

_PYTHON = re.compile(r"(?i)(python|pypy)[\d.]*(\.exe)?")
_ASK_FOR_THE_PATH = r"import os, sys; sys.stdout.write('\n'.join([os.path.dirname(os.__file__)] + sys.path))"


@dataclass
class Importable:
    """`packages` has a hash for each, by its name and version. `sources` are on `PYTHONPATH`, or installed with -e."""

    packages: dict[str, str] = field(default_factory=dict)
    sources: list[Path] = field(default_factory=list)


def find_program(name: str, folder: Path, env: Mapping[str, str]) -> Path | None:
    """The file that a step which starts in `folder` runs."""
    path = env.get("PATH", os.environ.get("PATH", os.defpath))
    places = os.pathsep.join(str(folder / place) for place in path.split(os.pathsep))
    found = shutil.which(folder / name) if os.path.dirname(name) else shutil.which(name, path=places)
    return Path(found) if found else None


def python_of(program: Path, folder: Path, env: Mapping[str, str]) -> Path | None:
    """The program if it is a Python, or else the Python that its first line names."""
    if _PYTHON.fullmatch(program.name) or program == Path(sys.executable):
        return program
    with suppress(OSError), program.open("rb") as file:
        if (line := file.readline(500)).startswith(b"#!"):
            named = (word for word in os.fsdecode(line[2:]).split() if _PYTHON.fullmatch(os.path.basename(word)))
            return next((find_program(word, folder, env) for word in named), None)
    return None


def importable_by(python: Path, folder: Path, env: Mapping[str, str]) -> Importable:
    """Nothing, if that Python does not start; the step will then say why."""
    found = Importable()
    with suppress(OSError, subprocess.SubprocessError):
        printed = subprocess.check_output(
            [python, "-c", _ASK_FOR_THE_PATH],
            cwd=folder,
            env={**os.environ, **env},
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=60,
        )
        standard_library, *entries = os.fsdecode(printed).splitlines() or [""]
        for entry in (folder / entry for entry in entries if entry):
            if entry.name in ("site-packages", "dist-packages"):
                for record in sorted(entry.glob("*.*-info")):
                    _add_package(record, found)
            elif not entry.is_relative_to(standard_library):
                found.sources += python_files(entry)
    return found


def python_files(folder: Path) -> list[Path]:
    return [path for path in files_below(folder) if path.suffix in (".py", ".so", ".pyd")]


def _add_package(record: Path, found: Importable) -> None:
    """RECORD holds a hash of each installed file, so a package that is built again under one version shows too."""
    found.packages[record.stem] = content_hash(record / "RECORD") if (record / "RECORD").is_file() else ""
    with suppress(OSError, ValueError, KeyError, TypeError):
        origin = json.loads((record / "direct_url.json").read_bytes())
        if origin["dir_info"]["editable"]:
            project = Path(url2pathname(urlparse(origin["url"]).path))
            for name in (record / "top_level.txt").read_text(encoding="utf-8").split():
                found.sources += [*python_files(project / name), *project.glob(f"{name}.py")]
