"""Read text files regardless of their encoding, line endings and gzip compression."""

import codecs
import gzip
import io
import os
import sys
import tomllib
import zlib
from collections.abc import Iterator
from typing import IO, Any

from afbench.common.errors import AfbenchError, note
from afbench.common.files import PathLike
from afbench.common.limits import LARGEST_TABLE, LARGEST_TOML, too_large

# This is the approximate limit on the length of a line, in bytes. Files are read in blocks of this size, and an error
# is raised if a whole block contains no line break.
MAX_LINE = 4 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # This mark begins with the UTF-16 mark, so it must be tested first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet workbook",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook",
    b"PAR1": "a Parquet file",
}
# A file that is not Unicode is decoded with this table, which gives the character for each byte in the Windows-1252
# code page (a legacy text encoding). Five of the 256 byte values are undefined in that code page, and each of those is
# mapped to the Unicode character with the same number. Decoding is therefore reversible, so `in_other_code_pages` can
# recover the original bytes and try other code pages.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_OTHER_CODE_PAGES = "utf-8 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp932 cp936 cp949 cp950 cp850 mac_roman"


def name_of(path: PathLike) -> str:
    """Return the name by which messages refer to a file. The path `-` is called "standard input"."""
    return "standard input" if path == "-" or os.fspath(path) == "-" else os.fspath(path)


def read_text(path: PathLike, *, quietly: bool = False, limit: int = LARGEST_TABLE) -> str:
    """Read a file as text, decompressing it if necessary and normalising its line endings.

    Args:
        path: The file to read, or `-` for standard input.
        quietly: Whether to suppress the warning that is logged if the file is not UTF-8.
        limit: The maximum size in bytes, both before and after decompression.
    """
    name = name_of(path)
    try:
        if os.fspath(path) == "-":
            data = _read_bounded(sys.stdin.buffer, name, limit)
        else:
            with open(path, "rb") as file:
                data = _read_bounded(file, name, limit, os.fstat(file.fileno()).st_size)
        if data.startswith(b"\x1f\x8b"):
            data = _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), name, limit)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise AfbenchError(f"{name}: the gzip data is corrupt ({error}); copy or compress it again.") from error
    except IsADirectoryError as error:
        advice = "If it is a dataset, pass it to --dataset. If it is music, list it with 'afbench tracks' first."
        raise AfbenchError(f"{name} is a folder, where a file is needed. {advice}") from error
    except OSError as error:
        raise AfbenchError(f"Cannot read {name}: {error.strerror}; check the path.") from error
    text = _decode(data, name, quietly).replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise AfbenchError(
            f"{name}, line {line}: found a NUL byte, so the file is corrupt or not text; save it again as CSV."
        )
    return text


def _read_bounded(file: IO[bytes] | gzip.GzipFile, name: str, limit: int, known_size: int = 0) -> bytes:
    """Read a whole file, and raise an error if it has more than `limit` bytes or an excessively long line."""
    blocks: list[bytes] = []
    size = 0
    while block := file.read(MAX_LINE):
        blocks.append(block)
        size += len(block)
        if max(size, known_size) > limit:
            raise too_large(name, limit, "split it by query") if limit == LARGEST_TABLE else too_large(name, limit)
        if len(block) == MAX_LINE and b"\n" not in block and b"\r" not in block:
            line = sum(earlier.count(b"\n") for earlier in blocks) + 1
            raise AfbenchError(
                f"{name}, line {line}: longer than the limit of {MAX_LINE >> 20} MiB; "
                "check that this is the right file."
            )
    return b"".join(blocks)


def _decode(data: bytes, name: str, quietly: bool) -> str:
    """Decode a file's bytes as UTF-8, UTF-16 or UTF-32, falling back to Windows-1252."""
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise AfbenchError(f"{name} is {kind}, not text; save the table as CSV.")
    detected = next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    # UTF-16 without a byte order mark can be recognised because every second byte of ASCII text is zero.
    even, odd = data[0:200:2], data[1:200:2]
    if not detected and 2 * odd.count(0) > len(odd) and 0 not in even:
        detected = "utf-16-le"
    elif not detected and 2 * even.count(0) > len(even) and 0 not in odd:
        detected = "utf-16-be"
    try:
        return data.decode(detected or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if detected:
            raise AfbenchError(f"{name}, line {line}: not valid {detected.upper()}; save it again as UTF-8.") from error
        if not quietly:
            note(f"{name}, line {line}: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8.")
        return codecs.charmap_decode(data, "strict", _WINDOWS_1252)[0]


def in_other_code_pages(text: str) -> Iterator[str]:
    """Yield what `text` would be in each of several other encodings, in case Windows-1252 was the wrong one.

    For example, one of the results for `cafÃ©` is `café`, which is the same bytes decoded as UTF-8.
    """
    if text.isascii() or not all(character in _WINDOWS_1252 for character in text):
        return
    data = bytes(map(_WINDOWS_1252.index, text))
    for page in _OTHER_CODE_PAGES.split():
        try:
            yield data.decode(page)
        except UnicodeDecodeError:
            continue


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file, and raise an `AfbenchError` if it is not valid."""
    try:
        return tomllib.loads(read_text(path, limit=LARGEST_TOML))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise AfbenchError(f"{path} is not valid TOML: {error}.") from error
