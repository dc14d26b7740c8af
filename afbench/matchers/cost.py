"""What a run of a matcher cost, as recorded beside its matches."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from afbench.common.errors import note
from afbench.common.files import PathLike, write_text


@dataclass(frozen=True)
class Cost:
    wall_seconds: float
    cpu_seconds: float
    peak_memory_mb: float

    def write(self, matches: PathLike) -> None:
        write_text(cost_file(matches), json.dumps(asdict(self), indent=2) + "\n")


def cost_file(matches: PathLike) -> Path:
    return Path(os.path.splitext(os.path.abspath(matches))[0] + ".cost.json")


def read_cost(matches: PathLike) -> Cost | None:
    if not (path := cost_file(matches)).is_file():
        return None
    try:
        fields = json.loads(path.read_bytes())
        return Cost(*(float(fields[name]) for name in Cost.__dataclass_fields__))
    except (ValueError, KeyError, TypeError):
        note(f"{path} is damaged, so this matcher's cost is left out.")
        return None
