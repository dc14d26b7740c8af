"""Several matchers' outputs against one set of annotations, counted query by query."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from afbench.common.errors import UsageError, note, one_of
from afbench.common.files import PathLike
from afbench.evaluation.evaluate import LEVELS, scorable
from afbench.evaluation.inputs import load_matches
from afbench.evaluation.rules import Rules, signature
from afbench.evaluation.truth import load_truth
from afbench.matchers.cost import Cost, read_cost
from afbench.scoring.alarms import Hours
from afbench.scoring.case import Case, make_case
from afbench.scoring.coverage import coverage
from afbench.scoring.events import event_counts
from afbench.scoring.files import file_counts
from afbench.scoring.groups import Columns
from afbench.scoring.seconds import second_counts
from afbench.scoring.statistics import Sums, by_query
from afbench.tables.columns import IDS
from afbench.tables.ids import unify
from afbench.tables.reader import Source

Outputs: TypeAlias = Source | Sequence[Source] | Mapping[str, Source]
# The levels that count, in the order in which they are preferred.
_COUNTS: dict[str, Callable[[Case, Rules], Columns]] = {
    "seconds": lambda case, rules: second_counts(case, rules.pex_compat),
    "coverage": lambda case, rules: coverage(case.annotations.query, case.matches.query, case.pairs),
    "files": lambda case, rules: file_counts(case),
    "events": lambda case, rules: event_counts(case.annotations.query, case.matches.query, rules.min_iou, case.pairs),
}


@dataclass(frozen=True)
class System:
    name: str
    case: Case
    rows: np.ndarray  # the place of each of the case's queries among those of all systems
    cost: Cost | None


@dataclass(frozen=True)
class Field:
    """The systems that are being compared."""

    annotations: pd.DataFrame
    systems: list[System]
    query_ids: np.ndarray
    level: str
    rules: Rules
    hours: Hours | None

    @property
    def weight(self) -> float:
        return LEVELS[self.level].weight

    @property
    def signature(self) -> str:
        own = signature(
            self.systems[0].case, self.annotations, self.rules, "pooled", extended=not LEVELS[self.level].toolkit
        )
        return f"{own}|level:{self.level}"

    def counts(self, case: Case) -> Columns:
        """TP, FP and FN for each pair."""
        counts = _COUNTS[self.level](case, self.rules)
        return {name: counts[name] for name in ("tp", "fp", "fn")}

    def sums(self, system: System) -> Sums:
        """The counts, and `size` in pairs, for each query (rows), and for TOTAL and each tag (columns)."""
        columns = {**self.counts(system.case), "size": np.ones(system.case.pairs)}
        sums = {name: np.zeros((len(self.query_ids), 1 + len(system.case.tags.names))) for name in columns}
        for name, values in columns.items():
            sums[name][system.rows] = by_query(system.case, values)
        return sums


def load_field(
    annotations: Source | None, outputs: Outputs, dataset: PathLike | None, level: str | None, rules: Rules
) -> Field:
    sources = named(outputs)
    times = (level and one_of(level, _COUNTS, "level")) != "files"
    annotated, hours = load_truth(annotations, dataset, times=times)
    spelt = annotated[list(IDS)]
    tables = [rules.kept(load_matches(annotated, source, times=times)).copy() for source in sources.values()]
    if not spelt.equals(annotated[list(IDS)]):  # a later table may have changed what an earlier one agreed on
        for table in tables:
            for column in IDS:
                unify(annotated, table, column)
    if not level:
        level = next(
            name for name in _COUNTS if all(set(LEVELS[name].needs) <= set(one) for one in (annotated, *tables))
        )
        if level != "seconds":
            note(f"Not every table has all four times, so the {level} level is compared.")
    scorable([level], annotated, *tables)
    cases = [make_case(annotated, table, LEVELS[level].unit(rules)) for table in tables]
    query_ids = pd.Index(sorted({name for case in cases for name in case.query_ids}), dtype=object)
    systems = [
        System(
            name,
            case,
            query_ids.get_indexer(case.query_ids),
            None if isinstance(source, pd.DataFrame) else read_cost(source),
        )
        for (name, source), case in zip(sources.items(), cases, strict=True)
    ]
    return Field(annotated, systems, query_ids.to_numpy(), level, rules, hours)


def named(outputs: Outputs) -> Mapping[str, Source]:
    """A file is called by its name; by its path if two have one name; and by number if it is given twice."""
    if isinstance(outputs, str | os.PathLike | pd.DataFrame):
        outputs = [outputs]
    if not outputs:
        raise UsageError("No matches were given; name at least one matcher's output.")
    if isinstance(outputs, Mapping):
        return outputs
    paths = [Path("matcher" if isinstance(one, pd.DataFrame) else one).absolute() for one in outputs]
    for names in ([path.stem for path in paths], [f"{path.parent.name}/{path.name}" for path in paths]):
        if len(set(names)) == len(names):
            return dict(zip(names, outputs, strict=True))
    return {f"{path.stem} ({at})": one for at, (path, one) in enumerate(zip(paths, outputs, strict=True), 1)}
