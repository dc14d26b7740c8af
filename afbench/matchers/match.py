"""The `match` stage."""

import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from afbench.common.errors import UsageError, note, plural
from afbench.common.files import PathLike
from afbench.common.outputs import Kind, check_output
from afbench.common.parallel import usable_cores
from afbench.common.validation import describe_fault
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import ANNOTATED_OR_BLIND
from afbench.dataset.revealing_ids import REVEALING_IDS, ids_reveal_excerpts
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.matchers.adapter import Adapter
from afbench.matchers.adapting import spec_of
from afbench.matchers.announcing import announce, suggest_reuse
from afbench.matchers.builtin import MatcherName
from afbench.matchers.cost import Cost, write_cost
from afbench.matchers.measure import MatcherRaised
from afbench.matchers.program import PLACEHOLDERS, Frames, Job, Program, Wav, check_placeholders
from afbench.matchers.python_adapters import EmbedderAdapter, Matcher
from afbench.matchers.querying import Task, answer, cost_of, discard_kept_work, joined_matches, restore_raw_output
from afbench.matchers.saved_embeddings import search_folder
from afbench.matchers.session import RunOptions, open_session
from afbench.matchers.settings import Choice, choose_setting
from afbench.matchers.staging import DatasetAudio
from afbench.tables.writer import write_frame

_OF_A_SEARCH = ("top", "threshold", "approximate")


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
    setting: Choice | None = None,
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
        setting: The name of one of the matcher's settings, `KEY=VALUE`, a list of those, or a dict. By default a TOML
            file has its first setting.
        sample_rate: Give the matcher mono WAV at this rate. For `embed`, the rate of its samples; by default 8,000.
        hop: The seconds from one row of an embedding to the next.
        window: The seconds of audio that a row is for.
        top: Keep this many candidates for each stretch of a query, however weak, with their ranks. For hit rates.
        threshold: The least mean cosine of a match. By default a match must beat what the references score
            against each other 99 times in 100.
        approximate: Search the embeddings with a faiss index, which is faster in a large catalogue.
        force, reindex: Ignore the index and the answers that are kept for this matcher. The two options are the same.
        link: For a catalogue too big to copy: hand the matcher links to the references, and its index itself. A matcher
            that writes to its input will then change your own files.
        timeout: The seconds that a program's step may take; by default 600, and 30 for each file.
        threads: The cores to give the matcher; by default all.
        scheduler: The address of a Dask scheduler, on whose workers a matcher that is a program then runs.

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
    _check_call(matcher, command, embeddings, embed)
    try:
        wav, frames = Wav(sample_rate=sample_rate) if sample_rate is not None else None, Frames(hop=hop, window=window)
    except ValidationError as error:
        raise UsageError(describe_fault(error, ())) from None
    search = SearchOptions(top, threshold, approximate)
    options = RunOptions(usable_cores(threads), timeout, force or reindex, link, scheduler)
    given: dict[str, object] = {
        "sample_rate": sample_rate,
        "hop": hop != Frames().hop,
        "window": window != Frames().window,
    }
    given |= {"threads": threads, "timeout": timeout, "force": options.force, "link": link, "scheduler": scheduler}
    given |= {"set": setting, "top": top, "threshold": threshold is not None, "approximate": approximate}
    with open_dataset(
        dataset, lambda member: embeddings is None or member.endswith((".csv", ".json")), ANNOTATED_OR_BLIND
    ) as layout:
        check_output(output, Kind.MATCHES, dataset, layout.annotations, layout.exact, layout.track_list)
        Path(output).absolute().parent.mkdir(parents=True, exist_ok=True)
        if ids_reveal_excerpts(layout):
            note(f"{dataset} {REVEALING_IDS}")
        if embeddings is not None:
            _note_unused(given, ["hop", "window", *_OF_A_SEARCH], "saved embeddings")
            return _save_run(
                *search_folder(Path(embeddings), EmbeddingSearch(hop, window, search), dataset, layout), output
            )
        audio = DatasetAudio.of(layout)
        if embed is not None:
            rate = sample_rate or getattr(embed, "sample_rate", None) or 8000
            for name, used in frames:
                if isinstance(own := getattr(embed, name, None), int | float) and own != used:
                    note(f"The function has a {name} of {own:g}, but {used:g} s is used; to change that, pass {name}=.")
            adapter: Adapter = EmbedderAdapter(embed, rate, frames)
        else:
            program = Program("the command", list(map(os.fspath, command))) if command else None
            spec = spec_of(program or ("baseline" if matcher is None else matcher), wav)
            chosen = choose_setting(spec.settings, setting) if setting and spec.settings else None
            adapter = spec.adapter(Job(audio.references.files, options.threads, scheduler, chosen))
        _note_unused(given, [*adapter.options, *(_OF_A_SEARCH if adapter.embeddings else ())], adapter.name)
        try:
            return _save_run(
                *_run(Task(adapter, audio.references, audio.queries, search), Path(output), options), output
            )
        except MatcherRaised as failure:  # The caller gets the exception that their own code raised.
            raise (failure.__cause__ or failure) from None


def _run(task: Task, output: Path, options: RunOptions) -> tuple[pd.DataFrame, Cost]:
    began = time.monotonic()
    with open_session(task.adapter, task.references, output.parent, options) as session:
        if options.force:
            discard_kept_work(task, session)
        announce(task.adapter.label, [task], session)
        batches = answer(task, session, lambda number: output)
        if all(batch.entry for batch in batches):
            restore_raw_output(batches, output)
    suggest_reuse(task.adapter, time.monotonic() - began)
    hours = task.queries.hours if task.adapter.has_index_step else 0
    return joined_matches(batches, str(output)), cost_of(batches, task.queries.files, hours)


def _note_unused(given: Mapping[str, object], applicable: Collection[str], name: str) -> None:
    for option in (option for option, value in given.items() if value and option not in applicable):
        note(f"--{'wav' if option == 'sample_rate' else option} does not apply to {name}, and is not used.")


def note_if_empty(matches: pd.DataFrame) -> None:
    """Warn if a matcher found nothing at all."""
    if matches.empty:
        note(
            "The matcher found no match at all. If that is a surprise, "
            "read its log, and check that it can read the audio."
        )


def _save_run(matches: pd.DataFrame, cost: Cost, output: PathLike) -> MatcherRun:
    note_if_empty(matches)
    write_frame(output, matches)
    write_cost(cost, output)
    return MatcherRun(matches, cost)


def _check_call(matcher: object, command: Sequence[str] | None, embeddings: object, embed: object) -> None:
    given = [one for one in (matcher, command, embeddings, embed) if one is not None]
    if len(given) > 1 or (command is not None and (isinstance(command, str) or not command)):
        raise UsageError("Give one of a matcher, a command as a list of arguments, and embeddings.")
    if not isinstance(matcher, str | os.PathLike | Matcher | None):
        raise UsageError("A matcher is a name, a TOML file, or an object with index(paths) and query(path).")
    check_placeholders(list(map(os.fspath, command or ())), PLACEHOLDERS, "query")
