"""The dict types that hold the results of comparing matchers. The JSON output has the same keys."""

from collections.abc import Mapping
from typing import NotRequired, cast

from typing_extensions import TypedDict  # pydantic rejects `typing.TypedDict` before Python 3.12.

Rates = dict[str, float]  # This maps the name of each metric, such as "recall", to its value.
Figures = dict[str, float | None]  # This maps names to measurements. A value is None if it could not be measured.


class Thresholds(TypedDict):
    """A matcher's metrics, such as recall and precision, at different thresholds on its match score.

    Attributes:
        best: The `threshold` that maximises the scoring level's main metric, with all the metrics at that threshold.
            The threshold is chosen on half of the queries, and the metrics are measured on the other half. Null if the
            main metric is 0 at every threshold, or if there are too few queries to split.
        at_precision: Like `best`, but for the threshold with the highest recall among those that reach the target
            precision.
        curve: The metrics on all queries at up to 100 thresholds. The results of `afbench run` omit this key.
    """

    best: Rates | None
    at_precision: Rates | None
    curve: NotRequired[list[Rates]]


class Scores(TypedDict, total=False):
    """The metrics and counts of a matcher at one scoring level.

    Metrics range from 0 to 1, and are computed from counts that are summed over all queries. Each metric has a 95%
    confidence interval, in keys such as `recall_low` and `recall_high`.

    Attributes:
        recall, precision, f_score: The metrics at every scoring level except `identification`, which checks how highly
            the matcher ranks the correct reference.
        tp, up, fp, fn: The true positives, unknown positives (right reference, wrong position), false positives and
            false negatives, at the scoring levels that count them.
        top1, top3, top10, exact, near, trials: The hit rates at the `identification` level, and the number of trials
            that they are computed from. Each annotation is one trial.
        seconds_recall, seconds_over, seconds_under: At the `plays` level, the fraction of the played seconds that were
            reported, the reported seconds that were not played, and the played seconds that were not reported.
        false_reports_per_hour: At the `plays` level, the false reports per hour of recording. Null without a dataset.
        duration_error_median, duration_error_worst_tenth: At the `plays` level, a found play's reported duration minus
            its true duration, in seconds. The first is the median, and the second begins the tenth of the plays with
            the largest errors. Null if no play was found.
        pairs: The number of items that were scored. Depending on the scoring level, they are query-reference pairs,
            annotations or queries.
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
    seconds_recall: float
    seconds_over: float
    seconds_under: float
    false_reports_per_hour: float | None
    duration_error_median: float | None
    duration_error_worst_tenth: float | None
    pairs: int


class Measured(Scores):
    """The results of one matcher on one dataset.

    Attributes:
        best_claim: The metrics when only the best claims count. Where several matches to the same reference overlap in
            a query, the best claim is the one with the highest score.
        thresholds: The metrics at different thresholds. Null if the matcher reports no match scores.
        false_alarms: The number of false alarms and their rates per hour. Null if no dataset was passed.
        cost: The fields of `afbench.Cost`, if the matcher's cost was recorded.
    """

    best_claim: Rates
    thresholds: Thresholds | None
    false_alarms: Figures | None
    cost: Figures | None


class UnannotatedAudio(TypedDict):
    """The query audio that has no annotation. False alarms per hour are counted in this audio.

    Attributes:
        hours: The total length of the audio.
        distinct_hours: The length without repeats. If several queries use the same part of a track, that part counts
            once. Audio whose source is unknown is assumed not to repeat.
        negative_hours: The length of the negative queries, which have no annotation at all.
        stretch_hours: The length of the long unannotated stretches in the other queries.
        tracks, queries, blocks: `tracks` is the number of tracks that the audio is known to come from. `queries` is the
            number of short queries whose source is unknown, and `blocks` is the number of five-minute blocks of long
            recordings whose source is unknown. The confidence intervals treat each of these as one observation.
    """

    hours: float
    distinct_hours: float
    negative_hours: float
    stretch_hours: float
    tracks: int
    queries: int
    blocks: int


class SharedAudio(TypedDict):
    """A non-catalogue track and a reference that contain the same recording, or that the user marked as related.

    Matches between them are not counted as false alarms. `matches` has the number of such matches for each matcher.
    """

    track: str
    reference_id: str
    matches: dict[str, int]


class ListedAlarm(TypedDict):
    """A false alarm, with the details that are needed to listen to it.

    Attributes:
        query, track: The query, and the track that it was cut from. If the track is unknown, `track` is the query's id.
        reference, score: The reference that the matcher reported, and the match score if there is one.
        query_begin, query_end, reference_begin: The times of the match, in seconds. `reference_begin` is null if the
            matcher does not report it.
    """

    query: str
    track: str
    reference: str
    score: float | None
    query_begin: float
    query_end: float
    reference_begin: float | None


class AlarmPoint(TypedDict):
    """A point on the curve of recall against false alarms per hour.

    A null `threshold` means that every match is accepted. At the identification level, `recall` is the top-1 hit rate.
    """

    threshold: float | None
    false_alarms_per_hour: float
    recall: float


class AlarmScores(TypedDict, total=False):
    """The additional results of a matcher on a dataset that has unannotated audio.

    Attributes:
        false_alarms_per_hour: The false-alarm rate in the unannotated audio. Its 95% confidence interval is in the keys
            with the suffixes `_low` and `_high`.
        micro_ap: The average precision when all reported query-reference pairs are ranked together by match score.
        alarm_curve: Recall against false alarms per hour, from the strictest threshold to the most lenient.
        threshold: If there is a false-alarm budget, the worst match score that is accepted. Null if every match is
            accepted.
        unranked: If there is a budget, the reason why the matcher has no rank. Null if it has one.
        strongest: If there is a budget, the matcher's five highest-scoring false alarms, whether or not they reach the
            threshold. Each pair of a track and a reference is listed at most once.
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
    """The results of one matcher in a comparison.

    `wins` lists the tags on which the matcher finds more of the ground truth than any other matcher. `clear_wins` lists
    those on which its lead is statistically significant.
    """

    name: str
    rank: int | None  # This is null only if the matcher is `unranked`.
    tags: dict[str, Scores]
    wins: list[str]
    clear_wins: list[str]


class PairedTest(TypedDict):
    """A paired permutation test of two matchers on the same queries.

    Attributes:
        a, b: The names of the matchers. `a` is the one that ranks higher.
        difference, low, high: The result of `a` minus the result of `b`, and the 95% confidence interval of that
            difference.
        best_claim_difference: The difference when only the best claims count. Where several matches to the same
            reference overlap in a query, the best claim is the one with the highest score.
        p_value, p_uncorrected: The p-value with and without the Holm correction for the number of pairs of matchers.
        is_better: Whether the lead of `a` is statistically significant.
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
    """Cast a record to a plain mapping, so that the type checker allows a rate to be looked up by a variable name."""
    return cast(Mapping[str, float], scores)
