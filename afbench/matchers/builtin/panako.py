"""Run the matcher Panako 2, with a private database that leaves the user's own untouched.

Panako offers several strategies. This module uses the one called PANAKO, which is designed to withstand changes of
tempo and pitch. Long recordings go to Panako's command `monitor`, and all other queries to its command `query`.

When run as a script, this module performs the index step or the query step. Pass `--help` to see the arguments.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from afbench.audio.tools import quick_ffmpeg_path
from afbench.common.errors import AfbenchError, first_few
from afbench.common.files import paths_in
from afbench.common.parallel import parallel_map
from afbench.dataset.linking import link_file
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import AllowedRange, parse_parameters
from afbench.matchers.program import Job, Program, module_step
from afbench.matchers.settings import Setting

JAR_VARIABLE = "AFBENCH_PANAKO"

# The files cited below are in https://github.com/JorenSix/Panako, version 2.1. These parameters affect only the query
# step, so all settings share one index.
SETTINGS = [
    # These are Panako's defaults, from resources/defaults/config.properties.
    Setting({"query_range": 2, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}, "default"),
    # Panako's author uses these values to evaluate Panako on distorted queries, in
    # resources/scripts/evaluation/panako_eval.properties. That file also allows only one result, of at least 7 s. Those
    # two limits are omitted here, because they only suit long queries that contain a single track.
    Setting({"query_range": 3, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}, "evaluation"),
    # This setting is afbench's own. It is like "evaluation", but allows tempo and pitch to range from half to double,
    # as afbench's baseline matcher does. The default suite changes tempo and pitch by far more than the 20% that Panako
    # allows by default.
    Setting({"query_range": 3, "min_factor": 0.5, "max_factor": 2, "silence": 0}, "wide"),
    # This setting is also afbench's own. It appends 3 s of silence to each query, because Panako never analyses the
    # last few seconds of its input.
    Setting({"query_range": 3, "min_factor": 0.5, "max_factor": 2, "silence": 3}, "padded"),
]
_ALLOWED = {
    "query_range": AllowedRange(0, 100),
    "silence": AllowedRange(0, 60),
    "min_factor": AllowedRange(0.1, 0.99, is_whole=False),
    "max_factor": AllowedRange(1.01, 10, is_whole=False),
}
# These are Panako's default requirements for reporting a match.
_THRESHOLDS: dict[str, float] = {
    "PANAKO_MIN_HITS_UNFILTERED": 10,
    "PANAKO_MIN_HITS_FILTERED": 5,
    "PANAKO_MIN_MATCH_DURATION": 3,
}
# These lower requirements make Panako report low-scoring matches too, so that afbench can choose the threshold.
# PANAKO_MIN_HITS_UNFILTERED is not lowered, because it also sets how many hits (matching fingerprints) Panako uses to
# estimate a match's alignment. With fewer hits, correct matches would be lost.
_WEAK_THRESHOLDS = _THRESHOLDS | {"PANAKO_MIN_HITS_FILTERED": 2, "PANAKO_MIN_MATCH_DURATION": 0.5}
# Command-line arguments override the user's config.properties. Every key that affects the matches is therefore passed
# explicitly, even if it has its default value.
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
    "NUMBER_OF_QUERY_RESULTS": 1000,
    "PANAKO_SAMPLE_RATE": 16000,
    "PANAKO_AUDIO_BLOCK_SIZE": 8192,
    "PANAKO_AUDIO_BLOCK_OVERLAP": 0,
    "PANAKO_TRANSF_MIN_FREQ": 110,
    "PANAKO_TRANSF_MAX_FREQ": 7040,
    "PANAKO_TRANSF_REF_FREQ": 440,
    "PANAKO_TRANSF_BANDS_PER_OCTAVE": 85,
    "PANAKO_TRANSF_TIME_RESOLUTION": 128,
    "PANAKO_FREQ_MAX_FILTER_SIZE": 103,
    "PANAKO_TIME_MAX_FILTER_SIZE": 25,
    "PANAKO_FP_MIN_FREQ_DIST": 1,
    "PANAKO_FP_MAX_FREQ_DIST": 128,
    "PANAKO_FP_MIN_TIME_DIST": 2,
    "PANAKO_FP_MAX_TIME_DIST": 33,
    "PANAKO_HIT_PART_MAX_SIZE": 250,
    "PANAKO_HIT_PART_DIVIDER": 5,
    "PANAKO_MIN_SEC_WITH_MATCH": 0.2,
}
# `panako monitor` looks up windows of this length with this overlap, in seconds. The values are those in Panako's
# resources/defaults/config.properties.
_MONITOR_WINDOW, _MONITOR_OVERLAP = 10, 5
_FOR_LMDB = ("--add-opens=java.base/java.nio=ALL-UNNAMED", "--add-opens=java.base/sun.nio.ch=ALL-UNNAMED")
# `_run` passes Panako numbered links, such as `queries/3.wav`, instead of the real files. This pattern finds their
# paths in Panako's output. `panako monitor` appends the time range of a window to the path, as in `3.wav-5.0_15.0`.
_WINDOW = r"(?:-[\d.]+_[\d.]+)?"
_LINK = re.compile(rf"(?<=; )[^;\n]*/(references|queries)/(\d+)(?:\.\w+)?(?={_WINDOW} ;)")
# In both steps, Panako prints a row for every file. A reference that gave no fingerprints has the duration 00:00:00.
_ROW = re.compile(rf"(?m)^\d+ ?; \d+ ?; (?:[^;\n]*/)?(?P<number>\d+)(?:\.\w+)?{_WINDOW} ?;(?P<is_empty> 00:00:00;)?")


def program(job: Job) -> Program:
    """Return the `Program` that runs Panako with the job's setting, or raise an error if it is not installed."""
    values = parse_parameters("panako", job.setting, SETTINGS[0], _ALLOWED)
    keys = {"PANAKO_QUERY_RANGE": values["query_range"], **(_WEAK_THRESHOLDS if job.weak_answers else _THRESHOLDS)}
    for axis in ("TIME", "FREQ"):
        keys |= {f"PANAKO_MIN_{axis}_FACTOR": values["min_factor"], f"PANAKO_MAX_{axis}_FACTOR": values["max_factor"]}
    panako = find_panako()
    if not shutil.which("ffmpeg"):  # If FFmpeg is missing, Panako tries to download it.
        raise AfbenchError("Panako needs ffmpeg on the PATH; install it.")
    index = module_step(__name__, panako, "{index}", "{reference_list}", "{threads}")
    query = module_step(__name__, panako, "{index}", "{query_list}", "{threads}", "--output", "{output}")
    query = [*query, f"--silence={values['silence']}", *(f"--key={key}={value}" for key, value in keys.items())]
    unranked = Program("panako", query, index, form="panako", monitor=[*query, "--monitor"])
    if _is_a_jar(panako):
        # afbench runs a private copy of the jar and passes every configuration value as an argument. The user's own
        # configuration then has no effect, so the results can be cached. If Panako is started through its `panako`
        # launcher script instead, nothing is cached, because afbench cannot tell which jar and decoder that script
        # uses.
        programs = filter(None, map(shutil.which, ("java", "ffmpeg")))
        java = subprocess.run(["java", "-version"], capture_output=True, text=True, errors="replace", check=False)
        unranked = replace(unranked, depends=list(map(os.path.abspath, programs)), version=java.stderr, reuse=True)
    return with_candidates(unranked) if job.weak_answers else unranked


def find_panako() -> str:
    """Return the path of the jar named in AFBENCH_PANAKO or, if that is not set, of the `panako` launcher script."""
    if configured_path := os.environ.get(JAR_VARIABLE):
        jar = os.path.abspath(os.path.expanduser(configured_path))
        if not os.path.isfile(jar) or not _is_a_jar(jar):
            raise AfbenchError(
                f"{JAR_VARIABLE} is {configured_path}, which is not a jar; "
                "set it to the path of Panako's jar file, or unset it."
            )
        if not shutil.which("java"):
            raise AfbenchError("Panako needs java on the PATH; install Java 11 or newer.")
        return jar
    if not (launcher := shutil.which("panako")):
        raise AfbenchError(
            f"panako is not on the PATH; build it from https://github.com/JorenSix/Panako, "
            f"or set {JAR_VARIABLE} to the path of its jar file."
        )
    return os.path.abspath(launcher)


def _is_a_jar(path: str) -> bool:
    return path.lower().endswith(".jar")


def _store(panako: str, index: Path, references: Sequence[str], threads: int, keys: Sequence[str]) -> None:
    """Add the references to Panako's database in `index`, and save their file names for the query step."""
    (index / "db").mkdir(exist_ok=True)
    (index / "references.json").write_text(json.dumps([Path(path).name for path in references]))
    _run(panako, index, "store", references, threads, keys)


def _query(panako: str, index: Path, queries: Sequence[str], threads: int, keys: Sequence[str], silence: int) -> str:
    """Look up the queries, and return Panako's output with the numbered links replaced by the real file names."""
    printed = _run(panako, index, "query", queries, threads, keys, silence)
    return _with_real_names(printed, index, [Path(path).name for path in queries])


def _monitor(panako: str, index: Path, queries: Sequence[str], threads: int, keys: Sequence[str]) -> str:
    """Look up long recordings with Panako's monitoring mode, and return its output with the real file names.

    Panako skips any window that reaches the end of a recording, so one window of silence is appended. Each recording
    gets a single-threaded Panako process of its own. With several threads, Panako would hide an exception, and the rest
    of that recording would be lost unnoticed.
    """
    keys = [*keys, f"MONITOR_STEP_SIZE={_MONITOR_WINDOW}", f"MONITOR_OVERLAP={_MONITOR_OVERLAP}"]

    def monitor(path: str) -> str:
        printed = _run(panako, index, "monitor", [path], 1, keys, _MONITOR_WINDOW)
        return _with_real_names(printed, index, [f"{Path(path).stem}.wav"])

    return "".join(parallel_map(monitor, queries, threads))


def _with_real_names(printed: str, index: Path, query_names: Sequence[str]) -> str:
    """Replace the numbered links in Panako's output with the names of the references and the queries."""
    names = {"references": json.loads((index / "references.json").read_bytes()), "queries": query_names}
    return _LINK.sub(lambda link: names[link[1]][int(link[2])], printed)


def _write_padded(path: str, target: Path, seconds: int) -> None:
    """Convert an audio file to mono at Panako's sample rate, and append `seconds` of silence."""
    source = ["-nostdin", "-v", "error", "-i", f"file:{os.path.abspath(path)}", "-vn"]
    filters = ["-af", f"apad=pad_dur={seconds}", "-ac", "1", "-ar", str(_FIXED["PANAKO_SAMPLE_RATE"])]
    subprocess.run([quick_ffmpeg_path(), *source, *filters, f"file:{target}"], check=True)


def _run(
    panako: str, index: Path, verb: str, paths: Sequence[str], threads: int, keys: Sequence[str], silence: int = 0
) -> str:
    """Run Panako's command `verb`, such as "store", on `paths` in a temporary folder, and return what it printed.

    Panako receives links named 0, 1, 2 and so on instead of the real paths, which avoids three problems:

    - Panako passes each path to a shell.
    - Panako parses a name made of digits as a 32-bit id, so `7` and `007` would be the same track.
    - If a name is not a number, Panako derives the id from a short hash of the file's middle part. Those ids can
      collide.

    If `silence` is not 0, Panako receives copies with that many seconds of silence appended, instead of links. A file
    is tried a second time if Panako skips it or extracts no fingerprints from it.
    """
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch).absolute()
        links = home / ("references" if verb == "store" else "queries")
        for folder in (links, home / ".panako/log"):
            folder.mkdir(parents=True)
        # Panako truncates an argument's value at an equals sign, which a path may contain. The database is therefore
        # passed as the relative name of a link.
        try:
            (home / "db").symlink_to(index.absolute() / "db", target_is_directory=True)
        except (OSError, NotImplementedError):
            sys.exit(
                f"Cannot create a symbolic link to Panako's database in {home}. "
                "Allow symbolic links there, or set TMPDIR to a folder that supports them."
            )
        pending = {}
        for number, path in enumerate(paths):
            pending[number] = links / f"{number}{'.wav' if silence else Path(path).suffix}"
            if silence:
                _write_padded(path, pending[number], silence)
            else:
                link_file(path, pending[number])
        command = [panako]
        # The jar is copied, because Panako reads and writes config.properties in the jar's folder.
        if _is_a_jar(panako):
            command = ["java", *_FOR_LMDB, "-jar", shutil.copyfile(panako, home / "panako.jar").name]
        command += [verb, *(f"{key}={value}" for key, value in _FIXED.items()), *keys]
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
    if pending:
        message = f"Panako got no fingerprints from {first_few([Path(paths[number]).name for number in pending])}"
        if len(pending) == len(paths):
            sys.exit(f"{message}, nor from any other reference. Check that the ffmpeg on the PATH can decode them.")
        # This is not an error, because a very short or very quiet reference has no fingerprints.
        print(f"{message}, in two tries.", file=sys.stderr)
    return printed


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
    files = paths_in(options.list)
    if options.output and options.monitor:
        options.output.write_text(
            _monitor(options.panako, options.index, files, options.threads, options.key), encoding="utf-8"
        )
    elif options.output:
        options.output.write_text(
            _query(options.panako, options.index, files, options.threads, options.key, options.silence),
            encoding="utf-8",
        )
    else:
        _store(options.panako, options.index, files, options.threads, options.key)
