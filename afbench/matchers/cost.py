"""Record the time and memory that a matcher used, and store them in a JSON file next to its matches file."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from afbench.common.errors import AfbenchError, note
from afbench.common.files import PathLike, write_text
from afbench.common.limits import read_limited


@dataclass(frozen=True)
class Usage:
    """The wall time, CPU time and peak memory of one step of a matcher."""

    wall_seconds: float = 0
    cpu_seconds: float = 0
    peak_memory_mb: float = 0

    def then(self, later: "Usage") -> "Usage":
        """Combine this usage with that of a `later` step, by adding the times and taking the higher peak memory."""
        peak = max(self.peak_memory_mb, later.peak_memory_mb)
        return Usage(self.wall_seconds + later.wall_seconds, self.cpu_seconds + later.cpu_seconds, peak)


@dataclass(frozen=True, repr=False)
class Cost:
    """The time, memory and disk space that a matcher used.

    A figure is None if it could not be measured. For example, a matcher without a separate index step has only the
    totals.

    Attributes:
        wall_seconds, cpu_seconds, peak_memory_mb: The figures for indexing and querying together. The times are sums,
            and the peak memory is the higher of the two steps' peaks.
        index_wall_seconds, index_cpu_seconds, index_peak_memory_mb: The cost of building the index, even if the index
            was built by an earlier run and reused.
        query_wall_seconds, query_cpu_seconds, query_peak_memory_mb: The cost of processing the queries.
        index_bytes_per_hour: The size of the index per hour of reference audio.
        query_seconds_per_hour: The wall time of querying per hour of query audio.
    """

    wall_seconds: float
    cpu_seconds: float
    peak_memory_mb: float
    index_wall_seconds: float | None = None
    index_cpu_seconds: float | None = None
    index_peak_memory_mb: float | None = None
    query_wall_seconds: float | None = None
    query_cpu_seconds: float | None = None
    query_peak_memory_mb: float | None = None
    index_bytes_per_hour: float | None = None
    query_seconds_per_hour: float | None = None

    @classmethod
    def of(cls, index: Usage | None, query: Usage, index_bytes_per_hour: float | None, query_hours: float) -> "Cost":
        # This combines the usage of the two steps. `index` is None for a matcher without an index step.
        # (A docstring here would put this internal method in the API reference.)
        figures = asdict((index or Usage()).then(query))
        if index is not None:
            for step, usage in (("index", index), ("query", query)):
                figures |= {f"{step}_{name}": value for name, value in asdict(usage).items()}
            figures["index_bytes_per_hour"] = index_bytes_per_hour
            figures["query_seconds_per_hour"] = query.wall_seconds / query_hours if query_hours else None
        return cls(**{name: round(value, 2) for name, value in figures.items() if value is not None})

    def __repr__(self) -> str:
        return f"Cost({self.wall_seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.peak_memory_mb:,.0f} MB)"


def apportion_cost(batch_fractions: Sequence[tuple[Cost, float]], query_hours: float) -> Cost:
    """Return the cost of a subset of the queries that a matcher has processed.

    A *batch* is one run of the matcher's query step. `batch_fractions` holds two values for each batch: its cost, and
    the fraction of its audio that belongs to the subset. For example, a batch whose query step took 60 s and whose
    fraction is 0.25 contributes 15 s. The cost of the index is taken from the first batch, and is counted in full.
    `query_hours` is the total length of the subset's audio.
    """
    query = Usage()
    for cost, fraction in batch_fractions:
        wall_seconds = cost.wall_seconds - (cost.index_wall_seconds or 0)
        cpu_seconds = cost.cpu_seconds - (cost.index_cpu_seconds or 0)
        peak_memory_mb = cost.query_peak_memory_mb or cost.peak_memory_mb
        query = query.then(Usage(fraction * wall_seconds, fraction * cpu_seconds, peak_memory_mb))
    first = batch_fractions[0][0]
    index = Usage(first.index_wall_seconds or 0, first.index_cpu_seconds or 0, first.index_peak_memory_mb or 0)
    return Cost.of(None if first.index_cpu_seconds is None else index, query, first.index_bytes_per_hour, query_hours)


def cost_file(matches: PathLike) -> Path:
    """Return the path of the cost file that belongs to the matches file `matches`."""
    return Path(os.path.splitext(os.path.abspath(matches))[0] + ".cost.json")


def write_cost(cost: Cost, matches: PathLike) -> None:
    """Write `cost` as JSON next to the matches file `matches`."""
    write_text(cost_file(matches), json.dumps(asdict(cost), indent=2) + "\n")


def read_cost(matches: PathLike) -> Cost | None:
    """Read the cost stored next to the matches file `matches`. Return None if the cost file is missing or corrupt."""
    if not (path := cost_file(matches)).is_file():
        return None
    try:
        stored = json.loads(read_limited(path))
        names = [field.name for field in fields(Cost)]
        return Cost(**{name: float(stored[name]) for name in names if stored.get(name) is not None})
    except (ValueError, AttributeError, TypeError, RecursionError, OverflowError, AfbenchError):
        note(f"{path} is corrupt, so this matcher's cost is left out.")
        return None
