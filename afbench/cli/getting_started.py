"""The commands `demo` and `doctor`, which let a new user try afbench and check its installation."""

from pathlib import Path
from typing import Annotated

import typer

from afbench.cli.options import Threads
from afbench.common.errors import AfbenchError


def demo(
    out: Annotated[Path, typer.Option(help="Write the demo's music, datasets and report to this folder.")] = Path(
        "afbench-demo"
    ),
    threads: Threads = None,
) -> None:
    """Run the whole pipeline on synthetic music, without downloading anything.

    Example: `afbench demo`
    """
    from afbench.pipelines.demo import run_demo

    print(run_demo(out, threads))


def doctor() -> None:
    """Show which audio tools and matchers are installed, how to install the missing ones, and the size of the cache.

    Example: `afbench doctor`
    """
    from afbench.audio.tools import INSTALL, ffmpeg_path, find_tools

    tools = find_tools()
    print("Each line shows an audio tool, a built-in matcher or the cache, followed by its status and details.")
    print('"stretch" changes tempo and pitch. The status "fallback" means that a substitute for the tool is used.\n')
    for tool in tools:
        if not tool.found:
            state = "missing"
        elif tool.fallback:
            state = "fallback"
        else:
            state = "ok"
        location = f" at {ffmpeg_path()}" if tool.job == "ffmpeg" else ""
        reason = f": {tool.fallback}" if tool.fallback else ""
        print(f"{tool.job:8} {state:9} {tool.found or 'Rubber Band was not found'}{location}{reason}")
    if any(tool.fallback or not tool.found for tool in tools):
        print(f"To install them all: {INSTALL}")
    _show_matchers()
    _show_cache()
    if not all(tool.found for tool in tools):
        raise typer.Exit(1)


def _show_matchers() -> None:
    """Print whether each built-in matcher is ready to run, and if it is not, the reason."""
    from afbench.matchers.builtin import MATCHER_NAMES, builtin_program
    from afbench.matchers.builtin.panako import find_panako
    from afbench.matchers.program import Job

    for name in MATCHER_NAMES:
        try:
            builtin_program(name, Job())
            # Panako can be installed as a launcher script or as a jar file, so show which one was found.
            location = f" at {find_panako()}" if name == "panako" else ""
            print(f"{'matcher':8} {'ready':9} {name}{location}")
        except AfbenchError as error:
            print(f"{'matcher':8} {'missing':9} {name}: {error}")


def _show_cache() -> None:
    """Print the size and location of afbench's cache folder."""
    from afbench.common.cache import cache_folder

    folder = cache_folder()
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    print(f"{'cache':8} {f'{size / 1e6:,.0f} MB':9} {folder}; to clear it, delete that folder")
