"""The `evaluate` stage."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, UsageError, note, one_of
from afbench.common.version import VERSION
from afbench.evaluation.inputs import reconcile
from afbench.matchers.outputs import read_output
from afbench.scoring.boxes import score_boxes
from afbench.scoring.case import Case, make_case
from afbench.scoring.files import score_files
from afbench.scoring.groups import Level
from afbench.scoring.intervals import TICKS, ticks
from afbench.scoring.seconds import score_seconds
from afbench.tables.columns import IDS, TIMES
from afbench.tables.reader import Source
from afbench.tables.segments import read_annotations
from afbench.tables.writer import format_number


@dataclass(frozen=True)
class Rules:
    """Every choice that changes a score."""

    pex_compat: bool = False
    resolution: float | None = None
    min_score: float | None = None

    def __post_init__(self) -> None:
        if self.resolution is not None and not 1 / TICKS <= self.resolution <= 3600:
            raise UsageError(f"--resolution must be from 0.000001 to 3600 seconds, not {self.resolution}.")
        if self.min_score is not None and not math.isfinite(self.min_score):
            raise UsageError(f"--min-score must be a number, not {self.min_score}.")

    @property
    def unit(self) -> int:
        """The resolution of the toolkit's levels, in ticks."""
        return round((self.resolution or 1) * TICKS)


@dataclass(frozen=True)
class _Scorer:
    score: Callable[[Case, Rules], Level]
    needs: Sequence[str] = ()  # columns, in both tables


LEVELS = {
    "files": _Scorer(lambda case, rules: score_files(case)),
    "boxes": _Scorer(lambda case, rules: score_boxes(case), TIMES),
    "seconds": _Scorer(lambda case, rules: score_seconds(case, rules.pex_compat), TIMES),
}
_CHOICES = {**{name: [name] for name in LEVELS}, "seconds": ["boxes", "seconds"], "all": ["files", "boxes", "seconds"]}


@dataclass(frozen=True)
class Evaluation:
    """Scores by level. Two evaluations can be compared if their signatures are the same."""

    signature: str
    levels: dict[str, Level]


def evaluate(
    annotations: Source = "annotations.csv",
    matches: Source = "matches.csv",
    *,
    level: str = "all",
    pex_compat: bool = False,
    average: str | None = None,
    resolution: float | None = None,
    min_score: float | None = None,
) -> Evaluation:
    """Score a matcher's output.

    Every row holds both the mean over pairs and the pooled figures; `average` says in the signature which you quote.
    """
    rules = Rules(pex_compat, resolution, min_score)
    names = _CHOICES[one_of(level, _CHOICES, "level")]
    average = one_of(average or "pairs", ("pairs", "pooled"), "average")
    annotated = read_annotations(annotations, times=names != ["files"])
    matched = load_matches(annotated, matches, rules, times=names != ["files"])
    case = make_case(annotated, matched, rules.unit)
    levels = {name: LEVELS[name].score(case, rules) for name in scorable(names, annotated, matched)}
    return Evaluation(signature(case, annotated, rules, average), levels)


def load_matches(annotations: pd.DataFrame, source: Source, rules: Rules, *, times: bool = True) -> pd.DataFrame:
    matches = read_output(source, times=times)
    reconcile(annotations, matches)
    if rules.min_score is None or matches.empty:
        return matches
    if "score" not in matches:
        raise AfbenchError(f"{matches.attrs['name']} has no score column; add one, or leave out --min-score.")
    return matches[matches["score"] >= rules.min_score]


def scorable(names: Sequence[str], *tables: pd.DataFrame) -> list[str]:
    """Those of the levels that the tables have the columns for. The others get a note."""
    for table in tables:
        if lacking := [name for name in names if not set(LEVELS[name].needs) <= set(table)]:
            columns = ", ".join(column for column in LEVELS[lacking[0]].needs if column not in table)
            problem = f"{table.attrs['name']} has no {columns}, so {', '.join(lacking)} cannot be scored"
            names = [name for name in names if name not in lacking]
            if not names:
                raise AfbenchError(f"{problem}; add the times, or use --level files.")
            note(f"{problem}; giving the {', '.join(names)} level only.")
    return list(names)


def signature(case: Case, annotations: pd.DataFrame, rules: Rules, average: str) -> str:
    parts = {
        "afbench": VERSION,
        "rules": "pex-compat" if rules.pex_compat else "default",
        "resolution": format_number(rules.unit / TICKS),
        "average": average,
        "min-score": "none" if rules.min_score is None else f"{rules.min_score:.12g}",
        "annotations": _digest(case, annotations),
    }
    return "|".join(f"{key}:{value}" for key, value in parts.items())


def _digest(case: Case, annotations: pd.DataFrame) -> str:
    """Of what the annotations say, whatever the order of their rows and the form of their file."""
    rows = case.annotations.row
    sets = sorted(set(case.tags.sets))
    place = {tags: at for at, tags in enumerate(sets)}
    columns = [annotations[name].cat.codes.to_numpy()[rows] for name in IDS]
    columns += [ticks(annotations[name])[rows] for name in (*TIMES, "tempo") if name in annotations]
    columns.append(np.array([place[tags] for tags in case.tags.sets], dtype=np.int64)[case.tags.codes])
    mixed = np.zeros(len(rows), dtype=np.uint64)
    for column in columns:  # one number for each row, so that sorting them is quick
        mixed = (mixed ^ mixed >> np.uint64(29) ^ column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    names = [*(name for column in IDS for name in annotations[column].cat.categories.tolist()), *map(",".join, sets)]
    content = "\n".join(names).encode(errors="replace") + np.sort(mixed).astype("<u8").tobytes()
    return hashlib.sha256(content).hexdigest()[:12]
