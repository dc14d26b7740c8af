"""Writing audio so that it decodes with no delay, and to the same bytes every time."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from afbench.audio import graphs
from afbench.audio.graphs import Audio
from afbench.common.errors import UsageError, one_of
from afbench.common.processes import run

_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
RATE_RANGE = (8000, 192_000)


@dataclass(frozen=True)
class Codec:
    options: Mapping[str, object]
    rates: tuple[int, ...] = ()  # any, if empty


# Each is also its file extension. LAME's level 7 takes half the time of its default; see docs/generation.md.
CODECS = {
    "mp3": Codec({"format": "mp3", "acodec": "libmp3lame", "b:a": "128k", "compression_level": 7}, _MPEG_RATES),
    "aac": Codec({"format": "adts", "acodec": "aac", "b:a": "128k"}, (*_MPEG_RATES, 64000, 88200, 96000)),
    "wav": Codec({"format": "wav", "acodec": "pcm_s16le"}),
    "flac": Codec({"format": "flac", "acodec": "flac", "sample_fmt": "s16"}),
    "opus": Codec({"format": "ogg", "acodec": "libopus", "b:a": "128k", "ar": 48000}),
}


def check_format(codec: str, rate: int) -> None:
    rates = CODECS[one_of(codec, CODECS, "codec")].rates
    if rate not in (rates or range(RATE_RANGE[0], RATE_RANGE[1] + 1)):
        choices = ", ".join(map(str, rates)) or "{} to {}".format(*RATE_RANGE)
        raise UsageError(f"{codec} cannot be written at {rate} Hz; use {choices}.")


def encode(audio: Audio, rate: int, codec: str, path: Path, **overrides: object) -> None:
    """`path` must be a real file: MP3's header, which records the encoder's delay, is written last."""
    options = {**CODECS[codec].options, "fflags": "+bitexact", "flags:a": "+bitexact", **overrides}
    output = graphs.from_pipe(rate).output(graphs.url(path), **options)
    run(graphs.arguments(output), graphs.raw(audio), strict=True)  # FFmpeg 5 exits 0 if only the trailer fails
    if codec == "aac":
        _drop_priming_frame(path)


def _drop_priming_frame(path: Path) -> None:
    """ADTS cannot record the encoder's delay, which is one frame; without that frame it decodes on time."""
    data = path.read_bytes()
    frame_length = int.from_bytes(data[3:6]) >> 5 & 0x1FFF
    path.write_bytes(data[frame_length:])
