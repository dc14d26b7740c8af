"""The `match` stage."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from afbench.common.errors import UsageError, note, plural
from afbench.common.files import PathLike, sidecar
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import usable_cores
from afbench.common.validation import describe_fault
from afbench.dataset.archive import audio_ids, open_dataset
from afbench.dataset.layout import ANNOTATED_OR_BLIND
from afbench.dataset.telling_ids import TELLING_IDS, ids_give_excerpts_away
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.matchers.builtin import MATCHER_NAMES, MatcherName, builtin_program
from afbench.matchers.cost import Cost, write_cost
from afbench.matchers.in_process import Matcher, run_embedder, run_object, search_folder
from afbench.matchers.matcher_file import read_matcher_file
from afbench.matchers.program import PLACEHOLDERS, Frames, Job, Program, Wav, check_placeholders
from afbench.matchers.reuse.probes import choose_probes
from afbench.matchers.runner import RunOptions, running
from afbench.matchers.staging import DatasetAudio
from afbench.tables.writer import write_frame


@dataclass(frozen=True, repr=False)
class MatcherRun:
    """What a matcher found, and what it cost.

    Attributes:
        matches: A row for each match, as in the file that was written.
        cost: Its time and memory.
    """

    matches: pd.DataFrame
    cost: Cost

    def __repr__(self) -> str:
        return f"MatcherRun({plural(len(self.matches), 'match', 'matches')}, {self.cost})"


def match(
    dataset: PathLike,
    output: PathLike,
    *,
    matcher: MatcherName | PathLike | Matcher | None = None,
    command: Sequence[str] | None = None,
    embeddings: PathLike | None = None,
    embed: Callable[[np.ndarray], Any] | None = None,
    sample_rate: int | None = None,
    hop: float = 0.5,
    window: float = 1,
    top: int | None = None,
    threshold: float | None = None,
    approximate: bool = False,
    force: bool = False,
    reindex: bool = False,
    link: bool = False,
    timeout: float | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> MatcherRun:
    """Run a matcher on a dataset. Give one of `matcher`, `command`, `embeddings` and `embed`, or none for the baseline.

    Args:
        dataset: A dataset's folder or zip, which may be blind.
        output: The matches file to write. The cost, the log and the raw output go beside it.
        matcher: A built-in matcher's name, a TOML file that describes one, or an object with `index` and `query`.
        command: A program and its arguments, with placeholders such as `{references}`, `{queries}` and `{output}`.
        embeddings: A folder whose `references/` and `queries/` hold `ID.npy`.
        embed: A function from mono samples to a row for each `hop`.
        sample_rate: Give the matcher mono WAV at this rate. For `embed`, the rate of its samples; by default 8,000.
        hop: The seconds from one row of an embedding to the next.
        window: The seconds of audio that a row is for.
        top: Keep this many candidates for each stretch of a query, however weak. Use it for hit rates.
        threshold: The least mean cosine of a match. By default it is taken from the data.
        approximate: Search the embeddings with a faiss index, which is faster in a large catalogue.
        force, reindex: Make the index again, even if an earlier run's is proved good. The two are one.
        link: For a catalogue too big to copy: hand the matcher links to the references, and its index itself. A matcher
            that writes to its input will then change your own files.
        timeout: The seconds that a program's step may take; by default 600, and 30 for each file.
        threads: The cores to give the matcher; by default all.
        scheduler: The address of a Dask scheduler for the baseline to run on.

    Returns:
        The matches and their cost.

    Example:
        >>> class Guesser:
        ...     def index(self, paths):
        ...         self.first = paths[0]
        ...
        ...     def query(self, path):
        ...         return [{"reference_id": self.first, "score": 1}]
        >>> list(afbench.match("hard", "guesses.csv", matcher=Guesser()).matches)
        ['reference_id', 'query_id', 'score']
    """
    _check_call(matcher, command, embeddings, embed, timeout, scheduler)
    try:
        wav, frames = Wav(sample_rate=sample_rate) if sample_rate is not None else None, Frames(hop=hop, window=window)
    except ValidationError as error:
        raise UsageError(describe_fault(error, ())) from None
    search = EmbeddingSearch(frames.hop, frames.window, SearchOptions(top, threshold, approximate))
    cores = usable_cores(threads)
    with open_dataset(
        dataset, lambda member: embeddings is None or member.endswith((".csv", ".json")), ANNOTATED_OR_BLIND
    ) as layout:
        check_output(output, Kind.MATCHES, dataset, layout.annotations, layout.exact, layout.track_list)
        Path(output).absolute().parent.mkdir(parents=True, exist_ok=True)
        if ids_give_excerpts_away(layout):
            note(f"{dataset} {TELLING_IDS}")
        if embeddings is not None:
            ids = {kind: set(audio_ids(dataset, kind)) for kind in ("references", "queries")}
            matches, cost = search_folder(Path(embeddings), search, layout, ids)
        elif embed is not None:
            rate = sample_rate or getattr(embed, "sample_rate", None) or 8000
            matches, cost = run_embedder(embed, rate, search, DatasetAudio.of(layout), cores)
        elif isinstance(matcher, Matcher):
            matches, cost = run_object(matcher, DatasetAudio.of(layout), wav, Path(output), cores, link)
        else:
            audio = DatasetAudio.of(layout)
            job = Job(audio.references.files, cores, scheduler)
            program = Program("the command", list(map(os.fspath, command))) if command else program_of(matcher, job)
            program, options = (
                replace(program, audio=wav or program.audio),
                RunOptions(cores, timeout, force or reindex, link, scheduler),
            )
            probes, probes_log = choose_probes([audio.queries]), sidecar(output, ".probes.log")
            with running(program, audio.references, probes, options, probes_log) as runner:
                matches, cost = runner.answer(audio.queries, Path(output), search.options)
    return save_run(matches, cost, output)


def save_run(matches: pd.DataFrame, cost: Cost, output: PathLike) -> MatcherRun:
    if matches.empty:
        note(
            "The matcher found no match at all. If that is a surprise, "
            "read its log, and check that it can read the audio."
        )
    write_frame(output, matches)
    write_cost(cost, output)
    return MatcherRun(matches, cost)


def program_of(matcher: PathLike | None, job: Job) -> Program:
    """A built-in matcher by its name, or one that a TOML file describes."""
    name = os.fspath(matcher or "baseline")
    is_a_file = name not in MATCHER_NAMES and (name.lower().endswith(".toml") or os.path.isfile(name))
    return read_matcher_file(name) if is_a_file else builtin_program(name, job)


def _check_call(
    matcher: object,
    command: Sequence[str] | None,
    embeddings: object,
    embed: object,
    timeout: float | None,
    scheduler: str | None,
) -> None:
    given = [one for one in (matcher, command, embeddings, embed) if one is not None]
    if len(given) > 1 or (command is not None and (isinstance(command, str) or not command)):
        raise UsageError("Give one of a matcher, a command as a list of arguments, and embeddings.")
    if not isinstance(matcher, str | os.PathLike | Matcher | None):
        raise UsageError("A matcher is a name, a TOML file, or an object with index(paths) and query(path).")
    if timeout is not None and not timeout > 0:
        raise UsageError(f"--timeout must be more than 0 seconds, not {timeout}.")
    if scheduler and given not in ([], ["baseline"]):
        raise UsageError("Only the baseline runs on a cluster; leave out --scheduler.")
    check_placeholders(list(map(os.fspath, command or ())), PLACEHOLDERS, "query")
