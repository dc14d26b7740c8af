#!/usr/bin/env python3
"""Measure the time and memory that `afbench generate --profile programme` needs, and compare them with a baseline.

The baseline is the bare audio work for the same recipes. It decodes and resamples each source once, and runs the same
compressor, codec pass and final encoder over each programme without a break. It does not start Python, plan, measure
loudness, synthesise speech, mix or compute checksums. The results are printed as Markdown tables.
"""

import argparse
import os
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lameenc
from measuring import AFBENCH, measured, row, table

from afbench.audio.codec_round_trip import _SAMPLE_RATE_BY_KILOBITS
from afbench.audio.mp3 import _QUALITY
from afbench.audio.tools import ffmpeg_path
from afbench.distortions.transmission import Codec, Compression
from afbench.generation.planning.recipe import Recipe, read_recipes

FINAL_KILOBITS = 128


@contextmanager
def timed(cpu_seconds: dict[str, float], step: str) -> Iterator[None]:
    """Add the CPU time that this process and its children spend in the `with` block to `cpu_seconds[step]`."""
    before = sum(os.times()[:4])
    yield
    cpu_seconds[step] += sum(os.times()[:4]) - before


def ffmpeg(*arguments: object) -> list[str]:
    """Return an FFmpeg command line with the given arguments."""
    return [ffmpeg_path(), "-nostdin", "-v", "error", "-y", *map(str, arguments)]


def decode_sources(dataset: Path, recipe: Recipe) -> None:
    """Decode and resample each excerpt of music and of recorded speech in a programme, and discard the audio."""
    assert recipe.programme
    rate = recipe.sample_rate
    excerpts = [(chunk.file, chunk.begin, chunk.length, chunk.query_length) for chunk in recipe.chunks]
    for turn in recipe.programme.talk:
        if turn.file:
            length = sum(length for _, length in turn.phrases)
            excerpts.append((turn.file, turn.begin, length, length))
    for file, begin, length, played_length in excerpts:
        source = ["-ss", begin / rate, "-t", length / rate, "-i", dataset / file]
        # A change of speed costs the same as resampling to a rate that is lower by the same factor.
        output = ["-vn", "-ac", 2, "-ar", round(rate * played_length / length), "-f", "null", "-"]
        subprocess.run(ffmpeg(*source, *output), check=True)


def encode_mp3(source: Path, target: Path, rate: int, kilobits: int, *filters: str) -> None:
    """Decode `source` through FFmpeg's `filters`, and encode it with the MP3 encoder and settings that afbench uses."""
    encoder = lameenc.Encoder()
    encoder.silence()
    encoder.set_channels(2)
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)
    encoder.set_bit_rate(kilobits)
    encoder.set_quality(_QUALITY)
    command = ffmpeg("-i", source, *filters, "-ar", rate, "-f", "s16le", "-flush_packets", 0, "-")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as decoder, target.open("wb") as file:
        assert decoder.stdout
        while samples := decoder.stdout.read(1 << 20):
            file.write(encoder.encode(samples))
        file.write(encoder.flush())
    if decoder.returncode:
        raise subprocess.CalledProcessError(decoder.returncode, command)


def baseline(dataset: Path, work: Path) -> dict[str, float]:
    """Do the bare audio work for each programme of `dataset`, and return the CPU seconds of each step."""
    cpu_seconds: dict[str, float] = defaultdict(float)
    for recipe in read_recipes(dataset / "recipe.jsonl"):
        compression, codec = recipe.effects[-2:]
        assert isinstance(compression, Compression) and isinstance(codec, Codec)
        # The finished programme stands in for the mix, so that the encoders get the same kind of audio.
        subprocess.run(ffmpeg("-i", dataset / "queries" / recipe.file_name, work / "mix.wav"), check=True)
        with timed(cpu_seconds, "decode and resample the sources"):
            decode_sources(dataset, recipe)
        with timed(cpu_seconds, "compress, and encode for the codec pass"):
            threshold = 10 ** (compression.threshold_db / 20)
            compressor = f"acompressor=ratio={compression.ratio}:threshold={threshold}:attack=5:release=100"
            codec_rate = _SAMPLE_RATE_BY_KILOBITS[codec.kbps]
            encode_mp3(work / "mix.wav", work / "pass.mp3", codec_rate, codec.kbps, "-af", compressor)
        with timed(cpu_seconds, "decode the codec pass, and encode the query"):
            encode_mp3(work / "pass.mp3", work / "final.mp3", recipe.sample_rate, FINAL_KILOBITS)
    return cpu_seconds


def benchmark(music: Path, hours: float, speech: Path | None, work: Path) -> None:
    """Generate programmes from `music` with one worker, run the baseline on their recipes, and print both costs."""
    tracks, dataset = work / "tracks.csv", work / "radio"
    measured(work, *AFBENCH, "tracks", music, "-o", tracks, "--threads", 1)
    options = ["--profile", "programme", "--hours", hours, "-s", 2026, "--threads", 1]
    options += ["--speech-dir", speech] if speech else []
    cost = measured(work, *AFBENCH, "generate", tracks, "--out", dataset, *options)
    steps = baseline(dataset, work)
    bare_seconds = sum(steps.values())
    table("baseline step", "CPU s")
    for step, seconds in steps.items():
        row(step, seconds)
    table("hours", "wall s", "CPU s", "baseline CPU s", "ratio", "peak MB")
    ratio = f"{cost.cpu_seconds / bare_seconds:.2f}"
    row(f"{hours:g}", cost.wall_seconds, cost.cpu_seconds, bare_seconds, ratio, round(cost.peak_memory_mb))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of tracks")
    parser.add_argument("--hours", type=float, default=1, help="the total duration of the programmes (default: 1)")
    parser.add_argument("--speech-dir", type=Path, help="a folder of speech recordings (default: synthetic speech)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmark(options.music, options.hours, options.speech_dir, Path(folder))
