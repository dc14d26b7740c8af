"""Getting one archive onto the disk, over a connection that may break.

Pooch moves the bytes and computes the checksum. Its `retrieve` is passed over, because it throws away what has
arrived whenever a transfer fails, and these take hours.
"""

import math
import re
import time
from collections.abc import Callable, Mapping
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import urlsplit

import pooch
import requests

from afbench.common.errors import AfbenchError, log, note
from afbench.common.progress import progress, with_heartbeat
from afbench.common.version import VERSION
from afbench.corpus.downloading.sources import Archive

_PAUSES = (1, 2, 4, 8, 16, 30)  # seconds before each new try; a try that brings new bytes starts the series again
_LONGEST_WAIT = 600  # seconds in all that a host may make us wait without sending new bytes
_TIMEOUT = 60  # seconds of silence
_CHUNK = 1 << 16
_MEGABYTE = 10**6
_SIZE_TOLERANCE = 0.1  # how far an archive may be from its listed size, which can be rounded
_REFUSED = (401, 403, 451)
_PROXY_LOGIN = 407
_NOTHING_LEFT = 416  # the answer to a range that begins at the file's end
_FETCHED_NAME = re.compile(r"(md5|sha1|sha256)-[0-9a-f]{32,64}(\.part)?")
_ELSEWHERE = "if it has moved, give its new address in a file for --sources."


class _Failure(NamedTuple):
    """A failed request that may succeed later. `retry_after` is the wait in seconds that the host asked for."""

    cause: str
    cure: str = "Check the network and run the command again"
    retry_after: int | None = None


def fetch(archive: Archive, folder: Path) -> Path:
    """Return the file in `folder` that has the archive's checksum, after downloading whatever it lacks."""
    whole = folder / archive.checksum.replace(":", "-")  # not by its address, so a mirror can finish what a host began
    partial = whole.with_suffix(".part")
    is_new = not whole.exists()
    if is_new:
        with partial.open("ab") as file:
            _receive_all(archive, file)
    algorithm, _, expected = archive.checksum.partition(":")
    with with_heartbeat(f"Checking {_file_name(archive)}"):
        found = pooch.file_hash(str(partial if is_new else whole), algorithm)
    if found == expected:
        return partial.replace(whole) if is_new else whole
    if not is_new:  # a download gets this name only after its check, so someone else changed the file
        raise AfbenchError(f"{whole} does not have the checksum {archive.checksum}; move it away or delete it.")
    partial.unlink()
    raise AfbenchError(
        f"{archive.url} came with the checksum {algorithm}:{found}, not {archive.checksum}, and was deleted. "
        "Run the command again. If the same comes back, the host has another file, which you should not trust."
    )


def fetched_files(folder: Path) -> list[Path]:
    """List the complete and partial archives that `fetch` wrote in `folder`."""
    return [path for path in folder.glob("*") if _FETCHED_NAME.fullmatch(path.name) and path.is_file()]


def _file_name(archive: Archive) -> str:
    return re.sub(r"[^\w.-]", "_", urlsplit(archive.url).path.rpartition("/")[2])


def _receive_all(archive: Archive, file: BinaryIO) -> None:
    label = f"{_file_name(archive)}, MB"
    with progress(label, max(1, archive.size // _MEGABYTE), file.tell() // _MEGABYTE) as advance:
        pauses, waited = list(_PAUSES), 0
        while True:
            held = file.tell()
            if (failure := _Attempt(archive, file, advance).run()) is None:
                return
            if file.tell() > held:
                pauses, waited = list(_PAUSES), 0
            requested = failure.retry_after or 0
            is_too_long = waited + requested > _LONGEST_WAIT
            if is_too_long or not pauses:
                wait = f" and asked for a wait of {requested:,} s" if requested else ""
                limit = f", but afbench waits at most {_LONGEST_WAIT} s in all" if is_too_long else ""
                kept = f"; it goes on from the {file.tell():,} bytes that are here" if file.tell() else ""
                raise AfbenchError(f"Cannot fetch {archive.url}: {failure.cause}{wait}{limit}. {failure.cure}{kept}.")
            pause = max(pauses.pop(0), requested)
            if requested:
                note(f"{_file_name(archive)}: {failure.cause}. Waiting {pause} s, because the host asked for that.")
            else:
                log.info("%s: %s. Trying again in %s s.", _file_name(archive), failure.cause, pause)
            time.sleep(pause)
            waited += pause


class _Attempt:
    """One request for the rest of an archive. Pooch writes to this as to a file, and the new bytes are appended."""

    def __init__(self, archive: Archive, file: BinaryIO, advance: Callable[[int], None]) -> None:
        self._archive, self._file, self._advance = archive, file, advance
        self._response: requests.Response | None = None
        self._to_skip = 0  # bytes that the server sends although we have them
        self._least_size = int(archive.size * (1 - _SIZE_TOLERANCE))  # until the server tells the exact one

    def run(self) -> _Failure | None:
        """Return None if the archive is now whole, or the failure if another try may succeed."""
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
            if error.response.status_code == _NOTHING_LEFT and held:
                return None
            return _temporary_failure(self._archive.url, error.response)
        except (requests.TooManyRedirects, ValueError) as error:  # an address that leads nowhere
            raise AfbenchError(f"Cannot fetch {self._archive.url}: {error}; {_ELSEWHERE}") from error
        except requests.RequestException as error:
            return _Failure(f"the connection {'failed' if self._response is None else 'broke'} ({_first_cause(error)})")
        finally:
            if self._response is not None:
                self._response.close()
        return _Failure("the connection closed early") if self._file.tell() < self._least_size else None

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


def _temporary_failure(url: str, response: requests.Response) -> _Failure:
    """Describe an HTTP error that may pass, or raise an `AfbenchError` for one that will not."""
    status, retry_after = response.status_code, _retry_after(response.headers)
    cause = f"the server answered {status} {response.reason}"
    if status >= 500:
        return _Failure(cause, "The host is busy or out of order, so run the command again later", retry_after)
    # Some hosts answer 403 with Retry-After when they limit the rate of requests.
    if status == 429 or (status == 403 and retry_after is not None):
        return _Failure(cause, "The host is limiting requests, so run the command again later", retry_after)
    if status == 408:
        return _Failure(cause, retry_after=retry_after)
    if status in _REFUSED:
        raise AfbenchError(
            f"Cannot fetch {url}: {cause}. The host refused the request: it may need a login, or block your network. "
            "Try another network, or give a mirror's address in a file for --sources."
        )
    if status == _PROXY_LOGIN:
        raise AfbenchError(f"Cannot fetch {url}: {cause}. Your proxy needs a login; give it in HTTPS_PROXY.")
    raise AfbenchError(f"Cannot fetch {url}: {cause}; {_ELSEWHERE}")


def _retry_after(headers: Mapping[str, str]) -> int | None:
    """Return the seconds that a Retry-After header asks for, or None if there is no valid one.

    The header holds seconds or a date (RFC 9110, section 10.2.3). A date is compared with the host's own clock.
    """
    value = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,20}(\.[0-9]+)?", value):
        return math.ceil(float(value))
    if (until := _timestamp(value)) is None:
        return None
    return max(0, math.ceil(until - (_timestamp(headers.get("Date", "")) or time.time())))


def _timestamp(http_date: str) -> int | None:
    try:
        return mktime_tz(parts) if (parts := parsedate_tz(http_date)) else None
    except (ValueError, OverflowError):
        return None


def _first_cause(error: BaseException) -> str:
    """Such as "Connection refused", which arrives wrapped in three other errors."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)
