"""Provide helpers with which the benchmark scripts measure commands and print Markdown tables."""

import sys
from pathlib import Path

from afbench.matchers.cost import Usage
from afbench.matchers.measure import Call, run_measured

AFBENCH = [sys.executable, "-m", "afbench"]


def measured(work: Path, *command: object) -> Usage:
    """Run a command and return its time and memory usage. Its standard output is saved in `work/out.txt`."""
    work.mkdir(parents=True, exist_ok=True)
    return run_measured([Call(list(map(str, command)), work / "out.txt")], work / "log.txt", timeout=36_000)


def table(*header: str) -> None:
    """Print the header of a Markdown table, with all columns but the first aligned to the right."""
    print("\n| " + " | ".join(header) + " |\n| --- |" + " ---: |" * (len(header) - 1))


def row(*cells: object) -> None:
    """Print a row of a Markdown table, showing floats with one decimal place."""
    texts = (f"{cell:,.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
