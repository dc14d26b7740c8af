import numpy as np
import pytest
from pytest import approx

from afbench.audio.loudness import loudness
from tests.helpers import hiss, lufs, tone


@pytest.mark.parametrize("rate", [8000, 44100, 48000, 192000])
def test_the_standards_calibration_tone(rate):
    # BS.1770: a full-scale 997 Hz sine in one channel reads -3.01 LKFS.
    assert loudness(tone(997, 3, rate) * [5, 0], rate) == approx(-3.01, abs=0.1 if rate > 8000 else 0.3)


def test_gating_agrees_with_pyloudnorm():
    audio = np.concatenate([hiss(1, 3), hiss(2, 3) / 100, np.zeros((44100, 2)), tone(60, 2)])
    assert loudness(audio, 44100) == approx(lufs(audio), abs=0.1)


def test_silence_has_no_loudness():
    assert loudness(np.zeros((44100, 2)), 44100) == -np.inf
