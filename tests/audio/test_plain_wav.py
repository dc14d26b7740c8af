"""A plain WAV file is read without FFmpeg, and no WAV file gives a different result than it does through FFmpeg."""

import io
import random
import struct
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile

from afbench.audio import bitstreams
from afbench.audio.decode import Unreadable, decode_blocks, mono
from afbench.audio.excerpts import read_excerpt
from afbench.audio.scan import scan
from afbench.audio.wav import plain_wav
from tests.helpers import ffmpeg, hiss, rows, write

SUBTYPES = {"PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}
GUID_SUFFIX = bytes.fromhex("000000001000800000aa00389b71")


def chunk(name, payload):
    return name + struct.pack("<I", len(payload)) + payload + bytes(len(payload) % 2)


def riff(*chunks):
    return b"RIFF" + struct.pack("<I", 4 + sum(map(len, chunks))) + b"WAVE" + b"".join(chunks)


def fmt(code=1, channels=2, rate=44100, bits=16, extension=b"", align=None):
    align = align or channels * bits // 8
    return chunk(b"fmt ", struct.pack("<HHIIHH", code, channels, rate, rate * align, align, bits) + extension)


def extensible(code, bits, mask):
    return struct.pack("<HHIH", 22, bits, mask, code) + GUID_SUFFIX


def with_size(data, position, size):
    return data[:position] + struct.pack("<I", size) + data[position + 4 :]


def resized(wav, change):
    """The file with a different size in the header of its data chunk."""
    position = wav.data_at + 4
    return with_size(wav.bytes, position, change(len(wav.samples)))


class RandomWav:
    """A random plain WAV file, and the parts from which to build variants of it."""

    def __init__(self, seed, channels=None, length=None):
        rng = random.Random(seed)
        self.subtype = list(SUBTYPES)[seed % len(SUBTYPES)]
        self.bits, self.code = SUBTYPES[self.subtype], 1 if "PCM" in self.subtype else 3
        self.channels = channels or rng.choice([1, 2])
        self.rate = rng.choice([4000, 8000, 11025, 22050, 44100, 44101, 48000, 96000, 192000])
        length = length or rng.choice([1, 101, self.rate // 5, self.rate + 1, rng.randrange(1000, 60_000), 300_001])
        audio = np.random.default_rng(seed).normal(0, rng.choice([0, 2e-4, 0.01, 0.2, 2]), (length, self.channels))
        audio[: rng.choice([0, length // 2])] = 0
        if self.channels == 2:
            audio[:, 1] = rng.choice([1, -1]) * audio[:, 0] + rng.choice([0, 0.5]) * np.roll(audio[:, 0], 1)
        if self.code == 3 and rng.random() < 0.6:
            for value in (np.nan, np.inf, -np.inf, 1e300, 1e-42, -0.0):
                audio[rng.randrange(length), 0] = value
        self.audio = audio if self.code == 3 else audio.clip(-1, 1)
        self.samples = self.written("RAW", self.subtype, endian="LITTLE")
        mask = rng.choice([0, 1, 3, 4, 8, 0x30, 0x3F, 0x60000000])
        code, extension = rng.choice(
            [(self.code, b""), (self.code, b"\0\0"), (0xFFFE, extensible(self.code, self.bits, mask))]
        )
        metadata = [
            chunk(b"JUNK", rng.randbytes(rng.randrange(40))),
            chunk(b"odd ", b"data!"),
            chunk(b"fact", struct.pack("<I", rng.choice([0, 7, length]))),
            chunk(b"LIST", b"INFO" + chunk(b"INAM", b"a title")),
            chunk(b"LIST", b"INFO" + rng.randbytes(11)),
            chunk(b"bext", rng.randbytes(602 + rng.randrange(9))),
            chunk(b"cue ", struct.pack("<I", rng.choice([1, 9])) + rng.randbytes(24)),
            chunk(b"id3 ", b"ID3\3\0\0\0\0\0\x0cTIT2\0\0\0\2\0\0\0a"),
        ]
        self.fmt, self.data = fmt(code, self.channels, self.rate, self.bits, extension), chunk(b"data", self.samples)
        first, between, last = (b"".join(rng.sample(metadata, rng.randrange(3))) for _ in range(3))
        self.bytes = riff(first, self.fmt, between, self.data, last)
        self.data_at = 12 + len(first + self.fmt + between)
        self.name = "a." + rng.choice(["wav", "wav", "WAV", "mp3", "flac", "dts", "ts"])

    def written(self, container, subtype, **options):
        file = io.BytesIO()
        soundfile.write(file, self.audio, self.rate, subtype, format=container, **options)
        return file.getvalue()

    def with_format(self, **changes):
        fields = {"code": self.code, "channels": self.channels, "rate": self.rate, "bits": self.bits} | changes
        return riff(fmt(**fields), self.data)


NOT_PLAIN = {
    "truncated": lambda wav: wav.bytes[: wav.data_at + 8 + len(wav.samples) // 2],
    "truncated with a mended RIFF size": lambda wav: riff(wav.fmt, wav.data[:-3]),
    "truncated header": lambda wav: wav.bytes[:30],
    "streamed": lambda wav: with_size(resized(wav, lambda size: 0xFFFFFFFF), 4, 0xFFFFFFFF),
    "data size 0": lambda wav: resized(wav, lambda size: 0),
    "data size too small": lambda wav: resized(wav, lambda size: size // 48 * 16),
    "data size too large": lambda wav: resized(wav, lambda size: size + 4800),
    "RIFF size too small": lambda wav: with_size(wav.bytes, 4, 36),
    "half a sample": lambda wav: riff(fmt(), chunk(b"data", wav.samples[: len(wav.samples) // 4 * 4] + b"\1\2")),
    "no samples": lambda wav: riff(wav.fmt, chunk(b"data", b"")),
    "two data chunks": lambda wav: riff(wav.fmt, wav.data, wav.data),
    "two formats": lambda wav: riff(wav.fmt, fmt(rate=12000), wav.data),
    "format last": lambda wav: riff(wav.data, wav.fmt),
    "concatenated": lambda wav: wav.bytes * 2,
    "unpadded chunk": lambda wav: riff(wav.fmt, chunk(b"odd ", b"odd")[:-1], wav.data),
    "short LIST": lambda wav: riff(wav.fmt, chunk(b"LIST", b"IN"), wav.data),
    "short bext": lambda wav: riff(wav.fmt, wav.data, chunk(b"bext", b"text")),
    "XMA2": lambda wav: riff(chunk(b"XMA2", bytes(8)), wav.fmt, wav.data),
    "wrong block size": lambda wav: wav.with_format(bits=24, align=4 * wav.channels, code=1),
    "Cool Edit's floats": lambda wav: wav.with_format(code=1, bits=32, extension=b"\2\0\1\0"),
    "fewer bits in use": lambda wav: wav.with_format(code=0xFFFE, bits=32, extension=extensible(1, 24, 0)),
    "12 bits": lambda wav: wav.with_format(code=1, bits=12, align=2 * wav.channels),
    "rate 0": lambda wav: wav.with_format(rate=0),
    "3 channels": lambda wav: RandomWav(len(wav.bytes), channels=3, length=len(wav.audio)).bytes,
    "6 channels": lambda wav: RandomWav(len(wav.bytes), channels=6, length=len(wav.audio)).bytes,
    "RF64": lambda wav: wav.written("RF64", wav.subtype),
    "big-endian": lambda wav: wav.written("WAV", wav.subtype, endian="BIG"),
    "mu-law": lambda wav: wav.with_format(code=7, bits=8),
    "extensible A-law": lambda wav: wav.with_format(code=0xFFFE, bits=8, extension=extensible(6, 8, 0)),
    "AIFF": lambda wav: wav.written("AIFF", "PCM_16"),
}


def swapped(data):
    return np.frombuffer(data, "<u2", len(data) // 2).byteswap().tobytes()


def in_14_bits(data):
    """Spread a DTS stream over the low 14 bits of each sample, as on a DTS CD."""
    bits = np.unpackbits(np.frombuffer(data, np.uint8))
    groups = bits[: len(bits) // 14 * 14].reshape(-1, 14)
    return np.packbits(np.hstack([groups[:, :1], groups[:, :1], groups])).tobytes()


# Each entry holds FFmpeg's options for encoding, and any function that rearranges the result.
DTS = "-c:a dca -strict -2 -b:a 1411200 -f dts"
COMPRESSED = {
    "S/PDIF AC-3": ("-c:a ac3 -f spdif", bytes),
    "S/PDIF DTS": ("-c:a dca -strict -2 -b:a 768k -f spdif", bytes),
    "DTS": (DTS, bytes),
    "DTS, little-endian": (DTS, swapped),
    "DTS, 14 bits": (DTS, in_14_bits),
    "DTS CD": (DTS, lambda data: swapped(in_14_bits(data))),
    "AC-3": ("-b:a 64k -f ac3", bytes),
    "AC-3, little-endian": ("-b:a 64k -f ac3", swapped),
    "E-AC-3": ("-b:a 64k -f eac3", bytes),
    "TrueHD": ("-strict -2 -f truehd", bytes),
    "MP3 with a tag": ("-b:a 64k -f mp3", bytes),
    "MP3": ("-q:a 9 -id3v2_version 0 -f mp3", bytes),
    "MP3 at 8 kHz": ("-ar 8000 -id3v2_version 0 -f mp3", bytes),
    "MP2": ("-b:a 64k -f mp2", bytes),
    "ADTS": ("-b:a 32k -aac_coder fast -f adts", bytes),
    "LOAS": ("-c:a aac -b:a 32k -aac_coder fast -f latm", bytes),
}


def everything_read_from(path):
    """The scan, the samples, the mono mix and some excerpts of a file, or the reasons why they cannot be read."""

    def scanned():
        found = scan(path)
        return vars(found) | {"peak_positions": found.peak_positions.tolist(), "values": found.values.tobytes()}

    readers = {
        "scan": scanned,
        "samples": lambda: b"".join(block.samples.tobytes() for block in decode_blocks(path)),
        "mono": lambda: mono(path, 8000, is_query=True).tobytes(),
        "start": lambda: read_excerpt(path, 0, 50, 22050).tobytes(),
        "middle": lambda: read_excerpt(path, 9001, 30_000, 44100).tobytes(),
    }
    results = {}
    for name, reader in readers.items():
        try:
            with np.errstate(all="ignore"):
                results[name] = reader()
        except Unreadable as error:
            results[name] = error.reason
    return results


def differences_from_ffmpeg(path):
    """The names of the results that change if no file counts as plain."""
    with mock.patch.dict("os.environ", AFBENCH_CACHE="cache"):
        actual = everything_read_from(path)
    with (
        mock.patch.dict("os.environ", AFBENCH_CACHE="FFmpeg's cache"),
        mock.patch("afbench.audio.wav._format_and_data_chunks", return_value=None),
    ):
        expected = everything_read_from(path)
    return [name for name in expected if actual[name] != expected[name]]


def check_plain(seed):
    wav = RandomWav(seed)
    Path(wav.name).write_bytes(wav.bytes)
    assert plain_wav(wav.name), seed
    assert differences_from_ffmpeg(wav.name) == [], seed


@pytest.mark.parametrize("seed", range(len(SUBTYPES)))
def test_each_sample_format_is_read_as_ffmpeg_reads_it(seed, no_system_tools):
    check_plain(seed)


@pytest.mark.slow
def test_random_plain_files_are_read_as_ffmpeg_reads_them(toolset):
    for seed in range(6, 66):
        check_plain(seed)


@pytest.mark.parametrize("variant", NOT_PLAIN)
def test_an_unusual_or_damaged_file_is_left_to_ffmpeg(variant):
    wav = RandomWav(1, length=1000)
    Path("a.wav").write_bytes(wav.bytes)
    assert plain_wav("a.wav")
    Path("a.wav").write_bytes(NOT_PLAIN[variant](wav))
    assert plain_wav("a.wav") is None


@pytest.mark.slow
def test_random_unusual_or_damaged_files_are_read_as_ffmpeg_reads_them(no_system_tools):
    for seed, variant in enumerate(2 * list(NOT_PLAIN)):
        wav = RandomWav(100 + seed)
        Path(wav.name).write_bytes(NOT_PLAIN[variant](wav))
        assert differences_from_ffmpeg(wav.name) == [], (variant, seed)


@pytest.mark.slow
def test_a_file_that_is_still_plain_after_random_damage_to_its_header_is_read_as_ffmpeg_reads_it(toolset):
    compared = 0
    for seed in range(200, 300):
        rng, wav = random.Random(seed), RandomWav(seed)
        data = bytearray(wav.bytes)
        data[rng.randrange(wav.data_at + 8)] = rng.choice([0, 1, 2, 3, 255, rng.randrange(256)])
        Path(wav.name).write_bytes(data)
        if plain_wav(wav.name):
            compared += 1
            assert differences_from_ffmpeg(wav.name) == [], seed
    assert 20 < compared < 80


@pytest.mark.slow
@pytest.mark.parametrize("codec", COMPRESSED)
def test_compressed_audio_under_a_pcm_header_is_left_to_ffmpeg(codec):
    options, rearrange = COMPRESSED[codec]
    seconds = 20 if "8000" in options else 8
    stream = rearrange(ffmpeg("-i", write("source.wav", hiss(0, seconds)), *options.split(), "-"))
    recognised = 0
    for data in (stream, stream[:12_000], bytes(2000) + stream, stream[1002:], b"\1\2\3" + stream):
        samples = data[: len(data) // 4 * 4]
        Path("a.wav").write_bytes(riff(fmt(), chunk(b"data", samples)))
        try:
            is_pcm = ffmpeg("-i", "a.wav", "-f", "s16le", "-") == samples
        except subprocess.CalledProcessError:
            is_pcm = False
        recognised += not is_pcm
        assert is_pcm or plain_wav("a.wav") is None
    assert recognised


def test_a_recording_of_an_act_voice_recorder_is_left_to_ffmpeg():
    samples = (bytes(212) + b"\x84" + bytes(255)).ljust(1492, b"\x35")
    Path("a.wav").write_bytes(riff(fmt(channels=1, rate=8000), chunk(b"data", samples)))
    assert not scan("a.wav").by_ffmpeg


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("fffb9000", 417),  # MPEG-1 Layer III, 128 kb/s, 44.1 kHz: 144 * 128,000 / 44,100, rounded down
        ("fffb9200", 418),  # the same with padding
        ("fffde400", 1152),  # MPEG-1 Layer II, 384 kb/s, 48 kHz: 144 * 384,000 / 48,000
        ("ffff1a00", 52),  # MPEG-1 Layer I, 32 kb/s, 32 kHz, with padding: 4 * (12 * 32,000 / 32,000 + 1)
        ("fff7e400", 512),  # MPEG-2 Layer I, 256 kb/s, 24 kHz: 4 * 12 * 256,000 / 24,000
        ("ffe31800", 72),  # MPEG-2.5 Layer III, 8 kb/s, 8 kHz: 72 * 8,000 / 8,000
        ("fff150802580", 300),  # ADTS: 0x2580 >> 5
        ("56e129", 300),  # LOAS: 3 + 0x129
    ],
)
def test_frames_count_only_if_they_follow_one_another(header, size):
    frame = bytes.fromhex(header).ljust(size, b"\0")
    assert bitstreams.may_be_compressed(3 * frame) and bitstreams.may_be_compressed(b"\5" + 100 * frame)
    assert not bitstreams.may_be_compressed(b"\5" + 99 * frame)
    assert not bitstreams.may_be_compressed(200 * (frame + b"\0"))


def test_landmarks_are_the_first_samples_of_largest_magnitude():
    windows = [[0.1, -0.5, 0.5, 0], [0.5, 0, -0.5, 0], [0, 0, 0, 0], [0.9, 0, np.nan, np.nan], [0.2, 0.1, 0, -0.3]]
    soundfile.write("a.wav", np.ravel(windows), 20, "FLOAT")
    assert scan("a.wav").peak_positions.tolist() == [1, 0, 0, 2, 3]


def test_short_plain_files_are_listed_without_ffmpeg_or_the_cache(cli, monkeypatch):
    write("music/a.wav", hiss(0, 2))
    monkeypatch.setenv("AFBENCH_FFMPEG", "no-such-program")
    monkeypatch.setenv("AFBENCH_CACHE", "cache")
    assert cli("tracks", "music", "-o", "tracks.csv").status == 0
    assert [row["track_duration"] for row in rows("tracks.csv")] == ["2"] and not Path("cache").exists()


@pytest.mark.parametrize("block_samples", [3, 20, 33, 1000])
def test_landmarks_do_not_depend_on_the_size_of_the_blocks(block_samples, monkeypatch):
    audio = hiss(0, 2.1, 100).astype(np.float32)
    soundfile.write("a.wav", audio, 100, "FLOAT")
    monkeypatch.setattr("afbench.audio.decode._BLOCK_SAMPLES", block_samples)
    windows = [audio[begin : begin + 20].ravel() for begin in range(0, 210, 20)]
    assert scan("a.wav").peak_positions.tolist() == [np.abs(window).argmax() for window in windows]
