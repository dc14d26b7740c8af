"""The seconds level: TP, FP, FN and UP in seconds of the reference. `scoring.breakdown` has the same rules, to read."""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios, recall_and_precision
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Cover, Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, covered_lengths, ratio, running_sums, sum_by_group, ticks
from afbench.tables.columns import TIMES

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
    """Round up what is under `target`, and otherwise down."""
    floor, ceiling = bounds
    return np.where(floor < target, ceiling, floor)


class Seconds(Level):
    title = "Length Segment results"
    needs = TIMES
    counts_time = True
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        tp, fn = _count_annotations(pairing, options.pex_compat)
        up, fp = _count_matches(pairing, options.pex_compat)
        return {
            "tp": sum_by_group(pairing.annotations.pair, tp, pairing.pairs),
            "up": sum_by_group(pairing.matches.pair, up, pairing.pairs),
            "fp": sum_by_group(pairing.matches.pair, fp, pairing.pairs),
            "fn": sum_by_group(pairing.annotations.pair, fn, pairing.pairs),
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Count each annotation before and after each match that meets it. A match's FP depends on no other match."""
        annotation, match, added = pairing.added_cover()
        after = Cover(running_sums(annotation, added.reference), running_sums(annotation, added.query))
        before = Cover(after.reference - added.reference, after.query - added.query)
        new, old = (_count_covered(pairing, annotation, cover, options.pex_compat) for cover in (after, before))
        tp, fn = (sum_by_group(match, change, len(pairing.matches)) for change in np.subtract(new, old))
        _, fp = _count_matches(pairing, options.pex_compat)
        return recall_and_precision(tp, fp, fn)

    def found_by_annotation(self, pairing: Pairing, options: ScoringOptions) -> Ratio:
        tp, fn = _count_annotations(pairing, options.pex_compat)
        return Ratio(tp, tp + fn)


def _count_annotations(pairing: Pairing, pex_compat: bool) -> tuple[Ints, Ints]:
    """Count each annotation's TP and FN."""
    return _count_covered(pairing, np.arange(len(pairing.annotations)), pairing.annotation_cover, pex_compat)


def _count_covered(pairing: Pairing, rows: Ints, cover: Cover, pex_compat: bool) -> tuple[Ints, Ints]:
    """Count TP and FN for the annotations in `rows`, from the worse of their reference cover and their query cover."""
    annotations, tempo = pairing.annotations, pairing.tempo[rows]
    to_reference_time, tempo = (_scaled_in_doubles, tempo / 100) if pex_compat else (_scaled_exactly, tempo)
    length = annotations.reference.length[rows]
    found_in_query = _toward(to_reference_time(cover.query, tempo), length)
    missed_in_query, _ = to_reference_time(annotations.query.length[rows] - cover.query, tempo)
    return np.minimum(cover.reference, found_in_query), np.maximum(length - cover.reference, missed_in_query)


def _count_matches(pairing: Pairing, pex_compat: bool) -> tuple[Ints, Ints]:
    """Each match's UP and FP. Its tempo is that of the last annotation under it in the query."""
    matches, in_right_place = pairing.matches, pairing.match_cover.reference
    annotation, match = pairing.overlapping
    last_under = np.full(len(matches), -1)
    np.maximum.at(last_under, match, annotation)
    to_reference_time, tempo = _scaled_exactly, np.append(pairing.tempo, 100.0)[last_under]
    if pex_compat:
        own_speed = ratio(matches.reference.length, matches.query.length, 1)
        to_reference_time, tempo = _scaled_in_doubles, np.where(last_under < 0, own_speed, tempo / 100)

    length = matches.reference.length
    annotated_in_query = covered_lengths(matches.query, match, pairing.annotations.query[annotation])
    of_right_track = _toward(to_reference_time(annotated_in_query, tempo), length)
    false_in_reference = length - np.maximum(in_right_place, of_right_track)
    false_in_query = _toward(to_reference_time(matches.query.length, tempo), length) - of_right_track
    return np.abs(in_right_place - of_right_track), np.maximum(0, np.maximum(false_in_reference, false_in_query))


LEVEL = Seconds()
