"""What a comparison says of each matcher, as types. These are the keys of its JSON."""

from collections.abc import Mapping
from typing import NotRequired, cast

from typing_extensions import TypedDict  # pydantic cannot check typing's own before Python 3.12

Rates = dict[str, float]  # a level's rates, by name
Figures = dict[str, float | None]  # by name; None where one could not be measured


class Thresholds(TypedDict):
    """What a matcher's score is worth. Each choice has its `threshold` and the rates there, or is null.

    Attributes:
        best, at_precision: For the best main rate, and for the most found at the target precision.
        curve: The rates at up to 100 thresholds. A leaderboard leaves it out.
    """

    best: Rates | None
    at_precision: Rates | None
    curve: NotRequired[list[Rates]]


class Scores(TypedDict, total=False):
    """The pooled rates of a level, from 0 to 1, and its counts. Each rate has 95% bounds, as `_low` and `_high`.

    Attributes:
        recall, precision, f_score, tp, up, fp, fn: At a level that counts what is found and what is false.
        top1, top3, top10, exact, near, trials: At the identification level.
        pairs: The number of rows that were counted.
    """

    recall: float
    precision: float
    f_score: float
    tp: float
    up: float
    fp: float
    fn: float
    top1: float
    top3: float
    top10: float
    exact: float
    near: float
    trials: float
    pairs: int


class Measured(Scores):
    """All that is measured of one matcher on one dataset.

    Attributes:
        best_claim: Its rates if, where its matches with one reference overlap, only the best counts.
        thresholds: Null if it gives no score.
        false_alarms: Their number and their rates for each hour. Null without a dataset.
        cost: The fields of `afbench.Cost`, if that was recorded.
    """

    best_claim: Rates
    thresholds: Thresholds | None
    false_alarms: Figures | None
    cost: Figures | None


class UnannotatedAudio(TypedDict):
    """The audio on which false alarms an hour are counted.

    Attributes:
        hours: Its whole length.
        distinct_hours: Its length without the source audio that it repeats, as far as the sources are known.
        negative_hours, stretch_hours: Its parts: the queries with no answer, and long stretches of annotated queries.
        tracks, queries: The independent units of the intervals: source tracks where they are known, else queries.
    """

    hours: float
    distinct_hours: float
    negative_hours: float
    stretch_hours: float
    tracks: int
    queries: int


class SharedAudio(TypedDict):
    """A track and a reference that share a recording or are related, with each matcher's excused `matches`."""

    track: str
    reference_id: str
    matches: dict[str, int]


class ListedAlarm(TypedDict):
    """A match in audio that has no answer, with what is needed to listen to it.

    Attributes:
        query, track: The query, and the track that it was cut from. If that is not known, `track` is the query's id.
        reference, score: What the matcher claimed, and its score if it gives any.
        query_begin, query_end, reference_begin: The claimed seconds. The last is null if the matcher does not give it.
    """

    query: str
    track: str
    reference: str
    score: float | None
    query_begin: float
    query_end: float
    reference_begin: float | None


class AlarmPoint(TypedDict):
    """A point of a curve. A null `threshold` keeps every match, and at the identification level `recall` is top-1."""

    threshold: float | None
    false_alarms_per_hour: float
    recall: float


class AlarmScores(TypedDict, total=False):
    """What a comparison adds for a dataset with unannotated audio.

    Attributes:
        false_alarms_per_hour: The rate in that audio, with 95% bounds as `_low` and `_high`.
        micro_ap: The average precision of all claimed pairs of a query and a reference, ranked together by score.
        alarm_curve: Recall against false alarms an hour, from the strictest threshold to the most lenient.
        threshold: With a budget, the worst score that is accepted, or null if every match is.
        unranked: With a budget, the reason why the matcher has no rank, or null.
        strongest: With a budget, its five strongest false alarms, whether or not they reach the threshold, one for
            each pair of a track and a reference.
    """

    false_alarms_per_hour: float
    false_alarms_per_hour_low: float
    false_alarms_per_hour_high: float
    micro_ap: float
    alarm_curve: list[AlarmPoint]
    threshold: float | None
    unranked: str | None
    strongest: list[ListedAlarm]


class ComparedSystem(Measured, AlarmScores):
    """A matcher among others. It `wins` the tags in which it finds the most, and `clear_wins` are beyond chance."""

    name: str
    rank: int | None  # null only if it is `unranked`
    tags: dict[str, Scores]
    wins: list[str]
    clear_wins: list[str]


class PairedTest(TypedDict):
    """Two matchers on the same queries.

    Attributes:
        a, b: Their names, the higher ranked first.
        difference, low, high: The lead of `a`, and its 95% bounds.
        best_claim_difference: That lead when only best claims count.
        p_value, p_uncorrected: With and without Holm's correction for the number of pairs.
        is_better: Whether `a` leads beyond chance.
    """

    a: str
    b: str
    difference: float
    low: float
    high: float
    best_claim_difference: float
    p_value: float
    p_uncorrected: float
    is_better: bool


def by_name(scores: Mapping[str, object]) -> Mapping[str, float]:
    """The same scores, for code that is told which rate to read."""
    return cast(Mapping[str, float], scores)
