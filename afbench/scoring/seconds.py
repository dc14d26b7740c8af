"""The length level: TP, FP, FN and UP in seconds of the reference. `account.py` states the same rules pair by pair."""

import numpy as np

from afbench.scoring.case import Case
from afbench.scoring.groups import Columns, Level, counted
from afbench.scoring.intervals import TICKS, Floats, Ints, covered, ratio, sums, ticks

_UNCHANGED = 100 * TICKS  # a tempo of 100%, in millionths of a percent


def _scaled_exactly(length: Ints, tempo: Floats, /) -> tuple[Ints, Ints]:
    """The floor and the ceiling of `length * tempo / 100`, split so that no product overflows."""
    factor = ticks(tempo)
    whole, rest = np.divmod(length, _UNCHANGED)
    carried, left = np.divmod(rest * factor, _UNCHANGED)
    floor = whole * factor + carried
    return floor, floor + (left > 0)


def _scaled_in_doubles(length: Ints, factor: Floats, /) -> tuple[Ints, Ints]:
    product = length * factor
    return np.floor(product).astype(np.int64), np.ceil(product).astype(np.int64)


def _toward(bounds: tuple[Ints, Ints], target: Ints) -> Ints:
    floor, ceiling = bounds
    return np.where(floor < target, ceiling, floor)


def segment_seconds(case: Case, pex_compat: bool = False) -> Columns:
    """`tp` and `fn` for each annotation, and `up` and `fp` for each match."""
    annotations, matches = case.annotations, case.matches
    of_annotations, of_matches = case.covers
    annotation, match = case.overlapping
    last_under = np.full(len(matches), -1)
    np.maximum.at(last_under, match, annotation)
    own_tempo, tempo_under = case.tempo, np.append(case.tempo, 100.0)[last_under]
    scaled = _scaled_exactly
    if pex_compat:
        stretch = ratio(matches.reference.length, matches.query.length, 1)
        own_tempo, tempo_under = own_tempo / 100, np.where(last_under < 0, stretch, tempo_under / 100)
        scaled = _scaled_in_doubles

    length = annotations.reference.length
    tp = np.minimum(of_annotations.reference, _toward(scaled(of_annotations.query, own_tempo), length))
    missed = scaled(annotations.query.length - of_annotations.query, own_tempo)[0]
    fn = np.maximum(length - of_annotations.reference, missed)

    length = matches.reference.length
    annotated = _toward(scaled(covered(matches.query, match, annotations.query[annotation]), tempo_under), length)
    up = np.abs(of_matches.reference - annotated)
    in_query = _toward(scaled(matches.query.length, tempo_under), length) - annotated
    fp = np.maximum(0, np.maximum(length - np.maximum(of_matches.reference, annotated), in_query))

    return {"tp": tp, "up": up, "fp": fp, "fn": fn}


def second_counts(case: Case, pex_compat: bool = False) -> Columns:
    owners = {"tp": case.annotations, "up": case.matches, "fp": case.matches, "fn": case.annotations}
    return {
        name: sums(owners[name].pair, values, case.pairs) for name, values in segment_seconds(case, pex_compat).items()
    }


def score_seconds(case: Case, pex_compat: bool = False) -> Level:
    return counted(case, second_counts(case, pex_compat), seconds_each=case.unit / TICKS)
