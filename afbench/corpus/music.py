"""Synthesise music for the demo and the tests.

The seed of the random generator determines the key, tempo, instruments, chords, melody and drum pattern.
"""

import numpy as np
from numpy.typing import NDArray

from afbench.common.samples import Audio

RATE = 22050
_Wave = NDArray[np.float64]
# The scales are major, minor, Dorian, minor pentatonic and major pentatonic, in semitones above the root.
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 9, 10), (0, 3, 5, 7, 10), (0, 2, 4, 7, 9))
# An instrument's wavetable holds one cycle of its waveform, sampled at these phases (in radians).
_PHASES = np.linspace(0, 2 * np.pi, 2048, endpoint=False)


class _Instrument:
    """A wavetable instrument with random harmonics, attack, decay and stereo position."""

    def __init__(self, rng: np.random.Generator, amplitude: float) -> None:
        harmonics = np.arange(1, 7)
        strengths = rng.uniform(0.2, 1, len(harmonics)) / harmonics ** rng.uniform(0.7, 2)
        self._cycle = amplitude * strengths @ np.sin(np.outer(harmonics, _PHASES)) / strengths.sum()
        self._attack = rng.uniform(0.003, 0.04)
        self._decay = rng.uniform(1.5, 7)
        self.pan = rng.uniform(0.15, 0.85)

    def play(self, note: float, seconds: float) -> _Wave:
        """Synthesise one note, whose pitch is a MIDI note number that may be fractional."""
        time = np.arange(round(seconds * RATE)) / RATE
        frequency = 440 * 2 ** ((note - 69) / 12)
        wave = self._cycle[(frequency * time * len(_PHASES)).astype(int) % len(_PHASES)]
        fades = np.minimum(1, np.minimum(time / self._attack, (seconds - time) / 0.02))
        return wave * np.exp(-self._decay * time) * fades


def _drums(rng: np.random.Generator) -> list[_Wave]:
    """Synthesise a kick drum, a snare drum and a hi-hat."""
    time = np.arange(RATE // 5) / RATE
    kick = np.sin(2 * np.pi * rng.uniform(3, 6) * (1 - np.exp(-25 * time))) * np.exp(-18 * time)
    noise = rng.standard_normal(len(time))
    return [
        0.5 * kick,
        0.12 * noise * np.exp(-rng.uniform(20, 40) * time),
        0.03 * np.diff(noise, prepend=0) * np.exp(-70 * time),
    ]


def compose(seed: int, seconds: float) -> Audio:
    """Compose a piece of stereo music at the sample rate `RATE`, in which no bar is repeated."""
    rng = np.random.default_rng(seed)
    scale = _SCALES[rng.integers(len(_SCALES))]
    root = rng.uniform(48, 58)
    # One step is an eighth note, at a tempo of 76 to 160 beats per minute.
    step_seconds = 30 / rng.uniform(76, 160)
    bass, chords, lead = (_Instrument(rng, amplitude) for amplitude in (0.35, 0.2, 0.5))
    drums = _drums(rng)
    drum_pattern = rng.random((3, 8)) < rng.choice([0, 0.35, 0.5])
    mix = np.zeros((round((seconds + 5) * RATE), 2))

    def note(degree: int) -> float:
        """Convert a degree of the scale to a MIDI note number."""
        return root + 12 * (degree // len(scale)) + scale[degree % len(scale)]

    def add(sound: _Wave, step_index: int, pan: float) -> None:
        """Mix a sound in at the start of a step (an eighth note), with a small random delay and a random gain."""
        start = round((step_index * step_seconds + rng.uniform(0, 0.01)) * RATE)
        mix[start : start + len(sound)] += np.outer(sound * rng.uniform(0.6, 1), np.sqrt([1 - pan, pan]))

    chord = 0
    melody = len(scale) + 2
    for step_index in range(int(seconds / step_seconds)):
        if step_index % 4 == 0:
            chord = int(rng.integers(len(scale)))
            add(bass.play(note(chord) - 12, 4 * step_seconds), step_index, 0.5)
        if step_index % 4 == 0 or rng.random() < 0.5:
            add(chords.play(note(chord + 2 * int(rng.integers(4))), 4 * step_seconds), step_index, chords.pan)
        if rng.random() < 0.8:
            melody = int(np.clip(melody + rng.integers(-3, 4), len(scale), 3 * len(scale)))
            add(lead.play(note(melody), step_seconds * rng.integers(1, 4)), step_index, lead.pan)
        for drum in np.flatnonzero(drum_pattern[:, step_index % 8]):
            add(drums[drum], step_index, 0.5)
    return (0.7 * mix[: round(seconds * RATE)] / np.abs(mix).max()).astype(np.float32)
