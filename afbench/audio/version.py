"""Compute hashes of the tools and the source code that decode audio, for use in cache keys.

A cached result that was computed from decoded audio is only valid for as long as the decoder stays the same.
"""

import functools
import hashlib
from pathlib import Path

import soundfile

from afbench.audio import tools
from afbench.common.cache import key_of

_PACKAGE = Path(__file__).parent.parent
_DECODING_CODE = (
    "audio/bitstreams.py",
    "audio/decode.py",
    "audio/ffmpeg_io.py",
    "audio/mp3.py",
    "audio/streams.py",
    "audio/wav.py",
    "common/processes.py",
)


def decoding_version(*code: str, libraries: tuple[str, ...] = ()) -> str:
    """Return a hash of the FFmpeg build, the library versions and the source code that are used to decode a track.

    The arguments add further code to the hash. `code` holds glob patterns for source files in the afbench
    package, such as `audio/scan.py`, and `libraries` holds the names of installed packages.
    """
    # This raises an error if FFmpeg does not run, so that a broken FFmpeg is not reported as an unreadable file.
    tools.ffmpeg_tool()
    versions = [
        tools.ffmpeg_build(tools.ffmpeg_path()),
        soundfile.__libsndfile_version__,
        *map(tools.library_version, ("numpy", "soundfile", *libraries)),
        _code_digest((*_DECODING_CODE, *code)),
    ]
    return key_of(*versions)[:12]


def quick_ffmpeg_version() -> str:
    """Return a hash of the FFmpeg build that decodes queries, which may differ from the build that decodes tracks."""
    return key_of(tools.ffmpeg_build(tools.quick_ffmpeg_path()))[:12]


@functools.cache
def _code_digest(patterns: tuple[str, ...]) -> str:
    """Return the SHA-256 of the source files in the afbench package that match the glob `patterns`."""
    files = (path for pattern in patterns for path in sorted(_PACKAGE.glob(pattern)))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
