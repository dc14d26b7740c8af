"""What a run of a matcher cost, as recorded beside its matches."""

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
    """What one step used."""

    wall_seconds: float = 0
    cpu_seconds: float = 0
    peak_memory_mb: float = 0

    def then(self, later: "Usage") -> "Usage":
        peak = max(self.peak_memory_mb, later.peak_memory_mb)
        return Usage(self.wall_seconds + later.wall_seconds, self.cpu_seconds + later.cpu_seconds, peak)


@dataclass(frozen=True, repr=False)
class Cost:
    """What a matcher used. A figure that could not be measured, as for a matcher of one step, is None.

    Attributes:
        wall_seconds, cpu_seconds, peak_memory_mb: Of indexing and querying together.
        index_wall_seconds, index_cpu_seconds, index_peak_memory_mb: Of making the index, even if it was made earlier.
        query_wall_seconds, query_cpu_seconds, query_peak_memory_mb: Of answering the queries.
        index_bytes_per_hour: The size of the index, for each hour of reference.
        query_seconds_per_hour: The wall time of querying, for each hour of query.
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
        figures = asdict((index or Usage()).then(query))
        if index is not None:
            for step, usage in (("index", index), ("query", query)):
                figures |= {f"{step}_{name}": value for name, value in asdict(usage).items()}
            figures["index_bytes_per_hour"] = index_bytes_per_hour
            figures["query_seconds_per_hour"] = query.wall_seconds / query_hours if query_hours else None
        return cls(**{name: round(value, 2) for name, value in figures.items() if value is not None})

    def __repr__(self) -> str:
        return f"Cost({self.wall_seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.peak_memory_mb:,.0f} MB)"


def apportioned(shares: Sequence[tuple[Cost, float]], query_hours: float) -> Cost:
    """The cost of some queries that were answered among others: a share of each batch's querying, and the index."""
    first, query = shares[0][0], Usage()
    for cost, share in shares:
        wall, cpu = cost.wall_seconds - (cost.index_wall_seconds or 0), cost.cpu_seconds - (cost.index_cpu_seconds or 0)
        query = query.then(Usage(share * wall, share * cpu, cost.query_peak_memory_mb or cost.peak_memory_mb))
    index = Usage(first.index_wall_seconds or 0, first.index_cpu_seconds or 0, first.index_peak_memory_mb or 0)
    return Cost.of(None if first.index_cpu_seconds is None else index, query, first.index_bytes_per_hour, query_hours)


def cost_file(matches: PathLike) -> Path:
    return Path(os.path.splitext(os.path.abspath(matches))[0] + ".cost.json")


def write_cost(cost: Cost, matches: PathLike) -> None:
    write_text(cost_file(matches), json.dumps(asdict(cost), indent=2) + "\n")


def read_cost(matches: PathLike) -> Cost | None:
    if not (path := cost_file(matches)).is_file():
        return None
    try:
        stored = json.loads(read_limited(path))
        return Cost(**{one.name: float(stored[one.name]) for one in fields(Cost) if stored.get(one.name) is not None})
    except (ValueError, AttributeError, TypeError, RecursionError, OverflowError, AfbenchError):
        note(f"{path} is damaged, so this matcher's cost is left out.")
        return None
