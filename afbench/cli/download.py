"""The command `download`, which lists and downloads public collections of music, noise and other audio."""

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
    names: Annotated[
        list[str] | None,
        Argument(help="Download the collections with these names.", show_default="list the available collections"),
    ] = None,
    out: Annotated[Path, Option(help="Download into this folder, with one subfolder for each collection.")] = Path(
        "downloads"
    ),
    sources: Annotated[
        Path | None,
        Option(
            help="Read the collections and their URLs from this TOML file, for example to use a mirror.",
            show_default="built in",
        ),
    ] = None,
    yes: Annotated[
        bool, Option("--yes", "-y", help="Accept the download sizes and licences without being asked.")
    ] = False,
) -> None:
    """List or download public collections of music, noise, speech and impulse responses.

    If a download is interrupted, run the command again to resume it.

    Example: `afbench download musan openslr-rooms`
    """
    planned = afbench.download(names or (), out, sources=sources, dry_run=True).values()
    if not names:
        _show_list(planned)
        return
    if missing := [collection for collection in planned if not collection.is_present]:
        _show_terms(missing)
        if not yes:
            _confirm()
    _show_next_steps(afbench.download(names, out, sources=sources).values())


def _show_list(collections: Collection["Download"]) -> None:
    """Print a table of collections. If a collection is already downloaded, the size column says "here"."""
    rows = [("name", "size", "what", "licence")]
    for collection in collections:
        size = "here" if collection.is_present else format_size(collection.size)
        rows.append((collection.name, size, collection.title, collection.licence))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, size, title, licence in rows:
        print(f"{name:{widths[0]}}  {size:>{widths[1]}}  {title:{widths[2]}}  {licence}")
    print("\nTo fetch some: afbench download NAME ...")


def _show_terms(collections: Collection["Download"]) -> None:
    """Print the size and licence of each collection.

    They go to standard error, so that they appear with the confirmation prompt even if standard output is redirected.
    """
    for collection in collections:
        page = f" ({collection.page})" if collection.page else ""
        print(
            f"{collection.name}: {collection.title}\n"
            f"  Size:    {format_size(collection.size)} to fetch, about {format_size(collection.unpacked_size)} in "
            f"{collection.folder}\n"
            f"  Licence: {collection.licence}{page}",
            file=sys.stderr,
        )


def _confirm() -> None:
    """Ask the user to confirm the download. Raise an error if the user declines or there is no terminal."""
    if not (sys.stdin and sys.stdin.isatty()):
        raise AfbenchError(
            "Nothing was downloaded, because there is no terminal to ask for confirmation; add --yes to accept these "
            "sizes and licences."
        )
    typer.confirm("Download?", abort=True, err=True)


def _show_next_steps(collections: Collection["Download"]) -> None:
    """Print where each collection is, and the options or the command that will use it.

    The Free Music Archive (FMA) has separate collections for its audio and its metadata, and `afbench tracks-fma` needs
    both. The printed command has a placeholder for any path that is not known.
    """
    has_fma_audio = any("fma_path" in collection.paths for collection in collections)
    for collection in collections:
        print(f"{collection.name} is in {collection.folder}.")
        paths = {argument: shlex.quote(str(path)) for argument, path in collection.paths.items()}
        flags = [f"--{name.replace('_', '-')} {path}" for name, path in paths.items() if name.endswith("_dir")]
        if flags:
            print(f"  Add to 'afbench run' or 'afbench generate': {' '.join(flags)}")
        is_metadata_without_audio = "metadata" in paths and not has_fma_audio
        if "fma_path" in paths or is_metadata_without_audio:
            metadata, audio = paths.get("metadata", "RAW_TRACKS_CSV"), paths.get("fma_path", "AUDIO_FOLDER")
            print(f"  List the tracks: afbench tracks-fma {metadata} {collection.name}.csv --fma-path {audio}")
