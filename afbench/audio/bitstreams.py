"""Detect compressed audio in data that a WAV header describes as PCM samples.

Rips of DTS CDs, captures of S/PDIF and some mislabelled MP3 files hold compressed frames under a PCM header. FFmpeg
searches the start of a WAV file for such frames, and decodes them if it finds them. The tests here look for the same
formats as the probe functions in FFmpeg's libavformat, but are satisfied with less evidence. A false positive only
costs time, because it leaves the decision to FFmpeg.
"""

import functools
import re

import numpy as np
from numpy.typing import NDArray

_Integers = NDArray[np.int64]

# These sync words are rare in PCM, so it is enough to count them. Each is mapped to a number of occurrences below which
# FFmpeg does not recognise the format.
_RARE_SYNC_WORDS = {
    b"\x72\xf8\x1f\x4e": 2,  # S/PDIF (IEC 61937)
    b"\xf8\x72\x6f\xba": 2,  # TrueHD
    b"\x7f\xfe\x80\x01": 4,  # DTS, big-endian
    b"\xfe\x7f\x01\x80": 4,  # DTS, little-endian
    b"\x1f\xff\xe8\x00": 4,  # DTS in 14 bits of each sample, big-endian
    b"\xff\x1f\x00\xe8": 4,  # DTS in 14 bits of each sample, little-endian
    b"\x64\x58\x20\x25": 4,  # DTS-HD
    b"\x0b\x77": 200,  # AC-3 and E-AC-3, big-endian
    b"\x77\x0b": 200,  # AC-3 and E-AC-3, little-endian
}
# This matches the start of an ID3 tag, of AC-3 in either byte order or after a time stamp, or of an ACT recording.
_COMPRESSED_START = re.compile(rb"ID3|\x0b\x77|\x77\x0b|\x01\x10|\0{212}\x84.{7}\0{248}", re.DOTALL)
# The sync words of MP3 and AAC are common in PCM. FFmpeg therefore needs a run of at least this many consecutive frames
# at the start of the data, or of this many elsewhere.
_RUN_AT_START, _RUN_ELSEWHERE = 3, 100
# These sync words have 11 bits.
_MPEG_SYNC, _LOAS_SYNC = 0x7FF, 0x2B7
# This many bytes of a frame's header are examined, which is enough to find its size. Every real frame is longer.
_HEADER_BYTES = 6
# These are the bit rates in kb/s of MPEG-1 Layers I, II and III, of MPEG-2 Layer I, and of MPEG-2 Layers II and III.
_MPEG_KILOBITS = (
    (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
)


def may_be_compressed(data: bytes) -> bool:
    """Return whether FFmpeg might take `data`, the start of a WAV file's samples, for compressed audio."""
    if _COMPRESSED_START.match(data):
        return True
    positions, headers = _possible_headers(data)
    for sync_word, count in _RARE_SYNC_WORDS.items():
        if np.count_nonzero(_field(headers, 0, 8 * len(sync_word)) == int.from_bytes(sync_word)) >= count:
            return True
    start = len(data) - len(data.lstrip(b"\0"))
    return any(_has_run(positions, sizes(headers), start) for sizes in (_mpeg_sizes, _adts_sizes, _loas_sizes))


def _possible_headers(data: bytes) -> tuple[_Integers, _Integers]:
    """Return the positions at which two bytes could begin a sync word, and the header at each, as a big-endian number.

    This is the only step that reads all the data, so that the tests of each format have few positions to examine.
    """
    padded = data + bytes(8)
    found = []
    for offset in (0, 1):
        # Reading pairs of bytes as little-endian numbers needs no copy of the data.
        pairs = np.frombuffer(padded, "<u2", (len(data) + 1 - offset) // 2, offset)
        is_possible = np.zeros(len(pairs), bool)
        for sync_word in (_MPEG_SYNC, _LOAS_SYNC):  # The sync word of ADTS begins like that of MPEG audio.
            is_possible |= pairs & 0xE0FF == int.from_bytes((sync_word << 5).to_bytes(2), "little")
        for rare_sync_word in _RARE_SYNC_WORDS:
            is_possible |= pairs == int.from_bytes(rare_sync_word[:2], "little")
        found.append(2 * np.flatnonzero(is_possible) + offset)
    positions = np.sort(np.concatenate(found), kind="stable")
    headers = np.ndarray(len(data), ">u8", padded, strides=(1,))[positions] >> 8 * (8 - _HEADER_BYTES)
    return positions, headers.astype(np.int64)


def _field(headers: _Integers, first_bit: int, bits: int) -> _Integers:
    """Extract a field from each header. Bits are counted from the start of the header."""
    return (headers >> (8 * _HEADER_BYTES - first_bit - bits)) & ((1 << bits) - 1)


def _has_run(positions: _Integers, sizes: _Integers, start: int) -> bool:
    """Return whether enough frames follow one another without a gap to suggest compressed audio.

    `sizes` holds the size in bytes of the frame at each of `positions`, or 0 if no frame begins there.
    """
    is_frame = sizes > _HEADER_BYTES
    begins, ends = positions[is_frame], (positions + sizes)[is_frame]
    # Follow the run that starts at each frame, and drop a run as soon as no frame begins where it ends.
    run_begins, run_ends = begins, ends
    for length in range(1, _RUN_ELSEWHERE):
        if not len(run_begins):
            return False
        if length == _RUN_AT_START and run_begins[0] == start:
            return True
        following = np.minimum(begins.searchsorted(run_ends), len(begins) - 1)
        continues = begins[following] == run_ends
        run_begins, run_ends = run_begins[continues], ends[following[continues]]
    return bool(len(run_begins))


def _adts_sizes(headers: _Integers) -> _Integers:
    """Return the size of the AAC frame in ADTS that each header describes, or 0 if it describes none."""
    return np.where((_field(headers, 0, 16) & 0xFFF6) == 0xFFF0, _field(headers, 30, 13), 0)


def _loas_sizes(headers: _Integers) -> _Integers:
    """Return the size of the AAC frame in LOAS that each header describes, or 0 if it describes none."""
    return np.where(_field(headers, 0, 11) == _LOAS_SYNC, 3 + _field(headers, 11, 13), 0)


def _mpeg_sizes(headers: _Integers) -> _Integers:
    """Return the size of the MP1, MP2 or MP3 frame that each header describes, or 0 if it describes none."""
    return np.where(_field(headers, 0, 11) == _MPEG_SYNC, _mpeg_size_table()[_field(headers, 11, 13)], 0)


@functools.cache
def _mpeg_size_table() -> _Integers:
    """Tabulate the size of an MPEG audio frame by the 13 bits that follow its sync word (ISO/IEC 11172-3, 13818-3)."""
    headers = np.arange(1 << 13, dtype=np.int64) << 24
    version, layer = _field(headers, 11, 2), 4 - _field(headers, 13, 2)
    bit_rate_index, rate_index, padding = _field(headers, 16, 4), _field(headers, 20, 2), _field(headers, 22, 1)
    # The versions 3, 2 and 0 stand for MPEG-1, MPEG-2 and MPEG-2.5, each with half the sample rates of the one before.
    is_mpeg_1 = version == 3
    rate = np.array([44100, 48000, 32000, 44100])[rate_index] >> np.array([2, 2, 1, 0])[version]
    kilobits = np.pad(_MPEG_KILOBITS, ((0, 0), (1, 1)))[np.where(is_mpeg_1, layer - 1, 3 + (layer > 1)), bit_rate_index]
    samples = np.where(layer == 1, 384, np.where(is_mpeg_1 | (layer == 2), 1152, 576))
    slot_bytes = np.where(layer == 1, 4, 1)
    sizes = (samples // slot_bytes * kilobits * 125 // rate + padding) * slot_bytes
    return np.where((version != 1) & (layer != 4) & (rate_index != 3) & (kilobits > 0), sizes, 0)
