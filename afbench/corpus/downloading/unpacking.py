"""Unpack a zip or tar.gz archive safely.

Only regular files are written. Symbolic and hard links are skipped, because a file that is unpacked later could be
written through a link to a location outside the target folder.
"""

import lzma
import shutil
import stat
import tarfile
import zipfile
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from afbench.common.archives import ZIP_ERRORS, check_member_name, check_unpacked_size, decode_member_name
from afbench.common.errors import AfbenchError, first_few, note
from afbench.common.progress import progress, with_progress

_MEGABYTE = 10**6


class _Member(NamedTuple):
    """A file in an archive. `content` is None for a link or a device file, neither of which is unpacked."""

    name: str
    size: int
    content: IO[bytes] | None


def unpack(archive: Path, target: Path, wanted: Callable[[str], bool]) -> None:
    """Extract files from `archive` into the folder `target`.

    `wanted` is called with each file's path in the archive, and returns whether to extract that file.

    `target` must be a folder that afbench created. If it already contained a symbolic link, files could be written
    through that link to a location outside `target`.
    """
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
                        f"The disk of {target} is too full for {member.name!r}. Free some disk space and run the "
                        "command again; the download is kept."
                    )
                destination = target / member.name
                destination.parent.mkdir(parents=True, exist_ok=True)
                with destination.open("wb") as output_file:
                    shutil.copyfileobj(member.content, output_file, 1 << 20)
    except (*ZIP_ERRORS, tarfile.TarError, lzma.LZMAError, OSError) as error:  # bzip2 and gzip raise OSError.
        raise AfbenchError(
            f"Cannot unpack {archive} ({error}). The archive should be a zip or a tar.gz. Fix the problem and run "
            "the command again, or unpack it with another program."
        ) from error
    if left_out:
        note(f"Links and devices are not unpacked: {first_few(left_out)}.")


def _zip_members(path: Path, wanted: Callable[[str], bool]) -> Generator[_Member, None, None]:
    """Yield the wanted files in a zip archive, after validating all names and the total unpacked size."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            entry.filename = decode_member_name(entry)
            check_member_name(path, entry.filename)
        entries = [
            entry for entry in archive.infolist() if not entry.is_dir() and wanted(_normalised_name(entry.filename))
        ]
        check_unpacked_size(path, sum(entry.file_size for entry in entries))
        for entry in with_progress(entries, "Unpacking", len(entries)):
            if stat.S_ISLNK(entry.external_attr >> 16):
                yield _Member(entry.filename, 0, None)
            else:
                with archive.open(entry) as content:
                    yield _Member(entry.filename, entry.file_size, content)


def _tar_members(path: Path, wanted: Callable[[str], bool]) -> Generator[_Member, None, None]:
    """Yield the wanted files in a tar.gz archive.

    A tar file has no index, so each member is validated when it is reached. This avoids reading a large archive twice.
    """
    with (
        path.open("rb") as file,
        tarfile.open(fileobj=file, mode="r:gz") as archive,
        progress("Unpacking, MB", max(1, path.stat().st_size // _MEGABYTE)) as advance,
    ):
        declared_bytes = megabytes_read = 0
        for entry in archive:
            check_member_name(path, entry.name)
            # The limit on the unpacked size guards against malicious archives. Each member's header counts towards that
            # size, so that a huge number of empty files also exceeds the limit.
            declared_bytes += tarfile.BLOCKSIZE + entry.size
            check_unpacked_size(path, declared_bytes)
            if not entry.isdir() and wanted(_normalised_name(entry.name)):
                yield _Member(entry.name, entry.size, archive.extractfile(entry) if entry.isfile() else None)
            advance(file.tell() // _MEGABYTE - megabytes_read)
            megabytes_read = file.tell() // _MEGABYTE


def _normalised_name(name: str) -> str:
    """Normalise a member's path, removing the leading `./` that some archivers add."""
    return PurePosixPath(name).as_posix()
