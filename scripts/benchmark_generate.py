#!/usr/bin/env python3
"""Measure the speed and memory use of `afbench tracks` and `afbench generate`, and print Markdown tables.

The script can compare both commands with Pex's benchmark toolkit, time each step of rendering a query, and measure how
`generate` scales to large inputs.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import soundfile
from measuring import AFBENCH, measured, row, table

import afbench
from afbench.audio import ffmpeg_io, loudness, normalisation, reverb, scan, stretch
from afbench.audio.tools import ffmpeg_path
from afbench.common.names import media_files
from afbench.generation.rendering import mix

SEED = 2026


def audio_seconds(queries: Path) -> float:
    """Return the total duration in seconds of the audio files in a folder."""
    return sum(scan.duration(path) for path in media_files(queries))


def compare_with_pex(music: Path, pex: Path, work: Path) -> None:
    """Time the listing of tracks and the generation of queries, with afbench and with Pex's toolkit."""
    files = media_files(music)
    listed = work / "tracks.csv"
    # Reading the files fills the disk cache, so that the first program is not at a disadvantage.
    for file in files:
        file.read_bytes()
    pex_usage = measured(work, sys.executable, pex / "generate_track_list_from_media_files.py", "-o", listed, *files)
    afbench_usage = measured(work, *AFBENCH, "tracks", "-o", listed, *files)
    table("command", "Pex, s", "afbench, s", "speed-up")
    row(
        f"`tracks`, {len(files)} files",
        pex_usage.wall_seconds,
        afbench_usage.wall_seconds,
        pex_usage.wall_seconds / afbench_usage.wall_seconds,
    )
    results = []
    for name, program in (
        ("pex", [sys.executable, pex / "generate_query_audios.py"]),
        ("ours", [*AFBENCH, "generate"]),
    ):
        output_flags = ["-a", work / f"{name}.csv", "-q", work / name, "-t", work / f"{name}-tmp"]
        wall = measured(work, *program, listed, "-n", 100, "-s", SEED, *output_flags).wall_seconds
        results.append((wall, audio_seconds(work / name)))
    cells = (f"{wall:.1f} for {seconds:,.0f} of audio" for wall, seconds in results)
    pex_speed, afbench_speed = (seconds / wall for wall, seconds in results)
    row("`generate`, 100 hard chunks", *cells, afbench_speed / pex_speed)


def cpu_seconds_used() -> float:
    """Return the CPU seconds used so far by this process and its finished child processes."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def time_steps(music: Path, work: Path) -> None:
    """Measure the CPU time of each step of rendering, with one worker.

    To show afbench's overhead, each decoding, stretching and encoding step is followed by a direct call of FFmpeg or
    Rubber Band that does the same job on an existing file. The table calls this the "bare program".
    """
    spent: dict[str, float] = defaultdict(float)
    bare: dict[str, float] = defaultdict(float)
    wav = work / "in.wav"
    ffmpeg = [ffmpeg_path(), "-v", "error", "-y"]

    def bare_decode(path: str, begin: int, length: int, rate: int) -> list[object]:
        return [*ffmpeg, "-ss", begin / rate, "-t", length / rate, "-i", path, "-vn", "-ar", rate, "-f", "null", "-"]

    def bare_stretch(audio: Any, rate: int, tempo: float, pitch: float) -> list[object]:
        soundfile.write(wav, audio / 4, rate)
        return ["rubberband", "-q", "--no-threads", "-T", tempo, "-f", pitch, wav, work / "out.wav"]

    def bare_encode(audio: Any, rate: int, *_: object) -> list[object]:
        soundfile.write(wav, audio, rate, "FLOAT")
        return [*ffmpeg, "-i", wav, "-b:a", "128k", "-compression_level", 7, work / "out.mp3"]

    def timed(name: str, module: Any, function: str, bare_command: Callable[..., list[object]] | None = None) -> Any:
        """Return a patch that times `function` in `module`, and also times the command built by `bare_command`."""
        original = getattr(module, function)

        def wrapper(*arguments: Any) -> Any:
            began = cpu_seconds_used()
            result = original(*arguments)
            ended = cpu_seconds_used()
            spent[name] += ended - began
            if bare_command:
                command = list(map(str, bare_command(*arguments)))
                began = cpu_seconds_used()
                subprocess.run(command, check=True, capture_output=True)
                bare[name] += cpu_seconds_used() - began
                spent["measuring"] += cpu_seconds_used() - ended
            return result

        return mock.patch.object(module, function, wrapper)

    tracks = afbench.list_tracks(music)
    with (
        timed("decode", mix, "read_excerpt", bare_decode),
        timed("stretch", stretch, "time_stretch", bare_stretch),
        timed("encode", mix, "encode", bare_encode),
        timed("loudness", normalisation, "k_weighted_powers"),
        timed("loudness", loudness, "k_weighted_powers"),
        timed("reverb and noise, in FFmpeg", reverb, "reverberate"),
        timed("reverb and noise, in FFmpeg", ffmpeg_io, "colored_noise"),
    ):
        began = cpu_seconds_used()
        afbench.generate(tracks, work / "steps", chunks=100, seed=SEED, threads=1)
        total = cpu_seconds_used() - began - spent.pop("measuring")
    table("step, 100 hard chunks", "CPU s", "bare program, CPU s")
    for name, seconds in sorted(spent.items(), key=lambda step: -step[1]):
        row(name, seconds, bare.get(name, ""))
    row("all else", total - sum(spent.values()), "")
    row("total", total, sum(bare.values()))


def measure_scaling(music: Path, work: Path) -> None:
    """Measure the time and memory of `generate` with many tracks, with a very long track, and with many chunks."""
    table("run", "wall s", "CPU s", "peak MB, all processes")
    longest = afbench.list_tracks(music, work / "music.csv").sort_values("track_duration")["track_file"].iloc[-1]
    ids = [f"{number:06}" for number in range(100_000)]
    pd.DataFrame({"track_id": ids, "track_file": ids, "track_duration": 200}).to_csv(work / "many.csv", index=False)
    loop_command = [ffmpeg_path(), "-v", "error", "-stream_loop", "-1", "-i", longest]
    subprocess.run(
        [*loop_command, "-vn", "-t", "10800", "-ar", "22050", "-compression_level", "9", work / "long.mp3"], check=True
    )
    afbench.list_tracks(work / "long.mp3", work / "long.csv")
    runs = {
        "plan 20,000 chunks from 100,000 tracks": [work / "many.csv", "-n", 20_000, "-D"],
        "20 chunks of a three-hour MP3, 1 worker": [work / "long.csv", "-n", 20, "-T", 1],
        "100 chunks, 2 workers": [work / "music.csv", "-n", 100, "-T", 2],
        "1,000 chunks, 2 workers": [work / "music.csv", "-n", 1000, "-T", 2],
    }
    for name, flags in runs.items():
        cost = measured(work, *AFBENCH, "generate", *flags, "-s", SEED, "--out", work / "scale", "--overwrite")
        row(name, cost.wall_seconds, cost.cpu_seconds, round(cost.peak_memory_mb))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of tracks")
    parser.add_argument("--pex", type=Path, help="a checkout of Pex's toolkit, to compare with afbench")
    parser.add_argument("--steps", action="store_true", help="time each step")
    parser.add_argument("--scale", action="store_true", help="measure planning and memory")
    options = parser.parse_args()
    if not (options.pex or options.steps or options.scale):
        parser.error("give --pex, --steps or --scale")
    with tempfile.TemporaryDirectory() as folder:
        # With the user's own cache, `afbench tracks` would not decode the files that it has listed before.
        os.environ["AFBENCH_CACHE"] = str(Path(folder, "cache"))
        if options.pex:
            compare_with_pex(options.music, options.pex, Path(folder))
        if options.steps:
            time_steps(options.music, Path(folder))
        if options.scale:
            measure_scaling(options.music, Path(folder))
