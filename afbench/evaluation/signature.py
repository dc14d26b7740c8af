"""The signature: one line of text that identifies the data and the options behind a result.

Two results are comparable if their signatures are equal.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from afbench.common.numbers import format_exactly, format_number
from afbench.common.version import VERSION
from afbench.evaluation.truth import Truth
from afbench.scoring.level import Level
from afbench.scoring.options import ScoringOptions
from afbench.scoring.ranges import ticks
from afbench.tables.columns import IDS, TAGS
from afbench.tables.table import number_in


def signature(truth: Truth, levels: Sequence[Level], options: ScoringOptions, average: str) -> str:
    """Build the signature from afbench's version, the scoring options and a hash of the annotations."""
    parts = {
        "afbench": VERSION,
        "rules": "pex-compat" if options.pex_compat else "default",
        "resolution": format_number(options.resolution or 1),
        "average": average,
        "min-score": "none" if options.min_score is None else format_exactly(options.min_score),
        "annotations": _digest(truth.annotations),
    }
    if exact := [level.name for level in levels if truth.is_exact_at(level.unit(options))]:
        parts["exact"] = "all" if len(exact) == len(levels) else ",".join(exact)
    if truth.recipe_digest:
        parts["recipe"] = truth.recipe_digest
    if truth.function_hashes:
        parts["functions"] = ",".join(digest[:12] for digest in truth.function_hashes)
    if truth.catalogue_size:
        parts["catalogue"] = str(truth.catalogue_size)
    if options.lower_is_better:
        parts["scores"] = "lower-is-better"
    if options.best_claim:
        parts["claims"] = "best"
    if not all(level.from_pex for level in levels):
        parts |= {
            "snapped": "all" if options.resolution else "toolkit-levels",
            "min-iou": format_number(options.min_iou),
            "windows": ",".join(map(format_number, options.windows)),
            "frame": format_number(options.frame_size),
            "review": format_number(options.review_window),
        }
    if any(level.name == "plays" for level in levels):
        parts["join"] = format_number(options.join)
    return "|".join(f"{key}:{value}" for key, value in parts.items())


def _digest(annotations: pd.DataFrame) -> str:
    """Hash the contents of the annotations, independently of their row order and their file format."""
    digest = hashlib.sha256()
    # Each row is hashed to one number. Sorting those numbers is a quick way to make the row order irrelevant.
    row_hashes = np.zeros(len(annotations), dtype=np.uint64)
    for name in sorted(annotations.columns):
        cells = annotations[name]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            words = cells.cat.categories.tolist()
            distinct, codes = np.unique(
                np.array(words if name in (*IDS, TAGS) else _normalise_numbers(words), object), return_inverse=True
            )
            digest.update("\n".join([name, *distinct]).encode(errors="replace"))
            numbers = codes[cells.cat.codes.to_numpy()]
        else:
            numbers = np.where(cells.isna(), -1, 2 * ticks(cells.fillna(0).clip(-1e12, 1e12)))
        row_hashes = (row_hashes ^ row_hashes >> np.uint64(29) ^ numbers.astype(np.uint64)) * np.uint64(
            0x9E3779B97F4A7C15
        )
    digest.update(np.sort(row_hashes).astype("<u8").tobytes())
    return digest.hexdigest()[:12]


def _normalise_numbers(cells: list[str]) -> list[str]:
    """Write all numbers in one form, so that `3`, `3.0` and `3,0` give the same hash. Other cells are unchanged."""
    numbers = (number_in(cell.replace(",", "."), time=False) if not cell.isdigit() else math.nan for cell in cells)
    return [
        format_number(number) if math.isfinite(number) else cell for cell, number in zip(cells, numbers, strict=True)
    ]
