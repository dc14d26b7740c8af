"""Files that libsndfile reads sample for sample as FFmpeg does, with no program to start."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import soundfile

from afbench.common.files import PathLike

_EXACT = re.compile(r"PCM_|FLOAT|DOUBLE|VORBIS|OPUS")
_OGG_PAGE = 65_307  # the longest, in bytes


class Direct(NamedTuple):
    sound: soundfile.SoundFile
    lead: int  # samples that FFmpeg plays before libsndfile's first


@contextmanager
def open_direct(path: PathLike, *, seeking: bool = True) -> Iterator[Direct | None]:
    """The open file, or None if FFmpeg must read it. MP3 is offered only to those who will not be `seeking`."""
    sound = None
    try:
        with open(path, "rb") as file:
            magic = file.read(4)
            mp3 = magic not in (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS")
            lead = _ogg_lead(file) if magic == b"OggS" else 0
            if lead is not None and (not mp3 or (not seeking and _mp3_header_is_true(file))):
                sound = soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path)
    except (OSError, IndexError, soundfile.SoundFileError):
        pass
    if sound is None:
        yield None
        return
    with sound:
        usable = sound.channels <= 2 and sound.frames and (mp3 or _EXACT.match(sound.subtype))
        yield Direct(sound, lead or 0) if usable else None


def is_one_mp3(path: PathLike) -> bool:
    """Whether FFmpeg can seek in it to the sample. In files that were joined, a tag in between costs a frame."""
    with open(path, "rb") as file:
        if _mp3_header_is_true(file):
            return True
        frame = _first_frame(file)
        if not re.match(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", frame) or re.search(rb"Xing|Info", frame):
            return False
        return not any(re.search(rb"ID3[\2\3\4]\0", block) for block in iter(lambda: file.read(1 << 22), b""))


def _first_frame(file: BinaryIO) -> bytes:
    """The 200 bytes that follow any ID3v2 tag."""
    file.seek(0)
    head = file.read(10)
    file.seek(10 + sum(byte << 7 * (3 - at) for at, byte in enumerate(head[6:])) if head[:3] == b"ID3" else 0)
    return file.read(200)


def _mp3_header_is_true(file: BinaryIO) -> bool:
    """Whether a Xing header with gapless data counts the bytes that are really there, but for an ID3v1 tag."""
    frame = _first_frame(file)
    header = re.match(rb"\xff.{12,37}?(?:Xing|Info)\0\0\0\x0f.{4}(.{4}).{104}(?:LAME|Lavf|Lavc)", frame, re.DOTALL)
    begin = file.tell() - len(frame)
    return header is not None and file.seek(0, os.SEEK_END) - begin - int.from_bytes(header[1]) in (0, 128)


def _ogg_lead(file: BinaryIO) -> int | None:
    """The samples that Vorbis has before the first that its pages count. libsndfile drops them; FFmpeg does not.

    None for anything but one plain Vorbis or Opus stream. The packets are taken to have the usual two modes,
    short and long; if they do not, the count comes out wrong and the file is left to FFmpeg.
    """
    file.seek(0)
    first = file.read(58)
    file.seek(max(file.seek(0, os.SEEK_END) - _OGG_PAGE, 0))
    if file.read().rpartition(b"OggS\0")[2][9:13] != first[14:18]:  # the last page is of another stream
        return None
    if first[28:35] != b"\x01vorbis":
        return 0 if first[28:36] == b"OpusHead" else None
    short, long = 1 << (first[56] & 15), 1 << (first[56] >> 4)
    file.seek(len(first))
    blocks: list[int] = []
    opening = None  # the first byte of the packet being read: bit 0 marks a header, bit 1 a long block
    while (page := file.read(27))[:4] == b"OggS":
        for size in file.read(page[26]):
            segment = file.read(size)
            opening = segment[0] if opening is None else opening
            if size < 255:
                blocks += [] if opening & 1 else [long if opening & 2 else short]
                opening = None
        if (granule := int.from_bytes(page[6:14], "little", signed=True)) > 0:
            lead = (sum(blocks[:-1]) + sum(blocks[1:])) // 4 - granule
            return lead if lead in (0, short // 2) else None
    return None
