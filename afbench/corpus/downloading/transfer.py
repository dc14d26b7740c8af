"""Getting one archive onto the disk, over a connection that may break.

Pooch moves the bytes and computes the checksum. Its `retrieve` is passed over, because it throws away what has
arrived whenever a transfer fails, and these take hours.
"""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import urlsplit

import pooch
import requests

from afbench.common.errors import AfbenchError, log, note
from afbench.common.progress import progress, showing_life
from afbench.common.version import VERSION
from afbench.corpus.downloading.sources import Archive

_PAUSES = (1, 2, 4, 8, 16, 30)  # seconds before each new try; a try that brings new bytes starts the series again
_TIMEOUT = 60  # seconds of silence
_CHUNK = 1 << 16
_MEGABYTE = 10**6
_SIZE_TOLERANCE = 0.1  # how far an archive may be from its listed size, which can be rounded
_TRY_LATER = (408, 429)  # the only HTTP statuses under 500 that pass by themselves
_NOTHING_LEFT = 416  # the answer to a range that begins at the file's end
_ELSEWHERE = "if it has moved, give its new address in a file for --sources."


def fetch(archive: Archive, folder: Path) -> Path:
    """Return the file in `folder` that has the archive's checksum, after downloading whatever it lacks."""
    whole = folder / archive.checksum.replace(":", "-")  # not by its address, so a mirror can finish what a host began
    partial = whole.with_suffix(".part")
    if not whole.exists():
        with partial.open("ab") as file:
            _receive_all(archive, file)
        partial.replace(whole)
    algorithm, _, expected = archive.checksum.partition(":")
    with showing_life(f"Checking {_file_name(archive)}"):
        found = pooch.file_hash(str(whole), algorithm)
    if found != expected:
        whole.unlink()
        raise AfbenchError(
            f"{archive.url} came with the checksum {algorithm}:{found}, not {archive.checksum}, and was deleted. "
            "Run the command again. If the same comes back, the host has another file, which you should not trust."
        )
    return whole


def _file_name(archive: Archive) -> str:
    return re.sub(r"[^\w.-]", "_", urlsplit(archive.url).path.rpartition("/")[2])


def _receive_all(archive: Archive, file: BinaryIO) -> None:
    label = f"{_file_name(archive)}, MB"
    with progress(label, max(1, archive.size // _MEGABYTE), file.tell() // _MEGABYTE) as advance:
        pauses = list(_PAUSES)
        while True:
            held = file.tell()
            if (fault := _Attempt(archive, file, advance).run()) is None:
                return
            if file.tell() > held:
                pauses = list(_PAUSES)
            if not pauses:
                kept = f"; it goes on from the {file.tell():,} bytes that are here" if file.tell() else ""
                raise AfbenchError(
                    f"Cannot fetch {archive.url}: {fault}. Check the network and run the command again{kept}."
                )
            log.info("%s: %s. Trying again in %s s.", _file_name(archive), fault, pauses[0])
            time.sleep(pauses.pop(0))


class _Attempt:
    """One request for the rest of an archive. Pooch writes to this as to a file, and the new bytes are appended."""

    def __init__(self, archive: Archive, file: BinaryIO, advance: Callable[[int], None]) -> None:
        self._archive, self._file, self._advance = archive, file, advance
        self._response: requests.Response | None = None
        self._to_skip = 0  # bytes that the server sends although we have them
        self._least_size = int(archive.size * (1 - _SIZE_TOLERANCE))  # until the server tells the exact one

    def run(self) -> str | None:
        """Nothing if the archive is now whole; otherwise what went wrong, if another try may mend it."""
        headers = {"Accept-Encoding": "identity", "User-Agent": f"afbench/{VERSION}"}
        if held := self._file.tell():
            headers["Range"] = f"bytes={held}-"
        downloader = pooch.HTTPDownloader(
            chunk_size=_CHUNK, timeout=_TIMEOUT, headers=headers, hooks={"response": self._read_headers}
        )
        try:
            downloader(self._archive.url, self, None)
        except requests.HTTPError as error:
            assert error.response is not None
            status = error.response.status_code
            if status == _NOTHING_LEFT and held:
                return None
            fault = f"the server answered {status} {error.response.reason}"
            if status < 500 and status not in _TRY_LATER:
                raise AfbenchError(f"Cannot fetch {self._archive.url}: {fault}; {_ELSEWHERE}") from error
            return fault
        except (requests.TooManyRedirects, ValueError) as error:  # an address that leads nowhere
            raise AfbenchError(f"Cannot fetch {self._archive.url}: {error}; {_ELSEWHERE}") from error
        except requests.RequestException as error:
            return f"the connection {'failed' if self._response is None else 'broke'} ({_first_cause(error)})"
        finally:
            if self._response is not None:
                self._response.close()
        return "the connection closed early" if self._file.tell() < self._least_size else None

    def _read_headers(self, response: requests.Response, **_: Any) -> None:
        if response.is_redirect:
            return
        self._response = response
        if not response.ok:
            return
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise AfbenchError(
                f"{self._archive.url} gave a web page, not an archive. If your network asks you to log in, do so; "
                + _ELSEWHERE
            )
        # Some servers label a tar.gz as compressed for the journey, and it would be unzipped on the way in.
        response.raw.headers.pop("Content-Encoding", None)
        first, size = 0, response.headers.get("Content-Length", "")
        if part := re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", "")):
            first, size = int(part[1]), part[2]
        if size.isdecimal():
            if int(size) < self._file.tell():  # so this is some message, and what is here must not be judged by it
                raise requests.ConnectionError(f"the server offered a file of only {int(size):,} bytes")
            self._least_size = int(size)
        self._to_skip = self._file.tell() - first
        if self._to_skip < 0:
            raise requests.ConnectionError("the server sent a later part than was asked for")
        if self._to_skip and not part:
            note(f"The server of {self._archive.url} cannot resume, so it sends the file from its start.")

    def write(self, chunk: bytes) -> None:
        new, self._to_skip = chunk[self._to_skip :], max(0, self._to_skip - len(chunk))
        held = self._file.tell()
        if held + len(new) > self._archive.size * (1 + _SIZE_TOLERANCE) + _MEGABYTE:
            self._file.truncate(0)
            raise AfbenchError(
                f"{self._archive.url} is far longer than its listed {self._archive.size:,} bytes, and was deleted; "
                "correct its address or its size in a file for --sources."
            )
        self._file.write(new)
        self._advance(self._file.tell() // _MEGABYTE - held // _MEGABYTE)

    def flush(self) -> None:
        self._file.flush()


def _first_cause(error: BaseException) -> str:
    """Such as "Connection refused", which arrives wrapped in three other errors."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)
