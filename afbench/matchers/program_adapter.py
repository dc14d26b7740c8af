"""Run the index step and the query step of a matcher that is an external program.

`ProgramAdapter` first copies the audio into a temporary folder, called the *staging folder*. It then replaces
placeholders such as `{queries}` in the program's command lines with real paths, runs the commands, and reads the
matches that they produce.

A *call* is one invocation of the program. If the query step makes one call per query, each call's output can be saved
as a *checkpoint*, so that an interrupted run does not have to repeat that query.
"""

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
from afbench.formats.reading import as_matches_file, read_output, read_per_query_outputs
from afbench.matchers.adapter import Adapter, Checkpoints, StepContext
from afbench.matchers.cache_keys import differences, program_key
from afbench.matchers.cost import Usage
from afbench.matchers.measure import Call, MatcherFailed, MatcherGaveNoOutput, run_measured, sign_of_a_crash
from afbench.matchers.program import BATCH_PLACEHOLDERS, Program, Step, fill_in, module_step, takes_one_file
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.row_counts import measure_lengths
from afbench.matchers.settings import Setting
from afbench.matchers.staging import AudioFiles

Substitutions = Mapping[str, object]  # This maps the name of each placeholder to the value that replaces it.
# This file in a checkpoint holds the time and memory that the call used. No query's output can have this name.
_USAGE = "._usage.json"


class ProgramAdapter(Adapter):
    """An adapter for a matcher that runs as a program: a built-in matcher, a TOML matcher file or a command."""

    def __init__(self, program: Program, setting: Setting) -> None:
        self.program = program
        self.name = program.name
        self.audio = program.audio
        self.embeddings = program.embeddings
        self.window = program.window
        self.has_index_step = bool(program.index)
        self.only_reads = program.only_reads
        self.reuse = program.reuse
        self.setting = setting
        self.index_key = program_key(program, [program.index])
        self.query_key = self._query_key()
        self.options: set[str] = {"sample_rate", "timeout", "threads", "link", "scheduler"}
        if program.index or program.reuse:
            self.options.add("force")
        if setting.values:
            self.options.add("set")

    def _query_key(self) -> Key:
        """Compute the cache key of the matches. The key depends on the current contents of the program's files."""
        program = self.program
        output = repr((program.form, program.embeddings, program.lower_is_better))
        setting = json.dumps(dict(self.setting.values))
        key = {
            **program_key(program, [program.index, program.query]),
            "the output format": output,
            "the setting": setting,
        }
        if program.window:
            key["the window"] = repr(program.window)
        if program.monitor:
            key["the monitoring step"] = json.dumps(list(program.monitor))
        return key

    def monitor(self) -> "ProgramAdapter | None":
        """Return the adapter that runs the program's own mode for long recordings, or None if it has no such mode."""
        return self.with_program(query=self.program.monitor) if self.program.monitor else None

    def changed_files(self) -> list[str]:
        """Return the names of the parts of the cache key that have changed since this adapter was created."""
        return differences(self.query_key, self._query_key())

    def with_program(self, **changes: Any) -> "ProgramAdapter":
        """Return a copy of this adapter with `changes` applied to its program. The cache keys are not recomputed."""
        changed = copy.copy(self)
        changed.program = replace(self.program, **changes)
        return changed

    def index(self, context: StepContext, folder: Path, log: Path) -> Usage:
        """Run the index step, which writes its index to `folder`, and return the time and memory used."""
        step, staged = self.program.index, context.staging.put(context.references)
        substitutions = self._common_substitutions(context, folder) | {
            "references": staged.folder,
            "reference_list": staged.list_file,
        }
        if takes_one_file(step, "reference"):
            calls = [
                self._call(step, substitutions | {"reference": path}, file=name) for name, path in staged.paths.items()
            ]
        else:
            calls = [self._call(step, substitutions)]
        usage = run_measured(calls, log, _time_limit(context, 0), f"{self.name} is indexing")
        return usage.then(_usage_elsewhere(folder))

    def query(
        self, context: StepContext, index: Path, queries: AudioFiles, files: RunFiles, search: EmbeddingSearch | None
    ) -> tuple[pd.DataFrame, Usage]:
        """Run the query step on `queries`, and return the matches and the time and memory used.

        Queries that have a checkpoint from an interrupted run are skipped. If the program produces embeddings,
        afbench's embedding search is then run on them in a separate process.
        """
        folder = context.staging.folder / "output"
        remove(folder)
        folder.mkdir()
        matches_file, embeddings = folder / "matches.csv", folder / "embeddings"
        output = embeddings if search else matches_file
        limit = _time_limit(context, len(queries.files), sum(queries.known_seconds.values()))
        try:
            calls = self._query_calls(context, index, queries, output)
            calls, usage = _resume_from_checkpoints(calls, context.checkpoints, output)
            save_checkpoint = functools.partial(self._save_checkpoint, context, output)
            usage = usage.then(run_measured(calls, files.log, limit, f"{self.name} is querying", save_checkpoint))
            if search:
                check_rows(
                    measure_lengths(embedding_files(index), context.references.files),
                    measure_lengths(embedding_files(embeddings), queries.files),
                    search.hop,
                    search.window,
                )
                call = Call(module_step("afbench.embeddings", index, embeddings, matches_file, search.as_json()))
                usage = usage.then(_run_search(call, files.log, limit))
        finally:
            raw_output = files.save_raw_output(matches_file)
        try:
            matches = as_matches_file(self._read_matches(context, raw_output, queries, files.log))
        except MatcherGaveNoOutput:
            # The checkpoints contain no output either. If they were reused, the next run would fail in the same way
            # even after the user had fixed the matcher.
            if context.checkpoints:
                context.checkpoints.discard()
            raise
        if self.program.lower_is_better and "score" in matches and not search:
            matches["score"] *= -1
        return matches, usage.then(_usage_elsewhere(folder))

    def _query_calls(self, context: StepContext, index: Path, queries: AudioFiles, output: Path) -> list[Call]:
        """Copy the audio to the staging folder, and build either one call for all queries or one call per query."""
        step, substitutions = self.program.query, self._common_substitutions(context, index)
        if self.query_step_needs_references:
            references = context.staging.put(context.references)
            substitutions |= {"references": references.folder, "reference_list": references.list_file}
        staged = context.staging.put(queries)
        substitutions |= {"queries": staged.folder, "query_list": staged.list_file, "output": output}
        if not takes_one_file(step, "query"):
            return [self._call(step, substitutions, stdout=output if self._prints_matches else None)]
        output.mkdir()
        calls = []
        for name, path in staged.paths.items():
            query_output = output if self.program.embeddings else output / f"{name}.txt"
            query_substitutions = substitutions | {"query": path, "output": query_output}
            stdout = query_output if self._prints_matches else None
            calls.append(self._call(step, query_substitutions, stdout=stdout, file=name))
        return calls

    def _save_checkpoint(self, context: StepContext, output: Path, call: Call, usage: Usage) -> None:
        """Save the output of a call for a single query as a checkpoint, unless that output cannot be read."""
        if not (context.checkpoints and (query := call.file)):
            return

        def fill(draft: Path) -> None:
            write_text(draft / _USAGE, json.dumps(asdict(usage)))
            for path in output.glob(f"{glob.escape(query)}.*"):
                if not self.embeddings:
                    read_per_query_outputs(
                        {query: path},
                        self.program.form,
                        references=context.references.files,
                        printed=self._prints_matches,
                    )
                copy_path(path, draft / path.name)

        # Errors and warnings are ignored here, because they are reported when the output of all queries is read.
        with suppress(AfbenchError, OSError), capture_notes():
            context.checkpoints.store.get_or_make(context.checkpoints.name(query), {}, fill)

    def _read_matches(
        self, context: StepContext, raw_output: Path | None, queries: AudioFiles, log: Path
    ) -> pd.DataFrame:
        """Parse the program's raw output into a table of matches. Raise `MatcherGaveNoOutput` if there is no output."""
        form = "csv" if self.program.embeddings else self.program.form
        references = context.references.files
        has_file_per_query = takes_one_file(self.program.query, "query") and not self.program.embeddings
        if raw_output is None or (has_file_per_query and not any(raw_output.glob("*.txt"))):
            raise MatcherGaveNoOutput(
                "ended without writing its {output} file. If its command uses >, note that afbench runs commands "
                "without a shell, so redirection does not work",
                log,
            )
        if self._prints_matches and raw_output.is_file() and not raw_output.stat().st_size:
            raise MatcherGaveNoOutput(
                "printed nothing. It must either print its matches, or write them to the file that an {output} "
                "placeholder in its command names",
                log,
            )
        try:
            if has_file_per_query:
                paths = {name: raw_output / f"{name}.txt" for name in queries.files}
                written = {name: path for name, path in paths.items() if path.exists()}
                return read_per_query_outputs(written, form, references=references, printed=self._prints_matches)
            return read_output(
                raw_output, form, references=references, queries=queries.files, printed=self._prints_matches
            )
        except AfbenchError as error:
            raise AfbenchError(f"{error} The matcher's log is {log}.") from error

    @property
    def query_step_needs_references(self) -> bool:
        """Return whether the query step needs the reference audio as well as the queries."""
        return self.program.uses_placeholder(self.program.query, *BATCH_PLACEHOLDERS["reference"])

    @property
    def _prints_matches(self) -> bool:
        """Return whether the query step prints its matches instead of writing them to `{output}`."""
        return not self.program.uses_placeholder(self.program.query, "output") and not self.program.embeddings

    def _call(
        self, step: Step, substitutions: Substitutions, *, stdout: Path | None = None, file: str | None = None
    ) -> Call:
        """Build a `Call` by filling in the placeholders in `step` and in the program's environment variables."""
        env = {name: fill_in(value, substitutions) for name, value in self.program.env.items()}
        return Call([fill_in(argument, substitutions) for argument in step], stdout, self.program.folder, env, file)

    def _common_substitutions(self, context: StepContext, index: Path) -> dict[str, object]:
        """Return the values of the placeholders that both steps share. `{threads}` is reduced if memory is short."""
        threads = context.threads
        if bytes_per_thread := self.program.bytes_per_thread:
            threads_that_fit = max(int(psutil.virtual_memory().available / bytes_per_thread) - 1, 1)
            if threads_that_fit < threads:
                note(
                    f"{self.name} needs {bytes_per_thread / 1e6:,.0f} MB of memory for each core, "
                    f"so it gets {threads_that_fit} of the {threads} cores."
                )
                threads = threads_that_fit
        return {"threads": threads, "python": sys.executable, "index": index}


def _resume_from_checkpoints(
    calls: list[Call], checkpoints: Checkpoints | None, output: Path
) -> tuple[list[Call], Usage]:
    """Copy the outputs of queries that have a checkpoint to the folder `output`.

    Return the calls that still have to run, and the time and memory that the skipped calls used when they ran.
    """
    remaining_calls, usage = [], Usage()
    for call in calls:
        if checkpoints and call.file and (entry := checkpoints.get(call.file)):
            usage = usage.then(Usage(**json.loads(read_limited(entry / _USAGE))))
            for path in entry.glob(f"{glob.escape(call.file)}.*"):
                copy_path(path, output / path.name)
        else:
            remaining_calls.append(call)
    return remaining_calls, usage


def _run_search(call: Call, log: Path, limit: float) -> Usage:
    """Run afbench's embedding search. A crash in it is reported as a bug in afbench, not as the matcher's failure."""
    first_byte = log.stat().st_size
    try:
        return run_measured([call], log, limit, "Searching the embeddings")
    except MatcherFailed as failure:
        if sign_of_a_crash(log, first_byte):
            raise RuntimeError(f"afbench's embedding search crashed; its traceback is in {log}.") from failure
        raise


def _time_limit(context: StepContext, query_count: int, query_seconds: float = 0) -> float:
    """Return a step's time limit in seconds: the user's timeout, or else 600 s plus 30 s per audio file.

    If the queries last longer than 30 s on average, their total length is allowed for them instead. A matcher that
    keeps up with real time is therefore not stopped on long recordings.
    """
    return context.timeout or 600 + 30 * len(context.references.files) + max(30 * query_count, round(query_seconds))


def _usage_elsewhere(folder: Path) -> Usage:
    """Return the time and memory of any work that was done outside the measured process.

    afbench's baseline matcher can take fingerprints from a cache or compute them on a cluster. It then writes the time
    and memory that it took to compute those fingerprints to a file in `folder`. For other matchers, the result is zero.
    """
    record = folder / WORK_DONE_ELSEWHERE
    return Usage(**json.loads(read_limited(record))) if record.is_file() else Usage()
