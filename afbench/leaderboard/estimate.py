"""What a run is about to cost, roughly. The constants are from the runs in docs/benchmarks.md."""

import math
from collections.abc import Sequence

from afbench.common.choices import Size
from afbench.leaderboard.suite import Condition, Suite
from afbench.scoring.tuning import TUNING_FRACTION

_MEGABYTES_FOR_AN_HOUR = 29  # for each channel, at 64 kb/s
# CPU seconds for each hour of audio (in generating, of each channel), and for each file.
_GENERATING, _QUERYING, _INDEXING = (45, 0.05), (20, 0.05), (20, 0.1)


def estimate(
    suite: Suite, conditions: Sequence[Condition], size: Size, track_seconds: Sequence[float], matchers: int, cores: int
) -> str:
    """Of the `conditions` of a suite that are generated."""
    amounts = [_amount(suite, condition, _chunks(suite, condition, size)) for condition in conditions]
    amounts += [_amount(suite, condition, chunks) for condition, chunks in suite.negative_chunks(size)]
    hours, files = map(sum, zip(*amounts, strict=True))
    channels = 1 if suite.mono else 2
    generating = _GENERATING[0] * hours * channels + _GENERATING[1] * files
    matching = (
        _QUERYING[0] * hours
        + _QUERYING[1] * files
        + 1.5 * (_INDEXING[0] * sum(track_seconds) / 3600 + _INDEXING[1] * len(track_seconds))
    )
    minutes = (generating + matchers * matching) / cores / 60
    time = f"{minutes / 60:,.1f} h" if minutes > 120 else f"{max(minutes, 1):.0f} min"
    return (
        f"This {size} run has about {files:,.0f} queries and {hours:,.1f} h of audio. From nothing, on {cores} cores, "
        f"expect about {time} and {hours * channels * _MEGABYTES_FOR_AN_HOUR:,.0f} MB, besides the matchers' indexes. "
        "That is for matchers as fast as the baseline, with one setting; others can take ten times as long."
    )


def _chunks(suite: Suite, condition: Condition, size: Size) -> float:
    """Return about how many excerpts a matcher hears under a condition, with those for tuning."""
    catalogues = 3 * suite.tries_smaller_catalogues(size) + suite.has_budget
    tested = catalogues / (1 - condition.negatives) if condition.negatives else 1
    return condition.chunks_at(size) * (tested + TUNING_FRACTION * condition.is_in_table)


def _amount(suite: Suite, condition: Condition, excerpts: float) -> tuple[float, float]:
    """Return the hours of the queries that so many excerpts give under a condition, and their number."""
    chosen = suite.chosen_profile(condition)
    rule, chunks = chosen.typical.chunks, excerpts * (len(chosen.sweep.values) if chosen.sweep else 1)
    # The mean of an exponential that is rounded down.
    extra = 1 / math.expm1(1 / rule.extra_per_query) if rule.extra_per_query > 0.01 else 0
    return excerpts * suite.mean_seconds(condition) / 3600, chunks / (rule.per_query + extra)
