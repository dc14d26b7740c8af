"""Encode MP3 with the LAME library, and decode the resulting files, without starting FFmpeg.

Starting FFmpeg for each short file would be slower. The encoder adds a delay at the start of the audio and padding at
the end. Each file therefore begins with an info frame, whose Xing and LAME tags tell decoders how many samples to
remove. In this module, an "own" MP3 is one that `mp3_bytes` encoded.
"""

import io
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import lameenc
import numpy as np
import soundfile

from afbench.common.files import PathLike
from afbench.common.samples import Audio

RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
# This is LAME's "fast" quality setting. It takes half the time of the default setting. Choosing it loses less quality
# than a second MP3 encoding would.
_QUALITY = 7
# The combined size of the Xing and LAME tags.
_TAG_BYTES = 156
# An MP3 frame has 1,152 or 576 samples, depending on the sample rate. These are the allowed bit rates, in kb/s, for
# each frame size. A frame header stores a bit rate as its position in this list, counted from 1.
_KILOBITS = {
    1152: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    576: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
# LAME inserts this many samples before the audio.
_DELAY = 576
_BLOCK_SAMPLES = 1 << 18
# Both tags lie within this many bytes of the start of a file.
_HEAD_BYTES = 200
# The top two bits of a frame's fourth byte hold the channel mode, and this value means mono.
_MONO_MODE = 3
# Files up to about this many bytes are decoded in memory. Larger files are streamed by FFmpeg, because FFmpeg's
# start-up time is small compared with the time to decode them.
_MAX_IN_MEMORY_BYTES = 2_000_000


def write_mp3(audio: Audio, rate: int, path: Path) -> None:
    """Write `audio` to an MP3 file, as `write_mp3_blocks` does."""
    write_mp3_blocks([audio], rate, audio.shape[1], path)


def write_mp3_blocks(blocks: Iterable[Audio], rate: int, channels: int, path: Path) -> None:
    """Write a stream of blocks to an MP3 file at 64 kb/s per channel, or at 32 kb/s per channel below 16 kHz."""
    # The bit rate is halved at low sample rates, where 64 kb/s per channel is not always available.
    kilobits_per_channel = 64 if rate >= 16000 else 32
    with path.open("wb") as file:
        file.writelines(_encode(blocks, rate, channels, kilobits_per_channel * channels))


def mp3_bytes(audio: Audio, rate: int, kilobits: int) -> bytes:
    """Encode `audio` as a complete MP3 file with a constant bit rate of `kilobits` kb/s."""
    return b"".join(_encode([audio], rate, audio.shape[1], kilobits))


def _encode(blocks: Iterable[Audio], rate: int, channels: int, kilobits: int) -> tuple[bytes, bytearray]:
    """Encode a stream of blocks, and return the file's info frame and its audio frames."""
    encoder = lameenc.Encoder()
    encoder.silence()
    encoder.set_channels(channels)
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)
    encoder.set_bit_rate(kilobits)
    encoder.set_quality(_QUALITY)
    frames = bytearray()
    samples = 0
    for audio in blocks:
        samples += len(audio)
        for start in range(0, len(audio), _BLOCK_SAMPLES):
            frames += encoder.encode(
                np.rint(audio[start : start + _BLOCK_SAMPLES].clip(-1, 1) * 32767).astype(np.int16).tobytes()
            )
    frames += encoder.flush()
    return _info_frame(frames, samples, rate, channels, kilobits), frames


def read_own_mp3(path: PathLike) -> tuple[Audio, int] | None:
    """Return the samples and the sample rate of a short MP3 file that `mp3_bytes` encoded.

    Return None for any other file, so that the caller decodes it in the usual way. libsndfile, which is used here, and
    FFmpeg may give different samples for an MP3 from another encoder. To recognise a file, this function builds the
    info frame that `mp3_bytes` would have written, and checks that the file begins with that frame.
    """
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if not (tag_values := _read_own_tag(head)):
            return None
        data = head + file.read(_MAX_IN_MEMORY_BYTES)
    kilobits, size = tag_values
    if size != len(data) or not kilobits:
        return None
    with suppress(soundfile.SoundFileError, ValueError, OverflowError), soundfile.SoundFile(io.BytesIO(data)) as sound:
        rate = sound.samplerate
        # If the file claims more samples than its size allows, it is corrupt. Reading it would allocate memory for all
        # the claimed samples.
        if sound.frames / rate * kilobits * 125 > size:
            return None
        audio = sound.read(dtype="float32", always_2d=True)
        info_frame_bytes = int(_frame_bytes(rate, _info_kilobits(rate, audio.shape[1], kilobits)))
        frames = data[info_frame_bytes:]
        if len(frames) > 4 and data.startswith(_info_frame(frames, len(audio), rate, audio.shape[1], kilobits)):
            return audio, rate
    return None


def is_own_mono_mp3(path: PathLike) -> bool:
    """Return whether a file is a mono MP3 from `mp3_bytes` with nothing appended. The file is not decoded."""
    with open(path, "rb") as file:
        head, size = file.read(_HEAD_BYTES), file.seek(0, io.SEEK_END)
    tag_values = _read_own_tag(head)
    return tag_values is not None and tag_values[1] == size and head[3] >> 6 == _MONO_MODE


def _read_own_tag(head: bytes) -> tuple[int, int] | None:
    """Return the bit rate in kb/s and the file size from the LAME tag that `_info_frame` writes.

    `head` is the start of a file. Return None if it does not contain such a tag.
    """
    tag_offset = head.find(b"LAME3.100\x01")
    if tag_offset < 0 or not head.startswith(b"\xff") or len(head) < tag_offset + 36:
        return None
    return head[tag_offset + 20], struct.unpack_from(">I", head, tag_offset + 28)[0]


def _frame_samples(rate: int) -> int:
    """Return the number of samples per MP3 frame at this sample rate."""
    return 1152 if rate >= 32000 else 576


def _frame_bytes(rate: int, kilobits: int) -> float:
    """Return the average size of a frame in bytes. One kb/s is 125 bytes per second."""
    return _frame_samples(rate) * kilobits * 125 / rate


def _side_info_bytes(rate: int, channels: int) -> int:
    """Return the size of the side information, which follows a frame's four-byte header."""
    return {1152: (17, 32), 576: (9, 17)}[_frame_samples(rate)][channels - 1]


def _info_kilobits(rate: int, channels: int, kilobits: int) -> int:
    """Return the bit rate of the info frame, in kb/s.

    The info frame normally has the same bit rate as the audio. If that would make the frame too small to hold the tags,
    the lowest bit rate that gives a large enough frame is used.
    """
    needed = 4 + _side_info_bytes(rate, channels) + _TAG_BYTES
    allowed = _KILOBITS[_frame_samples(rate)]
    return min(option for option in allowed if option >= kilobits and _frame_bytes(rate, option) >= needed)


def _info_frame(frames: bytes | bytearray, samples: int, rate: int, channels: int, kilobits: int) -> bytes:
    """Build the silent first frame, whose Xing and LAME tags tell a decoder to remove the delay and the padding."""
    frame_samples = _frame_samples(rate)
    info_kilobits = _info_kilobits(rate, channels, kilobits)
    info_bytes = int(_frame_bytes(rate, info_kilobits))
    frame_count = round(len(frames) / _frame_bytes(rate, kilobits))
    size = len(frames) + info_bytes
    padding = frame_count * frame_samples - _DELAY - samples
    # Copy the header of the first audio frame, but replace its bit rate and clear its padding bit.
    index = _KILOBITS[frame_samples].index(info_kilobits) + 1
    header = bytes([frames[0], frames[1], index << 4 | frames[2] & 0b1101, frames[3]])
    seek_table = bytes(percent * 256 // 100 for percent in range(100))
    xing = struct.pack(">4sIII100sI", b"Info", 15, frame_count, size, seek_table, 0)
    # The LAME tag has one byte for the bit rate, in which 255 stands for all higher rates too.
    lame = struct.pack(
        ">9sB10xB3s4xI2x", b"LAME3.100", 1, min(kilobits, 255), (_DELAY << 12 | padding).to_bytes(3), size
    )
    frame = header + bytes(_side_info_bytes(rate, channels)) + xing + lame
    return (frame + _crc16(frame).to_bytes(2)).ljust(info_bytes, b"\0")


def _crc16(data: bytes) -> int:
    """Return the CRC-16 checksum that ends the LAME tag."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc
