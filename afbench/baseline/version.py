"""Compute hashes of the baseline matcher's source code and tools, for use in cache keys."""

from afbench.audio.version import decoding_version, quick_ffmpeg_version


def fingerprint_version() -> str:
    """Return a hash of everything that a reference's fingerprint depends on, other than the audio file."""
    return decoding_version("baseline/*.py", libraries=("scipy", "soxr"))


def code_version() -> str:
    """Return a hash of everything that the baseline's matches depend on, other than the audio files."""
    return f"{fingerprint_version()}-{quick_ffmpeg_version()}"
