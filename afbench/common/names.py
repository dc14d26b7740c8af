"""Find media files, and derive the id of a track or a query from its file name."""

import os
import unicodedata
from pathlib import Path

_AUDIO = "aac ac3 aif aifc aiff alac amr ape au caf dts flac m4a m4b mka mp2 mp3 mpc oga ogg opus tta w64 wav wma wv"
_VIDEO = "3gp avi flv m4v mkv mov mp4 mpeg mpg ogv ts webm wmv"
MEDIA_EXTENSIONS = frozenset("." + name for name in f"{_AUDIO} {_VIDEO}".split())
# An id is a file name without its media extensions. The extensions of fingerprint files are removed too, so that a file
# of precomputed fingerprints gets the same id as its audio file.
_EXTENSIONS_REMOVED_FROM_IDS = MEDIA_EXTENSIONS | {".afpt", ".afpk", ".npy", ".pkl"}
# Files with the following extensions are also listed as tracks, but their ids keep the extension. The reason is that
# existing datasets contain ids such as `show.m2ts`, and those ids must not change. A dataset holds each reference as a
# link to the user's file. The link to `show.m2ts` is named `show.m2ts.wav`, so the id of the link is `show.m2ts` too.
_MORE_AUDIO = (
    "aa3 adts awb bwf dff dsf dtshd eac3 ec3 f4a latm loas m2a m4r mlp mp1 mpa mpga oma ra rf64 shn snd sox sph spx "
    "tak thd voc wave weba"
)
_MORE_VIDEO = "3g2 asf dv f4v gxf m2t m2ts mts mxf nsv nut ogm ogx qt rm rmvb tp trp vob wtv"
EXTENSIONS_KEPT_IN_IDS = frozenset("." + name for name in f"{_MORE_AUDIO} {_MORE_VIDEO}".split())


def id_of(path: str | os.PathLike[str]) -> str:
    """Return the id of a file, which is its name without the folder and without any media extensions.

    For example, the id of `a/b.v2.flac.mp3` is `b.v2`.
    """
    name = os.fspath(path).rpartition("/")[2].rpartition("\\")[2].strip()
    while "." in name:
        stem, extension = os.path.splitext(name)
        if extension.lower() not in _EXTENSIONS_REMOVED_FROM_IDS:
            break
        name = stem
    return unicodedata.normalize("NFC", name.rstrip())


def media_files(folder: Path, hidden: str = ".") -> list[Path]:
    """List the files in `folder` and its subfolders that have one of the `MEDIA_EXTENSIONS`."""
    return [path for path in all_files(folder, hidden) if os.path.splitext(path)[1].lower() in MEDIA_EXTENSIONS]


def all_files(folder: Path, hidden: str = ".") -> list[Path]:
    """List every file in `folder` and its subfolders in sorted order, including broken links.

    Files and folders are skipped if their names start with the value of `hidden`, which is a dot by default. Links to
    folders are followed, but each folder is visited only once.
    """
    files: list[Path] = []
    visited: set[str] = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real_path = os.path.realpath(parent)
        folders[:] = [] if real_path in visited else sorted(name for name in folders if not name.startswith(hidden))
        if real_path not in visited:
            files += (Path(parent, name) for name in names if not name.startswith(hidden))
        visited.add(real_path)
    return sorted(files)


def other_files(folder: Path) -> list[Path]:
    """List the files in `folder` and its subfolders that do not have one of the `MEDIA_EXTENSIONS`."""
    return [path for path in all_files(folder) if path.suffix.lower() not in MEDIA_EXTENSIONS]
