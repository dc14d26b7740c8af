"""Writing audio so that it decodes with no delay, and to the same bytes every time."""

from pathlib import Path

from afbench.audio import ffmpeg_io, mp3
from afbench.audio.decode import as_unreadable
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
    """16-bit WAV in which every sample is where FFmpeg decodes it in `source`."""
    options = {"format": "wav", "acodec": "pcm_s16le", "ar": rate, "ac": channels, "map_metadata": -1, "bitexact": None}
    output = ffmpeg_io.from_file(source).output(ffmpeg_io.file_url(target), **options)
    with as_unreadable(source):
        run(ffmpeg_io.arguments(output, quick=is_query))
