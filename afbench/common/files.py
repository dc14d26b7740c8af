"""Writing that never leaves half a file behind."""

import glob
import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from afbench.common.errors import AfbenchError

PathLike = str | os.PathLike[str]
_DRAFT = ".afbench-part"


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which becomes `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise AfbenchError(f"{target} is a folder; give the name of a file to write.")
    if target.is_char_device() or target.is_fifo():  # /dev/null and its kind must not be renamed over
        yield target
        return
    if target.is_symlink():  # the link stays, and what it leads to is replaced
        target = target.resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}{_DRAFT}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        if error.filename not in (None, str(draft)) and Path(error.filename) not in target.parents:
            raise
        raise AfbenchError(f"Cannot write {target}: {error.strerror}. Mend that and run the command again.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


@contextmanager
def writing(path: PathLike) -> Iterator[TextIO]:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as file:
        file.write(text)


def sidecar(path: PathLike, suffix: str) -> Path:
    """The name of a file that goes beside the output `path`."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise AfbenchError(f"{path} is a folder or a device; give the name of a file to write.")
    return Path(path).with_suffix(suffix)


def remove_drafts(folder: Path, name: str = "") -> None:
    """Remove what a killed run left of the files in `folder` whose names begin with `name`."""
    for draft in folder.glob(f".{glob.escape(name[:50])}*{_DRAFT}"):
        draft.unlink(missing_ok=True)


def refuse_to_replace(output: PathLike, *inputs: object) -> None:
    for source in inputs:
        exists = isinstance(source, str | os.PathLike) and os.path.exists(source) and os.path.exists(output)
        if exists and os.path.samefile(source, output):  # type: ignore[arg-type]
            raise AfbenchError(f"{output} is one of the inputs, and would be lost; choose another output name.")


def refuse_another_kind(output: PathLike, opening: bytes, kind: str) -> None:
    """An output may replace an earlier one of its `kind`, but not a file that was named by a slip."""
    if os.path.isfile(output):
        with open(output, "rb") as file:
            if not opening.startswith(file.read(len(opening)).lower()):
                raise AfbenchError(f"{output} exists and is not {kind}, so it is not replaced; choose another name.")


def sha256(path: PathLike) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
