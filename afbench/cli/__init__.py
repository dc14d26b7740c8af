"""The `afbench` command line, built with Typer.

Each command parses its arguments, calls a function of the Python API and prints the result. The commands are defined
in this package's modules, grouped by topic, and are registered here. `main` is the entry point. Heavy libraries are
imported only inside the commands, so that `afbench --help` starts quickly.
"""

import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from afbench.cli import comparisons, datasets, download, getting_started, matchers, rerecording, run, scores, tracks
from afbench.cli.command import Command, Group
from afbench.common.errors import AfbenchError, UsageError, log
from afbench.common.version import VERSION

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add_commands(panel: str, *commands: Callable[..., None]) -> None:
    """Register commands under one heading of `afbench --help`."""
    for command in commands:
        app.command(cls=Command, rich_help_panel=panel)(command)


_add_commands("Start here", run.run, matchers.match, scores.evaluate, getting_started.demo, getting_started.doctor)
_add_commands("More: music and track lists", download.download, tracks.tracks, tracks.tracks_fma, tracks.filter)
_add_commands("More: datasets", datasets.generate, datasets.link, datasets.package, datasets.verify, datasets.render)
_add_commands("More: re-recording", rerecording.playback, rerecording.rerecord)
_add_commands(
    "More: scoring", comparisons.compare, comparisons.report, scores.explain, scores.hit_rates, scores.timeline
)
_add_commands("More: file conversion", matchers.convert)


def _print_version(is_requested: bool) -> None:
    """Print the version and exit, if `--version` was used."""
    if is_requested:
        print(f"afbench {VERSION}")
        raise typer.Exit


@app.callback()
def _afbench(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Benchmark audio fingerprinting systems, which afbench calls matchers."""


class _StandardErrorHandler(logging.Handler):
    """A logging handler that prints to standard error, and prints each distinct warning only once.

    Warnings get the prefix "Note:". The handler looks up `sys.stderr` for every message, because a progress bar
    temporarily replaces that stream in order to keep messages above the bar.
    """

    def __init__(self) -> None:
        super().__init__()
        self._printed_notes: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage(), file=sys.stderr)
        elif record.getMessage() not in self._printed_notes:
            self._printed_notes.add(record.getMessage())
            print(f"Note: {record.getMessage()}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    """Print an error message to standard error, and exit with `status`."""
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line with `arguments`, or by default with those of the process.

    Expected errors are printed without a traceback. The exit status is then 2 for incorrect usage, 141 if standard
    output was closed early, and 1 otherwise.
    """
    log.handlers = [_StandardErrorHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)
    # Treat SIGTERM like Ctrl-C, so that temporary files and child processes are cleaned up.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        try:
            app(
                matchers.with_command_joined(sys.argv[1:] if arguments is None else list(arguments)),
                prog_name="afbench",
            )
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Redirect standard output, or Python would report the broken pipe again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except AfbenchError as error:
        _fail(error, 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        location = f"{error.filename}: " if error.filename else ""
        _fail(f"{location}{error.strerror or error}. Fix the problem and run the command again.", 1)
