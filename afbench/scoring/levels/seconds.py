"""The scoring level `seconds`, which counts how many seconds of the references were identified correctly.

Annotated time is a true positive (TP) if a match covers it in both the query and the reference, and otherwise a false
negative (FN). Time in a match is a false positive (FP) if, according to the annotations, the matched reference is not
playing at that point in the query. It is an unknown positive (UP) if the reference is right but the position in it is
not, as happens with a repeated chorus.

If the tempo was changed, the same audio has different lengths in the query and in the reference. Lengths in the query
are therefore converted to "reference time" by multiplying them by the tempo.

A "pair" is one query and one reference, and a `Pairing` holds the annotations and matches grouped by pair. The "gain"
of a match is not an audio gain. It is the change in the counts when the threshold is lowered far enough to accept that
match (see `Level.gains`).

This module works on whole arrays for speed. `afbench.scoring.breakdown` implements the same rules one segment at a
time, and is easier to read.
"""

import numpy as np

from afbench.scoring.level import Columns, Level, Ratio, Ratios, recall_and_precision
from afbench.scoring.options import ScoringOptions
from afbench.scoring.pairing import Cover, Pairing
from afbench.scoring.ranges import TICKS, Floats, Ints, covered_lengths, ratio, running_sums, sum_by_group, ticks
from afbench.tables.columns import TIMES

_UNCHANGED = 100 * TICKS  # This is a tempo of 100%, in millionths of a percent.


def _scaled_exactly(length: Ints, tempo: Floats, /) -> tuple[Ints, Ints]:
    """Return the floor and the ceiling of `length * tempo / 100`, using integer arithmetic.

    The multiplication is done in two parts so that it does not overflow.
    """
    factor = ticks(tempo)
    whole, rest = np.divmod(length, _UNCHANGED)
    carried, remainder = np.divmod(rest * factor, _UNCHANGED)
    floor = whole * factor + carried
    return floor, floor + (remainder > 0)


def _scaled_in_doubles(length: Ints, factor: Floats, /) -> tuple[Ints, Ints]:
    """Return the floor and the ceiling of `length * factor` in floating point, as Pex's toolkit computes them."""
    product = length * factor
    return np.floor(product).astype(np.int64), np.ceil(product).astype(np.int64)


def _round_toward(bounds: tuple[Ints, Ints], target: Ints) -> Ints:
    """Round values up if they are below `target`, and otherwise down. `bounds` holds their floors and ceilings."""
    floor, ceiling = bounds
    return np.where(floor < target, ceiling, floor)


class Seconds(Level):
    """A level that counts TP, UP, FP and FN as lengths of time in the reference."""

    title = "Length Segment results"
    needs = TIMES
    counts_time = True
    from_pex = True

    def count(self, pairing: Pairing, options: ScoringOptions) -> Columns:
        """Sum the TP and FN of each pair's annotations, and the UP and FP of its matches."""
        tp, fn = _count_annotations(pairing, options.pex_compat)
        up, fp = _count_matches(pairing, options.pex_compat)
        return {
            "tp": sum_by_group(pairing.annotations.pair, tp, pairing.pairs),
            "up": sum_by_group(pairing.matches.pair, up, pairing.pairs),
            "fp": sum_by_group(pairing.matches.pair, fp, pairing.pairs),
            "fn": sum_by_group(pairing.annotations.pair, fn, pairing.pairs),
        }

    def gains(self, pairing: Pairing, options: ScoringOptions) -> Ratios:
        """Return how much each match adds to recall and precision.

        The changes in TP and FN come from counting each annotation before and after each match that overlaps it. A
        match's FP does not depend on the other matches.
        """
        annotation, match, added = pairing.added_cover()
        after = Cover(running_sums(annotation, added.reference), running_sums(annotation, added.query))
        before = Cover(after.reference - added.reference, after.query - added.query)
        new, old = (_count_covered(pairing, annotation, cover, options.pex_compat) for cover in (after, before))
        tp, fn = (sum_by_group(match, change, len(pairing.matches)) for change in np.subtract(new, old))
        _, fp = _count_matches(pairing, options.pex_compat)
        return recall_and_precision(tp, fp, fn)

    def found_by_annotation(self, pairing: Pairing, options: ScoringOptions) -> Ratio:
        """Return the recall of each annotation as its numerator (TP) and its denominator (TP + FN)."""
        tp, fn = _count_annotations(pairing, options.pex_compat)
        return Ratio(tp, tp + fn)


def _count_annotations(pairing: Pairing, pex_compat: bool) -> tuple[Ints, Ints]:
    """Count each annotation's TP and FN."""
    return _count_covered(pairing, np.arange(len(pairing.annotations)), pairing.annotation_cover, pex_compat)


def _count_covered(pairing: Pairing, rows: Ints, cover: Cover, pex_compat: bool) -> tuple[Ints, Ints]:
    """Count the TP and FN of the annotations in `rows`, from how much of them the matches cover.

    Coverage in the query is converted to reference time with the annotation's tempo. The result may differ from the
    coverage in the reference. The TP is then the smaller of the two covered lengths, and the FN is the larger of the
    two uncovered lengths.
    """
    annotations = pairing.annotations
    tempo = pairing.tempo[rows]
    to_reference_time, tempo = (_scaled_in_doubles, tempo / 100) if pex_compat else (_scaled_exactly, tempo)
    length = annotations.reference.length[rows]
    found_in_query = _round_toward(to_reference_time(cover.query, tempo), length)
    missed_in_query, _ = to_reference_time(annotations.query.length[rows] - cover.query, tempo)
    return np.minimum(cover.reference, found_in_query), np.maximum(length - cover.reference, missed_in_query)


def _count_matches(pairing: Pairing, pex_compat: bool) -> tuple[Ints, Ints]:
    """Count each match's UP and FP.

    A match's query time is converted to reference time with the tempo of the last annotation that it overlaps in the
    query.
    """
    matches = pairing.matches
    in_right_place = pairing.match_cover.reference
    annotation, match = pairing.overlapping
    last_annotation = np.full(len(matches), -1)
    np.maximum.at(last_annotation, match, annotation)
    to_reference_time = _scaled_exactly
    tempo = np.append(pairing.tempo, 100.0)[last_annotation]
    if pex_compat:
        match_speed = ratio(matches.reference.length, matches.query.length, 1)
        to_reference_time = _scaled_in_doubles
        tempo = np.where(last_annotation < 0, match_speed, tempo / 100)

    length = matches.reference.length
    annotated_in_query = covered_lengths(matches.query, match, pairing.annotations.query[annotation])
    right_reference_length = _round_toward(to_reference_time(annotated_in_query, tempo), length)
    false_in_reference = length - np.maximum(in_right_place, right_reference_length)
    false_in_query = _round_toward(to_reference_time(matches.query.length, tempo), length) - right_reference_length
    return np.abs(in_right_place - right_reference_length), np.maximum(
        0, np.maximum(false_in_reference, false_in_query)
    )


LEVEL = Seconds()
