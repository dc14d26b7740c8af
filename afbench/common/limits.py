"""The largest inputs that afbench accepts. Each limit is far above real use, and docs/formats.md lists them."""

import os

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike

LARGEST_TOML = 1 << 20  # bytes, as are the next five
LARGEST_SMALL_JSON = 16 << 20
LARGEST_RECIPE_LINE = 16 << 20
LARGEST_MANIFEST = 512 << 20
LARGEST_RESULTS = 512 << 20
LARGEST_TABLE = 2 << 30

MOST_SETTINGS = 1000
MOST_CONDITIONS = 1000
MOST_OPTIONS_IN_A_STAGE = 1000
MOST_CHUNKS = 20_000_000


def read_limited(path: PathLike, limit: int = LARGEST_SMALL_JSON) -> bytes:
    """Return a file's bytes, or raise an error without reading it if it holds more than `limit`."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= limit:
            data = file.read() if size else file.read(limit + 1)  # A pipe or a device has no size.
            if len(data) <= limit:
                return data
    raise too_large(path, limit)


def check_chunks(chunks: int, sweep_values: int, negatives: float) -> None:
    """Raise an error if a dataset would have too many chunks, counting every value of a sweep and the negatives."""
    if (total := round(chunks * sweep_values / (1 - negatives))) > MOST_CHUNKS:
        raise UsageError(f"That makes {total:,} chunks, over the limit of {MOST_CHUNKS:,}; ask for fewer.")


def too_large(place: object, limit: int, cure: str = "check that it is the right file") -> AfbenchError:
    """Return the error for an input of more than `limit` bytes."""
    size = f"{limit >> 30} GiB" if limit >= 1 << 30 else f"{limit >> 20} MiB"
    return AfbenchError(f"{place} holds more than the limit of {size}; {cure}.")
