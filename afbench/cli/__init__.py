"""The command line: parse, call one function, print."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from afbench.cli import comparisons, datasets, download, matchers, rerecording, run, scores, setup, tracks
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


def _add(panel: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(cls=Command, rich_help_panel=panel)(command)


_add("Start here", run.run, matchers.match, scores.evaluate, setup.demo, setup.doctor)
_add("More: references", download.download, tracks.tracks, tracks.tracks_fma, tracks.filter)
_add("More: datasets", datasets.generate, datasets.link, datasets.package, datasets.verify, datasets.render)
_add("More: real channels", rerecording.playback, rerecording.rerecord)
_add("More: scores", comparisons.compare, comparisons.report, scores.explain, scores.hit_rates, scores.timeline)
_add("More: other programs' files", matchers.convert)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"afbench {VERSION}")
        raise typer.Exit


@app.callback()
def _afbench(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Measure how good an audio fingerprinting system is."""


class _ToStandardError(logging.Handler):
    """Prints each note once. It looks the stream up each time, so that a progress bar can keep lines above itself."""

    def __init__(self) -> None:
        super().__init__()
        self._notes: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage(), file=sys.stderr)
        elif record.getMessage() not in self._notes:
            self._notes.add(record.getMessage())
            print(f"Note: {record.getMessage()}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    log.handlers, log.propagate = [_ToStandardError()], False
    log.setLevel(logging.INFO)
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
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except AfbenchError as error:
        _fail(error, 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}. Mend that and run the command again.", 1)
