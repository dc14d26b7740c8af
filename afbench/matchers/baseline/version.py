"""A version that changes whenever the code does, for the cache."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def code_version() -> str:
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent.parent / "audio" / "decode.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
