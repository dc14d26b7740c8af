"""Commands that run matchers and read their output."""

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
    """`--command` takes one quoted string, or all the words after it; the parser is always handed the first."""
    if arguments[:1] != ["match"] or "--command" not in arguments[:-1]:
        return arguments
    at = arguments.index("--command") + 1
    is_one_quoted_string = " " in arguments[at] and not os.path.isfile(arguments[at])
    if is_one_quoted_string:
        return arguments
    before, words = arguments[:at], arguments[at + 1 :] if arguments[at] == "--" else arguments[at:]
    our_output_is_missing = {"-o", "--output"}.isdisjoint(before)
    ends_with_an_output = len(words) > 1 and words[-2] in ("-o", "--output") and "{" not in words[-1]
    if our_output_is_missing and ends_with_an_output:
        return [*before, shlex.join(words[:-2]), *words[-2:]]
    return [*before, shlex.join(words)]


def _split_command(command: str) -> list[str]:
    """As a shell would, but a backslash before a letter, a digit or a dot stays, as in a Windows path or a pattern."""
    kept, quote, escaped = [], "", False
    for character, following in zip(command, command[1:] + " ", strict=False):
        is_plain_backslash = (
            character == "\\" and not escaped and not quote and (following.isalnum() or following in "._")
        )
        kept.append("\\\\" if is_plain_backslash else character)
        if not escaped and character in "'\"" and quote in ("", character):
            quote = "" if quote else character
        escaped = character == "\\" and not escaped and quote != "'" and not is_plain_backslash
    try:
        return shlex.split("".join(kept))
    except ValueError as error:
        raise UsageError(f"--command cannot be split into arguments ({error}); check its quotes.") from error


def _of_embeddings(*names: str, help: str, **settings: Any) -> object:
    return Option(*names, help=help, rich_help_panel="Embeddings", **settings)


def match(
    dataset: Dataset,
    output: Annotated[Path, Option("--output", "-o", help="The matches file to write.")],
    matcher: Annotated[
        MatcherName | None,
        Option(
            parser=str, metavar="NAME", help=f"{', '.join(MATCHER_NAMES)}, or a TOML file.", show_default="baseline"
        ),
    ] = None,
    command: Annotated[
        str | None, Option(help="A matcher of one step. Unless it is in quotes, it takes the rest of the line.")
    ] = None,
    setting: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME|KEY=VALUE", help="One of the matcher's settings; can be repeated."),
    ] = None,
    sample_rate: Annotated[
        int | None, Option("--wav", metavar="RATE", help="Give the matcher mono WAV at this rate.")
    ] = None,
    force: Annotated[bool, Option("--force", "--reindex", help="Ignore the index and answers that are kept.")] = False,
    link: Link = False,
    embeddings: Annotated[
        Path | None, _of_embeddings(help="A folder with `references/ID.npy` and `queries/ID.npy`.")
    ] = None,
    hop: Annotated[float, _of_embeddings(help="Seconds from one row to the next.")] = 0.5,
    window: Annotated[float, _of_embeddings(help="Seconds of audio that a row is for.")] = 1,
    top: Annotated[
        int | None, _of_embeddings(help="Keep this many candidates for each stretch, for hit rates.")
    ] = None,
    threshold: Annotated[
        float | None, _of_embeddings(help="The least mean cosine.", show_default="from the references")
    ] = None,
    approximate: Approximate = False,
    timeout: Annotated[float | None, Option(help="In seconds.", show_default="600, and 30 for each file")] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a matcher on a dataset, and record what it cost.

    In a command, `{references}` and `{queries}` become folders, `{reference_list}` and `{query_list}` files of paths,
    and `{output}` the file to write; without that, standard output is read. With `{query}` it runs once for each query.
    No shell is involved.

    Example: `afbench match hard -o mine.csv --command ./my-matcher {references} {queries} {output}`
    """
    done = afbench.match(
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
    cost = f"{done.cost.wall_seconds:.1f} s, {done.cost.cpu_seconds:.1f} s of CPU, {done.cost.peak_memory_mb:,.0f} MB"
    log.info("Wrote %s to %s (%s).", plural(len(done.matches), "match", "matches"), output, cost)


def convert(
    files: Annotated[
        list[Path], Argument(help="A matcher's own output: files, or a folder of them. Or a truth table.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="The file to write; for a truth table, the dataset's folder.")
    ],
    form: Annotated[
        FormOrTruth | None,
        Option(
            "--from",
            metavar="FORMAT",
            help=f"{', '.join(get_args(Form))}; or truth, for a truth table.",
            show_default="recognised",
        ),
    ] = None,
    to: Annotated[
        Literal["csv", LabelFormat] | None, Option(help="What to write.", show_default="lab for NAME.lab, else csv")
    ] = None,
    query: Annotated[str | None, Option(help="The query to write as labels.")] = None,
    lower_is_better: Annotated[
        bool, Option("--lower-is-better", help="The scores are distances; negate them.")
    ] = False,
    music_dir: Annotated[
        Path | None, Option(help="The folder that a truth table's references are in.", show_default="the table's")
    ] = None,
) -> None:
    """Turn a matcher's own output into a matches file, a truth table into a dataset, or one query into labels.

    Example: `afbench convert olaf.txt -o olaf.csv`
    """
    kind = to or ("lab" if output.suffix == ".lab" else "csv")
    if kind != "csv":
        if lower_is_better:
            note("--lower-is-better does not apply to labels, and is not used.")
        labels = afbench.export_labels(files, output, kind=kind, query_id=query, form=form, music_dir=music_dir)
        log.info("Wrote %s to %s.", plural(labels, "label"), output)
    elif query:
        raise UsageError("--query is for labels; add --to lab or --to audacity.")
    else:
        rows = afbench.convert(files, output, form=form, lower_is_better=lower_is_better, music_dir=music_dir)
        what = plural(len(rows), "annotation") if "tempo" in rows else plural(len(rows), "match", "matches")
        log.info("Wrote %s to %s.", what, output)
