"""Commands that run matchers and read their output."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import afbench
from afbench.cli.options import Dataset, Threads
from afbench.common.choices import LabelFormat
from afbench.common.errors import UsageError, log, plural

_Output = Annotated[Path, Option("--output", "-o", help="The matches file to write.")]


def with_command_joined(arguments: list[str]) -> list[str]:
    """`--command` takes one quoted string, or all the words after it; the parser is always handed the first."""
    if arguments[:1] != ["match"] or "--command" not in arguments[:-1]:
        return arguments
    at = arguments.index("--command") + 1
    if " " in arguments[at] and not os.path.isfile(arguments[at]):
        return arguments
    before, words, ours = arguments[:at], arguments[at + (arguments[at] == "--") :], []
    if {"-o", "--output"}.isdisjoint(before) and {"-o", "--output"} & set(words[-2:-1]) and "{" not in words[-1]:
        words, ours = words[:-2], words[-2:]  # our own output, which has to be somewhere, was put last
    return [*before, shlex.join(words), *ours]


def match(
    dataset: Dataset,
    output: _Output,
    matcher: Annotated[
        Literal["baseline", "audfprint"] | None, Option(help="A matcher that afbench knows.", show_default="baseline")
    ] = None,
    command: Annotated[
        str | None, Option(help="Any other matcher. Unless it is in quotes, it takes the rest of the line.")
    ] = None,
    timeout: Annotated[float | None, Option(help="In seconds.", show_default="600, and 30 for each file")] = None,
    threads: Threads = None,
) -> None:
    """Run a matcher on a dataset, and record what it cost.

    In a command, `{references}` and `{queries}` become folders, `{reference_list}` and `{query_list}` files of paths,
    and `{output}` the file to write; without that, standard output is read. No shell is involved.

    Example: `afbench match hard -o mine.csv --command ./my-matcher {references} {queries} {output}`
    """
    try:
        arguments = None if command is None else shlex.split(command)
    except ValueError as error:
        raise UsageError(f"--command cannot be split into arguments ({error}); check its quotes.") from error
    done = afbench.match(dataset, output, matcher=matcher, command=arguments, timeout=timeout, threads=threads)
    cost = f"{done.cost.wall_seconds:.1f} s, {done.cost.cpu_seconds:.1f} s of CPU, {done.cost.peak_memory_mb:,.0f} MB"
    log.info("Wrote %s to %s (%s).", plural(len(done.matches), "match", "matches"), output, cost)


def convert(
    files: Annotated[list[Path], Argument(help="A matcher's own output: files, or a folder of them.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    form: Annotated[
        Literal["audfprint", "olaf", "panako", "dejavu", "baf", "csv"] | None,
        Option(
            "--from", metavar="FORMAT", help="audfprint, olaf, panako, dejavu, baf or csv.", show_default="recognised"
        ),
    ] = None,
    to: Annotated[
        Literal["csv", LabelFormat] | None,
        Option(help="What to write.", show_default="lab for NAME.lab, else csv"),
    ] = None,
    query: Annotated[str | None, Option(help="The query to write as labels.")] = None,
) -> None:
    """Turn a matcher's own output into a matches file, or one query's annotations or matches into labels.

    Example: `afbench convert olaf.txt -o olaf.csv`
    """
    kind = to or ("lab" if output.suffix == ".lab" else "csv")
    if kind != "csv":
        from afbench.matchers.labels import export_labels

        log.info("Wrote %s to %s.", plural(export_labels(files, output, kind, query, form), "label"), output)
    elif query:
        raise UsageError("--query is for labels; add --to lab or --to audacity.")
    else:
        log.info("Wrote %s to %s.", plural(len(afbench.convert(files, output, form=form)), "match", "matches"), output)
