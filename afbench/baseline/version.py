"""Versions that change whenever the baseline's code or its tools do, for the cache."""

from afbench.audio.version import decoding_version, quick_ffmpeg_version


def fingerprint_version() -> str:
    """Stands for all that a reference's fingerprint depends on, besides the file."""
    return decoding_version("baseline/*.py", libraries=("scipy", "soxr"))


def code_version() -> str:
    """Stands for all that the baseline's matches depend on, besides the files."""
    return f"{fingerprint_version()}-{quick_ffmpeg_version()}"
