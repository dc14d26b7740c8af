"""The command `run`, which runs the whole benchmark and ranks the matchers."""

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


def _recordings_option(help: str) -> object:
    """Declare an option for a folder of the user's audio, such as noise, to use instead of synthesised audio."""
    return Option(help=help, show_default="synthetic", rich_help_panel="Your own recordings")


def _false_alarm_option(help: str, metavar: str, default: str | bool = False) -> object:
    """Declare an option that the help lists under "False alarms"."""
    return Option(help=help, metavar=metavar, show_default=default, rich_help_panel="False alarms")


def _comparison_option(help: str, *flags: str, metavar: str | None = None) -> object:
    """Declare an option that helps to compare a matcher with its previous version."""
    return Option(*flags, help=help, metavar=metavar, rich_help_panel="Comparing versions of a matcher")


def run(
    music: Annotated[Path, Argument(help="Build the benchmark from this folder of music or this track list.")],
    out: Annotated[Path, Option(help="Write the datasets, matches and results to this folder.")],
    matchers: Annotated[
        list[str] | None,
        Option(
            "--matcher",
            metavar="NAME",
            help=f"Benchmark this matcher, which is a TOML matcher file or one of: {', '.join(MATCHER_NAMES)}. This "
            "option can be repeated.",
            show_default="baseline",
        ),
    ] = None,
    size: Annotated[
        Size,
        Option(
            help="Choose how many queries to generate. `small` can detect a difference in mean F1 of about 5 "
            "percentage points. `standard` can detect about 2 points. `large` is meant for a cluster."
        ),
    ] = "small",
    suite: Annotated[
        Path | None,
        Option(
            help="Use this suite of test conditions, which is your own TOML file or the name of a built-in suite. The "
            "built-in suites are `default`, `broadcast` for monitoring long recordings, `uploads` for edited "
            "uploads, and the older `default-4`, which has no false-alarm budget."
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        _comparison_option(
            "Run only these conditions (kinds of query), separated by commas. The mean F1 is then marked as partial.",
            metavar="NAMES",
        ),
    ] = None,
    against: Annotated[
        list[Path] | None,
        _comparison_option(
            "Compare with the results in this `results.json` file or run folder. This option can be repeated."
        ),
    ] = None,
    fail_if_worse: Annotated[
        bool,
        _comparison_option(
            "Exit with status 3 if a matcher fails, starts to exceed the false-alarm budget, or is significantly "
            "worse than its previous version.",
            "--fail-if-worse",
        ),
    ] = False,
    false_alarms: Annotated[
        str | None,
        _false_alarm_option(
            "Set the false-alarm budget, which is the rate of false alarms that each matcher is allowed, such as `2/h` "
            "or `1/day`.",
            "RATE",
            "the suite's budget",
        ),
    ] = None,
    negatives_dir: Annotated[
        Path | None,
        _false_alarm_option(
            "Count false alarms on queries that are cut from the music in this folder. None of that music may be in "
            "the catalogue.",
            "PATH",
            "hold out up to a third of the tracks",
        ),
    ] = None,
    related: Annotated[
        Path | None,
        _false_alarm_option(
            "Read pairs of related tracks, such as a song and its remix, from this CSV file. It has the columns "
            "`track_id` and `reference_id`. Matches between the two tracks of a pair do not count as false alarms.",
            "PATH",
        ),
    ] = None,
    catalogue_size: Annotated[
        int | None,
        _false_alarm_option("Also estimate the false alarms per hour for a catalogue of this many tracks.", "N"),
    ] = None,
    noise_dir: Annotated[
        Path | None, _recordings_option("Use the recordings in this folder as background noise.")
    ] = None,
    speech_dir: Annotated[
        Path | None, _recordings_option("Use the recordings in this folder as background speech.")
    ] = None,
    impulse_dir: Annotated[Path | None, _recordings_option("Use the room impulse responses in this folder.")] = None,
    microphone_dir: Annotated[
        Path | None, _recordings_option("Use the microphone impulse responses in this folder.")
    ] = None,
    output_format: TableFormat = "text",
    tune: Annotated[
        bool,
        Option(
            "--tune/--no-tune",
            help="Choose each matcher's best setting and threshold on separate tuning queries. With `--no-tune`, "
            "each matcher uses its first setting.",
        ),
    ] = True,
    skip_settings: Annotated[
        list[str] | None,
        Option(
            "--skip-setting",
            metavar="MATCHER:SETTING",
            help="Do not try this setting, for example because it is too slow. The results say that it was skipped. "
            "This option can be repeated.",
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Ignore cached indexes and matches, and run every matcher again.")
    ] = False,
    link: Link = False,
    timeout: Annotated[
        float | None,
        Option(
            help="Stop a matcher if its index step or query step takes longer than this many seconds.",
            show_default="600, plus 30 per file or the length of longer queries",
        ),
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Benchmark and rank matchers on queries that are generated from a folder of music.

    The command prints a short result, and writes the details to `report.html` and `results.json`. With
    `--format markdown` or `--format latex`, it prints the detailed tables instead of the short result.

    A later run in the same `--out` folder reuses the datasets, and compares each matcher with its previous version.
    Your own matchers are run again every time, unless their matcher file sets `reuse = true`.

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
        skip_settings=skip_settings or (),
        force=force,
        link=link,
        timeout=timeout,
        threads=threads,
        scheduler=scheduler,
    )
    _print_results(board, output_format, out)
    # `origin` is set only in results that were copied from another run with `--against`. Those must not affect the
    # exit status.
    run_here = [system for system in board.systems if system["status"] == "failed" or system["origin"] is None]
    if fail_if_worse:
        _fail_if_worse(board, [system["name"] for system in run_here], has_against=bool(against))
    raise Exit(0 if any(system["status"] != "failed" for system in run_here) else 1)


def _print_results(board: "afbench.Leaderboard", output_format: str, out: Path) -> None:
    """Print a short result in text format, or the detailed results in any other format, and say where the report is."""
    from afbench.reporting.run_summary import run_summary
    from afbench.reporting.terminal import show_tables

    if output_format == "text":
        show_tables(output_format, *run_summary(board, out), board.signature)
        return
    if output_format == "json":
        print(json.dumps(asdict(board), allow_nan=False))
    else:
        show_tables(output_format, *board.parts(), board.signature)
    log.info("Open %s.", out / "report.html")


def _fail_if_worse(board: "afbench.Leaderboard", names: list[str], *, has_against: bool) -> None:
    """Exit with status 3 if the run has a regression, as `--fail-if-worse` requests.

    `names` are the matchers that were run here. An error is raised instead in two cases where the check cannot be
    trusted:

    - This machine lacks an audio tool and used a substitute (a fallback), so its queries may sound different from those
      of the previous run. That difference could explain the regression.
    - `--against` was used, but one of the matchers in `names` has no comparable result in those other runs.
    """
    if regressions := board.regressions():
        log.info("%s", " ".join(regressions))
        has_failure = any(system["status"] == "failed" for system in board.systems)
        if not has_failure and any(change.get("may_sound_different") for change in board.changes):
            raise AfbenchError(
                "--fail-if-worse cannot tell whether the regression was caused by the matcher or by this machine's "
                "fallback audio tools. Install the tools that 'afbench doctor' lists, or regenerate the previous "
                "results with this version of afbench."
            )
        raise Exit(3)
    compared_names = [
        change["name"] for change in board.changes if change["conditions"] and (change["against"] or not has_against)
    ]
    for name in names:
        if name in compared_names:
            continue
        if has_against:
            raise AfbenchError(
                f"--fail-if-worse had nothing to compare with for {name}: the results passed to --against have no "
                "matcher of that name that was scored at the same scoring levels. Give the matcher the same name in "
                "both runs, or regenerate the previous results."
            )
        note(f"{name} has no previous version to compare with, so it passes --fail-if-worse.")
