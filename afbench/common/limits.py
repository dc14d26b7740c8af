"""Define and enforce the limits on the size of afbench's inputs.

Each limit is far above what real use needs. The limits are listed in docs/reference/file-formats.md.
"""

import os

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.files import PathLike

# These limits are in bytes.
LARGEST_TOML = 1 << 20
LARGEST_SMALL_JSON = 16 << 20
LARGEST_RECIPE_LINE = 16 << 20
LARGEST_MANIFEST = 512 << 20
LARGEST_RESULTS = 512 << 20
LARGEST_TABLE = 2 << 30

# These limits are counts. A setting is one set of values for a matcher's parameters, and a condition is one kind of
# query in a suite. An effect stage is a step in a profile that chooses a distortion from a list of options.
MAX_SETTINGS = 1000
MAX_CONDITIONS = 1000
MAX_OPTIONS_PER_EFFECT_STAGE = 1000
MAX_CHUNKS = 20_000_000


def read_limited(path: PathLike, limit: int = LARGEST_SMALL_JSON) -> bytes:
    """Return a file's bytes. If the file is larger than `limit` bytes, raise an error instead of reading it all."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= limit:
            data = file.read() if size else file.read(limit + 1)  # A pipe or a device reports a size of 0.
            if len(data) <= limit:
                return data
    raise too_large(path, limit)


def check_chunks(chunks: int, sweep_values: int, negatives: float) -> None:
    """Raise an error if a dataset would have too many chunks (excerpts placed in queries).

    `chunks` is the requested number of chunks. A sweep varies one parameter, such as tempo, and repeats every chunk for
    each value. `sweep_values` is the number of values. Negative queries add more chunks, and `negatives` is the
    fraction of all chunks that are in negative queries.
    """
    total = round(chunks * sweep_values / (1 - negatives))
    if total > MAX_CHUNKS:
        raise UsageError(f"The dataset would have {total:,} chunks, over the limit of {MAX_CHUNKS:,}; ask for fewer.")


def too_large(source: object, limit: int, advice: str = "check that it is the right file") -> AfbenchError:
    """Build the error for an input, named by `source`, that is larger than `limit` bytes."""
    size = f"{limit >> 30} GiB" if limit >= 1 << 30 else f"{limit >> 20} MiB"
    return AfbenchError(f"{source} is larger than the limit of {size}; {advice}.")
