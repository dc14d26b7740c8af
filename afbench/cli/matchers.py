"""The commands `match`, which runs a matcher on a dataset, and `convert`, which converts between file formats."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from typer import Argument, Option

import afbench
from afbench.cli.options import Approximate, Dataset, Link, Scheduler, Threads
from afbench.common.choices import LabelFormat
from afbench.common.errors import UsageError, log, note, plural
from afbench.formats import Form, FormOrTruth
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName


def with_command_joined(arguments: list[str]) -> list[str]:
    """Rewrite the arguments of `afbench match` so that the value of `--command` is a single string.

    The user may pass the matcher's command as one quoted string, or as all the remaining words on the line, but the
    parser accepts only one value. The arguments of other afbench commands are returned unchanged.

    If the command is not quoted, a final `-o FILE` could belong to afbench or to the matcher. It is treated as the
    matcher's option if another `-o` comes before `--command`, or if FILE contains a placeholder such as `{output}`.
    Otherwise it is treated as afbench's option.
    """
    if arguments[:1] != ["match"] or "--command" not in arguments[:-1]:
        return arguments
    start = arguments.index("--command") + 1
    is_one_quoted_string = " " in arguments[start] and not os.path.isfile(arguments[start])
    if is_one_quoted_string:
        return arguments
    before = arguments[:start]
    words = arguments[start + 1 :] if arguments[start] == "--" else arguments[start:]
    lacks_output_option = {"-o", "--output"}.isdisjoint(before)
    ends_with_output_option = len(words) > 1 and words[-2] in ("-o", "--output") and "{" not in words[-1]
    if lacks_output_option and ends_with_output_option:
        return [*before, shlex.join(words[:-2]), *words[-2:]]
    return [*before, shlex.join(words)]


def _split_command(command: str) -> list[str]:
    """Split a command into arguments as a POSIX shell would, but preserve Windows paths and regular expressions.

    A shell would remove an unquoted backslash. Here it is preserved before a letter, a digit, a dot or an underscore.
    """
    characters = []
    open_quote = ""
    is_escaped = False
    for character, following in zip(command, command[1:] + " ", strict=False):
        is_literal_backslash = (
            character == "\\" and not is_escaped and not open_quote and (following.isalnum() or following in "._")
        )
        characters.append("\\\\" if is_literal_backslash else character)
        if not is_escaped and character in "'\"" and open_quote in ("", character):
            open_quote = "" if open_quote else character
        is_escaped = character == "\\" and not is_escaped and open_quote != "'" and not is_literal_backslash
    try:
        return shlex.split("".join(characters))
    except ValueError as error:
        raise UsageError(f"--command cannot be split into arguments ({error}); check its quotes.") from error


def _embedding_option(*names: str, help: str, **settings: Any) -> object:
    """Declare an option that the help lists under "Embeddings"."""
    return Option(*names, help=help, rich_help_panel="Embeddings", **settings)


def match(
    dataset: Dataset,
    output: Annotated[Path, Option("--output", "-o", help="Write the matches to this CSV file.")],
    matcher: Annotated[
        MatcherName | None,
        Option(
            parser=str,
            metavar="NAME",
            help=f"Run this matcher. Pass a TOML matcher file or a built-in matcher: {', '.join(MATCHER_NAMES)}.",
            show_default="baseline",
        ),
    ] = None,
    command: Annotated[
        str | None,
        Option(
            help="Run this command as the matcher. It must both index the references and identify the queries. Unless "
            "the command is in quotes, all the words after `--command` belong to it, so put this option last."
        ),
    ] = None,
    setting: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME|KEY=VALUE",
            help="Select one of the matcher's named settings, or set one parameter with `KEY=VALUE`. This option can "
            "be repeated.",
        ),
    ] = None,
    sample_rate: Annotated[
        int | None,
        Option(
            "--wav",
            metavar="RATE",
            help="Convert the audio to mono WAV at this sample rate before the matcher reads it.",
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", "--reindex", help="Ignore any cached index and matches, and run the matcher again.")
    ] = False,
    link: Link = False,
    embeddings: Annotated[
        Path | None,
        _embedding_option(
            help="Match the precomputed embeddings in this folder, which contains `references/ID.npy` and "
            "`queries/ID.npy`. Each row of an array is the embedding of one window of audio."
        ),
    ] = None,
    hop: Annotated[
        float, _embedding_option(help="Assume that consecutive embedding rows are this many seconds apart.")
    ] = 0.5,
    window: Annotated[
        float, _embedding_option(help="Assume that each embedding row covers this many seconds of audio.")
    ] = 1,
    top: Annotated[
        int | None,
        _embedding_option(
            help="Report this many ranked candidates for each matched part of a query, however weak they are, so that "
            "top-N hit rates can be computed."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        _embedding_option(
            help="Accept only matches whose mean cosine similarity is at least this value.",
            show_default="set so that about 1% of negative queries get a match",
        ),
    ] = None,
    approximate: Approximate = False,
    timeout: Annotated[
        float | None,
        Option(
            help="Stop the matcher if its index step or query step takes longer than this many seconds.",
            show_default="600, plus 30 per audio file or the length of longer queries",
        ),
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a matcher on a dataset, and record its matches, running time and memory use.

    In `--command`, afbench replaces `{references}` and `{queries}` with folders of audio, and `{reference_list}` and
    `{query_list}` with text files of paths. It replaces `{output}` with the file that the matcher must write; without
    `{output}`, afbench reads the matches from standard output. A command that contains `{query}` is run once for each
    query. The command is run directly, without a shell.

    Example: `afbench match hard -o mine.csv --command ./my-matcher {references} {queries} {output}`
    """
    result = afbench.match(
        dataset,
        output,
        command=None if command is None else _split_command(command),
        matcher=matcher,
        setting=setting,
        embeddings=embeddings,
        sample_rate=sample_rate,
        hop=hop,
        window=window,
        top=top,
        threshold=threshold,
        approximate=approximate,
        force=force,
        link=link,
        timeout=timeout,
        threads=threads,
        scheduler=scheduler,
    )
    cost = result.cost
    usage = f"{cost.wall_seconds:.1f} s, {cost.cpu_seconds:.1f} s of CPU, {cost.peak_memory_mb:,.0f} MB"
    log.info("Wrote %s to %s (%s).", plural(len(result.matches), "match", "matches"), output, usage)


def convert(
    files: Annotated[
        list[Path],
        Argument(
            help="Convert these files or folders, which contain a matcher's native output or a table of ground truth."
        ),
    ],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="Write the result to this file, or to this dataset folder if the input is a table of ground truth.",
        ),
    ],
    form: Annotated[
        FormOrTruth | None,
        Option(
            "--from",
            metavar="FORMAT",
            help=f"Read the input in this format: {', '.join(get_args(Form))}, or truth for a table of ground truth.",
            show_default="detected automatically",
        ),
    ] = None,
    to: Annotated[
        Literal["csv", LabelFormat] | None,
        Option(
            help="Write a matches CSV, a `.lab` label file or an Audacity label file.",
            show_default="lab for NAME.lab, else csv",
        ),
    ] = None,
    query: Annotated[str | None, Option(help="When writing a label file, export the query with this id.")] = None,
    lower_is_better: Annotated[
        bool,
        Option("--lower-is-better", help="Treat match scores as distances, and negate them so that higher is better."),
    ] = False,
    music_dir: Annotated[
        Path | None,
        Option(
            help="Look in this folder for the references that a table of ground truth names.",
            show_default="the table's folder",
        ),
    ] = None,
) -> None:
    """Convert a matcher's native output to a matches file, or convert other files to and from afbench's formats.

    This command can also turn a table of ground truth for your own recordings into a dataset, and can export the
    matches or annotations of one query as a label file.

    Example: `afbench convert olaf.txt -o olaf.csv`
    """
    kind = to or ("lab" if output.suffix == ".lab" else "csv")
    if kind != "csv":
        if lower_is_better:
            note("--lower-is-better does not apply to labels, and is not used.")
        labels = afbench.export_labels(files, output, kind=kind, query_id=query, form=form, music_dir=music_dir)
        log.info("Wrote %s to %s.", plural(labels, "label"), output)
    elif query:
        raise UsageError("--query applies only when writing a label file; add --to lab or --to audacity.")
    else:
        rows = afbench.convert(files, output, form=form, lower_is_better=lower_is_better, music_dir=music_dir)
        are_annotations = "tempo" in rows  # Only annotations have a tempo column.
        summary = plural(len(rows), "annotation") if are_annotations else plural(len(rows), "match", "matches")
        log.info("Wrote %s to %s.", summary, output)
