"""A file's bytes as text, however it was saved."""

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

MAX_LINE = 4 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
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
# Windows-1252 with its five holes filled, so that every byte survives and `other_readings` can undo the guess.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_OTHER_PAGES = "utf-8 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp932 cp936 cp949 cp950 cp850 mac_roman"


def name_of(path: PathLike) -> str:
    return "standard input" if path == "-" or os.fspath(path) == "-" else os.fspath(path)


def read_text(path: PathLike, *, quietly: bool = False, limit: int = LARGEST_TABLE) -> str:
    """The text of a file or of standard input (`-`): unpacked, decoded, with `\\n` for every line end."""
    name = name_of(path)
    try:
        if os.fspath(path) == "-":
            data = _bounded(sys.stdin.buffer, name, limit)
        else:
            with open(path, "rb") as file:
                data = _bounded(file, name, limit, os.fstat(file.fileno()).st_size)
        if data.startswith(b"\x1f\x8b"):
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), name, limit)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise AfbenchError(f"{name}: the gzip data is damaged ({error}); copy or compress it again.") from error
    except IsADirectoryError as error:
        cure = "A dataset goes after --dataset, and 'afbench tracks' makes a list of a folder of music."
        raise AfbenchError(f"{name} is a folder, where a file is needed. {cure}") from error
    except OSError as error:
        raise AfbenchError(f"Cannot read {name}: {error.strerror}; check the path.") from error
    text = _decode(data, name, quietly).replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise AfbenchError(f"{name}, line {line}: a NUL byte, so this is damaged or not text; save it again as CSV.")
    return text


def _bounded(file: IO[bytes] | gzip.GzipFile, name: str, limit: int, known_size: int = 0) -> bytes:
    """Read a whole file, unless it has more than `limit` bytes or a line that is too long."""
    blocks: list[bytes] = []
    size = 0
    while block := file.read(MAX_LINE):
        blocks.append(block)
        size += len(block)
        if max(size, known_size) > limit:
            raise too_large(name, limit, "split it by query") if limit == LARGEST_TABLE else too_large(name, limit)
        if len(block) == MAX_LINE and b"\n" not in block and b"\r" not in block:
            line = sum(earlier.count(b"\n") for earlier in blocks) + 1
            raise AfbenchError(f"{name}, line {line}: longer than the limit of {MAX_LINE >> 20} MiB; is it a table?")
    return b"".join(blocks)


def _decode(data: bytes, name: str, quietly: bool) -> str:
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise AfbenchError(f"{name} is {kind}, not text; save the table as CSV.")
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:200:2], data[1:200:2]
    if not marked and 2 * odd.count(0) > len(odd) and 0 not in even:
        marked = "utf-16-le"
    elif not marked and 2 * even.count(0) > len(even) and 0 not in odd:
        marked = "utf-16-be"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if marked:
            raise AfbenchError(f"{name}, line {line}: not valid {marked.upper()}; save it again as UTF-8.") from error
        if not quietly:
            note(f"{name}, line {line}: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8.")
        return codecs.charmap_decode(data, "strict", _WESTERN)[0]


def in_other_code_pages(text: str) -> Iterator[str]:
    """What `text` would be if its file, read as Windows-1252, was saved in another code page."""
    if text.isascii() or not all(character in _WESTERN for character in text):
        return
    data = bytes(map(_WESTERN.index, text))
    for page in _OTHER_PAGES.split():
        try:
            yield data.decode(page)
        except UnicodeDecodeError:
            continue


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, limit=LARGEST_TOML))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise AfbenchError(f"{path} is not valid TOML: {error}.") from error
