"""Unpacking a zip or a tar.gz. Only plain files are written, so that none can lead a later one out of the folder."""

import lzma
import shutil
import stat
import tarfile
import zipfile
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from afbench.common.archives import ZIP_FAULTS, check_growth, check_member_name, decode_member_name
from afbench.common.errors import AfbenchError, first_few, note
from afbench.common.progress import progress, with_progress

_MEGABYTE = 10**6


class _Member(NamedTuple):
    name: str
    size: int
    content: IO[bytes] | None  # none for a link or a device


def unpack(archive: Path, target: Path, wanted: Callable[[str], bool]) -> None:
    """Write the `wanted` files of `archive` into `target`, which must be a folder that only we have written to."""
    with archive.open("rb") as file:
        read_members = _zip_members if file.read(2) == b"PK" else _tar_members
    left_out = []
    try:
        with closing(read_members(archive, wanted)) as members:
            for member in members:
                if member.content is None:
                    left_out.append(repr(member.name))
                    continue
                if member.size > shutil.disk_usage(target).free:
                    raise AfbenchError(
                        f"The disk of {target} is too full for {member.name!r}. Make room and run the command "
                        "again; the download is kept."
                    )
                place = target / member.name
                place.parent.mkdir(parents=True, exist_ok=True)
                with place.open("wb") as copy:
                    shutil.copyfileobj(member.content, copy, 1 << 20)
    except (*ZIP_FAULTS, tarfile.TarError, lzma.LZMAError, OSError) as error:  # bzip2 and gzip raise OSError
        raise AfbenchError(
            f"Cannot unpack {archive} ({error}). Mend that and run the command again, or unpack it with another "
            "program; it should be a zip or a tar.gz."
        ) from error
    if left_out:
        note(f"Links and devices are not unpacked: {first_few(left_out)}.")


def _zip_members(path: Path, wanted: Callable[[str], bool]) -> Generator[_Member, None, None]:
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            entry.filename = decode_member_name(entry)
            check_member_name(path, entry.filename)
        entries = [entry for entry in archive.infolist() if not entry.is_dir() and wanted(_plain(entry.filename))]
        check_growth(path, sum(entry.file_size for entry in entries))
        for entry in with_progress(entries, "Unpacking", len(entries)):
            if stat.S_ISLNK(entry.external_attr >> 16):
                yield _Member(entry.filename, 0, None)
            else:
                with archive.open(entry) as content:
                    yield _Member(entry.filename, entry.file_size, content)


def _tar_members(path: Path, wanted: Callable[[str], bool]) -> Generator[_Member, None, None]:
    """A tar has no index, so each member is checked as it comes, and the gigabytes are read only once."""
    with (
        path.open("rb") as file,
        tarfile.open(fileobj=file, mode="r:gz") as archive,
        progress("Unpacking, MB", max(1, path.stat().st_size // _MEGABYTE)) as advance,
    ):
        claimed = megabytes_read = 0
        for entry in archive:
            check_member_name(path, entry.name)
            claimed += tarfile.BLOCKSIZE + entry.size  # with its header, so that countless empty files count
            check_growth(path, claimed)
            if not entry.isdir() and wanted(_plain(entry.name)):
                yield _Member(entry.name, entry.size, archive.extractfile(entry) if entry.isfile() else None)
            advance(file.tell() // _MEGABYTE - megabytes_read)
            megabytes_read = file.tell() // _MEGABYTE


def _plain(name: str) -> str:
    """Without the `./` that some packers put first."""
    return PurePosixPath(name).as_posix()
