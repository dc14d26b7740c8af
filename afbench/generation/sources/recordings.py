"""Check the user's noise, speech and impulse-response files, and choose the usable part of each file."""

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

_END_MARGIN = 0.005  # This many seconds at the end of a recording are not used, because resampling may round them away.
_SHORTEST_LOOP = 0.06  # Noise or speech that lasts fewer seconds than this is too short to loop.
_TOO_SHORT_TO_DECAY = 0.25  # An impulse response that lasts at most this many seconds is not checked for decay.


def usable_recordings(kind: str, folder: Path, threads: int | None, *, mono: bool = False) -> dict[Recording, str]:
    """Return the recordings in `folder` that are usable as `kind`, each mapped to its path on this machine.

    `kind` is `noise`, `speech`, `impulses`, `microphones` or `negatives`. Unusable files are skipped with a warning.
    """
    durations = measure_durations([os.path.abspath(path) for path in media_files(folder)], threads)
    skipped = defaultdict(list)
    if non_audio_files := other_files(folder):
        skipped["with no audio extension"] = list(map(str, non_audio_files))
    find_usable_part = _response_part if kind in ("impulses", "microphones") else _loop_part

    def examine(file: str) -> Recording | str:
        """Return the usable part of `file` as a `Recording`, or the reason why the file cannot be used."""
        try:
            part = find_usable_part(file, durations[file])
            if isinstance(part, str):
                return part
            begin, end = part
            length = round(end - begin - _END_MARGIN, 3)
            room_acoustics = _room_acoustics(file, length, mono) if kind == "impulses" else None
            return Recording(file, length, round(begin, 3), room_acoustics)
        except Unreadable as error:
            return error.reason

    usable = {}
    for file, part in zip(durations, parallel_map(examine, durations, threads), strict=True):
        if isinstance(part, str):
            skipped[part].append(file)
        else:
            usable[file] = part
    report_skipped(skipped)
    if not usable:
        raise AfbenchError(f"{folder} holds no audio to use as {kind}; choose a folder that contains such recordings.")
    recordings = {}
    for recording_id, (file, recording) in zip(distinct_ids(list(usable)), usable.items(), strict=True):
        dataset_path = reference_name(recording_id, os.path.basename(file), f"{SOURCES}/{kind}")
        recordings[replace(recording, file=dataset_path)] = file
    return recordings


def _loop_part(file: str, seconds: float) -> tuple[float, float] | str:
    """Choose the part of a noise or speech recording to play in a loop, and return its start and end in seconds.

    In a loop, the silence at the end of the file is followed by the silence at its start. Both are trimmed if together
    they last nearly `LONGEST_SILENCE` seconds or more. If the recording is unusable, return the reason as a string.
    """
    begin, end = scan(file).audible_seconds or (0, seconds)
    padding = begin + seconds - end
    # `scan` measures in coarse windows, so the real silence can be longer than `padding`. Allow 0.2 s for that.
    if padding < LONGEST_SILENCE - 0.2:
        begin, end = 0, seconds
    if end - begin < _SHORTEST_LOOP:
        return f"shorter than {_SHORTEST_LOOP} s"
    return begin, min(end, seconds)


def _response_part(file: str, seconds: float) -> tuple[float, float] | str:
    """Return `(0, seconds)` if the file is usable as an impulse response, or else the reason why it is not."""
    scanned = scan(file)
    begin, end = scanned.audible_seconds or (0, seconds)
    if begin >= LONGEST_RESPONSE:
        return f"silent for the first {LONGEST_RESPONSE} s, and only that much of an impulse response is used"
    audible_seconds = min(end, LONGEST_RESPONSE) - begin
    if audible_seconds > _TOO_SHORT_TO_DECAY:
        response = read_excerpt(file, round(begin * scanned.rate), int(audible_seconds * scanned.rate), scanned.rate)
        if not _decays(np.square(response, dtype=np.float64).sum(axis=1), scanned.rate):
            return "not an impulse response, as it does not decay"
    return 0, seconds


def _room_acoustics(file: str, seconds: float, mono: bool) -> Acoustics:
    """Measure the decay time and the direct-to-reverberant ratio of a room impulse response.

    A `mono` dataset uses only the stronger channel of the response, so only that channel is measured.
    """
    samples = max(int(min(seconds, LONGEST_RESPONSE) * MEASURING_RATE), 1)
    response = read_excerpt(file, 0, samples, MEASURING_RATE)
    return acoustics(response[:, [stronger_channel(file)]] if mono else response, MEASURING_RATE)


def _decays(energy: np.ndarray, rate: int) -> bool:
    """Return whether a signal decays as an impulse response does. `energy` holds the signal's squared samples.

    The signal after its onset is split into two halves, and the second half must be weaker than the first. The required
    drop is 2 dB for each second of the signal, up to 10 dB. For example, a 3 s signal must drop by 6 dB. Even a room
    with a decay time (RT60) of 10 s passes, because the second half of its 3 s response is 9 dB weaker than the first.
    """
    energy = energy[int(np.argmax(energy > energy.max() / 100)) :]
    first_half, second_half = (half.sum() for half in np.array_split(energy, 2))
    required_drop_db = min(2 * len(energy) / rate, 10)
    return bool(first_half >= second_half * 10 ** (required_drop_db / 10))
