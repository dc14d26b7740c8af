"""Encode audio files and convert them to WAV.

The output is reproducible: the same input and tools always give the same bytes. Codec delay is removed, so every sample
has the same position after decoding as it had before encoding.
"""

import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np

from afbench.audio import ffmpeg_io, mp3
from afbench.audio.decode import as_unreadable, channels_cancel, stereo_blocks
from afbench.audio.irregularities import AMBIGUOUS
from afbench.audio.scan import irregularities_of
from afbench.audio.streams import write_blocks
from afbench.common.errors import UsageError, require_choice
from afbench.common.processes import run
from afbench.common.samples import Audio

# Each codec's name is also its file extension.
FFMPEG_OPTIONS: dict[str, dict[str, object]] = {
    "aac": {"format": "adts", "acodec": "aac", "b:a": "128k"},
    "wav": {"format": "wav", "acodec": "pcm_s16le"},
    "flac": {"format": "flac", "acodec": "flac", "sample_fmt": "s16"},
    "opus": {"format": "ogg", "acodec": "libopus", "b:a": "128k", "ar": 48000},
}
CODECS = ("mp3", *FFMPEG_OPTIONS)
_RATES_BY_CODEC = {"mp3": mp3.RATES, "aac": (*mp3.RATES, 64000, 88200, 96000)}
_DEFAULT_RATES = range(8000, 192_001)
# A WAV header can describe at most 4 GiB, which is about this many samples of 16-bit stereo.
_MAX_WAV_SAMPLES = 2**30 - 100


def check_format(codec: str, rate: int) -> None:
    """Raise a `UsageError` if `codec` is unknown or does not support the sample rate `rate`."""
    rates = _RATES_BY_CODEC.get(require_choice(codec, CODECS, "codec"))
    if rate not in (rates or _DEFAULT_RATES):
        choices = ", ".join(map(str, rates)) if rates else f"{_DEFAULT_RATES[0]} to {_DEFAULT_RATES[-1]}"
        raise UsageError(f"{codec} cannot be written at {rate} Hz; use {choices}.")


def encode(audio: Audio, rate: int, codec: str, path: Path) -> None:
    """Write `audio` to `path` with one of the `CODECS`. For mono, lossy codecs use half their stereo bit rate."""
    if codec == "mp3":
        mp3.write_mp3(audio, rate, path)
    else:
        encode_by_ffmpeg(audio, rate, path, _options_for(codec, audio.shape[1]))


def encode_blocks(blocks: Iterable[Audio], rate: int, channels: int, codec: str, path: Path) -> None:
    """Write a stream of blocks to `path` as `encode` writes an array, without holding all the audio in memory."""
    if codec == "mp3":
        mp3.write_mp3_blocks(blocks, rate, channels, path)
    elif codec in ("wav", "flac"):
        write_blocks(blocks, rate, codec, path)
    else:
        with tempfile.TemporaryDirectory(prefix="afbench-") as folder:
            lossless = Path(folder, "lossless.flac")
            write_blocks(blocks, rate, "flac", lossless)
            # The progress reports show that FFmpeg has not stalled.
            options = _options_for(codec, channels) | {"map_metadata": -1, "progress": "pipe:1"}
            _run_encoder(ffmpeg_io.from_file(lossless), None, channels, path, options)


def _options_for(codec: str, channels: int) -> dict[str, object]:
    """Return FFmpeg's output options for `codec`."""
    options = FFMPEG_OPTIONS[codec]
    return options | {"b:a": "64k"} if channels == 1 and "b:a" in options else options


def encode_by_ffmpeg(audio: Audio, rate: int, path: Path, options: dict[str, object]) -> None:
    """Write `audio` to `path` with FFmpeg, using the output options `options`.

    `path` must be a regular file and not a pipe, because FFmpeg seeks back to the header after encoding, to store the
    audio's length and the codec delay.
    """
    channels = audio.shape[1]
    _run_encoder(ffmpeg_io.from_pipe(rate, channels), ffmpeg_io.to_bytes(audio), channels, path, options)


def _run_encoder(
    source: ffmpeg_io.Node, data: memoryview | None, channels: int, path: Path, options: dict[str, object]
) -> None:
    """Encode FFmpeg's input node `source` to `path`. `data` is FFmpeg's standard input."""
    output = source.output(ffmpeg_io.file_url(path), **options, **{"fflags": "+bitexact", "flags:a": "+bitexact"})
    # FFmpeg 5 exits with status 0 if it only fails to write the trailer, so any error output counts as a failure.
    run(ffmpeg_io.arguments(output, quick=channels == 1), data, strict=True)
    if options["format"] == "adts":
        _drop_priming_frame(path)


def _drop_priming_frame(path: Path) -> None:
    """Remove the first frame of an AAC file in ADTS format, so that the file decodes with no delay.

    The encoder delays the audio by one frame, and ADTS has no way to record that delay.
    """
    data = path.read_bytes()
    frame_length = int.from_bytes(data[3:6]) >> 5 & 0x1FFF
    path.write_bytes(data[frame_length:])


def convert_to_wav(source: Path, target: Path, rate: int, channels: int, *, is_query: bool) -> None:
    """Convert `source` to a 16-bit WAV file in which every sound is at the same time as when afbench reads `source`.

    Different programs can decode an irregular file differently. afbench therefore decodes such a file itself, before
    FFmpeg converts it to the sample rate `rate` and to `channels` channels.
    """
    if not irregularities_of(source, is_query=is_query) & AMBIGUOUS:
        _convert_by_ffmpeg(source, target, rate, channels, is_query)
        return
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        plain = Path(folder, "plain.wav")
        write_plain_wav(source, plain)
        _convert_by_ffmpeg(plain, target, rate, channels, is_query)


def write_plain_wav(source: Path, target: Path) -> None:
    """Decode `source`, and write the audio to a 16-bit stereo WAV file that all programs read in the same way.

    The audio is processed in blocks. If a block's two channels would cancel in a mono downmix, its second channel is
    replaced by a copy of the first. If the audio would clip, the whole file is scaled down.
    """
    peak, samples, rate = 1.0, 0, 0
    for block in stereo_blocks(source):
        peak = max(peak, float(np.abs(np.nan_to_num(block.samples, posinf=0, neginf=0)).max(initial=0)))
        samples += len(block.samples)
        rate = block.rate
    with closing(stereo_blocks(source)) as blocks:
        scaled = (np.nan_to_num(block.samples, posinf=0, neginf=0) / np.float32(peak) for block in blocks)
        in_phase = (audio[:, [0, 0]] if channels_cancel(audio) else audio for audio in scaled)
        write_blocks(in_phase, rate, "wav" if samples <= _MAX_WAV_SAMPLES else "rf64", target)


def _convert_by_ffmpeg(source: Path, target: Path, rate: int, channels: int, is_query: bool) -> None:
    """Convert `source` to a 16-bit WAV file without metadata, using FFmpeg's own resampling and downmix."""
    options = {"format": "wav", "acodec": "pcm_s16le", "ar": rate, "ac": channels, "map_metadata": -1, "bitexact": None}
    output = ffmpeg_io.from_file(source).output(ffmpeg_io.file_url(target), **options)
    with as_unreadable(source):
        run(ffmpeg_io.arguments(output, quick=is_query))
