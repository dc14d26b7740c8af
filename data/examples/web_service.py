"""An example matcher that calls a fingerprinting service over HTTP, with retries and a rate limit.

afbench runs these two commands, as described in web_service.toml. The second is run once per query.

    python web_service.py index REFERENCE_LIST
    python web_service.py query QUERY_FILE

The three requests in the functions `index` and `query` are written for an imaginary service. Replace them with the
requests that your service expects.
"""

import csv
import json
import os
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

ATTEMPTS = 5
# If the service asks us to wait for more than this many seconds, we assume that the quota is used up and give up.
LONGEST_WAIT = 60
COLUMNS = ["reference_id", "reference_begin", "reference_end", "query_begin", "query_end", "score"]


def request(method: str, path: str, audio: Path | None = None) -> bytes:
    """Send one request and return the body of the response. Retry after a temporary error, and exit after others."""
    headers = {"Authorization": f"Bearer {os.environ.get('SERVICE_TOKEN', '')}", "Content-Type": "audio/wav"}
    url = os.environ["SERVICE_URL"] + path
    body = audio.read_bytes() if audio else None
    message = urllib.request.Request(url, body, headers, method=method)
    for attempt in range(1, ATTEMPTS + 1):
        began = time.monotonic()
        wait = 2.0 ** (attempt - 1)  # The wait before a retry doubles each time: 1 s, 2 s, 4 s and so on.
        try:
            with urllib.request.urlopen(message, timeout=60) as response:
                return response.read()
        except urllib.error.HTTPError as error:
            problem = f"{error.code} {error.reason}"
            retry_after = error.headers.get("Retry-After", "")
            if retry_after.isdigit():
                wait = float(retry_after)
            is_temporary = error.code == 429 or error.code >= 500  # These mean "too many requests" and "server error".
            if not is_temporary or wait > LONGEST_WAIT:
                break
        except OSError as error:
            problem = str(error)
        finally:
            # Each query runs in a new process, which does not know when the previous request was sent. The rate limit
            # is therefore enforced by making every request take a minimum time.
            earliest_end = began + 1 / float(os.environ["REQUESTS_PER_SECOND"])
            time.sleep(max(earliest_end - time.monotonic(), 0))
        if attempt < ATTEMPTS:
            time.sleep(wait)
    sys.exit(f"{method} {path} failed: {problem}")


def index(paths: list[Path]) -> None:
    """Replace the service's catalogue with these references."""
    request("DELETE", "/references")
    for path in paths:
        request("PUT", f"/references/{urllib.parse.quote(path.stem, safe='')}", path)


def query(path: Path) -> None:
    """Send one query to the service, and print its matches as CSV for afbench to read."""
    writer = csv.DictWriter(sys.stdout, COLUMNS, extrasaction="ignore")
    writer.writeheader()
    response = json.loads(request("POST", "/identify", path))
    writer.writerows(response["matches"])


if __name__ == "__main__":
    step, file = sys.argv[1:]
    if step == "index":
        index([Path(line) for line in Path(file).read_text(encoding="utf-8").split("\n") if line])
    else:
        query(Path(file))
