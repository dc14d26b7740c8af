"""Making and measuring audio with no help from afbench."""

import csv
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pandas as pd
import psutil
import pyloudnorm
import soundfile
from scipy import signal

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
STORED = ROOT / "tests" / "stored"
RATE = 44100
BUNDLED_FFMPEG = imageio_ffmpeg.get_ffmpeg_exe()
SEGMENT = ["reference_id", "query_id", "reference_begin", "reference_end", "query_begin", "query_end"]


def ffmpeg(*arguments, program=BUNDLED_FFMPEG):
    command = [program, "-nostdin", "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True).stdout


def decoded(path, rate=RATE, program=BUNDLED_FFMPEG):
    """The whole file from its start, as FFmpeg plays it."""
    data = ffmpeg("-i", f"file:{path}", "-map", "0:a:0", "-ar", rate, "-ac", 2, "-f", "f32le", "-", program=program)
    return np.frombuffer(data, "<f4").reshape(-1, 2).astype(float)


def write(path, audio, rate=RATE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate)
    return path


def tone(hertz, seconds=12, rate=RATE):
    return np.outer(0.2 * np.sin(2 * np.pi * hertz * np.arange(seconds * rate) / rate), [1, 1])


def hiss(seed, seconds=12, rate=RATE):
    """White noise, with channels that have nothing in common."""
    return 0.1 * np.random.default_rng(seed).standard_normal((round(seconds * rate), 2))


def clicks(times, seconds=12, rate=RATE):
    audio = np.zeros((seconds * rate, 2))
    for second in times:
        audio[round(second * rate) - 10 :][:21] = 0.8 * np.hanning(21)[:, None]
    return audio


def peak_hertz(audio, rate=RATE):
    return np.abs(np.fft.rfft(audio[:, 0] * np.hanning(len(audio)))).argmax() * rate / len(audio)


def band_db(audio, hertz, rate=RATE):
    frequencies, power = signal.welch(audio[:, 0], rate, nperseg=8192)
    return 10 * np.log10(power[abs(frequencies - hertz) <= max(0.03 * hertz, 3)].mean())


def lufs(audio, rate=RATE):
    return pyloudnorm.Meter(rate).integrated_loudness(audio)


def position(piece, audio):
    """The sample of `audio` at which `piece` fits best."""
    return int(signal.correlate(audio[:, 0], piece[:, 0], "valid", method="fft").argmax())


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def table(*segments, extra=()):
    return pd.DataFrame(list(segments), columns=[*SEGMENT, *extra])


def track_list(files, seconds=12):
    names = [Path(file).stem for file in files]
    return pd.DataFrame({"track_id": names, "track_file": list(map(str, files)), "track_duration": seconds})


def imaginary_tracks(number, seconds=200):
    return track_list([f"/nowhere/{index:06}.mp3" for index in range(number)], seconds)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def unpack_stored_run(name):
    """Unpack a stored run into the working folder, and point its links to the music that is now there."""
    with tarfile.open(STORED / name) as archive:
        for member in archive:
            if member.issym():
                member.linkname = os.path.abspath(Path("music", Path(member.linkname).name))
            archive.extract(member, filter="fully_trusted")


def command(*arguments):
    return [sys.executable, "-m", "afbench", *map(str, arguments)]


def afbench_process(*arguments, env=None, **options):
    environment = {**os.environ, **(env or {})}
    return subprocess.run(command(*arguments), capture_output=True, text=True, env=environment, **options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(met)


def has_ended(pid):
    def gone():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_until(gone, 10)
