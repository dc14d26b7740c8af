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
from afbench.common.errors import AfbenchError, log, note
from afbench.matchers.builtin import MATCHER_NAMES


def _recordings(help: str) -> object:
    return Option(help=help, show_default="synthetic", rich_help_panel="Your own recordings")


def _alarms(help: str, metavar: str, default: str | bool = False) -> object:
    return Option(help=help, metavar=metavar, show_default=default, rich_help_panel="False alarms")


def _looping(help: str, *flags: str, metavar: str | None = None) -> object:
    return Option(*flags, help=help, metavar=metavar, rich_help_panel="What did my change do?")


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
    suite: Annotated[Path | None, Option(help="A TOML file of your own conditions, default, or default-4.")] = None,
    only: Annotated[
        list[str] | None,
        _looping("Run only these conditions, with commas between, for a partial score.", metavar="NAMES"),
    ] = None,
    against: Annotated[
        list[Path] | None, _looping("Another run's results.json or folder, to compare with; can be repeated.")
    ] = None,
    fail_if_worse: Annotated[
        bool,
        _looping("Exit with 3 if a matcher fails, or is worse than its earlier self beyond chance.", "--fail-if-worse"),
    ] = False,
    false_alarms: Annotated[str | None, _alarms("The budget, as in 2/h or 1/day.", "RATE", "the suite's")] = None,
    negatives_dir: Annotated[
        Path | None, _alarms("Music that is not in the catalogue.", "PATH", "a third of the tracks")
    ] = None,
    related: Annotated[
        Path | None, _alarms("A CSV of track_id,reference_id whose matches are not false.", "PATH")
    ] = None,
    catalogue_size: Annotated[int | None, _alarms("Also scale the rates to so many tracks.", "N")] = None,
    noise_dir: Annotated[Path | None, _recordings("Recordings to use as noise.")] = None,
    speech_dir: Annotated[Path | None, _recordings("Recordings to use as speech.")] = None,
    impulse_dir: Annotated[Path | None, _recordings("Impulse responses of rooms.")] = None,
    microphone_dir: Annotated[Path | None, _recordings("Impulse responses of microphones.")] = None,
    form: TableFormat = "text",
    tune: Annotated[
        bool,
        Option("--tune/--no-tune", help="Choose each matcher's setting and threshold, or take its first setting."),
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

    Running it again reuses the datasets, and says what a change to a matcher did. A matcher of yours is run
    every time, unless its file says `reuse = true`.

    Example: `afbench run music --matcher baseline --matcher mine.toml --out benchmark`
    """
    board = afbench.run(
        music,
        out,
        matchers=matchers or ["baseline"],
        size=size,
        suite=suite,
        only=only,
        against=against,
        false_alarms=false_alarms,
        negatives_dir=negatives_dir,
        related=related,
        catalogue_size=catalogue_size,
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
        from afbench.reporting.terminal import show_tables

        show_tables(form, *board.parts(), board.signature)
    log.info("Open %s.", out / "report.html")
    own = [one for one in board.systems if one["status"] == "failed" or one["origin"] is None]
    if fail_if_worse:
        _gate(board, [one["name"] for one in own], is_against_others=bool(against))
    raise Exit(0 if any(system["status"] != "failed" for system in own) else 1)


def _gate(board: "afbench.Leaderboard", names: list[str], *, is_against_others: bool) -> None:
    """A gate that was told what to compare with must not pass for lack of it."""
    if regressions := board.regressions():
        log.info("%s", " ".join(regressions))
        has_failure = any(system["status"] == "failed" for system in board.systems)
        if not has_failure and any(change.get("may_sound_different") for change in board.changes):
            raise AfbenchError(
                "--fail-if-worse cannot tell whether the matcher or this machine's fallback tools are the cause. "
                "Install the tools that 'afbench doctor' names, or make the earlier results again with this version."
            )
        raise Exit(3)
    compared = [one["name"] for one in board.changes if one["conditions"] and (one["against"] or not is_against_others)]
    for name in (name for name in names if name not in compared):
        if is_against_others:
            raise AfbenchError(
                f"--fail-if-worse had nothing to compare with for {name}: --against has no results of that name, at "
                "its levels. Give it the same name in both runs, or make the earlier results again."
            )
        note(f"{name} has no earlier self to compare with, so it passes.")
