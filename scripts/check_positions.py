#!/usr/bin/env python3
"""Check that afbench reads audio files at the right positions.

Each file's duration, and excerpts from its end and from random positions, are compared with a full decode by FFmpeg.
"""

import argparse
import random
import subprocess
import sys
from pathlib import Path

import numpy as np

from afbench.audio.excerpts import read_excerpt
from afbench.audio.scan import duration_or_reason, scan
from afbench.audio.tools import ffmpeg_path
from afbench.common.names import media_files
from afbench.common.parallel import parallel_map

EXCERPTS = 4


def reading_errors(path: Path) -> list[str] | None:
    """List the errors in how afbench reads a file, or return None if afbench rejects the file as unusable."""
    seconds = duration_or_reason(path)
    if isinstance(seconds, str):
        return None
    rate = scan(path).rate
    rng = random.Random(path.name)
    command = [ffmpeg_path(), "-v", "quiet", "-i", f"file:{path}", "-map", "0:a:0", "-ac", "2", "-f", "f32le", "-"]
    decoded = np.frombuffer(subprocess.run(command, capture_output=True, check=True).stdout, "<f4").reshape(-1, 2)
    errors = [f"{path} lasts {len(decoded) / rate} s, not {seconds} s"] if len(decoded) != round(seconds * rate) else []
    length = min(rate, len(decoded))
    for begin in [len(decoded) - length, *(rng.randint(0, len(decoded) - length) for _ in range(EXCERPTS - 1))]:
        excerpt = read_excerpt(path, begin, length, rate).ravel()
        expected = decoded[begin : begin + length].ravel()
        if np.abs(expected).max() > 1e-3 and not np.corrcoef(excerpt, expected)[0, 1] > 0.999:
            errors.append(f"{path} is misread at {begin / rate:.3f} s")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    files = [file for folder in parser.parse_args().folders for file in media_files(folder)]
    accepted = [errors for errors in parallel_map(reading_errors, files, None) if errors is not None]
    all_errors = [error for errors in accepted for error in errors]
    print(
        *all_errors,
        f"{len(accepted)} of {len(files)} files accepted, {EXCERPTS} excerpts each, {len(all_errors)} errors",
        sep="\n",
    )
    sys.exit(bool(all_errors))
