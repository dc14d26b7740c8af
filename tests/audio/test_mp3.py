import numpy as np
import pytest
import soundfile

from afbench.audio.mp3 import RATES, write_mp3
from tests.helpers import decoded, hiss, position


@pytest.mark.parametrize("rate", RATES)
def test_two_decoders_give_back_every_sample_in_its_place(tmp_path, rate):
    audio = hiss(rate, 3.21, rate)
    write_mp3(audio.astype(np.float32), rate, tmp_path / "a.mp3")
    by_mpg123, own_rate = soundfile.read(tmp_path / "a.mp3")
    for heard in (decoded("a.mp3", rate), by_mpg123):
        assert (heard.shape, own_rate) == (audio.shape, rate)
        assert position(audio[rate : 2 * rate], heard) == rate
    assert (tmp_path / "a.mp3").stat().st_size * 8 / 3.21 == pytest.approx(
        128_000 if rate >= 16000 else 64_000, rel=0.08
    )
