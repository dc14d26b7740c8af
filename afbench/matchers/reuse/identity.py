"""All that can be seen of a matcher without running it. If any of it changes, the matcher's earlier work is stale."""

import functools
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from afbench.audio.version import decoding_version, quick_ffmpeg_version
from afbench.common.cache import content_hash, key_of
from afbench.common.copying import file_state
from afbench.matchers.program import Program, Step, fill_in
from afbench.matchers.reuse.matcher_folder import files_in_matchers_folder, files_matching
from afbench.matchers.reuse.python_packages import find_program, importable_by, python_files, python_of
from afbench.matchers.reuse.written_files import WrittenFiles

Facts = dict[str, str]  # a hash or a version for each part of a matcher, by a name that a user would know it by
_MOST_BYTES_HASHED = 256 << 20  # smallest first; the other files count by their size and dates


class Identity:
    """The facts about one matcher."""

    def __init__(self, program: Program) -> None:
        self._program, self._folder = program, program.folder or Path.cwd()
        self._env = {name: fill_in(value, {"python": sys.executable}) for name, value in program.env.items()}
        self._written = WrittenFiles(self._folder)

    def of_index(self) -> Facts:
        return self._facts([self._program.index])

    def of_answers(self) -> Facts:
        program = self._program
        return self._facts([program.index, program.query]) | {
            "its output": key_of(program.form, program.embeddings, program.lower_is_better)
        }

    def running(self, *, is_brief: bool = False) -> AbstractContextManager[None]:
        """To be held while a step runs, so that what the step writes is not taken for a change in the matcher."""
        steps = [self._program.index, self._program.query]
        return self._written.watching(lambda: _digests(self._files(steps)), is_brief=is_brief)

    @property
    def writes_in_its_folder(self) -> bool:
        """As far as its steps have been seen to. Logs do not count."""
        return self._written.are_any

    def _facts(self, steps: list[Step]) -> Facts:
        program, steps = self._program, [step for step in steps if step]
        facts = {
            "afbench": key_of(sys.version, afbenchs_code()),
            "the decoders": key_of(decoding_version(), quick_ffmpeg_version()),
            "its steps": key_of(list(map(list, steps)), sorted(program.env.items()), program.audio),
            "its folder": str(program.folder and program.folder.resolve()),
            "its version": program.version,
        }
        files = [path for pattern in program.depends for path in files_matching(pattern, self._folder)]
        programs = [
            find_program(fill_in(step[0], {"python": sys.executable}), self._folder, self._env) for step in steps
        ]
        files += filter(None, programs)
        pythons = {python_of(one, self._folder, self._env) for one in programs if one}
        for python in sorted(filter(None, {Path(sys.executable), *pythons})):
            importable = importable_by(python, self._folder, self._env)
            for name, digest in importable.packages.items():
                facts[f"the package {name}"] = facts.get(f"the package {name}", "") + digest
            files += importable.sources if program.folder else []
        for path, digest in {**self._written.undone(_digests(self._files(steps))), **_digests(files)}.items():
            facts[f"the file {path.relative_to(self._folder) if path.is_relative_to(self._folder) else path}"] = digest
        return facts

    def _files(self, steps: list[Step]) -> list[Path]:
        """The files that the steps or `env` name, the modules beside a named script, and the files in the folder."""
        words = (*(argument for step in steps for argument in step), *self._env.values())
        named = [path for word in words for path in _files_named_in(word, self._folder)]
        if not self._program.folder:
            return named
        scripts = {path.resolve().parent for path in named if path.suffix == ".py"}
        beside_scripts = [path for folder in sorted(scripts) for path in python_files(folder)]
        return [*named, *beside_scripts, *files_in_matchers_folder(self._folder)]


def _digests(files: Iterable[Path]) -> dict[Path, str]:
    states = {}
    for path in set(files):
        with suppress(OSError):
            states[path] = path.stat().st_size, str(file_state(path))
    digests, hashed = {}, 0
    for path in sorted(states, key=lambda path: (states[path][0], path)):
        size, digests[path] = states[path]
        if (hashed := hashed + size) <= _MOST_BYTES_HASHED:
            with suppress(OSError):
                digests[path] = content_hash(path)
    return digests


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The names of the facts that have changed, come or gone."""
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]


def _files_named_in(argument: str, folder: Path) -> Iterator[Path]:
    """As in `FILE`, `--weights=FILE`, `-wFILE`, `A,B`, `@FILE`, and the command line of `sh -c`."""
    quoted = [text for pair in re.findall(r"'([^']+)'|\"([^\"]+)\"", argument) for text in pair]
    parts = {argument, *argument.split("="), *quoted, *re.split(r"""[\s=,:;@'"()\[\]<>|&]""", argument)}
    parts |= {part[2:] for part in parts if re.match(r"-\w.", part)}
    return filter(os.path.isfile, (folder / os.path.expanduser(part) for part in sorted(parts) if part))


@functools.cache
def afbenchs_code() -> str:
    """It converts the audio, reads the output and searches embeddings, and a version number may not show a change."""
    return key_of(*map(content_hash, sorted(Path(__file__).parents[2].rglob("*.py"))))
