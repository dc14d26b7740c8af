"""The `plays` level, and the blocks into which the statistics divide long recordings."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.common.errors import UsageError, capture_notes
from afbench.evaluation.systems import load_benchmark
from afbench.evaluation.thresholds import pooled_ratios_at
from afbench.scoring.levels import level_named
from afbench.scoring.options import ScoringOptions
from tests.helpers import imaginary_tracks

COLUMNS = ["query_id", "reference_id", "query_begin", "query_end"]


def rows(*spans, reference="song"):
    return pd.DataFrame([("radio", reference, *span) for span in spans], columns=COLUMNS)


def scores(plays, matches, **options):
    return afbench.evaluate(plays, matches, level="plays", **options).levels["plays"]


def counts(plays, matches, **options):
    total = scores(plays, matches, **options).total
    return total["tp"], total["fp"], total["fn"]


@pytest.mark.parametrize(
    ("matches", "expected"),
    [
        ([(100, 140)], (1, 0, 0)),
        ([(139, 140)], (1, 0, 0)),
        ([(120, 120)], (1, 0, 0)),  # An instant.
        ([(140, 145)], (0, 1, 1)),  # Touching is not overlapping.
        ([(90, 150)], (1, 0, 0)),  # The longest overhang that is allowed.
        ([(89.9, 140)], (1, 1, 0)),
        ([(100, 150.1)], (1, 1, 0)),
        ([(0, 216)], (1, 1, 0)),
        ([(100, 105), (125, 130)], (1, 0, 0)),  # Two reports of one play.
        ([(300, 305), (315, 320)], (0, 1, 1)),  # A gap of exactly the join time.
        ([(300, 305), (315.1, 320)], (0, 2, 1)),
        ([(92, 98), (105, 110)], (1, 0, 0)),  # The first row is outside the play, but joins the second.
        ([(70, 80), (85, 95), (105, 110)], (1, 1, 0)),
    ],
)
def test_one_play_from_100_to_140(matches, expected):
    assert counts(rows((100, 140)), rows(*matches)) == expected


def test_join_sets_both_the_gap_and_the_overhang():
    matches = rows((95, 140), (300, 305), (310, 320))
    assert [counts(rows((100, 140)), matches, join=join)[1] for join in (10, 5, 4)] == [1, 1, 3]
    assert "join:4" in afbench.evaluate(rows((100, 140)), matches, level="plays", join=4).signature
    with pytest.raises(UsageError, match="--join must be from 0"):
        counts(rows((100, 140)), matches, join=-1)


def test_the_join_time_is_in_seconds_at_any_resolution():
    matches = rows((100, 152), (300, 304), (314, 320), (332, 340))  # An overhang of 12 s, and gaps of 10 s and 12 s.
    assert counts(rows((100, 140)), matches, resolution=2) == (1, 3, 0)


def test_a_claim_of_216_seconds_for_a_bed_of_40():
    total = scores(rows((100, 140)), rows((98.5, 314.5))).total
    assert (total["duration_error_median"], total["seconds_over"], total["seconds_under"]) == (176, 176, 0)


def test_one_report_of_two_plays_that_follow_each_other():
    # plays     100[====)120  128[====)150
    # report   98[--------------------)147
    total = scores(rows((100, 120), (128, 150)), rows((98, 120), (128, 147))).total
    assert (total["tp"], total["fp"], total["seconds_over"], total["seconds_under"]) == (2, 0, 10, 3)
    # The gap is shared, so the errors are 2 + 4 and 4 - 3.
    assert (total["duration_error_median"], total["duration_error_worst_tenth"]) == (3.5, 6)


def test_the_worst_tenth_keeps_its_sign_and_ignores_missed_plays():
    plays = rows(*[(100 * number, 100 * number + 50) for number in range(32)])
    matches = rows(*[(100 * number, 100 * number + 50 - number) for number in range(30)])
    total = scores(plays, matches).total
    assert (total["duration_error_median"], total["duration_error_worst_tenth"]) == (-14.5, -27)
    assert total["seconds_under"] == 435 + 100 and total["seconds_recall"] == approx(1 - 535 / 1600)
    assert scores(plays, matches[:0]).total["duration_error_median"] is None


def test_each_play_of_a_reference_counts_under_its_own_tag():
    plays = rows((0, 100), (200, 240), (400, 440)).assign(play=["foreground", "bed", "bed"])
    tags = scores(plays, rows((0, 97), (200, 240), (900, 910))).tags
    assert tags.loc[["foreground", "bed"], ["tp", "fn", "seconds_under"]].to_numpy().tolist() == [[1, 0, 3], [1, 1, 40]]
    assert tags.loc[["foreground", "bed"], "duration_error_median"].tolist() == [-3, 0]


def test_one_report_of_the_whole_recording_is_false_for_every_play():
    assert counts(rows(*[(60 * minute, 60 * minute + 5) for minute in range(50)]), rows((0, 3600))) == (50, 50, 0)


def test_false_reports_are_counted_per_hour_of_the_dataset(tmp_path):
    dataset = afbench.generate(imaginary_tracks(5), tmp_path, chunks=4, seed=1, dry_run=True)
    matches = rows((0, 1), (20, 21)).assign(query_id="query0000")
    total = afbench.evaluate(matches=matches, dataset=tmp_path, level="plays").levels["plays"].total
    assert total["false_reports_per_hour"] == approx(2 / dataset.seconds * 3600)


def second_by_second(plays, matches, join):
    """Count with sets of whole seconds, without any of afbench's interval code."""
    result = dict.fromkeys(("tp", "fp", "fn", "seconds_over", "seconds_under"), 0)
    for reference in {*plays["reference_id"], *matches["reference_id"]}:
        played, claimed = (
            [set(range(*span)) for span in table[table["reference_id"] == reference][COLUMNS[2:]].to_numpy().tolist()]
            for table in (plays, matches)
        )
        reports = []
        for second in sorted(set().union(*claimed)):
            if reports and second - max(reports[-1]) - 1 <= join:
                reports[-1].update(range(max(reports[-1]), second + 1))
            else:
                reports.append({second})
        allowed = {second + shift for play in played for second in play for shift in range(-join, join + 1)}
        for play in played:
            overlapping = [report for report in reports if report & play]
            result["tp" if overlapping else "fn"] += 1
            result["fp"] += any(report - allowed for report in overlapping)
            result["seconds_under"] += len(play.difference(*reports))
        result["fp"] += sum(not any(report & play for play in played) for report in reports)
        result["seconds_over"] += len(set().union(*reports).difference(*played))
    return result


@pytest.mark.parametrize("seed", range(25))
def test_random_recordings_agree_with_a_count_of_seconds_at_every_threshold(seed):
    rng = np.random.default_rng(seed)

    def random_rows(count, longest):
        begin = rng.integers(400, size=count)
        spans = zip(begin, begin + rng.integers(1, longest, size=count), strict=True)
        return rows(*spans).assign(reference_id=rng.choice(["a", "b"], count))

    plays, join = random_rows(8, 50), int(rng.choice([0, 3, 10]))
    matches = random_rows(30, 20).assign(score=rng.integers(6, size=30))
    expected = second_by_second(plays, matches, join)
    total = scores(plays, matches, join=join).total
    assert {name: total[name] for name in expected} == approx(expected)

    level = level_named("plays")
    benchmark = load_benchmark(plays, matches, None, [level], ScoringOptions(join=join))
    precision = pooled_ratios_at(benchmark.tally(benchmark.systems[0], level), range(7))["precision"]
    by_threshold = [second_by_second(plays, matches[matches["score"] >= value], join) for value in range(7)]
    assert precision.part.tolist() == [row["tp"] for row in by_threshold]
    assert precision.whole.tolist() == [row["tp"] + row["fp"] for row in by_threshold]


def two_recordings(spacing, references):
    """Return 22 plays of 20 s in two recordings."""
    plays = rows(*[(spacing * (number // 2), spacing * (number // 2) + 20) for number in range(22)])
    plays = plays.assign(query_id=["one", "two"] * 11, reference_id=[f"r{n % references}" for n in range(22)])
    return plays.assign(reference_begin=0, reference_end=20)


@pytest.mark.parametrize(("level", "references"), [("plays", 1), ("seconds", 22), ("coverage", 22), ("files", 22)])
def test_two_long_recordings_can_show_a_difference(level, references):
    plays = two_recordings(320, references)
    result = afbench.compare(plays, {"all": plays, "half": plays[:11]}, level=level, metric="recall")
    (test,) = result.comparisons
    # Eleven blocks favour one matcher and none the other, so the sign test gives 2 / 2 ** 11.
    assert test["difference"] == 0.5 and test["p_value"] == approx(0.001, abs=0.001)
    assert 0 < test["low"] < 0.5 < test["high"] < 0.8


def test_recordings_of_up_to_ten_minutes_are_not_divided():
    plays = two_recordings(58, 22)
    assert plays["query_end"].max() == 600
    assert afbench.compare(plays, {"all": plays, "half": plays[:11]}, level="plays").comparisons[0]["p_value"] > 0.4


def test_a_matcher_cannot_add_blocks():
    plays = two_recordings(320, 22)
    far = pd.concat([plays, plays[:1].assign(query_begin=90_000, query_end=90_010)])
    benchmarks = [
        load_benchmark(plays, matches, None, [level_named("plays")], ScoringOptions()) for matches in (plays, far)
    ]
    assert [benchmark.group_count for benchmark in benchmarks] == [22, 22]
    assert afbench.evaluate(plays, far, level="plays", intervals=True).levels["plays"].total["fp"] == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_chance_matches_to_a_played_reference_do_not_make_scores_look_like_distances(sign):
    plays = two_recordings(320, 22)
    chance = pd.concat([plays.assign(query_begin=9000 + at, query_end=9001 + at, score=1) for at in range(10)])
    matches = pd.concat([plays.assign(score=9), chance, plays.assign(reference_id="other", score=2)])
    with capture_notes() as notes:
        scores(plays, matches.assign(score=sign * matches["score"]))
    assert any("--lower-is-better" in note for note in notes) == (sign < 0)


@pytest.mark.parametrize("level", ["plays", "coverage", "structure"])
def test_a_suggested_threshold_is_scored_on_a_half_that_has_plays(level):
    plays = two_recordings(320, 1)  # There are 22 blocks, but only two query-reference pairs.
    for seed in range(6):
        (system,) = afbench.compare(plays, {"all": plays.assign(score=5)}, level=level, seed=seed).systems
        assert system["thresholds"]["best"][level_named(level).main_rate] == 1
    alone = plays[plays["query_id"] == "one"]
    assert afbench.compare(alone, {"all": alone.assign(score=5)}, level=level).systems[0]["thresholds"]["best"] is None


def test_compare_shows_the_durations(cli):
    rows((100, 140)).to_csv("plays.csv", index=False)
    rows((98.5, 314.5)).to_csv("long.csv", index=False)
    rows((100, 130)).to_csv("short.csv", index=False)
    printed = cli("compare", "-a", "plays.csv", "long.csv", "short.csv", "--level", "plays").out
    words = [line.split() for line in printed.partition("Durations of the plays")[2].splitlines()]
    assert ["long", "100.0", "176", "0", "+176.0", "s", "+176.0", "s", "-"] in words
    assert ["short", "75.0", "0", "10", "-10.0", "s", "-10.0", "s", "-"] in words
