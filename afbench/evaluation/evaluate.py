"""The `evaluate` stage."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from afbench.common.errors import AfbenchError, note, one_of
from afbench.common.files import PathLike
from afbench.evaluation.inputs import load_matches
from afbench.evaluation.rules import Rules, signature
from afbench.evaluation.truth import load_truth
from afbench.scoring.alarms import false_alarms
from afbench.scoring.boxes import score_boxes
from afbench.scoring.case import Case, make_case
from afbench.scoring.coverage import score_coverage
from afbench.scoring.effort import score_effort
from afbench.scoring.events import score_events
from afbench.scoring.files import score_files
from afbench.scoring.groups import TOOLKIT_WEIGHT, Level
from afbench.scoring.seconds import score_seconds
from afbench.scoring.structure import score_structure
from afbench.tables.columns import QUERY_RANGE, TIMES
from afbench.tables.reader import Source


@dataclass(frozen=True)
class Scorer:
    title: str
    score: Callable[[Case, Rules], Level]
    needs: Sequence[str] = QUERY_RANGE  # columns, in both tables
    toolkit: bool = False  # if so, times are whole seconds, F favours precision, and pairs are averaged, by default
    every_match: bool = False  # if so, it applies the threshold itself

    @property
    def weight(self) -> float:
        return TOOLKIT_WEIGHT if self.toolkit else 1

    def unit(self, rules: Rules) -> int:
        return rules.unit if self.toolkit or rules.resolution else 1

    def pools(self, average: str | None) -> bool:
        return average == "pooled" if average else not self.toolkit


LEVELS = {
    "files": Scorer("Track results", lambda case, _: score_files(case), (), toolkit=True),
    "boxes": Scorer("Bounding Box Segment results", lambda case, _: score_boxes(case), TIMES, toolkit=True),
    "seconds": Scorer("Length Segment results", lambda case, r: score_seconds(case, r.pex_compat), TIMES, toolkit=True),
    "coverage": Scorer("Coverage results", lambda case, _: score_coverage(case)),
    "events": Scorer("Event results", lambda case, r: score_events(case, r.min_iou, r.windows)),
    "structure": Scorer("Structure results", lambda case, r: score_structure(case, r.frame_size)),
    "effort": Scorer(
        "Effort results", lambda case, r: score_effort(case, r.min_iou, r.min_score, r.review_window), every_match=True
    ),
}
_CHOICES = {name: [name] for name in LEVELS} | {
    "seconds": ["boxes", "seconds"],
    "all": ["files", "boxes", "seconds"],
    "full": list(LEVELS),
}


@dataclass(frozen=True)
class Evaluation:
    """Scores by level. Two evaluations can be compared if their signatures are the same."""

    signature: str
    levels: dict[str, Level]
    average: str | None = None
    false_alarms: dict[str, float | None] | None = None

    def is_pooled(self, level: str) -> bool:
        """Whether the figures to quote for this level are the pooled ones."""
        return LEVELS[level].pools(self.average) and "tp" in self.levels[level].total


def evaluate(
    annotations: Source | None = None,
    matches: Source = "matches.csv",
    *,
    dataset: PathLike | None = None,
    level: str = "all",
    pex_compat: bool = False,
    average: str | None = None,
    resolution: float | None = None,
    min_score: float | None = None,
    min_iou: float = Rules.min_iou,
    windows: Sequence[float] | None = None,
    frame_size: float = Rules.frame_size,
    review_window: float = Rules.review_window,
    agreement: str | None = None,
    intervals: bool = False,
    seed: int = 0,
) -> Evaluation:
    """Score a matcher's output. docs/scores.md defines the levels and their options.

    Every row holds both the mean over pairs and the pooled figures. `average` (pairs or pooled) says which you quote:
    the signature names it, and `intervals` adds its 95% bootstrap bounds to TOTAL and the tags.
    A `dataset` adds false alarms per hour, and supplies the annotations if none are given.
    """
    windows = tuple(map(float, windows or Rules.windows))
    rules = Rules(pex_compat, resolution, min_score, min_iou, windows, frame_size, review_window)
    names = _CHOICES[one_of(level, _CHOICES, "level")]
    average = average and one_of(average, ("pairs", "pooled"), "average")
    annotated, hours = load_truth(annotations, dataset, times=names != ["files"], agreement=agreement)
    matched = load_matches(annotated, matches, times=names != ["files"])
    kept = rules.kept(matched)

    @functools.cache
    def case(every_match: bool, unit: int) -> Case:
        return make_case(annotated, matched if every_match else kept, unit)

    levels = {}
    for name in scorable(names, annotated, matched):
        scorer = LEVELS[name]
        own = case(scorer.every_match and kept is not matched, scorer.unit(rules))
        levels[name] = scorer.score(own, rules)
        if intervals and len(levels[name].pairs):
            from afbench.scoring.statistics import with_intervals

            levels[name] = with_intervals(own, levels[name], scorer.weight, scorer.pools(average), seed)
    ours = [name for name in levels if not LEVELS[name].toolkit]
    quoted = average or ("pairs" if not ours else "pooled" if len(ours) == len(levels) else "mixed")
    alarms = false_alarms(case(False, rules.unit), hours) if hours else None
    return Evaluation(signature(own, annotated, rules, quoted, extended=bool(ours)), levels, average, alarms)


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
