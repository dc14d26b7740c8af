"""Running a program's two steps on a stage: filling in their placeholders, and reading what comes out."""

import copy
import functools
import glob
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from afbench.baseline import WORK_DONE_ELSEWHERE
from afbench.common.copying import copy_path, remove
from afbench.common.errors import AfbenchError, capture_notes, note
from afbench.common.files import write_text
from afbench.common.limits import read_limited
from afbench.common.store import Key
from afbench.embeddings.files import embedding_files
from afbench.embeddings.lengths import check_rows
from afbench.embeddings.search import EmbeddingSearch
from afbench.formats.reading import as_matches_file, read_answers, read_output
from afbench.matchers.adapter import Adapter, Checkpoints, Workplace
from afbench.matchers.cost import Usage
from afbench.matchers.measure import Call, MatcherFailed, MatcherSaidNothing, run_measured, sign_of_a_crash
from afbench.matchers.program import ALL_OF, Program, Step, fill_in, own_module, takes_one_file
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.revision import differences, program_key
from afbench.matchers.row_counts import measured
from afbench.matchers.settings import Setting
from afbench.matchers.staging import AudioFiles

Places = Mapping[str, object]  # what each placeholder becomes
_USAGE = "._usage.json"  # in a checkpoint; no query has such a name


class ProgramAdapter(Adapter):
    """A built-in matcher, one that a TOML file describes, or a command."""

    def __init__(self, program: Program, setting: Setting) -> None:
        self.program, self.name, self.audio, self.embeddings = program, program.name, program.audio, program.embeddings
        self.has_index_step, self.only_reads, self.reuse = bool(program.index), program.only_reads, program.reuse
        self.setting = setting
        self.index_key, self.query_key = program_key(program, [program.index]), self._query_key()
        self.options: set[str] = {"sample_rate", "timeout", "threads", "link", "scheduler"}
        self.options |= {"force"} if program.index or program.reuse else set()
        self.options |= {"set"} if setting.values else set()

    def _query_key(self) -> Key:
        program = self.program
        output = repr((program.form, program.embeddings, program.lower_is_better))
        setting = json.dumps(dict(self.setting.values))
        return {
            **program_key(program, [program.index, program.query]),
            "the output format": output,
            "the setting": setting,
        }

    def changed_files(self) -> list[str]:
        """Return the parts of its key that have changed since the adapter was made."""
        return differences(self.query_key, self._query_key())

    def with_program(self, **changes: Any) -> "ProgramAdapter":
        """Return a copy whose program has these `changes`, and whose keys are the same."""
        changed = copy.copy(self)
        changed.program = replace(self.program, **changes)
        return changed

    def index(self, work: Workplace, folder: Path, log: Path) -> Usage:
        step, staged = self.program.index, work.stage.put(work.references)
        places = self._places(work, folder) | {"references": staged.folder, "reference_list": staged.listed}
        if takes_one_file(step, "reference"):
            calls = [self._call(step, places | {"reference": path}, file=name) for name, path in staged.paths.items()]
        else:
            calls = [self._call(step, places)]
        usage = run_measured(calls, log, _limit(work, 0), f"{self.name} is indexing")
        return usage.then(_done_elsewhere(folder))

    def query(
        self, work: Workplace, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        remove(folder := work.stage.folder / "output")
        folder.mkdir()
        answer, embeddings, limit = folder / "matches.csv", folder / "embeddings", _limit(work, len(queries.files))
        try:
            calls = self._query_calls(work, index, queries, output := embeddings if search else answer)
            calls, usage = _resumed(calls, work.checkpoints, output)
            keep = functools.partial(self._keep_checkpoint, work, output)
            usage = usage.then(run_measured(calls, files.log, limit, f"{self.name} is querying", keep))
            if search:
                check_rows(
                    measured(embedding_files(index), work.references.files),
                    measured(embedding_files(embeddings), queries.files),
                    search.hop,
                    search.window,
                )
                call = Call(own_module("afbench.embeddings", index, embeddings, answer, search.as_json()))
                usage = usage.then(_run_search(call, files.log, limit))
        finally:
            raw = files.keep(answer)
        try:
            matches = as_matches_file(self._read(work, raw, queries, files.log))
        except MatcherSaidNothing:
            if work.checkpoints:  # They are all empty, and would repeat this failure after its cause is mended.
                work.checkpoints.discard()
            raise
        if self.program.lower_is_better and "score" in matches and not search:
            matches["score"] *= -1
        return matches, usage.then(_done_elsewhere(folder))

    def _query_calls(self, work: Workplace, index: Path, queries: AudioFiles, output: Path) -> list[Call]:
        step, places = self.program.query, self._places(work, index)
        if self.queries_with_references:
            references = work.stage.put(work.references)
            places |= {"references": references.folder, "reference_list": references.listed}
        staged = work.stage.put(queries)
        places |= {"queries": staged.folder, "query_list": staged.listed, "output": output}
        if not takes_one_file(step, "query"):
            return [self._call(step, places, stdout=output if self._prints else None)]
        output.mkdir()
        calls = []
        for name, path in staged.paths.items():
            own = output if self.program.embeddings else output / f"{name}.txt"
            own_places = places | {"query": path, "output": own}
            calls.append(self._call(step, own_places, stdout=own if self._prints else None, file=name))
        return calls

    def _keep_checkpoint(self, work: Workplace, output: Path, call: Call, usage: Usage) -> None:
        """Keep the output of a call for one query, unless it cannot be read."""
        if not (work.checkpoints and (query := call.file)):
            return

        def fill(draft: Path) -> None:
            write_text(draft / _USAGE, json.dumps(asdict(usage)))
            for path in output.glob(f"{glob.escape(query)}.*"):
                if not self.embeddings:
                    read_answers(
                        {query: path}, self.program.form, references=work.references.files, printed=self._prints
                    )
                copy_path(path, draft / path.name)

        with suppress(AfbenchError, OSError), capture_notes():  # Reading the whole batch reports any fault.
            work.checkpoints.store.get_or_make(work.checkpoints.name(query), {}, fill)

    def _read(self, work: Workplace, raw: Path | None, queries: AudioFiles, log: Path) -> pd.DataFrame:
        form, references = "csv" if self.program.embeddings else self.program.form, work.references.files
        is_by_query = takes_one_file(self.program.query, "query") and not self.program.embeddings
        if raw is None or (is_by_query and not any(raw.glob("*.txt"))):
            raise MatcherSaidNothing("ended without writing {output} (no shell runs it, so > does not redirect)", log)
        if self._prints and raw.is_file() and not raw.stat().st_size:
            raise MatcherSaidNothing("printed nothing, and its command has no {output} to write to", log)
        try:
            if is_by_query:
                written = {name: path for name in queries.files if (path := raw / f"{name}.txt").exists()}
                return read_answers(written, form, references=references, printed=self._prints)
            return read_output(raw, form, references=references, queries=queries.files, printed=self._prints)
        except AfbenchError as error:
            raise AfbenchError(f"{error} The matcher's log is {log}.") from error

    @property
    def queries_with_references(self) -> bool:
        """Whether its query step is handed the references too."""
        return self.program.names(self.program.query, *ALL_OF["reference"])

    @property
    def _prints(self) -> bool:
        return not self.program.names(self.program.query, "output") and not self.program.embeddings

    def _call(self, step: Step, places: Places, *, stdout: Path | None = None, file: str | None = None) -> Call:
        env = {name: fill_in(value, places) for name, value in self.program.env.items()}
        return Call([fill_in(argument, places) for argument in step], stdout, self.program.folder, env, file)

    def _places(self, work: Workplace, index: Path) -> dict[str, object]:
        threads, needed = work.threads, self.program.bytes_per_thread
        if needed and (fitting := max(int(psutil.virtual_memory().available / needed) - 1, 1)) < threads:
            note(f"{self.name} needs {needed / 1e6:,.0f} MB for each core, so it gets {fitting} of the {threads}.")
            threads = fitting
        return {"threads": threads, "python": sys.executable, "index": index}


def _resumed(calls: list[Call], checkpoints: Checkpoints | None, output: Path) -> tuple[list[Call], Usage]:
    """Copy the kept outputs of single queries to `output`. Return the calls that are left, and what the others used."""
    left, usage = [], Usage()
    for call in calls:
        if checkpoints and call.file and (entry := checkpoints.get(call.file)):
            usage = usage.then(Usage(**json.loads(read_limited(entry / _USAGE))))
            for path in entry.glob(f"{glob.escape(call.file)}.*"):
                copy_path(path, output / path.name)
        else:
            left.append(call)
    return left, usage


def _run_search(call: Call, log: Path, limit: float) -> Usage:
    """Run afbench's own embedding search, whose crash is no failure of the matcher."""
    first_byte = log.stat().st_size
    try:
        return run_measured([call], log, limit, "Searching the embeddings")
    except MatcherFailed as failure:
        if sign_of_a_crash(log, first_byte):
            raise RuntimeError(f"afbench's embedding search crashed; its traceback is in {log}.") from failure
        raise


def _limit(work: Workplace, queries: int) -> float:
    return work.timeout or 600 + 30 * (len(work.references.files) + queries)


def _done_elsewhere(folder: Path) -> Usage:
    record = folder / WORK_DONE_ELSEWHERE
    return Usage(**json.loads(read_limited(record))) if record.is_file() else Usage()
