"""The choices that change a score, and the signature that names them."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afbench.common.errors import AfbenchError, UsageError
from afbench.common.version import VERSION
from afbench.scoring.case import Case
from afbench.scoring.intervals import TICKS, ticks
from afbench.tables.columns import IDS, TIMES
from afbench.tables.writer import format_number


@dataclass(frozen=True)
class Rules:
    pex_compat: bool = False
    resolution: float | None = None
    min_score: float | None = None
    min_iou: float = 0.5
    windows: Sequence[float] = (0.5, 3.0)
    frame_size: float = 0.1
    review_window: float = 60

    def __post_init__(self) -> None:
        limits = {
            "--resolution": ([] if self.resolution is None else [self.resolution], 1 / TICKS, 3600),
            "--min-iou": ([self.min_iou], 0, 1),
            "--window": (self.windows, 0, 3600),
            "--frame-size": ([self.frame_size], 1 / TICKS, 3600),
            "--review-window": ([self.review_window], 0, 86_400),
        }
        for flag, (values, low, high) in limits.items():
            if wrong := [value for value in values if not low <= value <= high]:
                raise UsageError(f"{flag} must be from {format_number(low)} to {high}, not {wrong[0]}.")
        if self.min_score is not None and not math.isfinite(self.min_score):
            raise UsageError(f"--min-score must be a number, not {self.min_score}.")

    @property
    def unit(self) -> int:
        """The resolution of the toolkit's levels, in ticks."""
        return round((self.resolution or 1) * TICKS)

    def kept(self, matches: pd.DataFrame) -> pd.DataFrame:
        """The matches that reach `min_score`."""
        if self.min_score is None or matches.empty:
            return matches
        if "score" not in matches:
            raise AfbenchError(f"{matches.attrs['name']} has no score column; add one, or leave out --min-score.")
        return matches[matches["score"] >= self.min_score]


def signature(case: Case, annotations: pd.DataFrame, rules: Rules, average: str, *, extended: bool = False) -> str:
    """`extended` adds the settings of the levels that the toolkit lacks."""
    parts = {
        "afbench": VERSION,
        "rules": "pex-compat" if rules.pex_compat else "default",
        "resolution": format_number(rules.unit / TICKS),
        "average": average,
        "min-score": "none" if rules.min_score is None else f"{rules.min_score:.12g}",
        "annotations": _digest(case, annotations),
    }
    if extended:
        parts |= {
            "snapped": "all" if rules.resolution else "toolkit-levels",
            "min-iou": format_number(rules.min_iou),
            "windows": ",".join(map(format_number, rules.windows)),
            "frame": format_number(rules.frame_size),
            "review": format_number(rules.review_window),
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
