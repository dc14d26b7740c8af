"""Open a dataset that is stored either as a folder or as a zip file."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from afbench.common.archives import ZIP_ERRORS, check_member_name, check_unpacked_size, decode_member_name
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.names import MEDIA_EXTENSIONS, id_of
from afbench.common.progress import with_progress
from afbench.dataset.layout import BLIND, Layout, audio_files


@contextmanager
def open_dataset(
    path: PathLike, wanted: Callable[[str], bool] = lambda name: True, needs: Sequence[str] = ("annotations.csv",)
) -> Iterator[Layout]:
    """Yield the `Layout` (the file paths) of the dataset at `path`.

    A folder is used in place. A zip is extracted to a temporary folder, which is deleted afterwards. `wanted` is called
    with the name of each file in the zip, and the file is extracted only if the result is True. The dataset must
    contain at least one of the files in `needs`.
    """
    if not Path(path).is_file():
        yield Layout.existing(path, needs)
        return
    with tempfile.TemporaryDirectory(prefix="afbench-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                root = _unpack(archive, Path(path), Path(folder), wanted, needs)
        except ZIP_ERRORS as error:
            raise AfbenchError(f"{path} is not a zip that can be read ({error}); download or pack it again.") from error
        yield Layout.of(root)


def _unpack(
    archive: zipfile.ZipFile, path: Path, target: Path, wanted: Callable[[str], bool], needs: Sequence[str]
) -> Path:
    """Validate a dataset's zip, extract its `wanted` members into `target`, and return the dataset's root folder.

    Every member is written as a regular file and never as a symlink, because a symlink could cause a later member to be
    written outside `target`.
    """
    for entry in archive.infolist():
        entry.filename = decode_member_name(entry)
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    for entry in entries:
        check_member_name(path, entry.filename)
    check_unpacked_size(path, sum(entry.file_size for entry in entries))
    names = [PurePosixPath(entry.filename) for entry in entries]
    roots = list({name.parent for name in names if name.name in needs and len(name.parts) <= 2})
    if not roots and any(name.name == BLIND for name in names):
        raise AfbenchError(
            f"{path} is a blind dataset, which has no {needs[0]}; use the full dataset, packed without --blind."
        )
    if len(roots) != 1:
        raise AfbenchError(
            f"{path} holds {len(roots)} {needs[0]} files in its root and its top-level folders; a dataset has exactly "
            "one."
        )
    entries = [entry for entry in entries if wanted(entry.filename)]
    needed = sum(entry.file_size for entry in entries)
    if needed > shutil.disk_usage(target).free:
        raise AfbenchError(
            f"{path} needs {needed / 1e9:,.1f} GB in {target.parent}; unzip it yourself, or set TMPDIR to a folder "
            "with more free space."
        )
    for entry in with_progress(entries, "Unpacking", len(entries)):
        destination = target / entry.filename
        destination.parent.mkdir(parents=True, exist_ok=True)
        with archive.open(entry) as source, destination.open("xb") as copy:
            shutil.copyfileobj(source, copy, 1 << 20)
    return target / roots[0]


def audio_ids(dataset: PathLike, kind: str) -> frozenset[str]:
    """Return the ids of the audio files in the dataset's folder `kind`, which is `references` or `queries`.

    If the dataset is a zip, nothing is extracted.
    """
    if not Path(dataset).is_file():
        return frozenset(map(id_of, audio_files(Path(dataset, kind))))
    with zipfile.ZipFile(dataset) as archive:
        members = [PurePosixPath(decode_member_name(entry)) for entry in archive.infolist()]
    audio = (path for path in members if path.suffix.lower() in MEDIA_EXTENSIONS and not path.name.startswith("._"))
    return frozenset(id_of(path) for path in audio if kind in path.parts[:2])
