"""An example matcher that calls a fingerprinting service over HTTP, with retries and a rate limit.

web_service.py index REFERENCE_LIST
web_service.py query QUERY

The three requests in `index` and `query` are for an imaginary service; replace them with those of yours.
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
LONGEST_WAIT = 60  # seconds; a service that asks for a longer wait has run out of quota
COLUMNS = ["reference_id", "reference_begin", "reference_end", "query_begin", "query_end", "score"]


def request(method: str, path: str, audio: Path | None = None) -> bytes:
    """Send one request and return the response, trying again after a temporary error."""
    headers = {"Authorization": f"Bearer {os.environ.get('SERVICE_TOKEN', '')}", "Content-Type": "audio/wav"}
    message = urllib.request.Request(
        os.environ["SERVICE_URL"] + path, audio.read_bytes() if audio else None, headers, method=method
    )
    for attempt in range(1, ATTEMPTS + 1):
        began, wait = time.monotonic(), 2.0 ** (attempt - 1)
        try:
            with urllib.request.urlopen(message, timeout=60) as response:
                return response.read()
        except urllib.error.HTTPError as error:
            problem, asked = f"{error.code} {error.reason}", error.headers.get("Retry-After", "")
            wait = float(asked) if asked.isdigit() else wait
            if (error.code != 429 and error.code < 500) or wait > LONGEST_WAIT:
                break
        except OSError as error:
            problem = str(error)
        finally:
            # Each query is a new process, so the rate is kept by letting no request end early.
            time.sleep(max(began + 1 / float(os.environ["REQUESTS_PER_SECOND"]) - time.monotonic(), 0))
        if attempt < ATTEMPTS:
            time.sleep(wait)
    sys.exit(f"{method} {path} failed: {problem}")


def index(paths: list[Path]) -> None:
    """Replace the service's catalogue with these references."""
    request("DELETE", "/references")
    for path in paths:
        request("PUT", f"/references/{urllib.parse.quote(path.stem, safe='')}", path)


def query(path: Path) -> None:
    """Print the service's matches for one query."""
    writer = csv.DictWriter(sys.stdout, COLUMNS, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(json.loads(request("POST", "/identify", path))["matches"])


if __name__ == "__main__":
    step, file = sys.argv[1:]
    if step == "index":
        index([Path(line) for line in Path(file).read_text(encoding="utf-8").split("\n") if line])
    else:
        query(Path(file))
