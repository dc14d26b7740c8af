"""Media files and the ids that they go by."""

import os
import unicodedata
from pathlib import Path

_AUDIO = "aac ac3 aif aifc aiff alac amr ape au caf dts flac m4a m4b mka mp2 mp3 mpc oga ogg opus tta w64 wav wma wv"
_VIDEO = "3gp avi flv m4v mkv mov mp4 mpeg mpg ogv ts webm wmv"
MEDIA_EXTENSIONS = frozenset("." + name for name in f"{_AUDIO} {_VIDEO}".split())
_NOT_IN_AN_ID = MEDIA_EXTENSIONS | {".afpt", ".afpk", ".npy", ".pkl"}  # stored fingerprints stand for their audio
# Files with these extensions are listed as tracks too. Stored ids such as `show.m2ts` must not change, so the extension
# stays in the id, and a dataset links to the file as `show.m2ts.wav`.
_MORE_AUDIO = (
    "aa3 adts awb bwf dff dsf dtshd eac3 ec3 f4a latm loas m2a m4r mlp mp1 mpa mpga oma ra rf64 shn snd sox sph spx "
    "tak thd voc wave weba"
)
_MORE_VIDEO = "3g2 asf dv f4v gxf m2t m2ts mts mxf nsv nut ogm ogx qt rm rmvb tp trp vob wtv"
EXTENSIONS_KEPT_IN_IDS = frozenset("." + name for name in f"{_MORE_AUDIO} {_MORE_VIDEO}".split())


def id_of(path: str | os.PathLike[str]) -> str:
    """A path's file name without its media extensions: `a/b.v2.flac.mp3` is `b.v2`."""
    name = os.fspath(path).rpartition("/")[2].rpartition("\\")[2].strip()
    while "." in name and (parts := os.path.splitext(name))[1].lower() in _NOT_IN_AN_ID:
        name = parts[0]
    return unicodedata.normalize("NFC", name.rstrip())


def media_files(folder: Path, hidden: str = ".") -> list[Path]:
    """List the files below `folder` that have one of the `MEDIA_EXTENSIONS`."""
    return [path for path in all_files(folder, hidden) if os.path.splitext(path)[1].lower() in MEDIA_EXTENSIONS]


def all_files(folder: Path, hidden: str = ".") -> list[Path]:
    """List every file below `folder`, sorted, broken links included.

    Names that begin as `hidden` are passed over; a linked folder is entered once.
    """
    found: list[Path] = []
    entered: set[str] = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in entered else sorted(name for name in folders if not name.startswith(hidden))
        if real not in entered:
            found += (Path(parent, name) for name in names if not name.startswith(hidden))
        entered.add(real)
    return sorted(found)


def other_files(folder: Path) -> list[Path]:
    """The files below `folder` that `media_files` passes over for their extension."""
    return [path for path in all_files(folder) if path.suffix.lower() not in MEDIA_EXTENSIONS]
