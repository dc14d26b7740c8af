"""Which audio programs this machine has, and what stands in for a missing one."""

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
    """What does one job here. With no `found`, nothing can; a `fallback` says what stands in, and why."""

    job: str
    found: str | None
    fallback: str | None = None


def _bundled_ffmpeg() -> str | None:
    import imageio_ffmpeg

    try:
        return str(imageio_ffmpeg.get_ffmpeg_exe())
    except RuntimeError:
        return None


def _chosen_ffmpeg() -> str | None:
    return os.environ.get("AFBENCH_FFMPEG") or shutil.which("ffmpeg")


def ffmpeg_path() -> str:
    """`AFBENCH_FFMPEG`, else the system's FFmpeg, else the one in the imageio-ffmpeg package."""
    if path := _chosen_ffmpeg() or _bundled_ffmpeg():
        return path
    raise AfbenchError(f"FFmpeg was not found; install it with: {INSTALL}")


def quick_ffmpeg_path() -> str:
    """For short work, where starting the program is most of the time: the bundled one starts ten times as fast.

    Its encoders give other bytes than the system's. So stereo queries, which stored recipes hold, stay with those.
    """
    return os.environ.get("AFBENCH_FFMPEG") or _bundled_ffmpeg() or ffmpeg_path()


@functools.cache
def _output_of(arguments: tuple[str, ...], plugin_path: str | None = None) -> str | None:
    """What a program prints, or None if it fails. `plugin_path` is only part of the cache's key."""
    try:
        return run(arguments).decode(errors="replace")
    except ProgramFailed as failure:
        if failure.interrupted:
            raise
        return None


def has_filter(description: str) -> bool:
    """Whether FFmpeg can really run this filter."""
    trial = ("-v", "error", "-nostdin", "-f", "lavfi", "-i", "anullsrc=d=0.1", "-af", description, "-f", "null", "-")
    return _output_of((ffmpeg_path(), *trial), os.environ.get("LADSPA_PATH")) is not None


def ffmpeg_build(program: str) -> str:
    """All that an FFmpeg says of its version, its configuration and its libraries; nothing if it does not run."""
    return _output_of((program, "-version")) or ""


def ffmpeg_tool() -> Tool:
    words = ffmpeg_build(ffmpeg_path()).split()
    if words[:2] != ["ffmpeg", "version"]:
        raise AfbenchError(f"{ffmpeg_path()} does not run as FFmpeg; install it with: {INSTALL}")
    fallback = None if _chosen_ffmpeg() else "FFmpeg is not installed, so the one in imageio-ffmpeg is used"
    return Tool("ffmpeg", words[2], fallback)


def stretch_tool() -> Tool:
    if program := shutil.which("rubberband"):
        return Tool("stretch", f"rubberband {_rubberband_version(program)}")
    if has_filter("rubberband=tempo=1.1"):
        return Tool("stretch", FILTER, f"the rubberband program is not installed, so {FILTER} is used")
    return Tool("stretch", None)


@functools.cache
def _rubberband_version(program: str) -> str:
    try:
        said = subprocess.run(
            [program, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=stall_limit(), check=True
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise AfbenchError(f"{program} does not run as Rubber Band; install it with: {INSTALL}") from error
    return (said.stdout + said.stderr).decode(errors="replace").strip()


def reverb_tool() -> Tool:
    if has_filter(f"ladspa=file={TAP_REVERB}:plugin={TAP_REVERB}"):
        return Tool("reverb", TAP_REVERB)
    return Tool("reverb", BUILT_IN, "LADSPA's tap_reverb is not available, so a built-in reverb is used")


_OPTIONAL = {"stretch": stretch_tool, "reverb": reverb_tool}


def find_tools(jobs: Collection[str] = tuple(_OPTIONAL)) -> list[Tool]:
    """FFmpeg, and the tools for `jobs`."""
    return [ffmpeg_tool(), *(find() for job, find in _OPTIONAL.items() if job in jobs)]


library_version = functools.cache(version)


def tool_versions(jobs: Collection[str]) -> dict[str, str]:
    """Everything that decides the bytes of a query which needs `jobs` done."""
    import soundfile

    tools = {tool.job: tool.found for tool in find_tools(jobs)}
    if None in tools.values():
        raise AfbenchError(f"Rubber Band was not found, and tempo and pitch need it; install it with: {INSTALL}")
    libraries = {name: library_version(name) for name in ("imageio-ffmpeg", "lameenc", "numpy", "scipy", "soxr")}
    found = {job: str(name) for job, name in tools.items()}
    return {"afbench": VERSION, **found, **libraries, "libsndfile": soundfile.__libsndfile_version__}
