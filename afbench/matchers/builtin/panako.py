"""Panako 2, with the strategy that is made for tempo and pitch, and a database of its own.

Run as a module, this is its two steps; `--help` shows their arguments.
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
from afbench.dataset.linking import link_file
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._values import Allowed, numbers_of
from afbench.matchers.program import Job, Program, own_module
from afbench.matchers.settings import Setting

JAR_VARIABLE = "AFBENCH_PANAKO"

# The sources are files of https://github.com/JorenSix/Panako, at version 2.1. All of these keys bear on queries alone.
SETTINGS = [
    # resources/defaults/config.properties
    Setting({"query_range": 2, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}, "default"),
    # resources/scripts/evaluation/panako_eval.properties, with which its author measures it on distorted queries. Its
    # limits of one result and 7 s at least are left out: they suit only his long queries of one track.
    Setting({"query_range": 3, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}, "evaluation"),
    # Ours: the last, with the baseline's limits on tempo and pitch, since the default suite goes far beyond 20%.
    Setting({"query_range": 3, "min_factor": 0.5, "max_factor": 2, "silence": 0}, "wide"),
    # Ours too. Panako never analyses the last seconds of its input, so this adds seconds of silence to each query.
    Setting({"query_range": 3, "min_factor": 0.5, "max_factor": 2, "silence": 3}, "padded"),
]
_ALLOWED = {
    "query_range": Allowed(0, 100),
    "silence": Allowed(0, 60),
    "min_factor": Allowed(0.1, 0.99, is_whole=False),
    "max_factor": Allowed(1.01, 10, is_whole=False),
}
_BARS: dict[str, float] = {
    "PANAKO_MIN_HITS_UNFILTERED": 10,
    "PANAKO_MIN_HITS_FILTERED": 5,
    "PANAKO_MIN_MATCH_DURATION": 3,
}
# The first also says how many hits its line is fitted to, so lowering that would lose matches.
_WEAK_BARS = _BARS | {"PANAKO_MIN_HITS_FILTERED": 2, "PANAKO_MIN_MATCH_DURATION": 0.5}
# Arguments win over a user's config.properties, so every key that bears on the answers is given, at its default.
_FIXED = {
    "STRATEGY": "PANAKO",
    "PANAKO_STORAGE": "LMDB",
    "PANAKO_LMDB_FOLDER": "db",
    # Its cache knows a file by its name, and would spare a second run the work of the first.
    "PANAKO_CACHE_TO_FILE": "FALSE",
    "PANAKO_USE_CACHED_PRINTS": "FALSE",
    "PANAKO_CACHE_FOLDER": "cache",
    "PANAKO_USE_GPU_EP_EXTRACTOR": "FALSE",
    "CHECK_DUPLICATE_FILE_NAMES": "FALSE",  # or it would not try again a reference of which it had stored nothing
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
_FOR_LMDB = ("--add-opens=java.base/java.nio=ALL-UNNAMED", "--add-opens=java.base/sun.nio.ch=ALL-UNNAMED")
_LINK = re.compile(r"(?<=; )[^;\n]*/(references|queries)/(\d+)(?:\.\w+)?(?= ;)")  # a column of its answers
# It prints a row for every file, in both steps. That of a reference which gave no fingerprints has no length.
_ROW = re.compile(r"(?m)^\d+ ?; \d+ ?; (?:[^;\n]*/)?(?P<number>\d+)(?:\.\w+)? ?;(?P<is_empty> 00:00:00;)?")


def program(job: Job) -> Program:
    values = numbers_of("panako", job.setting, SETTINGS[0], _ALLOWED)
    keys = {"PANAKO_QUERY_RANGE": values["query_range"], **(_WEAK_BARS if job.weak_answers else _BARS)}
    for axis in ("TIME", "FREQ"):
        keys |= {f"PANAKO_MIN_{axis}_FACTOR": values["min_factor"], f"PANAKO_MAX_{axis}_FACTOR": values["max_factor"]}
    panako = find_panako()
    if not shutil.which("ffmpeg"):  # without one, Panako tries to download it
        raise AfbenchError("Panako needs ffmpeg on the PATH; install it.")
    index = own_module(__name__, panako, "{index}", "{reference_list}", "{threads}")
    query = own_module(__name__, panako, "{index}", "{query_list}", "{threads}", "--output", "{output}")
    query = [*query, f"--silence={values['silence']}"]
    plain = Program("panako", [*query, *(f"--key={key}={value}" for key, value in keys.items())], index, form="panako")
    if _is_a_jar(panako):
        # A lone copy of it runs, with every key given, so it reads nothing else. A launcher is not reused, because
        # it finds its jar and its decoder by itself.
        programs = filter(None, map(shutil.which, ("java", "ffmpeg")))
        java = subprocess.run(["java", "-version"], capture_output=True, text=True, errors="replace", check=False)
        plain = replace(plain, depends=list(map(os.path.abspath, programs)), version=java.stderr, reuse=True)
    return with_candidates(plain) if job.weak_answers else plain


def find_panako() -> str:
    """The path of the jar that the user names, or else of the launcher."""
    if named := os.environ.get(JAR_VARIABLE):
        if not os.path.isfile(jar := os.path.abspath(os.path.expanduser(named))) or not _is_a_jar(jar):
            raise AfbenchError(f"{JAR_VARIABLE} is {named}, which is not a jar; name Panako's jar there, or unset it.")
        if not shutil.which("java"):
            raise AfbenchError("Panako needs java on the PATH; install Java 11 or newer.")
        return jar
    if not (launcher := shutil.which("panako")):
        raise AfbenchError(
            f"panako is not on the PATH; build it from https://github.com/JorenSix/Panako, "
            f"or name its jar in {JAR_VARIABLE}."
        )
    return os.path.abspath(launcher)


def _is_a_jar(path: str) -> bool:
    return path.lower().endswith(".jar")


def _store(panako: str, index: Path, references: Sequence[str], threads: int, keys: Sequence[str]) -> None:
    (index / "db").mkdir(exist_ok=True)
    (index / "references.json").write_text(json.dumps([Path(path).name for path in references]))
    _run(panako, index, "store", references, threads, keys)


def _query(panako: str, index: Path, queries: Sequence[str], threads: int, keys: Sequence[str], silence: int) -> str:
    """Its answers, with the files' own names in place of the links'."""
    names = {
        "references": json.loads((index / "references.json").read_bytes()),
        "queries": [Path(path).name for path in queries],
    }
    printed = _run(panako, index, "query", queries, threads, keys, silence)
    return _LINK.sub(lambda link: names[link[1]][int(link[2])], printed)


def _write_padded(path: str, target: Path, seconds: int) -> None:
    source = ["-nostdin", "-v", "error", "-i", f"file:{os.path.abspath(path)}", "-vn"]
    shape = ["-af", f"apad=pad_dur={seconds}", "-ac", "1", "-ar", str(_FIXED["PANAKO_SAMPLE_RATE"])]
    subprocess.run([quick_ffmpeg_path(), *source, *shape, f"file:{target}"], check=True)


def _run(
    panako: str, index: Path, verb: str, paths: Sequence[str], threads: int, keys: Sequence[str], silence: int = 0
) -> str:
    """Run it in a folder of its own, on numbered links to `paths`, and return what it printed.

    Panako hands each path to a shell. It also takes a name of digits for a 32-bit id, so that 7 and 007 are one track,
    and gives other files a short hash of their middle, which can collide. Numbered links are safe from all three.
    """
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch).absolute()
        links = home / ("references" if verb == "store" else "queries")
        for folder in (links, home / ".panako/log"):
            folder.mkdir(parents=True)
        try:  # it cuts a value short at an equals sign, so no path is given
            (home / "db").symlink_to(index.absolute() / "db", target_is_directory=True)
        except (OSError, NotImplementedError):
            sys.exit(f"Panako's database is reached by a symbolic link, which cannot be made in {home}; allow those.")
        files = {}
        for number, path in enumerate(paths):
            files[number] = links / f"{number}{'.wav' if silence else Path(path).suffix}"
            if silence:
                _write_padded(path, files[number], silence)
            else:
                link_file(path, files[number])
        command = [panako]
        if _is_a_jar(panako):  # a copy, because it reads and writes config.properties beside its jar
            command = ["java", *_FOR_LMDB, "-jar", shutil.copyfile(panako, home / "panako.jar").name]
        command += [verb, *(f"{key}={value}" for key, value in _FIXED.items()), *keys]
        printed = ""
        # On several threads it drops a good file now and then, and swallows the exception. On one it prints it.
        for processors in (threads, 1):
            text, status = _start([*command, f"AVAILABLE_PROCESSORS={processors}"], home, files.values())
            printed += text
            is_empty = {int(row["number"]): bool(row["is_empty"]) for row in _ROW.finditer(text)}
            files = {number: link for number, link in files.items() if is_empty.get(number, True)}
            if status or not files:
                break
    # Its launcher exits with 0 even if the jar is gone.
    if passed_over := [Path(paths[number]).name for number in files if number not in is_empty]:
        sys.exit(
            f"Panako passed over {first_few(passed_over)}. Check that it is Panako 2, and that it can {verb} such a "
            f"file by hand. If its launcher gives it too little memory, name its jar in {JAR_VARIABLE}."
        )
    if status:
        sys.exit(status)
    if files:
        message = f"Panako got no fingerprints from {first_few([Path(paths[number]).name for number in files])}"
        if len(files) == len(paths):
            sys.exit(f"{message}, nor from any other reference. Check that the ffmpeg on the PATH can decode them.")
        print(f"{message}, in two tries.", file=sys.stderr)  # as is right for a very short or quiet one
    return printed


def _start(command: Sequence[str], home: Path, files: Collection[Path]) -> tuple[str, int]:
    """Run Panako once on `files`. Return what it printed, which also goes to the log, and its exit status."""
    (home / "files.txt").write_text("".join(f"{file}\n" for file in files), encoding="utf-8")
    # HOME stays, since its launcher finds the jar there. Java's own idea of it is where logs and preferences go.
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
    parser = argparse.ArgumentParser(description="Store the files of a list or, with --output, look them up.")
    parser.add_argument("panako")
    parser.add_argument("index", type=Path)
    parser.add_argument("list", type=Path)
    parser.add_argument("threads", type=int)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--key", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--silence", type=int, default=0, metavar="SECONDS")
    options = parser.parse_args()
    files = paths_in(options.list)
    if options.output:
        options.output.write_text(
            _query(options.panako, options.index, files, options.threads, options.key, options.silence),
            encoding="utf-8",
        )
    else:
        _store(options.panako, options.index, files, options.threads, options.key)
