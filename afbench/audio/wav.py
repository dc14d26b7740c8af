"""Read plain WAV files without starting FFmpeg, which takes much longer than reading a short file.

A WAV file is *plain* if it is intact and holds uncompressed mono or stereo audio. The samples of such a file leave
nothing to interpretation, so this module returns exactly what FFmpeg does. Any other file is left to FFmpeg. libsndfile
is not used, because it silently repairs damaged headers, and does so differently from FFmpeg.
"""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from afbench.audio.bitstreams import may_be_compressed
from afbench.common.files import PathLike
from afbench.common.samples import Audio

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_BITS = {_INTEGER: (8, 16, 24, 32), _FLOAT: (32, 64)}
# In WAVE_FORMAT_EXTENSIBLE, the format is a GUID that consists of the usual two-byte code and these bytes.
_GUID_SUFFIX = bytes.fromhex("000000001000800000aa00389b71")
_FORMAT = struct.Struct("<HHIIHH")
_LONGEST_FORMAT_CHUNK = 40
_HIGHEST_RATE = 768_000
# Metadata chunks are skipped, but FFmpeg may reject a file in which one of these has fewer bytes than its fixed fields.
_SHORTEST_METADATA = {b"LIST": 4, b"list": 4, b"bext": 602}
# These chunks announce compressed audio and video respectively.
_OTHER_MEDIA = (b"XMA2", b"SMV0")
# FFmpeg looks for compressed audio in the first 32 packets. Depending on its version, a packet has 4,096 bytes or
# lasts up to 0.1 s.
_PROBED_BYTES, _PROBED_SECONDS = 32 * 4096, 3.2


class PlainWav(NamedTuple):
    """The format of a plain WAV file, and the place of its samples.

    Attributes:
        path: The file.
        rate: The sample rate.
        channels: The number of channels, which is 1 or 2.
        width: The number of bytes in one channel's sample.
        is_float: Whether the samples are floating-point numbers rather than integers.
        data: The positions in the file of the bytes that hold the samples.
    """

    path: PathLike
    rate: int
    channels: int
    width: int
    is_float: bool
    data: range

    def read(self, block_samples: int) -> Iterator[Audio]:
        """Yield the audio in blocks of `block_samples` samples, with one column per channel."""
        sample_bytes = self.width * self.channels
        with open(self.path, "rb") as file:
            file.seek(self.data.start)
            while data := file.read(min(block_samples * sample_bytes, self.data.stop - file.tell())):
                # The last sample can only be incomplete if the file was truncated after its header was checked.
                yield self._as_floats(data[: len(data) - len(data) % sample_bytes]).reshape(-1, self.channels)

    def _as_floats(self, data: bytes) -> Audio:
        """Convert samples to 32-bit floats. Integers are scaled so that the lowest possible value becomes -1."""
        if self.is_float:
            with np.errstate(over="ignore", invalid="ignore"):
                return np.frombuffer(data, f"<f{self.width}").astype(np.float32)
        if self.width == 1:
            samples = np.frombuffer(data, np.uint8) - np.float32(128)
        elif self.width == 3:
            # NumPy has no 24-bit type, so each sample is read together with the byte before it, which is then dropped.
            samples = (np.ndarray(len(data) // 3, "<i4", b"\0" + data, strides=(3,)) >> 8).astype(np.float32)
        else:
            samples = np.frombuffer(data, f"<i{self.width}").astype(np.float32)
        samples *= np.float32(2.0 ** (1 - 8 * self.width))
        return samples


def plain_wav(path: PathLike) -> PlainWav | None:
    """Describe the file at `path` if it is a plain WAV file, whatever its extension. Otherwise, return None."""
    with open(path, "rb") as file:
        if not (chunks := _format_and_data_chunks(file)):
            return None
        format_chunk, data = chunks
        file.seek(format_chunk.start)
        if not (sample_format := _sample_format(file.read(min(len(format_chunk), _LONGEST_FORMAT_CHUNK + 1)))):
            return None
        wav = PlainWav(path, *sample_format, data)
        sample_bytes = wav.width * wav.channels
        if not data or len(data) % sample_bytes:
            return None
        file.seek(data.start)
        probed = file.read(max(_PROBED_BYTES, round(_PROBED_SECONDS * wav.rate) * sample_bytes))
        return None if may_be_compressed(probed) else wav


def _format_and_data_chunks(file: BinaryIO) -> tuple[range, range] | None:
    """Return the byte ranges of a WAV file's format and samples, or None unless its chunks fill the file exactly."""
    file_size = os.fstat(file.fileno()).st_size
    header = file.read(12)
    if header[:4] != b"RIFF" or header[8:] != b"WAVE" or int.from_bytes(header[4:8], "little") != file_size - 8:
        return None
    names, ranges = [], []
    position = 12
    while position < file_size:
        file.seek(position)
        header = file.read(8)
        name, size = header[:4], int.from_bytes(header[4:], "little")
        end = position + 8 + size
        if end > file_size or not name.isascii() or b"\0" in name:
            return None
        if size < _SHORTEST_METADATA.get(name, 0) or name in _OTHER_MEDIA:
            return None
        if name in (b"fmt ", b"data"):
            names.append(name)
            ranges.append(range(position + 8, end))
        # A chunk of odd size is followed by a byte of padding, which many programs omit at the end of the file.
        position = end + size % 2
    return (ranges[0], ranges[1]) if names == [b"fmt ", b"data"] else None


def _sample_format(chunk: bytes) -> tuple[int, int, int, bool] | None:
    """Return the fields `rate` to `is_float` of a `PlainWav`, or None if a format chunk is unusual or inconsistent."""
    if len(chunk) < _FORMAT.size:
        return None
    code, channels, rate, bytes_per_second, sample_bytes, bits = _FORMAT.unpack_from(chunk)
    extension = chunk[_FORMAT.size :]
    if code == _EXTENSIBLE:
        # The extension holds its own size, the number of bits in use, the loudspeaker of each channel, and the GUID.
        if extension[:4] != struct.pack("<HH", 22, bits) or extension[10:] != _GUID_SUFFIX:
            return None
        code = int.from_bytes(extension[8:10], "little")
    elif extension not in (b"", b"\0\0"):
        return None
    is_consistent = sample_bytes == channels * bits // 8 and bytes_per_second == rate * sample_bytes
    if is_consistent and bits in _BITS.get(code, ()) and channels in (1, 2) and 0 < rate <= _HIGHEST_RATE:
        return rate, channels, bits // 8, code == _FLOAT
    return None
