"""Which steps of a run are done, and for which inputs, so that running again does only what has changed."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from afbench.common.cache import content_hash, key_of
from afbench.common.errors import AfbenchError, log
from afbench.common.files import PathLike, write_text
from afbench.common.limits import read_limited
from afbench.common.ownership import record_files, remove_own_files
from afbench.common.parallel import parallel_map
from afbench.common.validation import StrictModel

Files = Callable[[], Sequence[Path]]  # lists what a step has made


def content_key(files: Sequence[PathLike], threads: int | None) -> str:
    """Stands for the names and the content of those `files` that exist."""
    present = list(filter(os.path.isfile, files))
    return key_of([os.path.basename(file) for file in present], *parallel_map(content_hash, present, threads))


class Stamp(StrictModel, frozen=True):
    """`key` stands for what a step was given, and `content` for what it made."""

    key: str
    content: str
    notes: list[str] = []


@dataclass(frozen=True)
class Stamps:
    """A step goes by the path of its `product`. If it has made more than that one file, `files` lists them."""

    out: Path

    def done(self, product: Path, key: str, files: Files | None = None) -> Stamp | None:
        """None unless the step was done for the inputs that `key` stands for, and its files are as it left them."""
        with suppress(OSError, ValueError, AfbenchError):
            stamp = Stamp.model_validate_json(read_limited(self._stamp(product)))
            if stamp.key != key:
                return None
            if stamp.content == self._content(product, files):
                return stamp
            log.info("%s has changed since it was made, so it is made again.", product)
        return None

    def make(self, product: Path, key: str, work: Callable[[], object], files: Files | None = None) -> Stamp:
        """Do the `work`, unless it is `done`."""
        if stamp := self.done(product, key, files):
            return stamp
        self.remove(product)
        work()
        return self.write(product, key, files)

    def make_folder(
        self,
        folder: Path,
        key: str,
        fill: Callable[[Path], object],
        files: Callable[[Path], Sequence[Path]],
        is_own_if_unrecorded: Callable[[Path], bool],
    ) -> Stamp:
        """Build `folder` unless it is done. `fill` gets a hidden folder, which may hold an interrupted attempt.

        Files in the old folder that afbench did not write are moved to `replaced/`.
        """

        def build() -> None:
            fill(draft := folder.with_name(f".{folder.name}.draft"))
            record_files(draft)
            remove_own_files(folder, self.out, is_own_if_unrecorded)
            draft.rename(folder)

        if stamp := self.done(folder, key, lambda: files(folder)):
            return stamp
        build()  # The old stamp stays meanwhile, since it shows which files of release 1.2 are afbench's.
        return self.write(folder, key, lambda: files(folder))

    def remove(self, product: Path) -> None:
        self._stamp(product).unlink(missing_ok=True)

    def write(self, product: Path, key: str, files: Files | None = None, notes: Sequence[str] = ()) -> Stamp:
        stamp = Stamp(key=key, content=self._content(product, files), notes=list(notes))
        write_text(self._stamp(product), stamp.model_dump_json())
        return stamp

    def folder_for(self, product: Path) -> Path:
        """A place for whatever else must be remembered of a step."""
        return self._stamp(product).with_suffix(".d")

    def _content(self, product: Path, files: Files | None) -> str:
        return content_key(files() if files else [product], None)

    def _stamp(self, product: Path) -> Path:
        return self.out / ".done" / key_of(product.relative_to(self.out).as_posix())
