"""The command line: parse, call one function, print."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from afbench.cli import comparisons, datasets, matchers, run, scores, setup, tracks
from afbench.cli.command import Command
from afbench.common.errors import AfbenchError, UsageError, log
from afbench.common.version import VERSION

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add(panel: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(cls=Command, rich_help_panel=panel)(command)


_add("Get started", run.run, setup.demo, setup.doctor)
_add("List references", tracks.tracks, tracks.tracks_fma, tracks.filter)
_add("Make a dataset", datasets.generate, datasets.link, datasets.package, datasets.verify, datasets.render)
_add("Run a matcher", matchers.match, matchers.convert)
_add(
    "Score", scores.evaluate, scores.explain, scores.timeline, comparisons.compare, comparisons.report, scores.hit_rates
)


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
    """Looks the stream up each time, so that a progress bar can keep the lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        print(("Note: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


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
