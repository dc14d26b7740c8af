"""The `Benchmark` class, which holds the annotations and one or more matchers' outputs, ready for scoring.

Every command that scores matches starts by loading a `Benchmark`. In the names of classes and variables, "system" means
a matcher.

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. A "tick" is
one microsecond. Confidence intervals and significance tests treat each query group as one observation. A query group is
a single query, several queries that are variants of the same excerpt, or one block of a long recording.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, UsageError, note
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.evaluation.matches import load_matches
from afbench.evaluation.truth import Truth, load_truth
from afbench.matchers.cost import Cost, read_cost
from afbench.scoring.alarms import false_alarms
from afbench.scoring.best_claims import with_best_claims
from afbench.scoring.level import Level
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Pairing, pair_up
from afbench.scoring.ranges import TICKS, Ints
from afbench.scoring.tally import BLOCK_SECONDS, LONG_RECORDING, QueryGroups, Tally
from afbench.tables.columns import IDS, RANK
from afbench.tables.ids import unify_ids
from afbench.tables.reader import Source
from afbench.tables.segments import top_ranked_matches

Outputs: TypeAlias = Source | Sequence[Source] | Mapping[str, Source]


@dataclass(frozen=True, eq=False)
class System:
    """The output of one matcher.

    Attributes:
        name: The matcher's name.
        matches: Its matches. If lower scores are better, the scores have been negated, so that higher is always better.
        cost: The resources that it used, if they were recorded.
        threshold: The minimum score to accept, on the same scale as `matches`. If it is set, it replaces `--min-score`
            for this matcher.
    """

    name: str
    matches: pd.DataFrame
    cost: Cost | None
    threshold: float | None = None


@dataclass(frozen=True)
class Benchmark:
    """The ground truth, the outputs of the matchers that are scored against it, and the scoring options."""

    truth: Truth
    systems: list[System]
    options: ScoringOptions
    # These are the ids of all the dataset's queries, if they are known. Without them, the queries are known only from
    # the annotations and the matches, so a negative query with no match would be left out of the query groups.
    all_query_ids: Sequence[str] = ()
    _pairings: dict[tuple[System, int, bool, bool], Pairing] = field(default_factory=dict)

    def tally(self, system: System, level: Level) -> Tally:
        """Return the counts of one matcher at one scoring level."""
        unit = level.unit(self.options)
        pairing = self.pairing(system, unit, every_match=level.applies_threshold, candidates=level.reads_candidates)
        return Tally(level, level.regroup(pairing), self.options_of(system))

    def options_of(self, system: System) -> ScoringOptions:
        """Return the scoring options for one matcher, with its own threshold if it has one."""
        if system.threshold is None:
            return self.options
        return replace(self.options, min_score=self.options.sign * system.threshold)

    def pairing(self, system: System, unit: int, *, every_match: bool = False, candidates: bool = False) -> Pairing:
        """Pair the annotations with a matcher's matches, with times in units of `unit` ticks. The result is cached.

        Matches below the threshold are left out unless `every_match` is set. If the matcher reports ranked candidates,
        only those ranked first are included unless `candidates` is set.
        """
        options = self.options_of(system)
        is_filtered = options.min_score is not None and len(system.matches) > 0 and not every_match
        candidates = candidates and RANK in system.matches
        key = (system, unit, is_filtered, candidates)
        if key not in self._pairings:
            matches = system.matches if candidates else top_ranked_matches(system.matches)
            matches = matches[matches["score"] >= options.threshold] if is_filtered else matches
            pairing = pair_up(self.truth.annotations_at(unit), matches, self.truth.tags, unit)
            hours = self.truth.hours.total if self.truth.hours else None
            pairing = replace(pairing, negative_queries=self.truth.negative_queries, hours=hours)
            self._pairings[key] = with_best_claims(pairing) if self.options.best_claim else pairing
        return self._pairings[key]

    def query_groups(self, pairing: Pairing) -> QueryGroups:
        """Return the query group of each query in a pairing. The groups have the same numbers for every matcher."""
        positions = self.group_of_query.index.get_indexer(pd.Index(pairing.query_ids, dtype=object))
        groups = QueryGroups(self.group_of_query.to_numpy()[positions], self.group_count)
        later_blocks = self._later_blocks
        if not later_blocks.any():
            return groups
        # The blocks after the first are numbered after all the queries.
        second_block = self.group_count - np.cumsum(later_blocks[::-1])[::-1]
        return replace(groups, later_blocks=later_blocks[positions], second_block=second_block[positions])

    @property
    def group_count(self) -> int:
        """Return the number of query groups."""
        return int(self.group_of_query.to_numpy().max(initial=-1) + 1 + self._later_blocks.sum())

    @cached_property
    def _later_blocks(self) -> Ints:
        """Return the number of blocks after the first for each query of `group_of_query`.

        Only a long recording has more than one block. If a recording's length is unknown, it is taken to end with its
        last annotation. The blocks therefore never depend on a matcher.
        """
        ids, annotations = self.group_of_query.index, self.truth.annotations
        seconds = np.zeros(len(ids))
        if self.truth.query_seconds:
            seconds[:] = [self.truth.query_seconds.get(id_of(query), 0) for query in ids]
        if "query_end" not in annotations:
            return np.zeros(len(ids), np.int64)
        late = annotations[annotations["query_end"] > LONG_RECORDING]
        np.maximum.at(seconds, ids.get_indexer(pd.Index(late["query_id"], dtype=object)), late["query_end"].to_numpy())
        return np.where(seconds > LONG_RECORDING, np.round(seconds / BLOCK_SECONDS) - 1, 0).astype(np.int64)

    @property
    def query_count(self) -> int:
        return len(self.group_of_query)

    @cached_property
    def group_of_query(self) -> pd.Series:
        """Return the number of each query's group, indexed by sorted query id.

        Confidence intervals and significance tests treat each query group as one observation. In a sweep, which repeats
        each excerpt at several strengths of a distortion, the queries that were cut from the same position in the same
        reference form one group. Every other query is a group of its own. For a long recording, which has a group for
        each block, this is the number of its first block.
        """
        annotations = self.truth.annotations
        tables = (annotations, *(system.matches for system in self.systems))
        named = {name for table in tables for name in table["query_id"].cat.categories}
        ids = pd.Index(sorted(named.union(self.all_query_ids)), dtype=object)
        first_variant = np.arange(len(ids))
        if "sweep" in annotations:
            swept = annotations[annotations["sweep"] != ""]
            query = ids.get_indexer(swept["query_id"].astype(object))
            excerpt = [swept[name].to_numpy() for name in ("reference_id", "reference_begin") if name in swept]
            first_variant[query] = pd.Series(query).groupby(excerpt).transform("min").to_numpy()
        return pd.Series(np.unique(first_variant, return_inverse=True)[1], index=ids)

    def false_alarms(self, system: System) -> dict[str, float | None] | None:
        """Return a matcher's false-alarm counts and rates, or None if there is no dataset."""
        if self.truth.hours is None:
            return None
        pairing = self.pairing(system, round((self.options.resolution or 1) * TICKS))
        return false_alarms(pairing, self.truth.hours, self.query_groups(pairing))

    def scorable(self, levels: Sequence[Level]) -> list[Level]:
        """Return the scoring `levels` whose required columns are in the annotations and in every matcher's output.

        A warning names any level that is skipped. If no level can be scored, an error is raised.
        """
        levels = list(levels)
        for table in self._tables:
            if lacking := [level for level in levels if not set(level.needs) <= set(table)]:
                columns = ", ".join(column for column in lacking[0].needs if column not in table)
                problem = f"{table.attrs['name']} has no {columns}, so {_names(lacking)} cannot be scored"
                levels = [level for level in levels if level not in lacking]
                if not levels:
                    raise AfbenchError(f"{problem}; add those columns, or use --level files.")
                note(f"{problem}; reporting only {_names(levels)}.")
        return levels

    def has_columns(self, columns: Sequence[str]) -> bool:
        """Return whether the annotations and every matcher's output have all of `columns`."""
        return all(set(columns) <= set(table) for table in self._tables)

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [self.truth.annotations, *(system.matches for system in self.systems)]


def _names(levels: Sequence[Level]) -> str:
    return ", ".join(level.name for level in levels)


def load_benchmark(
    annotations: Source | None,
    outputs: Outputs | None,
    dataset: PathLike | None,
    levels: Sequence[Level],
    options: ScoringOptions,
) -> Benchmark:
    """Read the annotations and the matchers' `outputs`, with everything that is needed to score them at `levels`."""
    sources = named_outputs(outputs)
    times = any(level.reads_times for level in levels)
    finer = any(level.unit(options) % TICKS for level in levels)
    truth = load_truth(annotations, dataset, times=times, finer=finer, agreement=options.agreement)
    if any(level.needs_exact_times for level in levels) and not truth.has_exact_times and truth.is_in_whole_seconds:
        advice = " Add --dataset, so that the dataset's unrounded times are used." if dataset is None else ""
        note(
            "The annotations are in whole seconds, which is too coarse for the exact and near hit rates. "
            f"Those require the position to be correct to within 0.25 s and 0.5 s.{advice}"
        )
    if not options.resolution and any(level.from_pex and level.counts_time for level in levels):
        _note_if_edited(truth)
    original_ids = truth.annotations[list(IDS)]
    systems = []
    for name, source in sources.items():
        matches = load_matches(truth, source, options, times=times)
        cost = None if isinstance(source, pd.DataFrame) else read_cost(source)
        systems.append(System(name, matches, cost))
    if len(systems) > 1 and not original_ids.equals(truth.annotations[list(IDS)]):
        # Loading an output can change the spelling of an id in the annotations. The outputs that were loaded before
        # that change must then get the new spelling too.
        for system in systems:
            for column in IDS:
                unify_ids(truth.annotations, system.matches, column)
    return Benchmark(truth.scored_with(options), systems, options)


def _note_if_edited(truth: Truth) -> None:
    """Warn that whole seconds are too coarse, if some chunks are annotated in several pieces."""
    rows = truth.annotations
    is_edited = rows.filter(["drift_percent", "loop_seconds", "cut_up_seconds"]).notna().to_numpy().any()
    if is_edited or ("custom_effect" in rows and rows[rows["custom_effect"] != ""].duplicated(list(IDS)).any()):
        note(
            "Some chunks are annotated in short pieces, and rounding each piece to whole seconds inflates the counts. "
            "Use --dataset with --resolution 0.001, or set resolution = 0.001 for the condition in a suite."
        )


def named_outputs(outputs: Outputs | None) -> Mapping[str, Source]:
    """Return the matchers' outputs in a dict by name, choosing the names if `outputs` is not a dict already.

    The names are the file names without their extensions. If those are not unique, each name is the parent folder and
    the file name. If those are not unique either, the names are numbered.
    """
    if isinstance(outputs, str | os.PathLike | pd.DataFrame):
        outputs = [outputs]
    if not outputs:
        raise UsageError("No matches were given; pass at least one file that contains a matcher's output.")
    if isinstance(outputs, Mapping):
        return outputs
    paths = [Path("matcher" if isinstance(output, pd.DataFrame) else output).absolute() for output in outputs]
    for names in ([path.stem for path in paths], [f"{path.parent.name}/{path.name}" for path in paths]):
        if len(set(names)) == len(names):
            return dict(zip(names, outputs, strict=True))
    return {
        f"{path.stem} ({number})": output for number, (path, output) in enumerate(zip(paths, outputs, strict=True), 1)
    }
