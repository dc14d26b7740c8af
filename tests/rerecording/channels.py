"""Simulated channels, and the truth of where each query is, with no help from afbench."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import soundfile
import soxr
from scipy import signal

import afbench
from tests.helpers import ffmpeg, write

RATE = 8000


def read(path):
    audio, rate = soundfile.read(path, always_2d=True)
    return soxr.resample(audio.mean(axis=1), rate, RATE)


def best_fit(piece, audio):
    """The sample of `audio` from which it is most like `piece`, whatever their levels."""
    energy = np.cumsum(np.square(np.append(0, audio)))
    energy = energy[len(piece) :] - energy[: -len(piece)]
    return int(np.argmax(signal.correlate(audio, piece, "valid", "fft") / np.sqrt(energy + 1e-6)))


def play(dataset, file):
    """The playback file's audio, and the samples at which each query begins and ends in it, found by their sound."""
    afbench.playback(dataset, file)
    audio, spans = read(file), {}
    for path in sorted(Path(dataset, "queries").iterdir()):
        query = read(path)
        spans[path.stem] = (begin := best_fit(query, audio), begin + len(query))
    return SimpleNamespace(dataset=Path(dataset), file=file, audio=audio, spans=spans, ids=list(spans))


def in_room(audio, decay=2.0, direct_db=-15, echo_after=0.04):
    """The direct sound is not delayed. One early echo is twice as strong, and a diffuse tail follows it."""
    time = np.arange(round(decay * RATE)) / RATE
    response = np.random.default_rng(1).standard_normal(len(time)) * 10 ** (-3 * time / decay) * (time > echo_after)
    response *= np.sqrt(10 ** (-direct_db / 10) - 4) / np.linalg.norm(response)
    response[0], response[round(echo_after * RATE)] = 1, 2
    return signal.fftconvolve(audio, response / np.linalg.norm(response))[: len(audio)]


def with_noise(audio, spans, snr=0):
    """White noise, `snr` dB under the queries."""
    level = np.concatenate([audio[begin:end] for begin, end in spans.values()]).std() * 10 ** (-snr / 20)
    return audio + level * np.random.default_rng(2).standard_normal(len(audio))


def paused(audio, at, seconds):
    return np.concatenate([audio[:at], np.zeros(round(seconds * RATE)), audio[at:]])


def without(audio, begin, end):
    return np.concatenate([audio[:begin], audio[end:]])


def recorded(audio, name="take.wav", *, late=0.0, ppm=0, rate=RATE):
    """A take whose clock runs fast by `ppm`. One that ends in .m4a is AAC at 32 kb/s."""
    audio = soxr.resample(paused(audio, 0, late), RATE, rate * (1 + ppm / 1e6))
    if not name.endswith(".m4a"):
        return write(name, audio, rate)
    ffmpeg("-i", write("lossless.wav", audio, rate), "-c:a", "aac", "-b:a", "32k", name)
    return name


def worst_error(folder, heard, spans):
    """The most, in seconds, by which either end of a query in `folder` is from that end of it in `heard`."""
    errors = []
    for path in Path(folder, "queries").iterdir():
        query, (begin, end) = read(path), spans[path.stem]
        assert abs(len(query) - (end - begin)) <= 1
        for at in (0, len(query) - RATE):
            nearby = heard[begin + at - RATE // 4 :][: RATE + RATE // 2]
            # Between samples too, or a held note could fit better a whole period away.
            fit = best_fit(*(soxr.resample(audio, 1, 4) for audio in (query[at:][:RATE], nearby))) / 4
            errors.append(abs(fit - RATE // 4) / RATE)
    return max(errors)
