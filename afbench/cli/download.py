"""The command that fetches public sets of recordings."""

import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import afbench
from afbench.common.errors import AfbenchError
from afbench.common.numbers import format_size

if TYPE_CHECKING:
    from afbench.corpus.downloading.download import Download


def download(
    names: Annotated[list[str] | None, Argument(help="The sets to fetch.", show_default="list them")] = None,
    out: Annotated[Path, Option(help="The folder in which each set gets its own.")] = Path("downloads"),
    sources: Annotated[
        Path | None, Option(help="A TOML file of sets and their addresses, for a mirror.", show_default="built in")
    ] = None,
    yes: Annotated[bool, Option("--yes", "-y", help="Accept the sizes and licences without a question.")] = False,
) -> None:
    """List or fetch the music, noise, speech, rooms and microphones that papers use.

    An interrupted download goes on where it stopped.

    Example: `afbench download musan openslr-rooms`
    """
    planned = afbench.download(names or (), out, sources=sources, dry_run=True).values()
    if not names:
        _show_list(planned)
        return
    if missing := [one for one in planned if not one.is_present]:
        _show_terms(missing)
        if not yes:
            _ask()
    _show_next_steps(afbench.download(names, out, sources=sources).values())


def _show_list(sets: Collection["Download"]) -> None:
    rows = [("name", "size", "what", "licence")]
    rows += [(one.name, "here" if one.is_present else format_size(one.size), one.title, one.licence) for one in sets]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, size, title, licence in rows:
        print(f"{name:{widths[0]}}  {size:>{widths[1]}}  {title:{widths[2]}}  {licence}")
    print("\nTo fetch some: afbench download NAME ...")


def _show_terms(sets: Collection["Download"]) -> None:
    """On standard error, so that they are seen with the question when the output goes to a file."""
    for one in sets:
        page = f" ({one.page})" if one.page else ""
        print(
            f"{one.name}: {one.title}\n"
            f"  Size:    {format_size(one.size)} to fetch, about {format_size(one.unpacked_size)} in {one.folder}\n"
            f"  Licence: {one.licence}{page}",
            file=sys.stderr,
        )


def _ask() -> None:
    if not (sys.stdin and sys.stdin.isatty()):
        raise AfbenchError("Nothing was fetched, as there is no terminal to ask on; add --yes to accept these terms.")
    typer.confirm("Fetch?", abort=True, err=True)


def _show_next_steps(sets: Collection["Download"]) -> None:
    for one in sets:
        print(f"{one.name} is in {one.folder}.")
        paths = {argument: shlex.quote(str(path)) for argument, path in one.paths.items()}
        if flags := [f"--{name.replace('_', '-')} {path}" for name, path in paths.items() if name.endswith("_dir")]:
            print(f"  Add to 'afbench run' or 'afbench generate': {' '.join(flags)}")
        is_lone_metadata = "metadata" in paths and not any("fma_path" in other.paths for other in sets)
        if "fma_path" in paths or is_lone_metadata:
            metadata, audio = paths.get("metadata", "RAW_TRACKS_CSV"), paths.get("fma_path", "AUDIO_FOLDER")
            print(f"  List the tracks: afbench tracks-fma {metadata} {one.name}.csv --fma-path {audio}")
