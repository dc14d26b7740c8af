from pathlib import Path

import numpy as np
import pytest

from afbench.audio.decode import mono
from afbench.audio.mp3 import RATES, mp3_bytes, read_own_mp3, write_mp3
from tests.helpers import decoded, ffmpeg, hiss, position, write


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("rate", RATES)
def test_two_decoders_give_back_every_sample_in_its_place(tmp_path, rate, channels):
    audio = hiss(rate, 3.21, rate)[:, :channels]
    write_mp3(audio.astype(np.float32), rate, tmp_path / "a.mp3")
    by_ffmpeg = decoded("a.mp3", rate)[:, :channels] * (2 / channels) ** 0.5  # it spreads mono at -3 dB
    in_this_process, own_rate = read_own_mp3(tmp_path / "a.mp3")
    assert np.abs(by_ffmpeg - in_this_process).max() < 1e-4
    for heard in (by_ffmpeg, in_this_process):
        assert (heard.shape, own_rate) == (audio.shape, rate)
        assert position(audio[rate : 2 * rate], heard) == rate
    assert (tmp_path / "a.mp3").stat().st_size * 8 / 3.21 == pytest.approx(
        channels * (64_000 if rate >= 16000 else 32_000), rel=0.08
    )


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(("rate", "kilobits"), [(8000, 8), (12000, 16), (16000, 24), (22050, 48), (48000, 32)])
def test_at_a_low_bit_rate_the_tags_stay_inside_their_frame(rate, kilobits, channels):
    """Where they spill over, the second frame is not where the first says, and FFmpeg can take the file for H.263."""
    audio = hiss(1, 2, rate)[:, :channels].astype(np.float32)
    Path("a.mp3").write_bytes(data := mp3_bytes(audio, rate, kilobits))
    # A frame's length follows from its header, by ISO/IEC 11172-3 and 13818-3.
    mpeg_1 = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320]
    mpeg_2 = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160]
    table, factor = (mpeg_1, 144_000) if rate >= 32000 else (mpeg_2, 72_000)
    at = 0
    while at < len(data):
        assert data[at : at + 2] == data[:2]
        at += factor * table[(data[at + 2] >> 4) - 1] // rate + (data[at + 2] >> 1 & 1)
    assert at == len(data)
    by_ffmpeg = decoded("a.mp3", rate)[:, :channels] * (2 / channels) ** 0.5
    assert by_ffmpeg.shape == audio.shape
    assert np.abs(by_ffmpeg - read_own_mp3("a.mp3")[0]).max() < 1e-4


def test_the_first_frame_keeps_the_streams_bit_rate_and_has_lames_checksum():
    data = mp3_bytes(hiss(0, 1).astype(np.float32), 44100, 128)
    assert data[:3] == data[417:420] == b"\xff\xfb\x90"  # MPEG-1 layer III, 128 kb/s, 44.1 kHz
    # The tag ends in the CRC-16/ARC of the 190 bytes before it: the remainder of a division by x^16 + x^15 + x^2 + 1.
    remainder = int("".join(f"{byte:08b}"[::-1] for byte in data[:190]), 2) << 16
    while remainder.bit_length() > 16:
        remainder ^= 0x18005 << (remainder.bit_length() - 17)
    assert int.from_bytes(data[190:192]) == int(f"{remainder:016b}"[::-1], 2)


CHANGES = {
    "cut short": lambda data: data[:-1000],
    "twice over": lambda data: data + data,
    "tagged": lambda data: b"ID3\x04" + bytes(6) + data,
    "with another delay": lambda data: data.replace(b"\x80\x24", b"\x80\x44", 1),
    "with frames wiped out": lambda data: data[:9000] + bytes(4000) + data[13000:],
    "with a huge count of frames": lambda data: data.replace(b"Info\0\0\0\x0f\0", b"Info\0\0\0\x0f\xff", 1),
    "only its first frame": lambda data: data[:417],
    "by FFmpeg": lambda _: ffmpeg("-i", write("a.wav", hiss(0, 3)), "b.mp3") or Path("b.mp3").read_bytes(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_other_mp3_is_left_to_ffmpeg(change):
    write_mp3(hiss(0, 3).astype(np.float32), 44100, path := Path("a.mp3"))
    assert read_own_mp3(path)
    path.write_bytes(CHANGES[change](path.read_bytes()))
    assert read_own_mp3(path) is None


def test_a_part_whose_channels_cancel_is_still_heard(tmp_path):
    sound = hiss(0, 8, 44100)[:, :1]
    write_mp3(np.concatenate([sound * [1, 1], sound * [1, -1]]).astype(np.float32), 44100, tmp_path / "query.mp3")
    heard = mono(tmp_path / "query.mp3", 8000, is_query=True)
    assert heard[-3 * 8000 :].std() == pytest.approx(heard[: 3 * 8000].std(), rel=0.2)
