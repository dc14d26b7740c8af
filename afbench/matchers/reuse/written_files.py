"""Telling a matcher's own writing, such as its logs and caches, from a change in the matcher."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import TypeAdapter

from afbench.common.cache import cache_folder, key_of
from afbench.common.copying import file_state
from afbench.common.errors import AfbenchError
from afbench.common.files import write_text
from afbench.common.validation import StrictModel

SOURCE_CODE = (".py", ".sh", ".js", ".jl", ".m", ".pl", ".r", ".rb")
Digests = Mapping[Path, str]  # what stands for the content of each file


class _Change(StrictModel, frozen=True):
    """A file that changed while a step ran."""

    before: str | None  # its digest before the first such change; None if it was not there
    state: tuple[int, ...] | None  # as the last step left it; None while one runs, and so after a kill
    is_the_matchers: bool

    def is_the_last(self, path: Path | str) -> bool:
        """Whether nothing else has written to the file since."""
        return os.path.isfile(path) and self.state in (None, file_state(Path(path)))


_CHANGES = TypeAdapter(dict[str, _Change])


class WrittenFiles:
    """The files that the matchers in `folder` write.

    A user may edit a file while a long step runs. So a change is the matcher's only if it made the file, or came during
    a step of a few seconds. Source code is never the matcher's writing.
    """

    def __init__(self, folder: Path) -> None:
        self._record = cache_folder() / "written" / f"{key_of(os.path.realpath(folder))}.json"

    @property
    def are_any(self) -> bool:
        return bool(self._read())

    def undone(self, digests: Digests) -> Digests:
        """The files as they would be if the matcher had written nothing since anyone else last did."""
        changes = self._read()
        undone = {}
        for path, digest in digests.items():
            change = changes.get(os.path.realpath(path))
            undone[path] = change.before if change and change.is_the_matchers else digest
        return {path: digest for path, digest in undone.items() if digest is not None}

    @contextmanager
    def watching(self, look: Callable[[], Digests], *, is_brief: bool) -> Iterator[None]:
        """Record which of the files that `look` gives appear or change while the body runs a step."""
        before, changes = look(), self._read()
        if changes:
            self._write({name: change.model_copy(update={"state": None}) for name, change in changes.items()})
        try:
            yield
        finally:
            for path, digest in look().items():
                if digest != before.get(path) and path.suffix.lower() not in SOURCE_CODE:
                    first = _Change(before=before.get(path), state=None, is_the_matchers=path not in before)
                    change = changes.setdefault(name := os.path.realpath(path), first)
                    changes[name] = change.model_copy(update={"is_the_matchers": change.is_the_matchers or is_brief})
            if changes:
                left = {name: file_state(Path(name)) for name in changes if os.path.isfile(name)}
                self._write({name: changes[name].model_copy(update={"state": left[name]}) for name in left})

    def _read(self) -> dict[str, _Change]:
        with suppress(OSError, ValueError):
            changes = _CHANGES.validate_json(self._record.read_bytes())
            return {name: change for name, change in changes.items() if change.is_the_last(name)}
        return {}

    def _write(self, changes: dict[str, _Change]) -> None:
        with suppress(AfbenchError, OSError, ValueError):
            write_text(self._record, _CHANGES.dump_json(changes).decode())
