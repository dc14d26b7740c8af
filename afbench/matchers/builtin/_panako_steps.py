"""Perform the index step or the query step of the matcher Panako. Pass `--help` to see the arguments.

Long recordings go to Panako's command `monitor`, and all other queries to its command `query`.
"""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbench.audio.tools import quick_ffmpeg_path
from afbench.common.errors import first_few
from afbench.common.files import paths_in
from afbench.common.parallel import parallel_map
from afbench.dataset.linking import link_file

JAR_VARIABLE = "AFBENCH_PANAKO"
# Command-line arguments override the user's config.properties. Every key that affects the matches is therefore passed
# explicitly, even if it has its default value. These are the keys that a setting cannot change.
_FIXED = {
    "STRATEGY": "PANAKO",
    "PANAKO_STORAGE": "LMDB",
    "PANAKO_LMDB_FOLDER": "db",
    # Panako's cache is disabled. It identifies files by name, and would let a second run reuse the first run's
    # fingerprints.
    "PANAKO_CACHE_TO_FILE": "FALSE",
    "PANAKO_USE_CACHED_PRINTS": "FALSE",
    "PANAKO_CACHE_FOLDER": "cache",
    "PANAKO_USE_GPU_EP_EXTRACTOR": "FALSE",
    # With this check enabled, Panako would refuse the second attempt at a reference that gave no fingerprints.
    "CHECK_DUPLICATE_FILE_NAMES": "FALSE",
    "MAX_FILE_SIZE": 6000,
    "PANAKO_AUDIO_BLOCK_OVERLAP": 0,
}
_REFERENCES_IN_A_COMMAND = 50  # This limits the disk space for the padded copies of the references.
_FOR_LMDB = ("--add-opens=java.base/java.nio=ALL-UNNAMED", "--add-opens=java.base/sun.nio.ch=ALL-UNNAMED")
# `_run` passes Panako numbered links, such as `queries/3.wav`, instead of the real files. This pattern finds their
# paths in Panako's output. `panako monitor` appends the time range of a window to the path, as in `3.wav-5.0_15.0`.
_WINDOW = r"(?:-[\d.]+_[\d.]+)?"
_LINK = re.compile(rf"(?<=; )[^;\n]*/(references|queries)/(\d+)(?:\.\w+)?(?={_WINDOW} ;)")
# In both steps, Panako prints a row for every file. A reference that gave no fingerprints has the duration 00:00:00.
_ROW = re.compile(rf"(?m)^\d+ ?; \d+ ?; (?:[^;\n]*/)?(?P<number>\d+)(?:\.\w+)?{_WINDOW} ?;(?P<is_empty> 00:00:00;)?")
# This matches the times in a row of a match: two in the query, and after the reference's path and id, two in that.
_TIMES = re.compile(
    r"(?m)^(\d+ ; \d+ ; [^;\n]+ ; )([\d.]+) ; ([\d.]+)( ; (?!null ;)[^;\n]+ ; \d+ ; )([\d.]+) ; ([\d.]+)"
)


@dataclass(frozen=True)
class _Panako:
    """The path of Panako's jar or launcher, the folder of the index, and the configuration that the setting gives."""

    path: str
    index: Path
    keys: Mapping[str, float]


def is_a_jar(path: str) -> bool:
    """Return whether `path` names a jar, and not Panako's launcher script."""
    return path.lower().endswith(".jar")


def _latency(keys: Mapping[str, float]) -> float:
    """Return the latency of Panako's spectral transform, in seconds.

    The transform is that of the Gaborator library, and its latency is half the length of its longest Gaussian window.
    That window belongs to the band just below the lowest frequency, and is cut off where the error is 1e-5. The formula
    follows `analysis_support` in gaborator.h. The bands lie on a grid, so it can be off by one band, or about 1%.
    """
    band_ratio = 2 ** (1 / keys["PANAKO_TRANSF_BANDS_PER_OCTAVE"])
    deviation_in_hertz = (band_ratio - 1) * keys["PANAKO_TRANSF_MIN_FREQ"] / band_ratio
    deviation_in_seconds = 1 / (2 * math.pi * deviation_in_hertz)
    return deviation_in_seconds * math.sqrt(2) * (math.sqrt(-math.log(1e-5)) - 0.3)


def time_error(keys: Mapping[str, float]) -> float:
    """Return the number of seconds by which every time that Panako prints is too late.

    JGaborator numbers its frames by their true positions, so it has already compensated for the latency. Panako's
    `blocksToSeconds` then adds the latency again. JGaborator also drops the first frame, which makes the times one
    frame earlier.
    """
    return _latency(keys) - keys["PANAKO_TRANSF_TIME_RESOLUTION"] / keys["PANAKO_SAMPLE_RATE"]


def unanalysed_seconds(keys: Mapping[str, float]) -> int:
    """Return how much audio at the end of a file yields no fingerprints, rounded up to whole seconds.

    The transform's output lags its input by the latency. JGaborator also never empties its buffer, which holds the
    latency and two blocks, and Panako needs half of its maximum filter after a spectral peak.
    """
    filter_samples = keys["PANAKO_TIME_MAX_FILTER_SIZE"] / 2 * keys["PANAKO_TRANSF_TIME_RESOLUTION"]
    samples = 2 * keys["PANAKO_AUDIO_BLOCK_SIZE"] + filter_samples
    return math.ceil(2 * _latency(keys) + samples / keys["PANAKO_SAMPLE_RATE"])


def _store(panako: _Panako, references: Sequence[str], threads: int) -> None:
    """Add the references, followed by silence, to Panako's database, and save their file names for the query step."""
    (panako.index / "db").mkdir(exist_ok=True)
    names = [Path(path).name for path in references]
    (panako.index / "references.json").write_text(json.dumps(names))
    empty: list[str] = []
    for begin in range(0, len(references), _REFERENCES_IN_A_COMMAND):
        paths = dict(enumerate(references[begin : begin + _REFERENCES_IN_A_COMMAND], begin))
        _, empty_numbers = _run(panako, "store", paths, threads, unanalysed_seconds(panako.keys))
        empty += [names[number] for number in empty_numbers]
    if empty:
        message = f"Panako got no fingerprints from {first_few(empty)}"
        if len(empty) == len(references):
            sys.exit(f"{message}, nor from any other reference. Check that the ffmpeg on the PATH can decode them.")
        # This is not an error, because a very short or very quiet reference has no fingerprints.
        print(f"{message}, in two tries.", file=sys.stderr)


def _query(panako: _Panako, queries: Sequence[str], threads: int, silence: int) -> str:
    """Look up the queries, and return Panako's corrected output."""
    printed, _ = _run(panako, "query", dict(enumerate(queries)), threads, silence)
    return _corrected(printed, panako, [Path(path).name for path in queries])


def _monitor(panako: _Panako, queries: Sequence[str], threads: int) -> str:
    """Look up long recordings with Panako's monitoring mode, and return its corrected output.

    Panako skips any window that reaches the end of a recording, so one window of silence is appended. Each recording
    gets a single-threaded Panako process of its own. With several threads, Panako would hide an exception, and the rest
    of that recording would be lost unnoticed.
    """

    def monitor(path: str) -> str:
        printed, _ = _run(panako, "monitor", {0: path}, 1, round(panako.keys["MONITOR_STEP_SIZE"]))
        return _corrected(printed, panako, [f"{Path(path).stem}.wav"])

    return "".join(parallel_map(monitor, queries, threads))


def _corrected(printed: str, panako: _Panako, query_names: Sequence[str]) -> str:
    """Subtract Panako's time error from its output, and replace the numbered links with the real file names."""
    error = time_error(panako.keys)

    def with_true_times(row: re.Match[str]) -> str:
        times = (f"{max(float(row[group]) - error, 0):.3f}" for group in (2, 3, 5, 6))
        return "{query}{} ; {}{reference}{} ; {}".format(*times, query=row[1], reference=row[4])

    names = {"references": json.loads((panako.index / "references.json").read_bytes()), "queries": query_names}
    return _LINK.sub(lambda link: names[link[1]][int(link[2])], _TIMES.sub(with_true_times, printed))


def _prepare(path: str, stem: Path, silence: int, rate: float) -> Path:
    """Create the file that Panako receives instead of `path`, and return its path, which is `stem` with an extension.

    The file is a mono copy at the sample rate `rate`, with `silence` seconds appended. It is a link if `silence` is 0.
    It is also a link if FFmpeg cannot decode the audio, so that one such file does not stop the whole step.
    """
    if silence:
        copy = stem.with_suffix(".wav")
        source = ["-nostdin", "-v", "error", "-i", f"file:{os.path.abspath(path)}", "-vn"]
        filters = ["-af", f"apad=pad_dur={silence}", "-ac", "1", "-ar", str(rate)]
        if not subprocess.run([quick_ffmpeg_path(), *source, *filters, f"file:{copy}"], check=False).returncode:
            return copy
        print(f"FFmpeg could not append silence to {Path(path).name}, so Panako gets it as it is.", file=sys.stderr)
        copy.unlink(missing_ok=True)
    link_file(path, link := stem.with_suffix(Path(path).suffix))
    return link


def _link_database(database: Path, link: Path, *, for_writing: bool) -> None:
    """Make the folder `database` available as `link`, because Panako would cut a path short at an equals sign.

    A process that only reads gets a lock file of its own. Panako sizes the lock file for the threads of one process, so
    processes that share it can fail with "Environment maxreaders reached".
    """
    try:
        if for_writing:
            link.symlink_to(database, target_is_directory=True)
        else:
            link.mkdir()
            for file in database.iterdir():
                if file.name != "lock.mdb":
                    (link / file.name).symlink_to(file)
    except (OSError, NotImplementedError):
        sys.exit(
            f"Cannot create a symbolic link to Panako's database in {link.parent}. "
            "Allow symbolic links there, or set TMPDIR to a folder that supports them."
        )


def _run(panako: _Panako, verb: str, paths: Mapping[int, str], threads: int, silence: int) -> tuple[str, list[int]]:
    """Run Panako's command `verb`, such as "store", on the numbered `paths` in a temporary folder.

    Return what Panako printed, and the numbers of the references from which it extracted no fingerprints.

    Panako receives files that are named by their numbers instead of the real paths, which avoids three problems:

    - Panako passes each path to a shell.
    - Panako parses a name made of digits as a 32-bit id, so `7` and `007` would be the same track.
    - If a name is not a number, Panako derives the id from a short hash of the file's middle part. Those ids can
      collide.

    A file is tried a second time if Panako skips it or extracts no fingerprints from it.
    """
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch).absolute()
        links = home / ("references" if verb == "store" else "queries")
        for folder in (links, home / ".panako/log"):
            folder.mkdir(parents=True)
        _link_database(panako.index.absolute() / "db", home / "db", for_writing=verb == "store")
        rate = panako.keys["PANAKO_SAMPLE_RATE"]
        files = parallel_map(lambda number: _prepare(paths[number], links / str(number), silence, rate), paths, threads)
        pending = dict(zip(paths, files, strict=True))
        command = [panako.path]
        # The jar is copied, because Panako reads and writes config.properties in the jar's folder.
        if is_a_jar(panako.path):
            command = ["java", *_FOR_LMDB, "-jar", shutil.copyfile(panako.path, home / "panako.jar").name]
        command += [verb, *(f"{key}={value}" for key, value in {**_FIXED, **panako.keys}.items())]
        printed = ""
        # With several threads, Panako occasionally drops a valid file and hides the exception. With one thread it
        # prints the exception, so the second attempt uses one thread.
        for processors in (threads, 1):
            text, status = _start([*command, f"AVAILABLE_PROCESSORS={processors}"], home, pending.values())
            printed += text
            is_empty = {int(row["number"]): bool(row["is_empty"]) for row in _ROW.finditer(text)}
            pending = {number: link for number, link in pending.items() if is_empty.get(number, True)}
            if status or not pending:
                break
    # The exit status is not enough to detect a failure: the launcher exits with status 0 even if the jar is missing.
    if skipped := [Path(paths[number]).name for number in pending if number not in is_empty]:
        sys.exit(
            f"Panako skipped {first_few(skipped)}. Check that you have Panako 2, and that 'panako {verb} FILE' works "
            f"on such a file. If Panako ran out of memory, set {JAR_VARIABLE} to the path of its jar file, "
            "which bypasses the memory limit of its launcher script."
        )
    if status:
        sys.exit(status)
    return printed, list(pending)


def _start(command: Sequence[str], home: Path, files: Collection[Path]) -> tuple[str, int]:
    """Run Panako once on `files`. Return what it printed, which also goes to the log, and its exit status."""
    (home / "files.txt").write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
    # HOME is unchanged, because the launcher uses it to find the jar. Java's `user.home` is redirected instead, since
    # that is where logs and preferences are written.
    java = f'{os.environ.get("JAVA_TOOL_OPTIONS", "")} -Duser.home="{home}" -Djava.io.tmpdir="{home}"'
    printed = []
    with subprocess.Popen(
        [*command, "files.txt"],
        cwd=home,
        env={**os.environ, "JAVA_TOOL_OPTIONS": java.strip()},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
    ) as process:
        for line in process.stdout or ():
            printed.append(line)
            print(line, end="", flush=True)
    return "".join(printed), process.returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Index the listed files or, with --output, run them as queries.")
    parser.add_argument("panako")
    parser.add_argument("index", type=Path)
    parser.add_argument("list", type=Path)
    parser.add_argument("threads", type=int)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--key", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--silence", type=int, default=0, metavar="SECONDS")
    parser.add_argument("--monitor", action="store_true", help="treat the queries as long recordings")
    options = parser.parse_args()
    configuration = {key: json.loads(value) for key, value in (text.split("=") for text in options.key)}
    configured = _Panako(options.panako, options.index, configuration)
    listed = paths_in(options.list)
    if not options.output:
        _store(configured, listed, options.threads)
    elif options.monitor:
        options.output.write_text(_monitor(configured, listed, options.threads), encoding="utf-8")
    else:
        options.output.write_text(_query(configured, listed, options.threads, options.silence), encoding="utf-8")
