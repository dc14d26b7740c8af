#!/usr/bin/env python3
"""Compare the CPU time of `afbench tracks`, with an empty cache, with that of reading the same files with soundfile.

The script writes 400 WAV files of 2 s in each of two formats. Both times include starting Python and its imports.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from measuring import AFBENCH, measured, row, table

from afbench.audio.decode import resample
from afbench.corpus import music

FILES, SECONDS, REPEATS = 400, 2, 5
READ = "import pathlib, soundfile, sys\nfor path in pathlib.Path(sys.argv[1]).rglob('*.wav'): soundfile.read(path)"


def write_clips(folder: Path, rate: int, channels: int) -> Path:
    """Fill a new folder with 16-bit WAV files, each a different excerpt of synthetic music, and return the folder."""
    folder.mkdir()
    audio = resample(music.compose(0, 60)[:, :channels], music.RATE, rate)
    for number, begin in enumerate(np.linspace(0, len(audio) - SECONDS * rate, FILES, dtype=int)):
        soundfile.write(folder / f"{number}.wav", audio[begin : begin + SECONDS * rate], rate)
    return folder


def compare(name: str, folder: Path, work: Path, repeats: int) -> None:
    """Read and list `folder` in turn, and print a row of the table with the lowest CPU time of each."""
    reading, listing = [], []
    for _ in range(repeats):
        reading.append(measured(work, sys.executable, "-c", READ, folder).cpu_seconds)
        os.environ["AFBENCH_CACHE"] = tempfile.mkdtemp(dir=work)
        listing.append(measured(work, *AFBENCH, "tracks", folder, "-o", work / "tracks.csv").cpu_seconds)
    row(name, f"{min(reading):.2f}", f"{min(listing):.2f}", min(listing) / min(reading))


def main() -> None:
    """Measure both formats and any further folders, and print a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="further folders of WAV files to measure")
    parser.add_argument("--repeats", type=int, default=REPEATS, help="how often to run each command")
    options = parser.parse_args()
    table("files", "soundfile, CPU s", "afbench tracks, CPU s", "ratio")
    with tempfile.TemporaryDirectory() as work:
        for name, rate, channels in (("44.1 kHz stereo", 44100, 2), ("8 kHz mono", 8000, 1)):
            clips = write_clips(Path(work, str(rate)), rate, channels)
            compare(f"{FILES} of {SECONDS} s, {name}", clips, Path(work), options.repeats)
        for folder in options.folders:
            compare(str(folder), folder, Path(work), options.repeats)


if __name__ == "__main__":
    main()
