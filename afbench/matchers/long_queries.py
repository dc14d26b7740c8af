"""Run the query step of a matcher that cannot take long queries as they are.

Such a matcher has either a window, so that afbench cuts long queries into clips, or a monitoring mode of its own. A
batch of queries is then divided into *rounds*, and each round is one run of the query step. The queries that are passed
whole form one round, and so do those for the monitoring mode. The clips are divided among as many rounds as are needed
to limit the disk space, because only the clips of the current round exist as files.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from afbench.common.cache import key_of
from afbench.common.copying import copy_file, remove
from afbench.common.names import id_of
from afbench.common.ownership import record_files
from afbench.formats.reading import as_matches_file, concatenate
from afbench.matchers.adapter import Adapter, StepContext
from afbench.matchers.clips import (
    Clip,
    clip_audio,
    in_query_time,
    plan_clips,
    query_lengths,
    with_query_times,
    write_clips,
)
from afbench.matchers.cost import Usage
from afbench.matchers.measure import MatcherGaveNoOutput, MatcherTimedOut
from afbench.matchers.raw_output import RunFiles
from afbench.matchers.staging import AudioFiles
from afbench.matchers.window import LONG_RECORDING_SECONDS
from afbench.tables.writer import csv_rows

# The clips of one round are limited to this total size and this number. The matcher's copies double the disk space.
_BYTES_IN_A_ROUND, _CLIPS_IN_A_ROUND = 250e6, 2000
# This function runs the query step once, locally or on a cluster.
QueryStep = Callable[[Adapter, StepContext, AudioFiles, RunFiles], tuple[pd.DataFrame, Usage]]


@dataclass(frozen=True)
class QueryPlan:
    """The way in which each query of a batch is passed to a matcher. By default, every query is passed whole.

    Attributes:
        seconds: The length of each query, by id. It is empty if the matcher takes queries of any length.
        clips: The clips of the queries that are cut, in order of query and time.
        monitored: The ids of the queries that go to the matcher's monitoring mode.
    """

    seconds: Mapping[str, float] = field(default_factory=dict)
    clips: Sequence[Clip] = ()
    monitored: Sequence[str] = ()

    @classmethod
    def of(cls, adapter: Adapter, queries: AudioFiles) -> "QueryPlan":
        """Decide from the lengths of the `queries` which of them are cut or monitored."""
        if not adapter.window and not adapter.monitor():
            return cls()
        seconds = query_lengths(queries)
        if not (window := adapter.window):
            return cls(seconds, monitored=[query for query in seconds if seconds[query] > LONG_RECORDING_SECONDS])
        too_long = (query for query in seconds if seconds[query] > window.longest_whole)
        return cls(
            seconds,
            [clip for query in too_long for clip in plan_clips(query, queries.files[query], window, adapter.audio)],
        )

    def clip_checksums(self, queries: AudioFiles) -> dict[str, str]:
        """Return a hash of each clip's audio, by name, without cutting the clip."""
        return {clip.name: key_of(queries.checksums[clip.query], clip) for clip in self.clips}


@dataclass(frozen=True)
class _Round:
    """One run of the query step, either on the `whole` queries with these ids or on `clips`."""

    adapter: Adapter
    whole: Sequence[str] = ()
    clips: Sequence[Clip] = ()


def run_plan(
    plan: QueryPlan, step: QueryStep, adapter: Adapter, context: StepContext, queries: AudioFiles, files: RunFiles
) -> tuple[pd.DataFrame, Usage]:
    """Run the query `step` as `plan` describes. Return the matches of the `queries`, and the time and memory used.

    The usage is that of the matcher alone, and does not include cutting the clips.
    """
    if not plan.clips and not plan.monitored:
        matches, usage = step(adapter, context, queries, files)
        return with_query_times(matches, plan.seconds) if adapter.window else matches, usage
    long_queries = {*plan.monitored, *(clip.query for clip in plan.clips)}
    rounds = [_Round(adapter, clips=clips) for clips in _in_rounds(plan.clips)]
    if plan.monitored and (monitor := adapter.monitor()):
        rounds.append(_Round(monitor, plan.monitored))
    if short_queries := [query for query in queries.files if query not in long_queries]:
        rounds.insert(0, _Round(adapter, short_queries))
    runner = _RoundRunner(step, context, replace(queries, known_seconds=plan.seconds), files)
    files.raw_folder.mkdir(exist_ok=True)
    try:
        tables = runner.run_all(rounds)
    finally:
        if plan.clips:
            _write_clip_list(plan.clips, files.raw_folder / "clips.csv")
        record_files(files.raw_folder)
    return as_matches_file(concatenate(tables, str(files.raw_folder))), runner.usage


def _in_rounds(clips: Sequence[Clip]) -> Iterator[list[Clip]]:
    """Divide the clips into consecutive groups that are small enough for one round."""
    group: list[Clip] = []
    size = 0
    for clip in clips:
        if group and (size + clip.bytes > _BYTES_IN_A_ROUND or len(group) == _CLIPS_IN_A_ROUND):
            yield group
            group, size = [], 0
        group.append(clip)
        size += clip.bytes
    if group:
        yield group


def _write_clip_list(clips: Sequence[Clip], path: Path) -> None:
    """Write the position of every clip to a CSV file, so that a user can interpret the matcher's raw output."""
    with csv_rows(path, ["clip_id", "query_id", "query_begin", "query_end"]) as write:
        for clip in clips:
            write([clip.name, clip.query, round(clip.begin / clip.rate, 6), round(clip.end / clip.rate, 6)])


class _RoundRunner:
    """An object that runs the rounds of one batch, and adds up their time and memory in `usage`."""

    def __init__(self, step: QueryStep, context: StepContext, queries: AudioFiles, files: RunFiles) -> None:
        self._step, self._context, self._queries, self._files = step, context, queries, files
        self._folder = context.staging.folder / "clips"
        self._control: AudioFiles | None = None
        self._seconds_used = 0.0
        self.usage = Usage()

    def run_all(self, rounds: Sequence[_Round]) -> list[pd.DataFrame]:
        """Run the rounds, and return each round's matches in the time of the whole queries.

        Some matchers write no output when they find no match, which is likely in a round that holds only talk. To tell
        this from a silent failure, such a round is run again with a *control query*, which is a file that had a match
        in another round. A cluster's shards are treated in the same way.
        """
        numbered = dict(enumerate(rounds, 1))
        tables: dict[int, pd.DataFrame] = {}
        try:
            no_output = None
            for number, audio in self._with_audio(numbered):
                try:
                    tables[number] = self._run(number, numbered[number], audio)
                except MatcherGaveNoOutput as error:
                    no_output = error
                else:
                    self._control = self._control or self._keep_control(audio, tables[number])
            if no_output and not self._control:
                raise no_output
            silent_rounds = {number: numbered[number] for number in numbered if number not in tables}
            for number, audio in self._with_audio(silent_rounds):
                tables[number] = self._run_with_control(number, numbered[number], audio)
        finally:
            remove(self._folder)
        return [
            in_query_time(tables[number], clips)
            if (clips := numbered[number].clips)
            else with_query_times(tables[number], self._queries.known_seconds)
            for number in numbered
        ]

    def _with_audio(self, rounds: Mapping[int, _Round]) -> Iterator[tuple[int, AudioFiles]]:
        """Yield the number and the audio files of each round. A round's clips replace those of the round before."""
        folder = self._folder / "round"
        all_clips = [clip for number in rounds for clip in rounds[number].clips]
        with closing(clip_audio(all_clips, self._queries)) as audio:
            for number in rounds:
                if clips := rounds[number].clips:
                    remove(folder)
                    folder.mkdir(parents=True)
                    yield number, write_clips(clips, audio, folder)
                else:
                    yield number, self._queries.only(rounds[number].whole)

    def _run(self, number: int, current: _Round, audio: AudioFiles) -> pd.DataFrame:
        """Run the query step on `audio`, within what the earlier rounds have left of the user's time limit."""
        raw_folder, log, limit = self._files.raw_folder / f"round{number:04}", self._files.log, self._context.timeout
        # The remaining time is kept above 0, because a limit of 0 would select the default limit.
        context = replace(self._context, timeout=limit and max(limit - self._seconds_used, 1e-3))
        if checkpoints := context.checkpoints:
            # A step without output discards its checkpoints, and those must not include the other rounds' checkpoints.
            checksums = {name: checkpoints.checksums[name] for name in audio.files}
            context = replace(context, checkpoints=replace(checkpoints, checksums=checksums))
        files = RunFiles(log, raw_folder.with_suffix(".txt"), raw_folder)
        remove(raw_folder)
        began = time.monotonic()
        try:
            matches, usage = self._step(current.adapter, context, audio, files)
        except MatcherTimedOut:
            if limit:
                raise MatcherTimedOut(f"was stopped after {limit:g} s (--timeout sets the limit)", log) from None
            raise
        # The measured wall time is more than the elapsed time if it includes checkpoints or parallel shards.
        self._seconds_used += min(usage.wall_seconds, time.monotonic() - began)
        self.usage = self.usage.then(usage)
        return matches

    def _keep_control(self, audio: AudioFiles, matches: pd.DataFrame) -> AudioFiles | None:
        """Copy one of the files that have a match for use as the control query, or return None if there is none."""
        matched = set(map(id_of, matches["query_id"]))
        if (name := next((name for name in audio.files if name in matched), None)) is None:
            return None
        if name not in audio.prepared:
            return audio.only([name])
        copy_file(audio.files[name], copy := self._folder / audio.files[name].name)
        return replace(audio.only([name]), files={name: copy})

    def _run_with_control(self, number: int, current: _Round, audio: AudioFiles) -> pd.DataFrame:
        """Run a round together with the control query, and return the matches without those of the control query."""
        control = self._control
        assert control
        seconds = {**audio.known_seconds, **control.known_seconds}
        both = AudioFiles("queries", {**audio.files, **control.files}, None, seconds, audio.prepared | control.prepared)
        matches = self._run(number, current, both)
        return matches[~matches["query_id"].map(id_of).isin(list(control.files))]
