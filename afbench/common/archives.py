"""Check that an archive is safe to unpack, and decode the names of its members (the files in it)."""

import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import AfbenchError

# zipfile raises these errors for a zip that is corrupt, is encrypted or uses an unsupported compression method.
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, UnicodeError)
# The largest accepted ratio of unpacked size to archive size. Audio hardly compresses, and tables compress about
# tenfold.
_MAX_COMPRESSION_RATIO = 100
# An archive that unpacks to at most this many bytes is accepted, whatever its compression ratio.
_ALWAYS_ALLOWED_BYTES = 256 << 20
# This bit of a zip entry's flags declares that the entry's name is UTF-8.
_UTF8_FLAG = 1 << 11


def decode_member_name(entry: zipfile.ZipInfo) -> str:
    """Return the name of a zip entry, correctly decoded and with forward slashes.

    Many zip programs write UTF-8 names without setting the UTF-8 flag, or put the UTF-8 name in an extra field. Some
    programs on Windows separate folders with backslashes.
    """
    name = entry.filename
    if not entry.flag_bits & _UTF8_FLAG:
        name_bytes = entry.orig_filename.encode("cp437")
        # Look for Info-ZIP's Unicode Path field. It consists of the tag "up", a length, the version (1), the CRC-32 of
        # the ordinary name, and then the UTF-8 name.
        unicode_field = re.search(
            b"up(..)\x01" + re.escape(zlib.crc32(name_bytes).to_bytes(4, "little")), entry.extra, re.DOTALL
        )
        if unicode_field:
            name_bytes = entry.extra[unicode_field.end() :][: int.from_bytes(unicode_field[1], "little") - 5]
        with suppress(UnicodeError):
            name = name_bytes.decode().partition("\0")[0]
    return name.replace("\\", "/")


def escapes_folder(name: str) -> bool:
    """Return whether a path could point outside the folder that it is unpacked into, on any operating system.

    A path can do so if it starts with a slash, a backslash or a drive letter, or if it has a `..` component.
    """
    return re.search(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.([/\\]|$)", name) is not None


def check_member_name(archive: Path, name: str) -> None:
    """Raise an error if the archive member `name` would be written outside the destination folder."""
    if escapes_folder(name):
        raise AfbenchError(f"{archive} contains {name!r}, which leads out of its folder; do not use this archive.")


def check_unpacked_size(archive: Path, declared_bytes: int) -> None:
    """Raise an error if an archive's declared unpacked size is implausibly large, as it is in a zip bomb."""
    if declared_bytes > max(_ALWAYS_ALLOWED_BYTES, _MAX_COMPRESSION_RATIO * archive.stat().st_size):
        raise AfbenchError(
            f"{archive} would unpack to {declared_bytes / 1e9:,.1f} GB, which is implausible for its size; "
            "do not use this archive."
        )
