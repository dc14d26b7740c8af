"""Writing audio so that it decodes with no delay, and to the same bytes every time."""

import tempfile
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
from afbench.common.samples import Audio, has_one_channel

# Each codec's name is also its file extension.
FFMPEG_OPTIONS: dict[str, dict[str, object]] = {
    "aac": {"format": "adts", "acodec": "aac", "b:a": "128k"},
    "wav": {"format": "wav", "acodec": "pcm_s16le"},
    "flac": {"format": "flac", "acodec": "flac", "sample_fmt": "s16"},
    "opus": {"format": "ogg", "acodec": "libopus", "b:a": "128k", "ar": 48000},
}
CODECS = ("mp3", *FFMPEG_OPTIONS)
_RATES = {"mp3": mp3.RATES, "aac": (*mp3.RATES, 64000, 88200, 96000)}
_ANY_RATE = range(8000, 192_001)
_MOST_SAMPLES_IN_A_WAV = 2**30 - 100  # of 16-bit stereo, in the 4 GiB that its header can count


def check_format(codec: str, rate: int) -> None:
    rates = _RATES.get(require_choice(codec, CODECS, "codec"))
    if rate not in (rates or _ANY_RATE):
        choices = ", ".join(map(str, rates)) if rates else f"{_ANY_RATE[0]} to {_ANY_RATE[-1]}"
        raise UsageError(f"{codec} cannot be written at {rate} Hz; use {choices}.")


def encode(audio: Audio, rate: int, codec: str, path: Path) -> None:
    if codec == "mp3":
        mp3.write_mp3(audio, rate, path)
    else:
        options = FFMPEG_OPTIONS[codec]
        half_the_bits = {"b:a": "64k"} if has_one_channel(audio) and "b:a" in options else {}
        encode_by_ffmpeg(audio, rate, path, options | half_the_bits)


def encode_by_ffmpeg(audio: Audio, rate: int, path: Path, options: dict[str, object]) -> None:
    """`path` must be a real file, because headers that hold a length or a delay are written last."""
    output = ffmpeg_io.from_pipe(rate, audio.shape[1]).output(
        ffmpeg_io.file_url(path), **options, **{"fflags": "+bitexact", "flags:a": "+bitexact"}
    )
    command = ffmpeg_io.arguments(output, quick=has_one_channel(audio))
    run(command, ffmpeg_io.to_bytes(audio), strict=True)  # FFmpeg 5 exits with 0 if only the trailer fails
    if options["format"] == "adts":
        _drop_priming_frame(path)


def _drop_priming_frame(path: Path) -> None:
    """ADTS cannot record the encoder's delay, which is one frame; without that frame it decodes on time."""
    data = path.read_bytes()
    frame_length = int.from_bytes(data[3:6]) >> 5 & 0x1FFF
    path.write_bytes(data[frame_length:])


def convert_to_wav(source: Path, target: Path, rate: int, channels: int, *, is_query: bool) -> None:
    """Write a 16-bit WAV in which every sample is where afbench hears it in `source`."""
    if not irregularities_of(source, is_query=is_query) & AMBIGUOUS:
        _convert_by_ffmpeg(source, target, rate, channels, is_query)
        return
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        write_plain_wav(source, plain := Path(folder, "plain.wav"))
        _convert_by_ffmpeg(plain, target, rate, channels, is_query)


def write_plain_wav(source: Path, target: Path) -> None:
    """Write what afbench hears in `source` as 16-bit stereo WAV, which every decoder and downmix treats alike.

    Where the channels cancel, both hold the first. A downmix that would clip is scaled down as a whole.
    """
    peak, samples, rate = 1.0, 0, 0
    for block in stereo_blocks(source):
        peak = max(peak, float(np.abs(np.nan_to_num(block.samples, posinf=0, neginf=0)).max(initial=0)))
        samples, rate = samples + len(block.samples), block.rate
    with closing(stereo_blocks(source)) as blocks:
        scaled = (np.nan_to_num(block.samples, posinf=0, neginf=0) / np.float32(peak) for block in blocks)
        in_phase = (audio[:, [0, 0]] if channels_cancel(audio) else audio for audio in scaled)
        write_blocks(in_phase, rate, "wav" if samples <= _MOST_SAMPLES_IN_A_WAV else "rf64", target)


def _convert_by_ffmpeg(source: Path, target: Path, rate: int, channels: int, is_query: bool) -> None:
    options = {"format": "wav", "acodec": "pcm_s16le", "ar": rate, "ac": channels, "map_metadata": -1, "bitexact": None}
    output = ffmpeg_io.from_file(source).output(ffmpeg_io.file_url(target), **options)
    with as_unreadable(source):
        run(ffmpeg_io.arguments(output, quick=is_query))
