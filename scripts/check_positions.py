#!/usr/bin/env python3
"""Hold each file's listed duration, and excerpts from all over it, against one plain decode by FFmpeg."""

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


def faults(path: Path) -> list[str] | None:
    """What is wrong with how afbench reads this file; None if afbench does not accept it."""
    if isinstance(seconds := duration_or_reason(path), str):
        return None
    rate, rng = scan(path).rate, random.Random(path.name)
    plain = [ffmpeg_path(), "-v", "quiet", "-i", f"file:{path}", "-map", "0:a:0", "-ac", "2", "-f", "f32le", "-"]
    whole = np.frombuffer(subprocess.run(plain, capture_output=True, check=True).stdout, "<f4").reshape(-1, 2)
    found = [f"{path} lasts {len(whole) / rate} s, not {seconds} s"] if len(whole) != round(seconds * rate) else []
    length = min(rate, len(whole))
    for begin in [len(whole) - length, *(rng.randint(0, len(whole) - length) for _ in range(EXCERPTS - 1))]:
        ours, true = read_excerpt(path, begin, length, rate).ravel(), whole[begin : begin + length].ravel()
        if np.abs(true).max() > 1e-3 and not np.corrcoef(ours, true)[0, 1] > 0.999:
            found.append(f"{path} is misread at {begin / rate:.3f} s")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    files = [file for folder in parser.parse_args().folders for file in media_files(folder)]
    accepted = [found for found in parallel_map(faults, files, None) if found is not None]
    wrong = [fault for found in accepted for fault in found]
    print(
        *wrong,
        f"{len(accepted)} of {len(files)} files accepted, {EXCERPTS} excerpts each, {len(wrong)} faults",
        sep="\n",
    )
    sys.exit(bool(wrong))
