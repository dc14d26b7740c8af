"""Estimate roughly how much time and disk space a run will need.

The constants are rounded measurements from real runs with the built-in `baseline` matcher.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from afbench.common.choices import Size
from afbench.common.errors import plural
from afbench.leaderboard.suite import Condition, Suite
from afbench.scoring.tuning import TUNING_FRACTION

# This is the file size of one hour of mono audio at 64 kb/s. Stereo audio is assumed to need twice as much.
_MEGABYTES_PER_HOUR = 29
# A run may build several indexes, so the time to index every track once is multiplied by this factor.
_INDEX_BUILDS = 1.5


class _CpuCost(NamedTuple):
    """The CPU seconds that one kind of work takes per hour of audio and per file."""

    per_hour: float
    per_file: float

    def seconds(self, hours: float, files: float) -> float:
        """Return the CPU seconds for `files` files that contain `hours` of audio in total."""
        return self.per_hour * hours + self.per_file * files


_GENERATING = _CpuCost(per_hour=45, per_file=0.05)  # One hour of stereo audio counts as two hours here.
_QUERYING = _CpuCost(per_hour=20, per_file=0.05)
_INDEXING = _CpuCost(per_hour=20, per_file=0.1)


def estimate(
    suite: Suite, conditions: Sequence[Condition], size: Size, track_seconds: Sequence[float], matchers: int, cores: int
) -> str:
    """Return a message that states the expected number of queries, duration and disk space of a run.

    `conditions` are the suite's conditions whose queries will be generated, `track_seconds` has the length of each
    track, and `matchers` is the number of matchers.
    """
    amounts = []
    for condition in conditions:
        if condition.is_programme:
            durations = condition.hours_at(size), suite.tuning_hours(condition, size)
            amounts += [(hours, float(math.ceil(hours))) for hours in durations]
        else:
            amounts.append(_hours_and_queries(suite, condition, _excerpt_count(suite, condition, size)))
    amounts += [_hours_and_queries(suite, condition, chunks) for condition, chunks in suite.negative_chunks(size)]
    hours, files = map(sum, zip(*amounts, strict=True))
    channels = 1 if suite.mono else 2
    generating = _GENERATING.seconds(hours * channels, files)
    indexing = _INDEXING.seconds(sum(track_seconds) / 3600, len(track_seconds))
    matching = _QUERYING.seconds(hours, files) + _INDEX_BUILDS * indexing
    minutes = (generating + matchers * matching) / cores / 60
    duration = f"{minutes / 60:,.1f} h" if minutes > 120 else f"{max(minutes, 1):.0f} min"
    megabytes = hours * channels * _MEGABYTES_PER_HOUR
    return (
        f"This {size} run has about {files:,.0f} queries ({hours:,.1f} h of audio). With nothing cached, expect about "
        f"{duration} on {plural(cores, 'core')} and {megabytes:,.0f} MB of disk space, plus the matchers' indexes. "
        "This assumes one setting per matcher and the baseline's speed; other matchers can take ten times as long."
    )


def _excerpt_count(suite: Suite, condition: Condition, size: Size) -> float:
    """Return roughly how many excerpts a matcher receives for a condition, in test and tuning queries together."""
    test_multiple: float = 1
    if condition.negatives:
        # A condition that sets `negatives` may be repeated with three sizes of catalogue, which makes three datasets.
        # If the suite has a false-alarm budget, the condition also has a separate test dataset. `chunks_at` does not
        # count the chunks of negative queries. Dividing by `1 - condition.negatives` includes those chunks.
        datasets = 3 * suite.tries_smaller_catalogues(size) + suite.has_budget
        test_multiple = datasets / (1 - condition.negatives)
    tuning_multiple = TUNING_FRACTION if condition.is_in_table else 0
    return condition.chunks_at(size) * (test_multiple + tuning_multiple)


def _hours_and_queries(suite: Suite, condition: Condition, excerpts: float) -> tuple[float, float]:
    """Return the hours of audio and the number of queries that a condition makes from this many `excerpts`."""
    chosen = suite.chosen_profile(condition)
    rule = chosen.typical.chunks
    chunks = excerpts * (len(chosen.sweep.values) if chosen.sweep else 1)
    # A query has `per_query` chunks and a random number of extra chunks. That number is drawn from an exponential
    # distribution and rounded down. The formula below gives its mean after the rounding.
    extra_chunks = 1 / math.expm1(1 / rule.extra_per_query) if rule.extra_per_query > 0.01 else 0
    return excerpts * suite.mean_seconds(condition) / 3600, chunks / (rule.per_query + extra_chunks)
