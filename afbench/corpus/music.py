"""Synthetic music: a seed picks the key, tempo, instruments, chords, melody and drums."""

import numpy as np
from numpy.typing import NDArray

from afbench.common.samples import Audio

RATE = 22050
_Wave = NDArray[np.float64]
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 9, 10), (0, 3, 5, 7, 10), (0, 2, 4, 7, 9))
_TABLE = np.linspace(0, 2 * np.pi, 2048, endpoint=False)


class _Instrument:
    def __init__(self, rng: np.random.Generator, level: float) -> None:
        harmonics = np.arange(1, 7)
        strengths = rng.uniform(0.2, 1, len(harmonics)) / harmonics ** rng.uniform(0.7, 2)
        self._cycle = level * strengths @ np.sin(np.outer(harmonics, _TABLE)) / strengths.sum()
        self._attack, self._decay, self.pan = rng.uniform(0.003, 0.04), rng.uniform(1.5, 7), rng.uniform(0.15, 0.85)

    def play(self, note: float, seconds: float) -> _Wave:
        time = np.arange(round(seconds * RATE)) / RATE
        wave = self._cycle[(440 * 2 ** ((note - 69) / 12) * time * len(_TABLE)).astype(int) % len(_TABLE)]
        return (
            wave * np.exp(-self._decay * time) * np.minimum(1, np.minimum(time / self._attack, (seconds - time) / 0.02))
        )


def _drums(rng: np.random.Generator) -> list[_Wave]:
    time = np.arange(RATE // 5) / RATE
    kick = np.sin(2 * np.pi * rng.uniform(3, 6) * (1 - np.exp(-25 * time))) * np.exp(-18 * time)
    noise = rng.standard_normal(len(time))
    return [
        0.5 * kick,
        0.12 * noise * np.exp(-rng.uniform(20, 40) * time),
        0.03 * np.diff(noise, prepend=0) * np.exp(-70 * time),
    ]


def compose(seed: int, seconds: float) -> Audio:
    """A piece in stereo at `RATE`, in which no bar repeats."""
    rng = np.random.default_rng(seed)
    scale, root, step = _SCALES[rng.integers(len(_SCALES))], rng.uniform(48, 58), 30 / rng.uniform(76, 160)
    bass, chords, lead = (_Instrument(rng, level) for level in (0.35, 0.2, 0.5))
    drums, beat = _drums(rng), rng.random((3, 8)) < rng.choice([0, 0.35, 0.5])
    mix = np.zeros((round((seconds + 5) * RATE), 2))

    def note(degree: int) -> float:
        return root + 12 * (degree // len(scale)) + scale[degree % len(scale)]

    def add(sound: _Wave, count: int, pan: float) -> None:
        at = round((count * step + rng.uniform(0, 0.01)) * RATE)
        mix[at : at + len(sound)] += np.outer(sound * rng.uniform(0.6, 1), np.sqrt([1 - pan, pan]))

    chord, melody = 0, len(scale) + 2
    for count in range(int(seconds / step)):
        if count % 4 == 0:
            chord = int(rng.integers(len(scale)))
            add(bass.play(note(chord) - 12, 4 * step), count, 0.5)
        if count % 4 == 0 or rng.random() < 0.5:
            add(chords.play(note(chord + 2 * int(rng.integers(4))), 4 * step), count, chords.pan)
        if rng.random() < 0.8:
            melody = int(np.clip(melody + rng.integers(-3, 4), len(scale), 3 * len(scale)))
            add(lead.play(note(melody), step * rng.integers(1, 4)), count, lead.pan)
        for drum in np.flatnonzero(beat[:, count % 8]):
            add(drums[drum], count, 0.5)
    return (0.7 * mix[: round(seconds * RATE)] / np.abs(mix).max()).astype(np.float32)
