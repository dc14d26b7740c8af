"""Build FFmpeg command lines, and pass 32-bit float audio to and from FFmpeg through pipes.

afbench may have two builds of FFmpeg available. Passing `quick=True` selects the build that starts fastest (see
`tools.quick_ffmpeg_path`).
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import ffmpeg
import numpy as np

from afbench.audio.tools import ffmpeg_path, quick_ffmpeg_path
from afbench.common.files import PathLike
from afbench.common.processes import run
from afbench.common.samples import Audio

# A node is a stream object of ffmpeg-python, which has no type annotations.
Node = Any

# FFmpeg may only open these container formats, which contain their own audio. Playlist formats are excluded, because a
# playlist would make FFmpeg open other files.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,dtshd,dv,eac3,flac,flv,gxf,iff,ircam,loas,matroska,mlp,mov,mp3,mpc,"
    "mpc8,mpeg,mpegts,mxf,nistsphere,nsv,nut,ogg,oma,rm,shn,sox,spdif,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)


def file_url(path: PathLike) -> str:
    """Return a `file:` URL for `path`, so that FFmpeg cannot mistake the name for a protocol or an option."""
    return "file:" + os.path.abspath(path)


def from_file(path: PathLike, streams: str = "a:0", **options: object) -> Node:
    """Return an input node for a file. `streams` is an FFmpeg stream specifier, by default the first audio stream."""
    return ffmpeg.input(file_url(path), format_whitelist=_CONTAINERS, protocol_whitelist="file", **options)[streams]


def from_pipe(rate: int, channels: int) -> Node:
    """Return an input node that reads raw float samples from standard input."""
    return ffmpeg.input("pipe:0", format="f32le", ar=rate, ac=channels)


def to_pipe(node: Node, rate: int, channels: int = 2, *, quick: bool = False) -> list[str]:
    """Return the command line that writes the audio of `node` to standard output as raw float samples."""
    return arguments(node.output("pipe:1", format="f32le", ar=rate, ac=channels, flush_packets=0), quick=quick)


def arguments(output: Node, *, quick: bool = False) -> list[str]:
    """Return the complete FFmpeg command line for an output node."""
    return [quick_ffmpeg_path() if quick else ffmpeg_path(), "-nostdin", "-v", "error", "-y", *output.get_args()]


def to_bytes(audio: Audio) -> memoryview:
    """Return `audio` as the raw bytes of interleaved, little-endian float samples."""
    return np.ascontiguousarray(audio, dtype="<f4").data.cast("B")


def from_bytes(data: bytes, channels: int = 2) -> Audio:
    """Convert raw, interleaved float samples to an array with one column per channel."""
    return np.frombuffer(data, dtype="<f4").reshape(-1, channels)


def apply_filters(audio: Audio, rate: int, chain: Callable[[Node], Node], *, quick: bool = False) -> Audio:
    """Pass `audio` through FFmpeg filters. `chain` receives the input node and returns the filtered node."""
    channels = audio.shape[1]
    command = to_pipe(chain(from_pipe(rate, channels)), rate, channels, quick=quick)
    return from_bytes(run(command, to_bytes(audio)), channels)


def colored_noise(color: str, seed: int, length: int, rate: int) -> Audio:
    """Return `length` samples of noise from FFmpeg's `anoisesrc` source, with the same signal in both channels."""
    source = f"anoisesrc=color={color}:seed={seed}:sample_rate={rate}:nb_samples={length}"
    node = ffmpeg.input(source, format="lavfi").filter("atrim", end_sample=length)
    mono = np.frombuffer(_generated_audio(*to_pipe(node, rate, channels=1, quick=True)), dtype="<f4")
    return np.column_stack([mono, mono])


@functools.lru_cache(4)  # The queries of a sweep share their noise, and are rendered one after another.
def _generated_audio(*command: str) -> bytes:
    """Run an FFmpeg command that has no input, and return its output."""
    return run(command)


def apply_graph(audio: Audio, rate: int, graph: str) -> Audio:
    """Pass `audio` through a filter graph that is written as for FFmpeg's option `-af`.

    A filter can produce endless audio, so the output is cut off at 30 s more than four times the input's length.
    """
    channels = audio.shape[1]
    options = {"format": "f32le", "ar": rate, "ac": channels, "af": graph, "t": 4 * len(audio) // rate + 30}
    return from_bytes(run(arguments(from_pipe(rate, channels).output("pipe:1", **options)), to_bytes(audio)), channels)
