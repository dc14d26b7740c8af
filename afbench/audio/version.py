"""What decoded audio depends on besides its file, for the keys of the cache."""

import functools
import hashlib
from pathlib import Path

import soundfile

from afbench.audio import tools
from afbench.common.cache import key_of

_PACKAGE = Path(__file__).parent.parent
_DECODING_CODE = ("audio/decode.py", "audio/ffmpeg_io.py", "audio/mp3.py", "audio/streams.py", "common/processes.py")


def decoding_version(*code: str, libraries: tuple[str, ...] = ()) -> str:
    """A digest of the FFmpeg, the libraries and the code that decode a track, and of a caller's `code` and `libraries`.

    `code` holds patterns of files within the package, such as `audio/scan.py`.
    """
    tools.ffmpeg_tool()  # which stops if FFmpeg does not run, so that no file is blamed for it
    facts = [
        tools.ffmpeg_build(tools.ffmpeg_path()),
        soundfile.__libsndfile_version__,
        *map(tools.library_version, ("numpy", "soundfile", *libraries)),
        _code_digest((*_DECODING_CODE, *code)),
    ]
    return key_of(*facts)[:12]


def quick_ffmpeg_version() -> str:
    """A digest of the build of the FFmpeg that decodes queries, which need not be the one that decodes tracks."""
    return key_of(tools.ffmpeg_build(tools.quick_ffmpeg_path()))[:12]


@functools.cache
def _code_digest(patterns: tuple[str, ...]) -> str:
    files = (path for pattern in patterns for path in sorted(_PACKAGE.glob(pattern)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
