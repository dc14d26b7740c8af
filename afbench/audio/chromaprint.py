"""Compute raw Chromaprint fingerprints with FFmpeg's `chromaprint` muxer or with the `fpcalc` program."""

import functools
import os
import shutil

import numpy as np

from afbench.audio import ffmpeg_io
from afbench.audio.tools import ffmpeg_path
from afbench.common.errors import AfbenchError
from afbench.common.files import PathLike
from afbench.common.processes import ProgramFailed, run

# Chromaprint computes a frame every 1,365 samples at a sample rate of 11,025 Hz.
FRAME_SECONDS = 1365 / 11025


@functools.cache
def chromaprint_tool() -> str:
    """Return the name of the tool that can compute Chromaprint fingerprints on this machine, preferring FFmpeg."""
    if b" chromaprint " in run([ffmpeg_path(), "-v", "error", "-muxers"]):
        return "FFmpeg"
    if shutil.which("fpcalc"):
        return "fpcalc"
    raise AfbenchError("Chromaprint was not found; install an FFmpeg that has it, or fpcalc (libchromaprint-tools).")


def chromaprint_frames(path: PathLike) -> np.ndarray:
    """Return a file's fingerprint as one 32-bit integer per frame. Audio shorter than 3 seconds has no frames."""
    if chromaprint_tool() == "FFmpeg":
        output = ffmpeg_io.from_file(path).output("pipe:1", format="chromaprint", fp_format="raw", ac=1)
        return np.frombuffer(run(ffmpeg_io.arguments(output)), "<u4").copy()
    try:
        printed = run(["fpcalc", "-raw", "-plain", "-length", "0", os.path.abspath(path)])
    except ProgramFailed as failure:
        if "Empty fingerprint" not in str(failure):
            raise
        printed = b""
    return np.array([int(number) for number in printed.replace(b",", b" ").split()], np.int64).astype("<u4")
