"""What the benchmarks share."""

import sys
from pathlib import Path

from afbench.matchers.cost import Usage
from afbench.matchers.measure import Call, run_measured

AFBENCH = [sys.executable, "-m", "afbench"]


def measured(work: Path, *command: object) -> Usage:
    """Run a whole process. Its standard output goes to `work/out.txt`."""
    work.mkdir(parents=True, exist_ok=True)
    return run_measured([Call(list(map(str, command)), work / "out.txt")], work / "log.txt", timeout=36_000)


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n| --- |" + " ---: |" * (len(header) - 1))


def row(*cells: object) -> None:
    texts = (f"{cell:,.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
