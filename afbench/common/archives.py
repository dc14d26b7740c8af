"""The checks that an archive's members must pass before they are written."""

import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import AfbenchError

# What zipfile raises for a damaged, encrypted or strangely compressed zip.
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, UnicodeError)
_MOST_GROWTH = 100  # audio hardly compresses, and tables about tenfold
_ALWAYS_ALLOWED = 256 << 20
_UTF8_FLAG = 1 << 11


def decode_member_name(entry: zipfile.ZipInfo) -> str:
    """Many packers write UTF-8 without saying so, or put it in an extra field, and some on Windows use backslashes."""
    name = entry.filename
    if not entry.flag_bits & _UTF8_FLAG:
        written = entry.orig_filename.encode("cp437")
        # Info-ZIP's Unicode path: its tag, a length, version 1, the checksum of the plain name, and the name itself.
        field = re.search(b"up(..)\x01" + re.escape(zlib.crc32(written).to_bytes(4, "little")), entry.extra, re.DOTALL)
        if field:
            written = entry.extra[field.end() :][: int.from_bytes(field[1], "little") - 5]
        with suppress(UnicodeError):
            name = written.decode().partition("\0")[0]
    return name.replace("\\", "/")


def escapes_folder(name: str) -> bool:
    """Whether a path begins at a root or a drive, or climbs, on any system."""
    return re.search(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.([/\\]|$)", name) is not None


def check_member_name(archive: Path, name: str) -> None:
    if escapes_folder(name):
        raise AfbenchError(f"{archive} holds {name!r}, which leads out of its folder; do not use this archive.")


def check_growth(archive: Path, claimed: int) -> None:
    """Stop if `archive` is too small to hold the `claimed` bytes of real data."""
    if claimed > max(_ALWAYS_ALLOWED, _MOST_GROWTH * archive.stat().st_size):
        raise AfbenchError(
            f"{archive} claims to hold {claimed / 1e9:,.1f} GB, absurd for its size; do not use this archive."
        )
