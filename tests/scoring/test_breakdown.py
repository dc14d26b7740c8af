"""The array scorer against the readable breakdown."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afbench
from afbench.common.segments import Segment, TimeRange
from afbench.scoring.breakdown import pair_breakdown
from afbench.scoring.ranges import TimeRanges, overlapping_rows
from tests.helpers import table

SPANS = st.tuples(st.integers(0, 40), st.integers(0, 25)).map(lambda drawn: TimeRange(drawn[0], sum(drawn)))
SEGMENTS = st.lists(
    st.tuples(
        st.sampled_from("ab"),
        st.builds(Segment, st.just("q"), st.just("r"), SPANS, SPANS, tempo=st.sampled_from([100, 112, 57, 133.3])),
    ),
    max_size=7,
)


@pytest.mark.slow
@settings(max_examples=120)
@given(SEGMENTS, SEGMENTS, st.booleans())
def test_both_give_the_same_counts(annotations, matches, pex_compat):
    tables = (
        table(*[(name, "q", *one.reference, *one.query, one.tempo) for name, one in side], extra=["tempo"])
        for side in (annotations, matches)
    )
    level = afbench.evaluate(*tables, level="seconds", pex_compat=pex_compat).levels["seconds"]
    for name, row in level.references.iterrows():
        counts = Counter()
        for entry in pair_breakdown(
            *([one for own, one in side if own == name] for side in (annotations, matches)), pex_compat
        ):
            counts.update(entry.counts)
        assert Counter(row[["tp", "up", "fp", "fn"]].to_dict()) == counts


@pytest.mark.parametrize("scale", [1, 2**55])
@given(
    st.lists(st.tuples(st.integers(0, 9), SPANS), max_size=12),
    st.lists(st.tuples(st.integers(0, 9), SPANS), max_size=12),
)
def test_overlaps_are_those_of_an_exhaustive_search(scale, one, other):
    def ranges(rows):
        return TimeRanges(
            *(np.array([(group, *span) for group, span in rows], np.int64).reshape(-1, 3) * [1, scale, scale]).T
        )

    expected = [
        (i, j)
        for i, (g, (a, b)) in enumerate(one)
        for j, (h, (u, v)) in enumerate(other)
        if g == h and max(a, u) < min(b, v)
    ]
    assert sorted(zip(*overlapping_rows(ranges(one), ranges(other)), strict=True)) == expected
