"""Find the external audio tools on this machine, and choose a fallback for any that is missing.

There are three jobs that need a tool: "ffmpeg" (decoding, encoding and filtering), "stretch" (changing tempo and pitch)
and "reverb".
"""

import functools
import os
import shutil
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from importlib.metadata import version

from afbench.common.errors import AfbenchError
from afbench.common.processes import ProgramFailed, run, stall_limit
from afbench.common.version import VERSION

INSTALL = "sudo apt-get install ffmpeg rubberband-cli tap-plugins (macOS: brew install ffmpeg rubberband)"
FILTER = "FFmpeg's rubberband filter"
BUILT_IN = "built-in"
TAP_REVERB = "tap_reverb"


@dataclass(frozen=True)
class Tool:
    """A record of which tool does one job on this machine.

    Attributes:
        job: The name of the job.
        found: The name or the version of the tool, or None if no tool can do the job.
        fallback: If the preferred tool is missing, a message that says so and names its replacement.
    """

    job: str
    found: str | None
    fallback: str | None = None


def _bundled_ffmpeg() -> str | None:
    """Return the path of the FFmpeg that the imageio-ffmpeg package provides, or None if it has none."""
    import imageio_ffmpeg

    try:
        return str(imageio_ffmpeg.get_ffmpeg_exe())
    except RuntimeError:
        return None


def _configured_or_system_ffmpeg() -> str | None:
    """Return the value of `AFBENCH_FFMPEG`, or else the FFmpeg on the `PATH`, or else None."""
    return os.environ.get("AFBENCH_FFMPEG") or shutil.which("ffmpeg")


def ffmpeg_path() -> str:
    """Return the path of the main FFmpeg: `AFBENCH_FFMPEG` if it is set, else the system's, else imageio-ffmpeg's."""
    if path := _configured_or_system_ffmpeg() or _bundled_ffmpeg():
        return path
    raise AfbenchError(f"FFmpeg was not found; install it with: {INSTALL}")


def quick_ffmpeg_path() -> str:
    """Return the path of the FFmpeg to use for short files, where starting the program takes most of the time.

    Unless `AFBENCH_FFMPEG` is set, this prefers the build in imageio-ffmpeg, which starts ten times as fast as the
    system's. The two builds encode the same audio to different bytes. Stereo queries are therefore encoded with
    `ffmpeg_path` instead, so that existing datasets can still be reproduced byte for byte.
    """
    return os.environ.get("AFBENCH_FFMPEG") or _bundled_ffmpeg() or ffmpeg_path()


@functools.cache
def _output_of(arguments: tuple[str, ...], plugin_path: str | None = None) -> str | None:
    """Run a program and return its standard output, or None if it fails.

    The result is cached. `plugin_path` is the LADSPA search path. It is not passed to the program, and is only part of
    the cache key, so that the program is run again if the plugin search path changes.
    """
    try:
        return run(arguments).decode(errors="replace")
    except ProgramFailed as failure:
        if failure.interrupted:
            raise
        return None


def has_filter(description: str) -> bool:
    """Return whether FFmpeg can run the filter `description`, by trying it on a short silence."""
    silent_input = ("-f", "lavfi", "-i", "anullsrc=d=0.1")
    test_arguments = ("-v", "error", "-nostdin", *silent_input, "-af", description, "-f", "null", "-")
    return _output_of((ffmpeg_path(), *test_arguments), os.environ.get("LADSPA_PATH")) is not None


def ffmpeg_build(program: str) -> str:
    """Return the output of `ffmpeg -version` for the FFmpeg at `program`, or an empty string if that fails."""
    return _output_of((program, "-version")) or ""


def ffmpeg_tool() -> Tool:
    """Describe the main FFmpeg, and raise an error if it does not run."""
    words = ffmpeg_build(ffmpeg_path()).split()
    if words[:2] != ["ffmpeg", "version"]:
        raise AfbenchError(f"{ffmpeg_path()} does not run as FFmpeg; install it with: {INSTALL}")
    fallback = (
        None if _configured_or_system_ffmpeg() else "FFmpeg is not installed, so the one in imageio-ffmpeg is used"
    )
    return Tool("ffmpeg", words[2], fallback)


def stretch_tool() -> Tool:
    """Find the tool for changing tempo and pitch: the `rubberband` program, or else FFmpeg's filter."""
    if program := shutil.which("rubberband"):
        return Tool("stretch", f"rubberband {_rubberband_version(program)}")
    if has_filter("rubberband=tempo=1.1"):
        return Tool("stretch", FILTER, f"the rubberband program is not installed, so {FILTER} is used")
    return Tool("stretch", None)


@functools.cache
def _rubberband_version(program: str) -> str:
    """Return the version that the `rubberband` program prints."""
    try:
        result = subprocess.run(
            [program, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=stall_limit(), check=True
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise AfbenchError(f"{program} does not run as Rubber Band; install it with: {INSTALL}") from error
    return (result.stdout + result.stderr).decode(errors="replace").strip()


def reverb_tool() -> Tool:
    """Find the tool for reverberation: the LADSPA plugin tap_reverb, or else afbench's built-in reverb."""
    if has_filter(f"ladspa=file={TAP_REVERB}:plugin={TAP_REVERB}"):
        return Tool("reverb", TAP_REVERB)
    return Tool("reverb", BUILT_IN, "LADSPA's tap_reverb is not available, so a built-in reverb is used")


_OPTIONAL = {"stretch": stretch_tool, "reverb": reverb_tool}


def find_tools(jobs: Collection[str] = tuple(_OPTIONAL)) -> list[Tool]:
    """Return the `Tool` for FFmpeg, followed by the tools for `jobs`."""
    return [ffmpeg_tool(), *(find() for job, find in _OPTIONAL.items() if job in jobs)]


library_version = functools.cache(version)


def tool_versions(jobs: Collection[str]) -> dict[str, str]:
    """Return the versions of all the software that affects the bytes of a rendered query.

    `jobs` lists the optional jobs ("stretch" and "reverb") that the rendering needs.
    """
    import soundfile

    tools = {tool.job: tool.found for tool in find_tools(jobs)}
    if None in tools.values():
        raise AfbenchError(
            f"Rubber Band is needed to change tempo and pitch, but was not found; install it with: {INSTALL}"
        )
    libraries = {name: library_version(name) for name in ("imageio-ffmpeg", "lameenc", "numpy", "scipy", "soxr")}
    versions = {job: str(name) for job, name in tools.items()}
    return {"afbench": VERSION, **versions, **libraries, "libsndfile": soundfile.__libsndfile_version__}
