"""From a set's name to its folder.

A set arrives and is unpacked in a hidden folder beside its own, and gets its name only when it is whole.
"""

import json
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from afbench.common.errors import AfbenchError, first_few, note, plural
from afbench.common.files import PathLike, write_text
from afbench.common.limits import read_limited
from afbench.common.locks import locked
from afbench.common.numbers import format_size
from afbench.corpus.downloading.sources import Source, load_sources, with_their_needs
from afbench.corpus.downloading.transfer import fetch, fetched_files
from afbench.corpus.downloading.unpacking import unpack

_RECEIPT = ".afbench-download.json"
_DRAFT = "unpacked.afbench-part"


@dataclass(frozen=True)
class Download:
    """A public set of recordings, and its place on this machine.

    Attributes:
        name: What `download` calls it.
        title: What it holds.
        licence: The terms of its use, in short.
        page: Its owner's page, which has the terms in full and what to cite.
        size, unpacked_size: Roughly how many bytes it takes to fetch, and to keep.
        folder: Where it is, or would be.
        is_present: Whether it is there.
        paths: Its parts, as keyword arguments for `generate` and `run`, or for `list_fma_tracks`.
    """

    name: str
    title: str
    licence: str
    page: str
    size: int
    unpacked_size: int
    folder: Path
    is_present: bool
    paths: dict[str, Path]


def download(
    names: str | Sequence[str] = (),
    out: PathLike = "downloads",
    *,
    sources: PathLike | None = None,
    dry_run: bool = False,
) -> dict[str, Download]:
    """Fetch, check and unpack public sets of music, noise, speech, rooms and microphones; or list them.

    It asks no question, so read the sizes and licences first. A set that is there already is left alone, and one
    that was interrupted goes on where it stopped.

    Args:
        names: The sets to fetch. With none, all are listed and nothing is fetched.
        out: The folder in which each set gets a folder of its name.
        sources: A TOML file of sets to use in place of the built-in one, such as a copy with a mirror's addresses.
        dry_run: Only tell what would be fetched.

    Returns:
        Each set by its name, with those that it needs: FMA's audio brings FMA's metadata.

    Example:
        >>> musan = afbench.download()["musan"]
        >>> round(musan.size / 1e9), musan.paths["noise_dir"].as_posix()
        (11, 'downloads/musan/musan/noise')
    """
    known, out = load_sources(sources), Path(out)
    if not names:
        return {name: _describe(source, known, out) for name, source in known.items()}
    chosen = with_their_needs([names] if isinstance(names, str) else names, known)
    missing = [source for source in chosen if not _is_present(source, out)]
    for source in missing:
        _check_place_is_free(source, out)
    if missing and not dry_run:
        _check_disk(missing, out)
        out.mkdir(parents=True, exist_ok=True)
        for source in missing:
            with locked(out / f".{source.name}.afbench-lock", out / source.name):
                if not _is_present(source, out):  # another run may have brought it while we fetched the others
                    _install(source, out)
    if not dry_run:
        for source in chosen:
            _warn_of_excluded_files(source, out / source.name)
    return {source.name: _describe(source, known, out) for source in chosen}


def _warn_of_excluded_files(source: Source, folder: Path) -> None:
    """Name the files of an earlier download that the source now excludes. They stay, as datasets may link to them."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*")) if source.exclude else ()
    if excluded := sorted(name for name in names if source.excludes(name) and name != _RECEIPT):
        note(
            f"{folder} holds {plural(len(excluded), 'file')} that a new download leaves out ({first_few(excluded)}); "
            f"delete those that match {', '.join(source.exclude)} before you generate queries."
        )


def _describe(source: Source, known: dict[str, Source], out: Path) -> Download:
    providers = reversed(with_their_needs([source.name], known))  # so that its own paths win
    return Download(
        name=source.name,
        title=source.title,
        licence=source.licence,
        page=source.page,
        size=source.size,
        unpacked_size=source.unpacked_size,
        folder=out / source.name,
        is_present=_is_present(source, out),
        paths={argument: out / one.name / path for one in providers for argument, path in one.provides.items()},
    )


def _workshop(source: Source, out: Path) -> Path:
    """The hidden folder that holds a set's archives until it is whole."""
    return out / f".{source.name}.afbench-download"


def _receipt(source: Source) -> str:
    """All that decides which files a set's folder holds. The addresses do not, so a mirror's copy counts."""
    selection = {"only": source.only} | ({"exclude": source.exclude} if source.exclude else {})
    return json.dumps({"checksums": [archive.checksum for archive in source.archives], **selection}) + "\n"


def _absent_parts(source: Source, folder: Path) -> list[str]:
    return [path for path in source.provides.values() if not (folder / path).exists()]


def _has_receipt(source: Source, folder: Path) -> bool:
    """Check that `folder` was downloaded from this source, with its exclusions or before it had any."""
    accepted = [_receipt(version).encode() for version in (source, source.model_copy(update={"exclude": []}))]
    return (folder / _RECEIPT).is_file() and read_limited(folder / _RECEIPT) in accepted


def _is_present(source: Source, out: Path) -> bool:
    return _has_receipt(source, out / source.name) and not _absent_parts(source, out / source.name)


def _check_place_is_free(source: Source, out: Path) -> None:
    folder = out / source.name
    if not _nearest_existing(out).is_dir():
        raise AfbenchError(f"{_nearest_existing(out)} is not a folder; choose another --out.")
    is_empty = folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir())
    if is_empty or not os.path.lexists(folder):
        return
    if _has_receipt(source, folder):
        fault = f"has lost {_absent_parts(source, folder)[0]}"
    elif (folder / _RECEIPT).is_file():
        fault = "holds another version or selection of this set"
    else:
        fault = "exists and was not made by 'afbench download'"
    raise AfbenchError(f"{folder} {fault}. It is left as it is; move it away, or choose another --out.")


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


def _check_disk(sources: Sequence[Source], out: Path) -> None:
    """The sets come one by one, and each one's archives are deleted before the next begins."""
    needed = used = 0
    for source in sources:
        # What an interrupted run left is either used or deleted.
        workshop = _workshop(source, out)
        left = [*fetched_files(workshop), *(workshop / _DRAFT).rglob("*")]
        held = sum(path.stat().st_size for path in left if path.is_file())
        used += source.unpacked_size - held
        needed = max(needed, used + source.size)
    if needed > (free := shutil.disk_usage(_nearest_existing(out)).free):
        raise AfbenchError(
            f"{out} has {format_size(free)} free, but fetching and unpacking takes {format_size(needed)}; "
            "make room, or choose another --out."
        )


def _install(source: Source, out: Path) -> None:
    workshop, folder = _workshop(source, out), out / source.name
    draft = workshop / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)  # what a killed run left
    try:
        draft.mkdir(parents=True)
        for archive in [fetch(archive, workshop) for archive in source.archives]:
            unpack(archive, draft, source.wants)
        if absent := _absent_parts(source, draft):
            raise AfbenchError(
                f"The archives of {source.name}, kept in {workshop}, gave no {absent[0]}; correct 'provides' or "
                "'only' in a file for --sources."
            )
        write_text(draft / _RECEIPT, _receipt(source))
        _check_place_is_free(source, out)  # again, since hours may have passed
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
    except OSError as error:
        raise AfbenchError(
            f"Cannot write {error.filename or workshop}: {error.strerror}. Mend that and run the command again; "
            "it goes on where it stopped."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _remove_workshop(workshop)


def _remove_workshop(workshop: Path) -> None:
    """Delete the archives, and their folder unless it holds other files."""
    for archive in fetched_files(workshop):
        archive.unlink()
    if others := sorted(path.name for path in workshop.iterdir()):
        note(f"{workshop} is no longer needed, but is kept because it holds {first_few(others)}.")
    with suppress(OSError):  # it is not empty, or it is the user's link to another disk
        workshop.rmdir()
