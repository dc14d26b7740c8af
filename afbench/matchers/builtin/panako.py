"""Run the matcher Panako 2, with a private database that leaves the user's own untouched.

Panako offers several strategies. This module uses the one called PANAKO, which is designed to withstand changes of
tempo and pitch. It holds the settings and builds the command lines, and `_panako_steps` performs the two steps.
"""

import os
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import replace

from afbench.common.errors import AfbenchError
from afbench.matchers.builtin import _panako_steps
from afbench.matchers.builtin._candidates import with_candidates
from afbench.matchers.builtin._panako_steps import JAR_VARIABLE, is_a_jar
from afbench.matchers.builtin._values import NAMES_FILES, SETS_THREADS, SKIPS_FILES, Parameter, Parameters
from afbench.matchers.program import Job, Program, module_step
from afbench.matchers.settings import Setting

_LARGEST_INT = 2**31 - 1  # This is Java's Integer.MAX_VALUE.

# The files cited below are in https://github.com/JorenSix/Panako, version 2.1.
#
# Panako's author uses these values to evaluate Panako on distorted queries, in
# resources/scripts/evaluation/panako_eval.properties. That file also allows only one result, of at least 7 s. Those two
# limits are omitted here, because they only suit long queries that contain a single track.
_EVALUATION = {"query_range": 3, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}
# afbench widens the allowed factors, because the default suite changes tempo and pitch by far more than the 20% that
# Panako allows by default.
_WIDE = _EVALUATION | {"min_factor": 0.5, "max_factor": 2}
# afbench appends 3 s of silence to each query, because Panako never analyses the last few seconds of its input.
_PADDED = _WIDE | {"silence": 3}
# With the first two values, Panako estimates an alignment from all its hits, as Key.java advises for a higher retrieval
# rate. It reports only one match per reference, so queries are also cut into the windows of `panako monitor`.
_WINDOWED = _PADDED | {"PANAKO_HIT_PART_MAX_SIZE": _LARGEST_INT, "PANAKO_HIT_PART_DIVIDER": 2, "window": 10, "hop": 5}
# Panako's time factor is not the query's tempo, but 1 / (2 - tempo) (PanakoStrategy.java). These limits allow tempos
# from 0.5 to 1.9. A factor of 0.5 would allow a tempo of 0, at which one instant of a reference matches a whole query.
_WINDOWED |= {"min_factor": 0.667, "max_factor": 10}
# These values give many more fingerprints. They are from configs/panako-1_5xdensity.cfg in
# https://github.com/guillemcortes/baf-dataset, which evaluates Panako on television broadcasts.
_DENSE = _WINDOWED | {
    "PANAKO_SAMPLE_RATE": 8000,
    "PANAKO_AUDIO_BLOCK_SIZE": 4096,
    "PANAKO_TRANSF_TIME_RESOLUTION": 64,
    "PANAKO_FREQ_MAX_FILTER_SIZE": 75,
    "PANAKO_TIME_MAX_FILTER_SIZE": 19,
    "PANAKO_FP_MAX_FREQ_DIST": 192,
    "PANAKO_FP_MAX_TIME_DIST": 50,
}
SETTINGS = [
    # These are Panako's defaults, from resources/defaults/config.properties.
    Setting({"query_range": 2, "min_factor": 0.8, "max_factor": 1.2, "silence": 0}, "default"),
    Setting(_DENSE, "dense"),
]
# These settings find less than "dense" and take about as long, so `afbench run` does not try them.
OTHER_SETTINGS = [
    Setting(_EVALUATION, "evaluation"),
    Setting(_WIDE, "wide"),
    Setting(_PADDED, "padded"),
    Setting(_WINDOWED, "windowed"),
]
# The keys and the defaults are those of resources/defaults/config.properties, except for the keys in lower case.
PARAMETERS = Parameters(
    "panako",
    index={
        "PANAKO_SAMPLE_RATE": Parameter(16000, 4000, 48000),
        # The spectral transform writes each block's output to a buffer of a fixed size, which limits these two.
        "PANAKO_AUDIO_BLOCK_SIZE": Parameter(8192, 2048, 8192),
        "PANAKO_TRANSF_BANDS_PER_OCTAVE": Parameter(85, 12, 120),
        "PANAKO_TRANSF_MIN_FREQ": Parameter(110, 20, 24000),
        "PANAKO_TRANSF_MAX_FREQ": Parameter(7040, 20, 24000),
        "PANAKO_TRANSF_REF_FREQ": Parameter(440, 20, 24000),
        "PANAKO_TRANSF_TIME_RESOLUTION": Parameter(128, 16, 2048),
        "PANAKO_FREQ_MAX_FILTER_SIZE": Parameter(103, 3, 511, is_odd=True),
        "PANAKO_TIME_MAX_FILTER_SIZE": Parameter(25, 3, 511, is_odd=True),
        "PANAKO_FP_MIN_FREQ_DIST": Parameter(1, 0, 512),
        "PANAKO_FP_MAX_FREQ_DIST": Parameter(128, 1, 512),
        "PANAKO_FP_MIN_TIME_DIST": Parameter(2, 1, 1000),
        "PANAKO_FP_MAX_TIME_DIST": Parameter(33, 1, 1000),
    },
    query={
        "PANAKO_QUERY_RANGE": Parameter(2, 0, 100),
        "PANAKO_MIN_TIME_FACTOR": Parameter(0.8, 0.1, 0.99, is_whole=False),
        "PANAKO_MAX_TIME_FACTOR": Parameter(1.2, 1.01, 10, is_whole=False),
        "PANAKO_MIN_FREQ_FACTOR": Parameter(0.8, 0.1, 0.99, is_whole=False),
        "PANAKO_MAX_FREQ_FACTOR": Parameter(1.2, 1.01, 10, is_whole=False),
        "PANAKO_HIT_PART_MAX_SIZE": Parameter(250, 1, _LARGEST_INT),
        "PANAKO_HIT_PART_DIVIDER": Parameter(5, 2, 100),
        "PANAKO_MIN_HITS_UNFILTERED": Parameter(10, 1, 100_000),
        "PANAKO_MIN_HITS_FILTERED": Parameter(5, 0, 100_000),
        "PANAKO_MIN_MATCH_DURATION": Parameter(3, 0, 600, is_whole=False),
        "PANAKO_MIN_SEC_WITH_MATCH": Parameter(0.2, 0, 1, is_whole=False),
        "NUMBER_OF_QUERY_RESULTS": Parameter(1000, 1, 100_000),
        "MONITOR_STEP_SIZE": Parameter(10, 4, 600),
        "MONITOR_OVERLAP": Parameter(5, 0, 600),
        "query_range": Parameter(2, 0, 100),
        "min_factor": Parameter(0.8, 0.1, 0.99, is_whole=False),
        "max_factor": Parameter(1.2, 1.01, 10, is_whole=False),
        "silence": Parameter(0, 0, 60),  # afbench appends this many seconds of silence to each query.
    },
    refused={
        NAMES_FILES: ["PANAKO_STORAGE", "PANAKO_LMDB_FOLDER", "PANAKO_*CACHE*"],
        SKIPS_FILES: ["MAX_FILE_SIZE", "CHECK_DUPLICATE_FILE_NAMES"],
        SETS_THREADS: ["AVAILABLE_PROCESSORS"],
        "it chooses another program for Panako to use": ["DECODER*", "AUDIO_DURATION_COMMAND", "PANAKO_USE_GPU_*"],
        "afbench runs only the strategy PANAKO": ["STRATEGY", "OLAF_*", "PCH_*"],
        "Panako would report wrong times": ["PANAKO_AUDIO_BLOCK_OVERLAP"],
    },
    increasing=[
        ("PANAKO_TRANSF_MIN_FREQ", "PANAKO_TRANSF_MAX_FREQ"),
        ("PANAKO_FP_MIN_FREQ_DIST", "PANAKO_FP_MAX_FREQ_DIST"),
        ("PANAKO_FP_MIN_TIME_DIST", "PANAKO_FP_MAX_TIME_DIST"),
        ("MONITOR_OVERLAP", "MONITOR_STEP_SIZE"),
    ],
)
# Each of these short keys sets the keys of Panako that it lists, unless the setting has those keys too.
_SHORT_KEYS = {
    "query_range": ["PANAKO_QUERY_RANGE"],
    "min_factor": ["PANAKO_MIN_TIME_FACTOR", "PANAKO_MIN_FREQ_FACTOR"],
    "max_factor": ["PANAKO_MAX_TIME_FACTOR", "PANAKO_MAX_FREQ_FACTOR"],
}
# These lower requirements make Panako report low-scoring matches too, so that afbench can choose the threshold.
# PANAKO_MIN_HITS_UNFILTERED is not lowered, because it also sets how many hits (matching fingerprints) Panako uses to
# estimate a match's alignment. With fewer hits, correct matches would be lost.
_WEAK_THRESHOLDS = {"PANAKO_MIN_HITS_FILTERED": 2, "PANAKO_MIN_MATCH_DURATION": 0.5}


def program(job: Job) -> Program:
    """Return the `Program` that runs Panako with the job's setting, or raise an error if it is not installed."""
    chosen = PARAMETERS.parse(job.setting)
    expanded = {key: chosen[short_key] for short_key in chosen for key in _SHORT_KEYS.get(short_key, ())}
    values = PARAMETERS.with_defaults({**(_WEAK_THRESHOLDS if job.weak_answers else {}), **expanded, **chosen})
    panako = find_panako()
    if not shutil.which("ffmpeg"):  # If FFmpeg is missing, Panako tries to download it.
        raise AfbenchError("Panako needs ffmpeg on the PATH; install it.")
    script = module_step(_panako_steps.__name__, panako, "{index}")
    index = [*script, "{reference_list}", "{threads}", *_key_options(PARAMETERS.of_index(values))]
    query = [*script, "{query_list}", "{threads}", "--output", "{output}", *_key_options(values)]
    query += [f"--silence={values['silence']}"]
    unranked = Program("panako", query, index, form="panako", monitor=[*query, "--monitor"])
    if is_a_jar(panako):
        # afbench runs a private copy of the jar and passes every configuration value as an argument. The user's own
        # configuration then has no effect, so the results can be cached. If Panako is started through its `panako`
        # launcher script instead, nothing is cached, because afbench cannot tell which jar and decoder that script
        # uses.
        programs = filter(None, map(shutil.which, ("java", "ffmpeg")))
        java = subprocess.run(["java", "-version"], capture_output=True, text=True, errors="replace", check=False)
        unranked = replace(unranked, depends=list(map(os.path.abspath, programs)), version=java.stderr, reuse=True)
    return with_candidates(unranked, job) if job.weak_answers else unranked


def _key_options(values: Mapping[str, float]) -> list[str]:
    """Return a command-line option for each of the `values` that belongs in Panako's own configuration."""
    return [f"--key={key}={value}" for key, value in values.items() if key.isupper()]


def find_panako() -> str:
    """Return the path of the jar named in AFBENCH_PANAKO or, if that is not set, of the `panako` launcher script."""
    if configured_path := os.environ.get(JAR_VARIABLE):
        jar = os.path.abspath(os.path.expanduser(configured_path))
        if not os.path.isfile(jar) or not is_a_jar(jar):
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
