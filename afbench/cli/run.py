"""The command that does everything."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import afbench
from afbench.cli.options import Link, Scheduler, Threads
from afbench.cli.scoring_options import TableFormat
from afbench.common.choices import Size
from afbench.common.errors import log
from afbench.matchers.builtin import MATCHER_NAMES


def _recordings(help: str) -> object:
    return Option(help=help, show_default="synthetic", rich_help_panel="Your own recordings")


def run(
    music: Annotated[Path, Argument(help="A folder of music, or a track list.")],
    out: Annotated[Path, Option(help="The folder to work in.")],
    matchers: Annotated[
        list[str] | None,
        Option(
            "--matcher",
            metavar="NAME",
            help=f"{', '.join(MATCHER_NAMES)}, or a TOML file; can be repeated.",
            show_default="baseline",
        ),
    ] = None,
    size: Annotated[Size, Option(help="To see a gain of 5 points; one of 2; or work for a cluster.")] = "small",
    suite: Annotated[Path | None, Option(help="A TOML file of your own conditions.")] = None,
    noise_dir: Annotated[Path | None, _recordings("Recordings to use as noise.")] = None,
    speech_dir: Annotated[Path | None, _recordings("Recordings to use as speech.")] = None,
    impulse_dir: Annotated[Path | None, _recordings("Impulse responses of rooms.")] = None,
    microphone_dir: Annotated[Path | None, _recordings("Impulse responses of microphones.")] = None,
    form: TableFormat = "text",
    tune: Annotated[
        bool,
        Option(
            "--tune/--no-tune", help="Choose each matcher's setting and threshold, or take its first and every answer."
        ),
    ] = True,
    force: Annotated[bool, Option("--force", help="Run every matcher again, reusing nothing of its work.")] = False,
    link: Link = False,
    timeout: Annotated[
        float | None, Option(help="Seconds for a matcher's step.", show_default="600, and 30 for each file")
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """From a folder of music to a ranking of matchers, in `report.html` and `results.json`.

    The same command resumes. With one more matcher, or a changed one, it does only that work.

    Example: `afbench run music --matcher baseline --matcher mine.toml --out benchmark`
    """
    board = afbench.run(
        music,
        out,
        matchers=matchers or ["baseline"],
        size=size,
        suite=suite,
        noise_dir=noise_dir,
        speech_dir=speech_dir,
        impulse_dir=impulse_dir,
        microphone_dir=microphone_dir,
        tune=tune,
        force=force,
        link=link,
        timeout=timeout,
        threads=threads,
        scheduler=scheduler,
    )
    if form == "json":
        print(json.dumps(asdict(board), allow_nan=False))
    else:
        from afbench.reporting.leaderboard_tables import leaderboard_tables, sounds_note, tuning_note
        from afbench.reporting.terminal import show_tables

        show_tables(
            form, [board.verdict], leaderboard_tables(board), [tuning_note(board), sounds_note(board)], board.signature
        )
    log.info("Open %s.", out / "report.html")
    raise Exit(0 if any(system["status"] != "failed" for system in board.systems) else 1)
