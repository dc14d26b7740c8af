"""Commands for a first look."""

from pathlib import Path
from typing import Annotated

import typer

from afbench.cli.options import Threads


def demo(
    out: Annotated[Path, typer.Option(help="The folder to work in.")] = Path("afbench-demo"), threads: Threads = None
) -> None:
    """Run the whole pipeline on synthetic music, offline.

    Example: `afbench demo`
    """
    from afbench.demo import run_demo

    print(run_demo(out, threads))


def doctor() -> None:
    """Show which audio tools were found, and how to install the others.

    Example: `afbench doctor`
    """
    from afbench.audio.tools import INSTALL, ffmpeg_path, find_tools

    tools = find_tools()
    for tool in tools:
        state = "missing" if not tool.found else "fallback" if tool.fallback else "ok"
        place = f" at {ffmpeg_path()}" if tool.job == "ffmpeg" else ""
        reason = f": {tool.fallback}" if tool.fallback else ""
        print(f"{tool.job:8} {state:9} {tool.found or 'Rubber Band was not found'}{place}{reason}")
    if any(tool.fallback or not tool.found for tool in tools):
        print(f"To install them all: {INSTALL}")
    if not all(tool.found for tool in tools):
        raise typer.Exit(1)
