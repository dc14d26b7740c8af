"""Running a matcher that is a program on a dataset."""

import json
import sys
from pathlib import Path

import pandas as pd

from afbench.common.errors import AfbenchError
from afbench.common.files import sidecar, write_text
from afbench.matchers.cost import WORK_DONE_ELSEWHERE, Cost, Usage
from afbench.matchers.indexes import index_key, kept_index
from afbench.matchers.measure import failure, run_measured
from afbench.matchers.outputs import as_matches_file, read_output
from afbench.matchers.program import Job, Program, fill_in
from afbench.matchers.staging import DatasetAudio, Stage, staged


def run_program(
    program: Program, audio: DatasetAudio, output: Path, job: Job, timeout: float | None, reindex: bool
) -> tuple[pd.DataFrame, Cost]:
    log = sidecar(output, ".run.log")
    write_text(log, "")
    limit = timeout or 600 + 30 * (len(audio.references) + len(audio.queries))
    with staged(audio, program.audio, output, job.threads, shared=bool(job.scheduler)) as stage:
        places: dict[str, object] = {"threads": job.threads, "python": sys.executable}

        def build(folder: Path) -> Usage:
            filled = places | stage.places("references") | {"index": folder}
            usage = run_measured([fill_in(step, filled) for step in program.index], log, None, limit, program.folder)
            return usage.then(_done_elsewhere(folder / WORK_DONE_ELSEWHERE))

        if not program.index:
            (empty := stage.folder / "index").mkdir()
            matches, usage = _query(program, audio, stage, places | {"index": empty}, output, limit)
            return matches, Cost.of(None, usage, None, 0)
        key = index_key(program.identity(program.index), audio.references, job.threads)
        size = sum(path.stat().st_size for path in audio.references.values())
        with kept_index(None if job.scheduler else key, stage.folder, build, afresh=reindex, size=size) as index:
            index_bytes = index.bytes
            matches, usage = _query(program, audio, stage, places | {"index": index.folder}, output, limit)
    hours = audio.reference_hours(job.threads)
    return matches, Cost.of(index.usage, usage, index_bytes / hours if hours else None, audio.query_hours(job.threads))


def _done_elsewhere(record: Path) -> Usage:
    return Usage(**json.loads(record.read_bytes())) if record.is_file() else Usage()


def _query(
    program: Program, audio: DatasetAudio, stage: Stage, places: dict[str, object], output: Path, limit: float
) -> tuple[pd.DataFrame, Usage]:
    log, answer = sidecar(output, ".run.log"), stage.folder / "matches.csv"
    places = places | stage.places("queries") | {"output": answer}
    if program.uses("references", program.query) or program.uses("reference_list", program.query):
        places |= stage.places("references")
    is_printed = not program.uses("output", program.query)
    steps = [fill_in(step, places) for step in program.query]
    usage = run_measured(steps, log, answer if is_printed else None, limit, program.folder)
    if not answer.exists():
        raise failure("ended without writing {output} (no shell runs it, so > does not redirect)", log)
    if is_printed and not answer.stat().st_size:
        raise failure("printed nothing, and its command has no {output} to write to", log)
    try:
        matches = as_matches_file(read_output(answer, program.form, references=audio.references))
    except AfbenchError as error:
        if answer.is_dir():
            raise
        write_text(kept := sidecar(output, ".raw.txt"), answer.read_text(errors="replace"))
        raise AfbenchError(f"{str(error).replace(str(answer), str(kept))} The matcher's log is {log}.") from error
    return matches, usage.then(_done_elsewhere(stage.folder / WORK_DONE_ELSEWHERE))
