"""Build sequences of labels that follow one another without overlap, such as the sections or chords of a song."""

from collections.abc import Sequence
from itertools import pairwise

from afbench.common.errors import AfbenchError, note
from afbench.common.segments import Label, TimeRange
from afbench.tables.labels import PlacedLabel

# Two values for the same time can differ by this many seconds if one of them was rounded to the millisecond.
_ROUNDING = 0.0011


def are_named_times(labels: Sequence[PlacedLabel]) -> bool:
    """Check whether the labels are points in time with names: all have zero length, and at least one has text."""
    return all(not label.time.length for _, label in labels) and any(label.text for _, label in labels)


def has_an_end_line(labels: Sequence[PlacedLabel]) -> bool:
    """Check whether the labels mark points in time and the last label is `End`.

    The SALAMI and Harmonix datasets annotate the sections of songs in this way.
    """
    return are_named_times(labels) and labels[-1].label.text.lower() == "end"


def sections_from_starts(labels: Sequence[PlacedLabel], end: float | None = None) -> list[PlacedLabel]:
    """Convert labels that mark start times into sections, each of which lasts until the next section starts.

    If the text of the last label is "End", that label only closes the previous section. Otherwise, the last label
    starts a section that lasts until the time in the argument `end`, in seconds. If that time is needed but is None,
    the last label only closes the previous section, and a warning is logged.
    """
    times = [label.time.begin for _, label in labels]
    for (place, _), (previous_time, time) in zip(labels[1:], pairwise(times), strict=True):
        if time < previous_time - _ROUNDING:
            raise AfbenchError(f"{place}: this time is before the one above; sort the lines by time.")
    if not has_an_end_line(labels):
        if end is None:
            note(
                f"{labels[-1].place}: the last time is taken as the end. If a section begins there, add a final line "
                "with that section's end time and the label 'End'."
            )
        else:
            times.append(end)
    return [
        PlacedLabel(place, Label(TimeRange(begin, next_begin), label.text))
        for (place, label), (begin, next_begin) in zip(labels, pairwise(times), strict=False)
        if next_begin > begin
    ]


def without_overlaps(labels: Sequence[PlacedLabel]) -> list[PlacedLabel]:
    """Remove overlaps that are caused by rounding, by shortening the earlier label of each overlapping pair.

    A larger overlap raises an error. Labels of zero length are dropped.
    """
    sections: list[PlacedLabel] = []
    for place, label in labels:
        if not label.time.length:
            continue
        while sections and (overlap := sections[-1].label.time.end - label.time.begin) > 0:
            if overlap > _ROUNDING:
                raise AfbenchError(
                    f"{place}: this begins at {label.time.begin:g} s, {overlap:g} s before the one above ends; "
                    "sort the labels by time, and make each label end where the next one begins."
                )
            earlier_place, ((begin, _), text) = sections.pop()
            if begin < label.time.begin:
                sections.append(PlacedLabel(earlier_place, Label(TimeRange(begin, label.time.begin), text)))
        sections.append(PlacedLabel(place, label))
    return sections
