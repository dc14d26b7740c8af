"""The user's own noise, speech and impulse responses: which can be used, and which part of each."""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from afbench.audio.acoustics import MEASURING_RATE, Acoustics, acoustics
from afbench.audio.decode import Unreadable
from afbench.audio.excerpts import read_excerpt
from afbench.audio.normalisation import LONGEST_SILENCE
from afbench.audio.reverb import stronger_channel
from afbench.audio.scan import scan
from afbench.common.errors import AfbenchError
from afbench.common.names import media_files, other_files
from afbench.common.parallel import parallel_map
from afbench.corpus.listing import distinct_ids, measure_durations, report_skipped
from afbench.dataset.layout import SOURCES, reference_name
from afbench.distortions.effect import LONGEST_RESPONSE, Recording

_UNSURE_END = 0.005  # seconds of a recording that a resampler may round away
_SHORTEST_LOOP = 0.06  # seconds
_TOO_SHORT_TO_DECAY = 0.25  # seconds


def usable_recordings(kind: str, folder: Path, threads: int | None, *, mono: bool = False) -> dict[Recording, str]:
    """Each recording in `folder` that can serve as `kind`, with its path. The others are named in a note."""
    seconds = measure_durations([os.path.abspath(path) for path in media_files(folder)], threads)
    skipped = defaultdict(list)
    if unknown := other_files(folder):
        skipped["with no audio extension"] = list(map(str, unknown))
    judge = _response_part if kind in ("impulses", "microphones") else _loop_part

    def examine(file: str) -> Recording | str:
        try:
            if isinstance(part := judge(file, seconds[file]), str):
                return part
            begin, length = round(part[0], 3), round(part[1] - part[0] - _UNSURE_END, 3)
            return Recording(file, length, begin, _room_acoustics(file, length, mono) if kind == "impulses" else None)
        except Unreadable as fault:
            return fault.reason

    parts = {}
    for file, part in zip(seconds, parallel_map(examine, seconds, threads), strict=True):
        if isinstance(part, str):
            skipped[part].append(file)
        else:
            parts[file] = part
    report_skipped(skipped)
    if not parts:
        raise AfbenchError(f"{folder} holds no audio to use as {kind}; name a folder of recordings.")
    recordings = {}
    for name, (file, recording) in zip(distinct_ids(list(parts)), parts.items(), strict=True):
        place = reference_name(name, os.path.basename(file), f"{SOURCES}/{kind}")
        recordings[replace(recording, file=place)] = file
    return recordings


def _loop_part(file: str, seconds: float) -> tuple[float, float] | str:
    """The seconds to loop, or why there are none. Padding that would make a silence in the loop is left out."""
    begin, end = scan(file).audible_seconds or (0, seconds)
    padding = begin + seconds - end
    if padding < LONGEST_SILENCE - 0.2:  # the scan can place either end of the sound up to 0.2 s too far out
        begin, end = 0, seconds
    if end - begin < _SHORTEST_LOOP:
        return f"shorter than {_SHORTEST_LOOP} s"
    return begin, min(end, seconds)


def _response_part(file: str, seconds: float) -> tuple[float, float] | str:
    """All of an impulse response, or why this is none."""
    scanned = scan(file)
    begin, end = scanned.audible_seconds or (0, seconds)
    if begin >= LONGEST_RESPONSE:
        return f"silent for the {LONGEST_RESPONSE} s that are used of an impulse response"
    sounding = min(end, LONGEST_RESPONSE) - begin
    if sounding > _TOO_SHORT_TO_DECAY:
        response = read_excerpt(file, round(begin * scanned.rate), int(sounding * scanned.rate), scanned.rate)
        if not _decays(np.square(response, dtype=np.float64).sum(axis=1), scanned.rate):
            return "not an impulse response, as it does not decay"
    return 0, seconds


def _room_acoustics(file: str, seconds: float, mono: bool) -> Acoustics:
    samples = max(int(min(seconds, LONGEST_RESPONSE) * MEASURING_RATE), 1)
    response = read_excerpt(file, 0, samples, MEASURING_RATE)
    return acoustics(response[:, [stronger_channel(file)]] if mono else response, MEASURING_RATE)


def _decays(energy: np.ndarray, rate: int) -> bool:
    """Whether, from its onset, the later half is weaker by 2 dB for each second of the whole, or by 10 dB.

    In a room that rings for ten seconds it is weaker by 3 dB for each second.
    """
    energy = energy[int(np.argmax(energy > energy.max() / 100)) :]
    earlier, later = (half.sum() for half in np.array_split(energy, 2))
    decibels = min(2 * len(energy) / rate, 10)
    return bool(earlier >= later * 10 ** (decibels / 10))
