#!/usr/bin/env python3
"""Measure the time, memory and alignment error of `afbench playback` and `afbench rerecord`, and print Markdown.

Playing and recording the queries is simulated. The simulated recording starts late, is made in a room with a decay time
of 2 s and a direct-to-reverberant ratio of -15 dB, has white noise at an SNR of 0 dB and a clock that is 312 ppm slow,
and is encoded as stereo AAC at 32 kb/s.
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

# The recording is saved with a slightly higher sample rate, in Hz, to simulate the difference between two clocks.
RATE, RECORDING_RATE = 16000, 16005
START_DELAY, DECAY, DIRECT_DB = 7.3, 2.0, -15


def repeat_queries(dataset: Path, minutes: float, folder: Path) -> None:
    """Create a dataset in `folder` that takes about `minutes` to play, by repeating the queries of `dataset`.

    The new dataset has no annotations, because only the alignment is measured.
    """
    (folder / "queries").mkdir(parents=True)
    (folder / "annotations.csv").write_text("reference_id,query_id\n")
    seconds = 0.0
    for number, query in enumerate(itertools.cycle(audio_files(dataset / "queries"))):
        (folder / f"queries/query{number:05}{query.suffix}").symlink_to(query.resolve())
        seconds = seconds + duration(query) + MARK
        if seconds >= 60 * minutes:
            return


def room() -> np.ndarray:
    """Synthesise the impulse response of the simulated room."""
    time = np.arange(round(DECAY * RATE)) / RATE
    response = np.random.default_rng(0).standard_normal(len(time)) * 10 ** (-3 * time / DECAY) * (time > 0.01)
    response /= np.linalg.norm(response)
    response[0] = 10 ** (DIRECT_DB / 20)
    return response.astype(np.float32)


def record(played: Path, take: Path) -> None:
    """Simulate recording the audio file `played` in the room, and save the recording as `take`."""
    audio = np.pad(signal.oaconvolve(mono(played, RATE), room()), (round(START_DELAY * RATE), 0))
    audio += audio.std() * np.random.default_rng(1).standard_normal(len(audio), np.float32)
    lossless = take.with_suffix(".flac")
    soundfile.write(lossless, audio / np.abs(audio).max(), RECORDING_RATE)
    encoding = ["-ar", "48000", "-ac", "2", "-c:a", "aac", "-aac_coder", "fast", "-b:a", "32k"]
    subprocess.run([ffmpeg_path(), "-nostdin", "-v", "error", "-i", lossless, *encoding, take], check=True)


def error_in_ms(original: Path, rerecorded: Path) -> float:
    """Return the alignment error of a re-recorded query in milliseconds, at whichever of its ends is worse.

    The error is measured against the original query convolved with the room's impulse response.
    """
    recorded = mono(rerecorded, RATE, is_query=True)
    expected = signal.oaconvolve(mono(original, RATE, is_query=True), room())[: len(recorded)]
    offsets = []
    for end in (slice(None, 4 * RATE), slice(-4 * RATE, None)):
        size = 2 * len(recorded[end])
        cross = np.fft.rfft(recorded[end], size) * np.fft.rfft(expected[end], size).conj()
        lag = int(np.fft.irfft(cross / (np.abs(cross) + 1e-12) ** 0.7).argmax())
        offsets.append(min(lag, size - lag))
    return 1000 * max(offsets) / RATE


def main() -> None:
    """Simulate a recording of each requested length, and print the measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="a dataset's folder, whose queries are used")
    parser.add_argument("--minutes", type=float, nargs="+", default=[15, 60], help="the lengths of the recordings")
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
            originals, recovered = audio_by_id(dataset / "queries"), audio_by_id(out / "queries")
            error = max(error_in_ms(originals[name], path) for name, path in recovered.items())
            recovered_count = f"{len(recovered)} of {len(originals)}"
            row(
                "`rerecord`",
                length,
                cost.wall_seconds,
                cost.cpu_seconds,
                round(cost.peak_memory_mb),
                recovered_count,
                error,
            )


if __name__ == "__main__":
    main()
