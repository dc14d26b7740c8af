"""MP3 from LAME in this process, which takes three fifths of the time that it does inside FFmpeg."""

import struct
from pathlib import Path

import lameenc
import numpy as np

from afbench.common.samples import Audio

RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_EFFORT = 7  # LAME's "fast": half the time of its default, and still nearer the source than encoding twice
_DELAY = 576  # samples that LAME puts in front
_BLOCK = 1 << 18


def write_mp3(audio: Audio, rate: int, path: Path) -> None:
    path.write_bytes(mp3_bytes(audio, rate, 128 if rate >= 16000 else 64))  # the format allows no more at low rates


def mp3_bytes(audio: Audio, rate: int, kilobits: int) -> bytes:
    encoder = lameenc.Encoder()
    encoder.silence()
    encoder.set_channels(2)
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)
    encoder.set_bit_rate(kilobits)
    encoder.set_quality(_EFFORT)
    frames = bytearray()
    for at in range(0, len(audio), _BLOCK):
        frames += encoder.encode(np.rint(audio[at : at + _BLOCK].clip(-1, 1) * 32767).astype(np.int16).tobytes())
    frames += encoder.flush()
    return _info_frame(frames, len(audio), rate, kilobits) + frames


def _info_frame(frames: bytearray, samples: int, rate: int, kilobits: int) -> bytes:
    """A silent first frame with the Xing and LAME tags, which tell a decoder to drop the delay and the padding."""
    frame_samples, side_info = (1152, 32) if rate >= 32000 else (576, 17)
    frame_bytes = frame_samples * kilobits * 125 / rate
    count, size = round(len(frames) / frame_bytes), len(frames) + int(frame_bytes)
    padding = count * frame_samples - _DELAY - samples
    header = bytes([frames[0], frames[1], frames[2] & ~2, frames[3]])  # the stream's own, less its padding bit
    seek_table = bytes(percent * 256 // 100 for percent in range(100))
    xing = struct.pack(">4sIII100sI", b"Info", 15, count, size, seek_table, 0)
    lame = struct.pack(">9sB10xB3s4xI2x", b"LAME3.100", 1, kilobits, (_DELAY << 12 | padding).to_bytes(3), size)
    frame = header + bytes(side_info) + xing + lame
    return (frame + _crc16(frame).to_bytes(2)).ljust(int(frame_bytes), b"\0")


def _crc16(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc
