#!/usr/bin/env python3
"""Time, memory and position error of `playback` and `rerecord`, through a simulated channel. Prints a Markdown table.

The channel has all at once: a late start, a room with a decay time of 2 s and a direct-to-reverberant ratio of -15 dB,
white noise at 0 dB, a clock that is 312 ppm slow, and stereo AAC at 32 kb/s.
"""

import argparse
import itertools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from measuring import AFBENCH, measured, row, table
from scipy import signal

from afbench.audio.decode import mono
from afbench.audio.scan import duration
from afbench.audio.tools import ffmpeg_path
from afbench.dataset.layout import audio_by_id, audio_files
from afbench.rerecording.marks import MARK

RATE, TAKES_RATE = 16000, 16005
LATE, DECAY, DIRECT_DB = 7.3, 2.0, -15


def repeat_queries(dataset: Path, minutes: float, folder: Path) -> None:
    """A dataset of negatives that takes about `minutes` to play, from the queries of `dataset` in a circle."""
    (folder / "queries").mkdir(parents=True)
    (folder / "annotations.csv").write_text("reference_id,query_id\n")
    seconds = 0.0
    for number, query in enumerate(itertools.cycle(audio_files(dataset / "queries"))):
        (folder / f"queries/query{number:05}{query.suffix}").symlink_to(query.resolve())
        if (seconds := seconds + duration(query) + MARK) >= 60 * minutes:
            return


def room() -> np.ndarray:
    time = np.arange(round(DECAY * RATE)) / RATE
    response = np.random.default_rng(0).standard_normal(len(time)) * 10 ** (-3 * time / DECAY) * (time > 0.01)
    response /= np.linalg.norm(response)
    response[0] = 10 ** (DIRECT_DB / 20)
    return response.astype(np.float32)


def record(played: Path, take: Path) -> None:
    audio = np.pad(signal.oaconvolve(mono(played, RATE), room()), (round(LATE * RATE), 0))
    audio += audio.std() * np.random.default_rng(1).standard_normal(len(audio), np.float32)
    soundfile.write(lossless := take.with_suffix(".flac"), audio / np.abs(audio).max(), TAKES_RATE)
    encoding = ["-ar", "48000", "-ac", "2", "-c:a", "aac", "-aac_coder", "fast", "-b:a", "32k"]
    subprocess.run([ffmpeg_path(), "-nostdin", "-v", "error", "-i", lossless, *encoding, take], check=True)


def error_in_ms(original: Path, rerecorded: Path) -> float:
    """The larger of the offsets at a query's two ends, from the original as the room alone would change it."""
    heard = mono(rerecorded, RATE, is_query=True)
    expected = signal.oaconvolve(mono(original, RATE, is_query=True), room())[: len(heard)]
    offsets = []
    for end in (slice(None, 4 * RATE), slice(-4 * RATE, None)):
        size = 2 * len(heard[end])
        cross = np.fft.rfft(heard[end], size) * np.fft.rfft(expected[end], size).conj()
        lag = int(np.fft.irfft(cross / (np.abs(cross) + 1e-12) ** 0.7).argmax())
        offsets.append(min(lag, size - lag))
    return 1000 * max(offsets) / RATE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a dataset's folder, whose queries are used")
    parser.add_argument("--minutes", type=float, nargs="+", default=[15, 60], help="the lengths of the takes")
    arguments = parser.parse_args()
    table("command", "minutes", "wall s", "CPU s", "peak MB", "queries kept", "worst error, ms")
    for minutes in arguments.minutes:
        with tempfile.TemporaryDirectory() as scratch:
            work = Path(scratch)
            dataset, played, take, out = (work / name for name in ("set", "play.wav", "take.m4a", "out"))
            repeat_queries(arguments.dataset, minutes, dataset)
            cost = measured(work, *AFBENCH, "playback", dataset, "-o", played)
            length = soundfile.info(played).duration / 60
            row("`playback`", length, cost.wall_seconds, cost.cpu_seconds, round(cost.peak_memory_mb), "", "")
            record(played, take)
            cost = measured(work, *AFBENCH, "rerecord", dataset, take, "--out", out)
            originals, kept = audio_by_id(dataset / "queries"), audio_by_id(out / "queries")
            error = max(error_in_ms(originals[name], path) for name, path in kept.items())
            share = f"{len(kept)} of {len(originals)}"
            row("`rerecord`", length, cost.wall_seconds, cost.cpu_seconds, round(cost.peak_memory_mb), share, error)


if __name__ == "__main__":
    main()
