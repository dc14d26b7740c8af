"""Labels that follow one another, as the sections or the chords of a song do."""

from collections.abc import Sequence
from itertools import pairwise

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Label, TimeRange
from afbench.tables.labels import PlacedLabel

_ROUNDING = 0.0011  # seconds by which two spellings of one time can differ, if one is to the millisecond


def are_named_times(labels: Sequence[PlacedLabel]) -> bool:
    """Whether the labels have a time but no length, and at least one has a text."""
    return all(not label.time.length for _, label in labels) and any(label.text for _, label in labels)


def has_an_end_line(labels: Sequence[PlacedLabel]) -> bool:
    """Whether they are named times of which the last is `End`, as in SALAMI and the Harmonix Set."""
    return are_named_times(labels) and labels[-1].label.text.lower() == "end"


def from_beginnings(labels: Sequence[PlacedLabel], end: float | None = None) -> list[PlacedLabel]:
    """Named times as sections, each up to the next. With no `End` line the last runs to `end`, if that is given."""
    times = [label.time.begin for _, label in labels]
    for (place, _), (before, time) in zip(labels[1:], pairwise(times), strict=True):
        if time < before - _ROUNDING:
            raise AfbenchError(f"{place}: this time is before the one above; give the earliest first.")
    if not has_an_end_line(labels):
        if end is None:
            note(f"{labels[-1].place}: the last time is taken as the end. If a section begins there, add a line 'End'.")
        else:
            times.append(end)
    return [
        PlacedLabel(place, Label(TimeRange(begin, until), label.text))
        for (place, label), (begin, until) in zip(labels, pairwise(times), strict=False)
        if until > begin
    ]


def without_overlaps(labels: Sequence[PlacedLabel]) -> list[PlacedLabel]:
    """An overlap that comes from rounding goes to the later label, and any other is an error. Empty labels are lost."""
    kept: list[PlacedLabel] = []
    for place, label in (one for one in labels if one.label.time.length):
        while kept and (overlap := kept[-1].label.time.end - label.time.begin) > 0:
            if overlap > _ROUNDING:
                raise AfbenchError(
                    f"{place}: this begins at {label.time.begin:g} s, {overlap:g} s before the one above ends; "
                    "put them in order, and end each where the next begins."
                )
            earlier_place, ((begin, _), text) = kept.pop()
            if begin < label.time.begin:
                kept.append(PlacedLabel(earlier_place, Label(TimeRange(begin, label.time.begin), text)))
        kept.append(PlacedLabel(place, label))
    return kept
