#!/usr/bin/env python3
"""Measure how much effort it takes to correct the output of librosa's onset detectors, and print a Markdown table.

The detectors are run on synthetic music whose onsets are known. This script needs librosa, which is not installed with
afbench.
"""

import tempfile
from pathlib import Path
from typing import Any

import librosa
import numpy as np
from measuring import row, table
from scipy import stats

import afbench

RATE, HOP, SECONDS, PIECES = 22050, 256, 40, 20
METRICS = ("F-measure", "r_gt", "r_tc_threshold", "r_tc_percentile")


def piece(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Synthesise plucked and bowed notes of varying loudness over noise, and return the audio and its onset times."""
    onsets = np.cumsum(rng.choice([0.125, 0.25, 0.5], 400) * rng.uniform(0.8, 1.3))
    onsets = onsets[onsets < SECONDS - 1]
    time = np.arange(RATE) / RATE
    audio = 0.004 * rng.standard_normal(SECONDS * RATE)
    swell_period = rng.uniform(8, 20)
    for onset in onsets:
        hertz = 110 * 2 ** (rng.integers(36) / 12)
        attack = rng.choice([0.003, 0.01, 0.04])
        phase = 2 * np.pi * hertz * (time + rng.uniform(0, 3e-4) * np.sin(2 * np.pi * 6 * time))
        tone = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 7))
        envelope = np.minimum(time / attack, 1) * np.exp(-time / rng.uniform(0.1, 0.4)) * (1 - time)
        decibels = 10 * np.sin(2 * np.pi * onset / swell_period) + rng.uniform(-6, 6) - 26
        audio[round(onset * RATE) :][:RATE] += tone * envelope * 10 ** (decibels / 20)
    return audio, onsets


def detection_functions(audio: np.ndarray) -> dict[str, np.ndarray]:
    """Compute four onset detection functions for `audio`, and return them by name."""
    frames: dict[str, Any] = {"y": audio, "hop_length": HOP}
    spectra = {**frames, "sr": RATE, "n_fft": 1024}
    energy = librosa.feature.rms(**frames, frame_length=1024)[0]
    return {
        "mel spectral flux": librosa.onset.onset_strength(**spectra),
        "SuperFlux": librosa.onset.onset_strength(**spectra, lag=2, max_size=3),
        "median flux": librosa.onset.onset_strength(**spectra, aggregate=np.median),
        "rise in energy": np.diff(energy, prepend=energy[0]).clip(0),
    }


if __name__ == "__main__":
    rng = np.random.default_rng(2026)
    results: dict[str, list[list[float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        truth, estimate = Path(folder, "truth.txt"), Path(folder, "estimate.txt")
        for _ in range(PIECES):
            audio, onsets = piece(rng)
            np.savetxt(truth, onsets)
            for name, function in detection_functions(audio).items():
                np.savetxt(estimate, function)
                metrics = afbench.timeline(truth, estimate, task="onset", hop=HOP / RATE)
                results.setdefault(name, []).append([metrics[key] for key in METRICS])
    table("detector", "F", "R_GT", "R_TC, threshold", "R_TC, percentile", "p, Wilcoxon")
    for name, rows in results.items():
        columns = np.array(rows).T
        row(name, *(f"{value:.2f}" for value in columns.mean(axis=1)), f"{stats.wilcoxon(*columns[2:]).pvalue:.2g}")
