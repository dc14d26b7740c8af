"""Download public datasets by name, each into its own folder.

A dataset is downloaded and unpacked in a hidden working folder next to its destination, and is moved into place only
when it is complete. The dataset's folder then contains a receipt. This is a small JSON file that records the archives'
checksums, and which of their files were unpacked. Later runs use the receipt to recognise that the dataset is already
present.

In this module, a source is a dataset's entry in `sources.toml`, the list of available downloads.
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
from afbench.corpus.downloading.sources import Source, load_sources, with_dependencies
from afbench.corpus.downloading.transfer import fetch, fetched_files
from afbench.corpus.downloading.unpacking import unpack

_RECEIPT = ".afbench-download.json"
_UNPACK_FOLDER = "unpacked.afbench-part"


@dataclass(frozen=True)
class Download:
    """A public dataset of recordings, and its location on this machine.

    Attributes:
        name: The name to pass to `download`.
        title: A short description of the contents.
        licence: A summary of the terms of use.
        page: The owner's web page, which has the full terms and says what to cite.
        size, unpacked_size: The approximate size in bytes of the download, and of the unpacked files.
        folder: The folder that contains the dataset, or that will contain it once it is downloaded.
        is_present: Whether the dataset has been downloaded.
        paths: The paths inside the dataset that can be passed to `generate`, `run` or `list_fma_tracks`. Each key is
            the name of an argument, such as `noise_dir`.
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
    """Download, verify and unpack public datasets of music, noise, speech and impulse responses, or list them.

    This function does not ask for confirmation, so check the sizes and licences first. A dataset that is already
    present is not downloaded again, and an interrupted download resumes where it stopped.

    Args:
        names: The datasets to download. By default, all available datasets are listed and nothing is downloaded.
        out: The parent folder. Each dataset is placed in a subfolder with the dataset's name.
        sources: A TOML file that replaces the built-in list of datasets, such as a copy with the URLs of a mirror.
        dry_run: Whether to only describe the datasets, without downloading them.

    Returns:
        A dictionary that maps each dataset's name to a `Download`. It includes the datasets that the requested ones
        depend on. For example, the Free Music Archive's audio depends on its metadata.

    Example:
        >>> musan = afbench.download()["musan"]
        >>> round(musan.size / 1e9), musan.paths["noise_dir"].as_posix()
        (11, 'downloads/musan/musan/noise')
    """
    known = load_sources(sources)
    out = Path(out)
    if not names:
        return {name: _describe(source, known, out) for name, source in known.items()}
    chosen = with_dependencies([names] if isinstance(names, str) else names, known)
    missing = [source for source in chosen if not _is_present(source, out)]
    for source in missing:
        _check_destination_is_free(source, out)
    if missing and not dry_run:
        _check_disk(missing, out)
        out.mkdir(parents=True, exist_ok=True)
        for source in missing:
            with locked(out / f".{source.name}.afbench-lock", out / source.name):
                # Another process may have installed this dataset while the earlier ones were downloading.
                if not _is_present(source, out):
                    _install(source, out)
    if not dry_run:
        for source in chosen:
            _warn_of_excluded_files(source, out / source.name)
    return {source.name: _describe(source, known, out) for source in chosen}


def _warn_of_excluded_files(source: Source, folder: Path) -> None:
    """Warn if a downloaded dataset contains files that match the source's `exclude` patterns.

    This happens if the dataset was downloaded before those patterns were added. The files are not deleted, because
    datasets made by `afbench generate` may link to them.
    """
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*")) if source.exclude else ()
    if excluded := sorted(name for name in names if source.excludes(name) and name != _RECEIPT):
        note(
            f"{folder} holds {plural(len(excluded), 'file')} that a new download leaves out ({first_few(excluded)}); "
            f"delete those that match {', '.join(source.exclude)} before you generate queries."
        )


def _describe(source: Source, known: dict[str, Source], out: Path) -> Download:
    """Build the `Download` that describes a source. Its `paths` include those of the datasets that the source needs."""
    paths: dict[str, Path] = {}
    # The source itself comes last, so that its paths override those of its dependencies.
    for provider in reversed(with_dependencies([source.name], known)):
        for argument, path in provider.provides.items():
            paths[argument] = out / provider.name / path
    return Download(
        name=source.name,
        title=source.title,
        licence=source.licence,
        page=source.page,
        size=source.size,
        unpacked_size=source.unpacked_size,
        folder=out / source.name,
        is_present=_is_present(source, out),
        paths=paths,
    )


def _work_folder(source: Source, out: Path) -> Path:
    """Return the hidden folder that holds a dataset's archives until the dataset is completely unpacked."""
    return out / f".{source.name}.afbench-download"


def _receipt(source: Source) -> str:
    """Return the text of a dataset's receipt, which records everything that determines the dataset's files.

    The URLs are not included, so a copy from a mirror has the same receipt.
    """
    selection = {"only": source.only} | ({"exclude": source.exclude} if source.exclude else {})
    return json.dumps({"checksums": [archive.checksum for archive in source.archives], **selection}) + "\n"


def _absent_parts(source: Source, folder: Path) -> list[str]:
    """Return the paths that are listed in the source's `provides` field but are missing from `folder`."""
    return [path for path in source.provides.values() if not (folder / path).exists()]


def _has_receipt(source: Source, folder: Path) -> bool:
    """Check whether `folder` has a receipt for this source.

    A receipt that lacks the source's `exclude` patterns is also accepted, so that adding such patterns does not force a
    new download.
    """
    accepted = [_receipt(version).encode() for version in (source, source.model_copy(update={"exclude": []}))]
    return (folder / _RECEIPT).is_file() and read_limited(folder / _RECEIPT) in accepted


def _is_present(source: Source, out: Path) -> bool:
    """Check whether a dataset has been downloaded and still has all the paths that it provides."""
    return _has_receipt(source, out / source.name) and not _absent_parts(source, out / source.name)


def _check_destination_is_free(source: Source, out: Path) -> None:
    """Raise an error unless the dataset's destination folder is empty or can be created."""
    folder = out / source.name
    if not _nearest_existing(out).is_dir():
        raise AfbenchError(f"{_nearest_existing(out)} is not a folder; choose another --out.")
    is_empty = folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir())
    if is_empty or not os.path.lexists(folder):
        return
    if _has_receipt(source, folder):
        problem = f"is missing {_absent_parts(source, folder)[0]}"
    elif (folder / _RECEIPT).is_file():
        problem = "holds another version or selection of this dataset's files"
    else:
        problem = "exists and was not made by 'afbench download'"
    raise AfbenchError(f"{folder} {problem}. It is left as it is; move it away, or choose another --out.")


def _nearest_existing(path: Path) -> Path:
    """Return `path` if it exists, and otherwise its nearest ancestor that does."""
    return next(candidate for candidate in (path, *path.absolute().parents) if os.path.lexists(candidate))


def _check_disk(sources: Sequence[Source], out: Path) -> None:
    """Raise an error if there is not enough free disk space to download and unpack all the sources.

    Datasets are installed one at a time, and the archives of each are deleted before the next one starts. The peak
    usage therefore includes the archives of only one dataset.
    """
    needed = used = 0
    for source in sources:
        # Files left by an interrupted run will be reused or deleted, so their space counts as available.
        work_folder = _work_folder(source, out)
        leftovers = [*fetched_files(work_folder), *(work_folder / _UNPACK_FOLDER).rglob("*")]
        leftover_bytes = sum(path.stat().st_size for path in leftovers if path.is_file())
        used += source.unpacked_size - leftover_bytes
        needed = max(needed, used + source.size)
    if needed > (free := shutil.disk_usage(_nearest_existing(out)).free):
        raise AfbenchError(
            f"{out} has {format_size(free)} free, but fetching and unpacking takes {format_size(needed)}; "
            "free some disk space, or choose another --out."
        )


def _install(source: Source, out: Path) -> None:
    """Download and unpack a dataset in its working folder, and then move it to its destination."""
    work_folder = _work_folder(source, out)
    folder = out / source.name
    unpack_folder = work_folder / _UNPACK_FOLDER
    # A run that was killed may have left partly unpacked files.
    shutil.rmtree(unpack_folder, ignore_errors=True)
    try:
        unpack_folder.mkdir(parents=True)
        archive_files = [fetch(archive, work_folder) for archive in source.archives]
        for archive_file in archive_files:
            unpack(archive_file, unpack_folder, source.wants)
        if absent := _absent_parts(source, unpack_folder):
            raise AfbenchError(
                f"The archives of {source.name}, which are in {work_folder}, gave no {absent[0]} when unpacked; "
                "correct 'provides' or 'only' in a copy of sources.toml, and pass the copy to --sources."
            )
        write_text(unpack_folder / _RECEIPT, _receipt(source))
        # The destination is checked again, because the download may have taken hours.
        _check_destination_is_free(source, out)
        if folder.exists():
            folder.rmdir()
        unpack_folder.rename(folder)
    except OSError as error:
        raise AfbenchError(
            f"Cannot write {error.filename or work_folder}: {error.strerror}. Fix that and run the command again; "
            "it resumes where it stopped."
        ) from error
    finally:
        shutil.rmtree(unpack_folder, ignore_errors=True)
    _remove_work_folder(work_folder)


def _remove_work_folder(work_folder: Path) -> None:
    """Delete the downloaded archives, and then the working folder unless it contains other files."""
    for archive in fetched_files(work_folder):
        archive.unlink()
    if other_files := sorted(path.name for path in work_folder.iterdir()):
        note(f"{work_folder} is no longer needed, but is kept because it holds {first_few(other_files)}.")
    # The folder stays if it is not empty, or if the user has replaced it with a symbolic link to another disk. Neither
    # case is an error.
    with suppress(OSError):
        work_folder.rmdir()
