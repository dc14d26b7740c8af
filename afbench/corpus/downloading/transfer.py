"""Download one archive, resuming and retrying if the connection fails.

The Pooch library transfers the data and computes the checksum. Its `retrieve` function is not used, because it discards
the partial file whenever a transfer fails, and these downloads can take hours.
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

# These are the pauses, in seconds, before successive retries. The download fails when they are used up. Whenever an
# attempt receives new data, the pauses start again from the first.
_PAUSES = (1, 2, 4, 8, 16, 30)
# A host can ask afbench to wait before it retries. The download fails if the total wait since new data last arrived
# would exceed this many seconds.
_LONGEST_WAIT = 600
# A request fails if the host sends nothing for this many seconds.
_TIMEOUT = 60
_CHUNK = 1 << 16
_MEGABYTE = 10**6
# An archive's real size may differ by this fraction from the size listed in sources.toml, which can be rounded.
_SIZE_TOLERANCE = 0.1
_REFUSED = (401, 403, 451)
_PROXY_LOGIN = 407
# A server returns this status if the requested range starts at the end of the file, so nothing is left to download.
_NOTHING_LEFT = 416
_FETCHED_NAME = re.compile(r"(md5|sha1|sha256)-[0-9a-f]{32,64}(\.part)?")
_MOVED_ADVICE = "if the archive has moved, put its new URL in a copy of sources.toml, and pass the copy to --sources."


class _Failure(NamedTuple):
    """A failed request that may succeed later. `retry_after` is the wait in seconds that the host asked for."""

    cause: str
    advice: str = "Check the network and run the command again"
    retry_after: int | None = None


def fetch(archive: Archive, folder: Path) -> Path:
    """Download an archive into `folder`, verify its checksum, and return its path.

    A partial download is resumed, and a complete one is only verified.
    """
    # The file is named after its checksum and not its URL, so that a download can be resumed from a different mirror.
    complete = folder / archive.checksum.replace(":", "-")
    partial = complete.with_suffix(".part")
    is_new = not complete.exists()
    if is_new:
        with partial.open("ab") as file:
            _receive_all(archive, file)
    algorithm, _, expected = archive.checksum.partition(":")
    with with_heartbeat(f"Checking {_file_name(archive)}"):
        actual = pooch.file_hash(str(partial if is_new else complete), algorithm)
    if actual == expected:
        return partial.replace(complete) if is_new else complete
    # A download is renamed from `partial` to `complete` only after its checksum is verified. If `complete` now has the
    # wrong checksum, another program must have changed the file.
    if not is_new:
        raise AfbenchError(f"{complete} does not have the checksum {archive.checksum}; move it away or delete it.")
    partial.unlink()
    raise AfbenchError(
        f"{archive.url} came with the checksum {algorithm}:{actual}, not {archive.checksum}, and was deleted. "
        "Run the command again. If you get the same checksum, the host is serving a different file, which you "
        "should not trust."
    )


def fetched_files(folder: Path) -> list[Path]:
    """List the complete and partial archives that `fetch` wrote in `folder`."""
    return [path for path in folder.glob("*") if _FETCHED_NAME.fullmatch(path.name) and path.is_file()]


def _file_name(archive: Archive) -> str:
    """Return the file name in the archive's URL, with unusual characters replaced, for use in messages."""
    return re.sub(r"[^\w.-]", "_", urlsplit(archive.url).path.rpartition("/")[2])


def _receive_all(archive: Archive, file: BinaryIO) -> None:
    """Append the rest of an archive to `file`, retrying after temporary failures and showing progress."""
    label = f"{_file_name(archive)}, MB"
    with progress(label, max(1, archive.size // _MEGABYTE), file.tell() // _MEGABYTE) as advance:
        pauses = list(_PAUSES)
        waited = 0
        while True:
            size_before = file.tell()
            failure = _Attempt(archive, file, advance).run()
            if failure is None:
                return
            if file.tell() > size_before:
                pauses = list(_PAUSES)
                waited = 0
            requested = failure.retry_after or 0
            is_too_long = waited + requested > _LONGEST_WAIT
            if is_too_long or not pauses:
                wait = f" and asked for a wait of {requested:,} s" if requested else ""
                limit = f", but afbench waits at most {_LONGEST_WAIT} s in all" if is_too_long else ""
                resume_hint = f"; it resumes from the {file.tell():,} bytes already downloaded" if file.tell() else ""
                raise AfbenchError(
                    f"Cannot fetch {archive.url}: {failure.cause}{wait}{limit}. {failure.advice}{resume_hint}."
                )
            pause = max(pauses.pop(0), requested)
            if requested:
                note(f"{_file_name(archive)}: {failure.cause}. Waiting {pause} s, because the host asked for that.")
            else:
                log.info("%s: %s. Trying again in %s s.", _file_name(archive), failure.cause, pause)
            time.sleep(pause)
            waited += pause


class _Attempt:
    """A single HTTP request for the rest of an archive.

    Pooch treats this object as its output file. `write` appends only the bytes that have not been downloaded before.
    """

    def __init__(self, archive: Archive, file: BinaryIO, advance: Callable[[int], None]) -> None:
        self._archive, self._file, self._advance = archive, file, advance
        self._response: requests.Response | None = None
        # A server that cannot resume sends the archive from its start. This is the number of incoming bytes to discard,
        # because the file already contains them.
        self._to_skip = 0
        # The download is incomplete while the file has fewer bytes than this. The value is an estimate until the server
        # reports the exact size.
        self._minimum_size = int(archive.size * (1 - _SIZE_TOLERANCE))

    def run(self) -> _Failure | None:
        """Send the request, and return None if the archive is now complete, or a `_Failure` if a retry may succeed.

        A permanent failure raises an `AfbenchError`.
        """
        headers = {"Accept-Encoding": "identity", "User-Agent": f"afbench/{VERSION}"}
        if downloaded := self._file.tell():
            headers["Range"] = f"bytes={downloaded}-"
        downloader = pooch.HTTPDownloader(
            chunk_size=_CHUNK, timeout=_TIMEOUT, headers=headers, hooks={"response": self._read_headers}
        )
        try:
            downloader(self._archive.url, self, None)
        except requests.HTTPError as error:
            assert error.response is not None
            if error.response.status_code == _NOTHING_LEFT and downloaded:
                return None
            return _temporary_failure(self._archive.url, error.response)
        except (requests.TooManyRedirects, ValueError) as error:  # The URL is invalid or redirects endlessly.
            raise AfbenchError(f"Cannot fetch {self._archive.url}: {error}; {_MOVED_ADVICE}") from error
        except requests.RequestException as error:
            return _Failure(f"the connection {'failed' if self._response is None else 'broke'} ({_root_cause(error)})")
        finally:
            if self._response is not None:
                self._response.close()
        return _Failure("the connection closed early") if self._file.tell() < self._minimum_size else None

    def _read_headers(self, response: requests.Response, **_: Any) -> None:
        """Validate a response's headers before its body is read, and work out which part of the file it contains."""
        if response.is_redirect:
            return
        self._response = response
        if not response.ok:
            return
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise AfbenchError(
                f"{self._archive.url} gave a web page, not an archive. If your network asks you to log in, do so; "
                + _MOVED_ADVICE
            )
        # Some servers send a tar.gz with a gzip Content-Encoding, which would make `requests` decompress it.
        response.raw.headers.pop("Content-Encoding", None)
        first_byte = 0
        size = response.headers.get("Content-Length", "")
        if content_range := re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", "")):
            first_byte, size = int(content_range[1]), content_range[2]
        if size.isdecimal():
            # If the server offers a file that is smaller than the part already downloaded, that file is probably an
            # error message. Raising a connection error keeps the partial download. Otherwise the partial download would
            # count as complete, fail its checksum and be deleted.
            if int(size) < self._file.tell():
                raise requests.ConnectionError(f"the server offered a file of only {int(size):,} bytes")
            self._minimum_size = int(size)
        self._to_skip = self._file.tell() - first_byte
        if self._to_skip < 0:
            raise requests.ConnectionError("the server sent a later part than was asked for")
        if self._to_skip and not content_range:
            note(f"The server of {self._archive.url} cannot resume, so it sends the file from its start.")

    def write(self, chunk: bytes) -> None:
        """Append the new bytes in `chunk` to the file, and raise an error if the file far exceeds its listed size."""
        new_bytes = chunk[self._to_skip :]
        self._to_skip = max(0, self._to_skip - len(chunk))
        downloaded = self._file.tell()
        if downloaded + len(new_bytes) > self._archive.size * (1 + _SIZE_TOLERANCE) + _MEGABYTE:
            self._file.truncate(0)
            raise AfbenchError(
                f"{self._archive.url} is far longer than its listed {self._archive.size:,} bytes, and was deleted; "
                "correct its URL or size in a copy of sources.toml, and pass the copy to --sources."
            )
        self._file.write(new_bytes)
        self._advance(self._file.tell() // _MEGABYTE - downloaded // _MEGABYTE)

    def flush(self) -> None:
        self._file.flush()


def _temporary_failure(url: str, response: requests.Response) -> _Failure:
    """Return a `_Failure` for a temporary HTTP error, or raise an `AfbenchError` for a permanent one."""
    status = response.status_code
    retry_after = _retry_after(response.headers)
    cause = f"the server answered {status} {response.reason}"
    if status >= 500:
        return _Failure(cause, "The host is busy or out of order, so run the command again later", retry_after)
    # Some hosts return 403 with Retry-After when they limit the rate of requests.
    if status == 429 or (status == 403 and retry_after is not None):
        return _Failure(cause, "The host is limiting requests, so run the command again later", retry_after)
    if status == 408:
        return _Failure(cause, retry_after=retry_after)
    if status in _REFUSED:
        raise AfbenchError(
            f"Cannot fetch {url}: {cause}. The host refused the request: it may need a login, or block your network. "
            "Try another network, or put a mirror's URL in a copy of sources.toml, and pass the copy to --sources."
        )
    if status == _PROXY_LOGIN:
        raise AfbenchError(
            f"Cannot fetch {url}: {cause}. Your proxy needs a login; "
            "put your user name and password in the proxy URL in "
            "the HTTPS_PROXY environment variable."
        )
    raise AfbenchError(f"Cannot fetch {url}: {cause}; {_MOVED_ADVICE}")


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
    """Convert an HTTP date to a Unix timestamp, or return None if the date is invalid."""
    try:
        return mktime_tz(parts) if (parts := parsedate_tz(http_date)) else None
    except (ValueError, OverflowError):
        return None


def _root_cause(error: BaseException) -> str:
    """Return the message of the innermost exception in a chain, such as "Connection refused"."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)
