"""Implement `afbench.match`, which runs one matcher on one dataset and writes the matches to a file."""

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
from afbench.common.validation import describe_validation_error
from afbench.dataset.archive import open_dataset
from afbench.dataset.layout import ANNOTATED_OR_BLIND
from afbench.dataset.revealing_ids import REVEALING_IDS, ids_reveal_excerpts
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.matchers.adapter import Adapter
from afbench.matchers.announcing import announce, suggest_reuse
from afbench.matchers.builtin import MatcherName
from afbench.matchers.cost import Cost, write_cost
from afbench.matchers.measure import MatcherRaised
from afbench.matchers.program import PLACEHOLDERS, Frames, Job, Program, Wav, check_placeholders
from afbench.matchers.python_adapters import EmbedderAdapter, Matcher
from afbench.matchers.querying import Task, answer, cost_of, discard_cached_work, joined_matches, restore_raw_output
from afbench.matchers.saved_embeddings import search_folder
from afbench.matchers.session import RunOptions, open_session
from afbench.matchers.settings import Choice
from afbench.matchers.specs import spec_of
from afbench.matchers.staging import DatasetAudio
from afbench.tables.writer import write_frame

_SEARCH_OPTIONS = ("top", "threshold", "approximate")


@dataclass(frozen=True, repr=False)
class MatcherRun:
    """The result of running a matcher on a dataset.

    Attributes:
        matches: A table with one row per match, as in the matches file that was written.
        cost: The time and memory that the matcher used.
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
    """Run a matcher on a dataset, and write its matches to a file.

    Pass at most one of `matcher`, `command`, `embeddings` and `embed`. If you pass none of them, afbench's baseline
    matcher is run.

    Args:
        dataset: The dataset's folder or zip file. It may be a blind dataset, which has no annotations.
        output: The matches file to write. The matcher's log, its raw output, and a file with the time and memory that
            it used are written to the same folder.
        matcher: The name of a built-in matcher, the path of a TOML matcher file, or an object with the methods `index`
            and `query`.
        command: A program and its arguments, with placeholders such as `{references}`, `{queries}` and `{output}`.
        embeddings: A folder of saved embeddings. Its subfolders `references/` and `queries/` hold one `ID.npy` per
            audio file.
        embed: A function that takes mono samples and returns an array of embeddings, with one row every `hop` seconds.
        setting: The matcher's parameter values. Pass the name of one of its settings, a `KEY=VALUE` string, a list of
            `KEY=VALUE` strings, or a dict. For a TOML matcher file, the default is the first setting in the file.
        sample_rate: Convert the audio to mono WAV at this sample rate before the matcher reads it. With `embed`, this
            is the rate of the samples that the function receives, and the default is 8,000 Hz.
        hop: The time from one embedding to the next, in seconds.
        window: The length of audio that one embedding describes, in seconds.
        top: When searching embeddings, report this many ranked candidates for each matched part of a query, however
            weak they are. Use this to compute hit rates.
        threshold: When searching embeddings, accept a match only if the mean cosine similarity between its query
            embeddings and its reference embeddings is at least this value. By default, afbench chooses the threshold so
            that about 1% of negative queries (audio that is not in the catalogue) get a match. It estimates that
            threshold by searching for excerpts of each reference among the other references.
        approximate: Search the embeddings with an approximate faiss index, which is faster for a large catalogue.
        force, reindex: Ignore this matcher's cached index and matches. The two options have the same effect.
        link: Give the matcher links to the references and to its index. By default, it gets copies. Use this if the
            catalogue is too large to copy. A matcher that writes to its input will then modify your original files.
        timeout: The time limit in seconds for the index step, and again for the query step, of a matcher that is a
            program. The default is 600 s plus 30 s per audio file, or plus the length of the queries if they
            are longer.
        threads: The number of CPU cores that the matcher may use. The default is all of them.
        scheduler: The address of a Dask scheduler. A matcher that is a program then runs on that cluster's workers.

    Returns:
        The matches, and the time and memory that the matcher used.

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
        wav = Wav(sample_rate=sample_rate) if sample_rate is not None else None
        frames = Frames(hop=hop, window=window)
    except ValidationError as error:
        raise UsageError(describe_validation_error(error, ())) from None
    search = SearchOptions(top, threshold, approximate)
    options = RunOptions(usable_cores(threads), timeout, force or reindex, link, scheduler)
    # Each value is truthy if the caller set that option.
    passed_options: dict[str, object] = {
        "sample_rate": sample_rate,
        "hop": hop != Frames().hop,
        "window": window != Frames().window,
        "threads": threads,
        "timeout": timeout,
        "force": options.force,
        "link": link,
        "scheduler": scheduler,
        "set": setting,
        "top": top,
        "threshold": threshold is not None,
        "approximate": approximate,
    }

    def needs_unpacking(member: str) -> bool:
        """Return whether a file in a zipped dataset is needed. No audio is needed to search saved embeddings."""
        return embeddings is None or member.endswith((".csv", ".json"))

    with open_dataset(dataset, needs_unpacking, ANNOTATED_OR_BLIND) as layout:
        check_output(output, Kind.MATCHES, dataset, layout.annotations, layout.exact, layout.track_list)
        Path(output).absolute().parent.mkdir(parents=True, exist_ok=True)
        if ids_reveal_excerpts(layout):
            note(f"{dataset} {REVEALING_IDS}")
        if embeddings is not None:
            _note_unused(passed_options, ["hop", "window", *_SEARCH_OPTIONS], "saved embeddings")
            matches, cost = search_folder(Path(embeddings), EmbeddingSearch(hop, window, search), dataset, layout)
            return _save_run(matches, cost, output)
        audio = DatasetAudio.of(layout)
        if embed is not None:
            rate = sample_rate or getattr(embed, "sample_rate", None) or 8000
            for name, used_seconds in frames:
                declared_seconds = getattr(embed, name, None)
                if isinstance(declared_seconds, int | float) and declared_seconds != used_seconds:
                    note(
                        f"The embedding function declares a {name} of {declared_seconds:g} s, but {used_seconds:g} s "
                        f"is used. To use the function's value, pass {name}={declared_seconds:g} to afbench.match."
                    )
            adapter: Adapter = EmbedderAdapter(embed, rate, frames)
        else:
            program = Program("the command", list(map(os.fspath, command))) if command else None
            spec = spec_of(program or ("baseline" if matcher is None else matcher), wav)
            chosen_setting = spec.choose(setting) if setting else None
            adapter = spec.adapter(Job(audio.references.files, options.threads, scheduler, chosen_setting))
        _note_unused(passed_options, [*adapter.options, *(_SEARCH_OPTIONS if adapter.embeddings else ())], adapter.name)
        try:
            matches, cost = _run(Task(adapter, audio.references, audio.queries, search), Path(output), options)
            return _save_run(matches, cost, output)
        except MatcherRaised as failure:  # The caller gets the exception that their own code raised.
            raise (failure.__cause__ or failure) from None


def _run(task: Task, output: Path, options: RunOptions) -> tuple[pd.DataFrame, Cost]:
    """Run the matcher on the task's queries, reusing cached work if possible, and return the matches and the cost."""
    began = time.monotonic()
    with open_session(task.adapter, task.references, output.parent, options) as session:
        if options.force:
            discard_cached_work(task, session)
        announce(task.adapter.label, [task], session)
        batches = answer(task, session, lambda number: output)
        if all(batch.entry for batch in batches):
            restore_raw_output(batches, output)
    suggest_reuse(task.adapter, time.monotonic() - began)
    hours = task.queries.hours if task.adapter.has_index_step else 0
    return joined_matches(batches, str(output)), cost_of(batches, task.queries.files, hours)


def _note_unused(passed_options: Mapping[str, object], applicable: Collection[str], name: str) -> None:
    """Warn about each option that the caller set but that does not apply to the matcher called `name`."""
    for option, value in passed_options.items():
        if value and option not in applicable:
            flag = "wav" if option == "sample_rate" else option
            note(f"--{flag} does not apply to {name}, and is not used.")


def note_if_empty(matches: pd.DataFrame) -> None:
    """Warn if a matcher found nothing at all."""
    if matches.empty:
        note(
            "The matcher found no match at all. If you expected matches, "
            "look at its log, and check that it can decode the audio."
        )


def _save_run(matches: pd.DataFrame, cost: Cost, output: PathLike) -> MatcherRun:
    """Write the matches file and the cost file, and return their contents as a `MatcherRun`."""
    note_if_empty(matches)
    write_frame(output, matches)
    write_cost(cost, output)
    return MatcherRun(matches, cost)


def _check_call(matcher: object, command: Sequence[str] | None, embeddings: object, embed: object) -> None:
    """Raise a `UsageError` if the arguments that choose the matcher conflict or are invalid."""
    choices = [argument for argument in (matcher, command, embeddings, embed) if argument is not None]
    is_invalid_command = command is not None and (isinstance(command, str) or not command)
    if len(choices) > 1 or is_invalid_command:
        raise UsageError("Give only one of these: a matcher, a command (as a list of arguments), or embeddings.")
    if not isinstance(matcher, str | os.PathLike | Matcher | None):
        raise UsageError("A matcher must be a name, a TOML file, or an object with index(paths) and query(path).")
    check_placeholders(list(map(os.fspath, command or ())), PLACEHOLDERS, "query")
