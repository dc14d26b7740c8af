"""Writing MP3 with LAME in this process, and reading such a file back, both in less time than FFmpeg takes."""

import io
import struct
from contextlib import suppress
from pathlib import Path

import lameenc
import numpy as np
import soundfile

from afbench.common.files import PathLike
from afbench.common.samples import Audio

RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_EFFORT = 7  # LAME's "fast": half the time of its default, and still nearer the source than encoding twice
_TAG_BYTES = 156  # of the Xing and LAME tags together
# The kb/s that a frame's header numbers from 1, by the samples in a frame.
_KILOBITS = {
    1152: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    576: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_DELAY = 576  # samples that LAME puts in front
_BLOCK = 1 << 18
_HEAD_BYTES = 200  # enough to hold both tags
_MONO_MODE = 3  # in the top two bits of a frame's fourth byte
_LARGEST_READ_WHOLE = 2_000_000  # bytes; a longer file is streamed by FFmpeg, whose start then matters little


def write_mp3(audio: Audio, rate: int, path: Path) -> None:
    for_each_channel = 64 if rate >= 16000 else 32  # the format allows no more at low rates
    path.write_bytes(mp3_bytes(audio, rate, for_each_channel * audio.shape[1]))


def mp3_bytes(audio: Audio, rate: int, kilobits: int) -> bytes:
    encoder = lameenc.Encoder()
    encoder.silence()
    encoder.set_channels(audio.shape[1])
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)
    encoder.set_bit_rate(kilobits)
    encoder.set_quality(_EFFORT)
    frames = bytearray()
    for at in range(0, len(audio), _BLOCK):
        frames += encoder.encode(np.rint(audio[at : at + _BLOCK].clip(-1, 1) * 32767).astype(np.int16).tobytes())
    frames += encoder.flush()
    return _info_frame(frames, len(audio), rate, audio.shape[1], kilobits) + frames


def read_own_mp3(path: PathLike) -> tuple[Audio, int] | None:
    """The samples and the rate of a short file that `mp3_bytes` made. None for any other, on which decoders disagree.

    It is ours if it begins with the very frame that we would write for its size and for the samples that it decodes to.
    """
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if not (tagged := _read_own_tag(head)):
            return None
        data = head + file.read(_LARGEST_READ_WHOLE)
    kilobits, size = tagged
    if size != len(data) or not kilobits:
        return None
    with suppress(soundfile.SoundFileError, ValueError, OverflowError), soundfile.SoundFile(io.BytesIO(data)) as sound:
        rate = sound.samplerate
        if sound.frames / rate * kilobits * 125 > size:  # a damaged count, for which memory would be set aside
            return None
        audio = sound.read(dtype="float32", always_2d=True)
        frames = data[int(_frame_bytes(rate, _info_kilobits(rate, audio.shape[1], kilobits))) :]
        if len(frames) > 4 and data.startswith(_info_frame(frames, len(audio), rate, audio.shape[1], kilobits)):
            return audio, rate
    return None


def is_own_mono_mp3(path: PathLike) -> bool:
    """Check, without decoding it, whether a file is a mono MP3 from `mp3_bytes` to which nothing has been joined."""
    with open(path, "rb") as file:
        head, size = file.read(_HEAD_BYTES), file.seek(0, io.SEEK_END)
    tagged = _read_own_tag(head)
    return tagged is not None and tagged[1] == size and head[3] >> 6 == _MONO_MODE


def _read_own_tag(head: bytes) -> tuple[int, int] | None:
    """Return the kb/s and the file size that `_info_frame` recorded, or None if `head` has no such tag."""
    if (tag := head.find(b"LAME3.100\x01")) < 0 or not head.startswith(b"\xff") or len(head) < tag + 36:
        return None
    return head[tag + 20], struct.unpack_from(">I", head, tag + 28)[0]


def _frame_samples(rate: int) -> int:
    return 1152 if rate >= 32000 else 576


def _frame_bytes(rate: int, kilobits: int) -> float:
    return _frame_samples(rate) * kilobits * 125 / rate


def _side_info_bytes(rate: int, channels: int) -> int:
    return {1152: (17, 32), 576: (9, 17)}[_frame_samples(rate)][channels - 1]


def _info_kilobits(rate: int, channels: int, kilobits: int) -> int:
    """The stream's bit rate or, if a frame of that is too small for the tags, the lowest whose frame holds them."""
    needed = 4 + _side_info_bytes(rate, channels) + _TAG_BYTES
    return min(k for k in _KILOBITS[_frame_samples(rate)] if k >= kilobits and _frame_bytes(rate, k) >= needed)


def _info_frame(frames: bytes | bytearray, samples: int, rate: int, channels: int, kilobits: int) -> bytes:
    """A silent first frame with the Xing and LAME tags, which tell a decoder to drop the delay and the padding."""
    frame_samples, own_kilobits = _frame_samples(rate), _info_kilobits(rate, channels, kilobits)
    own_bytes = int(_frame_bytes(rate, own_kilobits))
    count, size = round(len(frames) / _frame_bytes(rate, kilobits)), len(frames) + own_bytes
    padding = count * frame_samples - _DELAY - samples
    # The stream's own header, but for its bit rate and its padding bit.
    index = _KILOBITS[frame_samples].index(own_kilobits) + 1
    header = bytes([frames[0], frames[1], index << 4 | frames[2] & 0b1101, frames[3]])
    seek_table = bytes(percent * 256 // 100 for percent in range(100))
    xing = struct.pack(">4sIII100sI", b"Info", 15, count, size, seek_table, 0)
    lame = struct.pack(">9sB10xB3s4xI2x", b"LAME3.100", 1, kilobits, (_DELAY << 12 | padding).to_bytes(3), size)
    frame = header + bytes(_side_info_bytes(rate, channels)) + xing + lame
    return (frame + _crc16(frame).to_bytes(2)).ljust(own_bytes, b"\0")


def _crc16(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc
