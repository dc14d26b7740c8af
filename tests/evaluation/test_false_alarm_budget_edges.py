"""Edge cases of `compare` at a false-alarm budget."""

import json

import pytest
from pytest import approx
from scipy.signal import resample_poly

import afbench
from tests.evaluation.test_false_alarm_budget import MIXED, TRUTH, claim, only, right, scored, silent_dataset, wrong
from tests.helpers import hiss, table, write

RATE = 8000
ANSWER = claim("query0000", 5)


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """Make half an hour of queries with no answer (n0 to n9), and half an hour of stretches (a0 to a9, from 22 s)."""
    seconds = {f"{kind}{number}": length for kind, length in (("a", 202), ("n", 180)) for number in range(10)}
    return silent_dataset(tmp_path_factory.mktemp("hour"), TRUTH, seconds)


@pytest.fixture(scope="module")
def medley(tmp_path_factory):
    """Make a dataset in which the references `copy` and `fast` (at 125%) are the held-out track `twin`."""
    # query0000   0[==========r==========)20
    # query0001   0[--other--)10[--twin--)20
    # query0002   0[--twin---)10
    sources = {"query0000": ["r"], "query0001": ["other", "twin"], "query0002": ["twin"]}
    seconds = {"query0000": 20, "query0001": 20, "query0002": 10}
    folder = silent_dataset(tmp_path_factory.mktemp("medley"), [ANSWER[:6]], seconds)
    twin = hiss(1, 10, RATE)
    files = {
        "sources/held-out/twin": twin,
        "sources/held-out/other": hiss(2, 10, RATE),
        "references/r": hiss(3, 20, RATE),
        "references/copy": twin,
        "references/fast": resample_poly(twin, 4, 5),
    }
    for name, audio in files.items():
        write(folder / f"{name}.flac", audio, RATE)

    def chunk(track, length):
        file = "references/r.flac" if track == "r" else f"sources/held-out/{track}.flac"
        return {"reference_id": track, "file": file, "begin": 0, "length": length * RATE, "effects": []}

    with (folder / "recipe.jsonl").open("w") as recipe:
        for query, tracks in sources.items():
            chunks = [chunk(track, seconds[query] // len(tracks)) for track in tracks]
            for later in chunks[1:]:
                later["join"] = {"type": "concat"}
            print(json.dumps({"query_id": query, "codec": "flac", "sample_rate": RATE, "chunks": chunks}), file=recipe)
    return folder


def within_a_budget(dataset, matches, **options):
    """Return the shared pairs, and the recall at a budget that allows no false alarm in the medley's 30 s."""
    result = afbench.compare(matches=[matches], dataset=dataset, false_alarms=1, **options)
    return [(pair["track"], pair["reference_id"]) for pair in result.shared_audio], result.systems[0]["recall"]


def test_the_strongest_pairs_are_the_ones_checked_for_shared_audio(medley):
    weak = [claim("query0002", 1, 0, 10, f"weak{number}") for number in range(20)]
    matches = scored(ANSWER, *weak, claim("query0002", 9, 0, 10, "copy"))
    assert within_a_budget(medley, matches) == ([("twin", "copy")], 1)


def test_a_shared_reference_is_still_a_false_alarm_on_another_track(medley):
    matches = scored(ANSWER, claim("query0002", 9, 0, 10, "copy"), claim("query0001", 9, 0, 8, "copy"))
    assert within_a_budget(medley, matches) == ([("twin", "copy")], 0)  # the alarm on `other` outscores the answer


def test_shared_audio_is_found_at_the_claimed_speed(medley):
    matches = scored(ANSWER, ("fast", "query0002", 0, 8, 0, 10, 9))
    assert within_a_budget(medley, matches) == ([("twin", "fast")], 1)


def test_min_score_does_not_change_which_row_is_excused(medley):
    matches = scored(claim("query0001", 1, 0, 5), ANSWER, claim("query0002", 9, 0, 10, "copy"))
    assert within_a_budget(medley, matches, min_score=2) == ([("twin", "copy")], 1)


def test_shared_audio_is_found_in_a_later_chunk(medley):
    matches = scored(ANSWER, ("copy", "query0001", 0, 10, 10, 20, 9))
    assert within_a_budget(medley, matches) == ([("twin", "copy")], 1)


def test_a_candidate_ranked_second_is_no_false_alarm(hour):
    rows = [(*row, 1) for row in (*right([5] * 10), claim("n0", 2))] + [(*claim("n0", 1, reference="second"), 2)]
    assert only(hour, table(*rows, extra=["score", "candidate_rank"]))["false_alarms_per_hour"] == 1


def test_the_curve_counts_only_the_best_claim_for_each_moment(hour):
    # In four of the ten queries, a stronger claim puts the same 20 s elsewhere in the reference.
    elsewhere = [("r", f"a{number}", 100, 120, 0, 20, 2) for number in range(4)]
    system = only(hour, scored(*right([1] * 10), *elsewhere))
    assert (system["recall"], system["alarm_curve"][-1]["recall"]) == (1, approx(0.6))


def test_missed_pairs_lower_micro_ap(hour):
    assert only(hour, scored(*right([1] * 7)))["micro_ap"] == approx(0.7)


def test_micro_ap_ranks_a_pair_by_its_best_match(hour):
    # The wrong pair scores 9 and 1, so it comes first, and the ten right pairs enter at a precision of 10 / 11.
    matches = scored(*right([5] * 10), claim("n0", 9, 0, 1), claim("n0", 1, 50, 51))
    assert only(hour, matches)["micro_ap"] == approx(10 / 11)


def test_the_curve_gives_distances_as_the_matcher_wrote_them(hour):
    matches = scored(*right([1] * 10), *wrong([3, 7]))
    curve = only(hour, matches, lower_is_better=True)["alarm_curve"]
    assert [point["threshold"] for point in curve] == [approx(2.999), approx(6.999), None]


def test_extra_false_alarms_do_not_raise_the_score(hour):
    # Both give ten right answers at 9 and ten weak wrong ones at 1. One also raises ten false alarms at 1.
    answers = [*right([9] * 10), *(claim(f"a{number}", 1, reference="other") for number in range(10))]
    systems = {"quiet": scored(*answers), "noisy": scored(*answers, *wrong([1] * 10))}
    result = afbench.compare(matches=systems, dataset=hour, metric="f1", false_alarms=2)
    assert {system["name"]: system["f1"] for system in result.systems} == {"quiet": 1, "noisy": 1}, result.verdict


def test_shared_audio_is_found_in_a_later_chunk_without_times(medley):
    matches = scored(ANSWER, claim("query0001", 9, reference="copy"))[["reference_id", "query_id", "score"]]
    assert within_a_budget(medley, matches) == ([("twin", "copy")], 1)


def test_a_shared_pair_is_one_pair_however_the_reference_is_spelt(medley):
    systems = {
        "plain": scored(ANSWER, claim("query0002", 9, 0, 10, "copy")),
        "suffixed": scored(ANSWER, claim("query0002", 9, 0, 10, "copy.flac")),
    }
    assert afbench.compare(matches=systems, dataset=medley, false_alarms=1).shared_audio == [
        {"track": "twin", "reference_id": "copy", "matches": {"plain": 1, "suffixed": 1}}
    ]


@pytest.mark.parametrize(("false", "true"), [(0, 0.0005), (0.99, 0.990004)])
def test_the_threshold_keeps_right_answers_just_above_a_false_alarm(hour, false, true):
    system = only(hour, scored(*right([true] * 10), *wrong([false] * 10)), false_alarms=2)
    assert (system["recall"], system["false_alarms_per_hour"]) == (1, 0)


def test_the_curve_agrees_with_the_budget_when_weak_matches_join_strong_ones(hour):
    # One run of windows that score 9, 1, 9, 1, 9: one false alarm with no threshold, and three above 1.
    windows = [claim("n0", score, 5 * at, 5 * at + 5) for at, score in enumerate([9, 1, 9, 1, 9])]
    matches = scored(*right([5] * 10), *windows)
    curve = only(hour, matches)["alarm_curve"]
    promised = max(point["recall"] for point in curve if point["false_alarms_per_hour"] <= 2)
    assert only(hour, matches, false_alarms=2)["recall"] == promised


def test_matches_of_queries_that_the_dataset_lacks_are_remarked_on(hour, cli):
    MIXED.replace({"query_id": {f"n{number}": f"N{number}" for number in range(4)}}).to_csv("m.csv", index=False)
    ran = cli("compare", "--dataset", hour, "m.csv", "--false-alarms", "2/h")
    assert ran.status == 1 and "N0" in ran.err
    ran = cli("compare", "--dataset", hour, "m.csv")
    assert ran.status == 0 and "N0" in ran.err


def test_a_matcher_without_times_does_not_change_the_threshold_of_another(hour):
    # Ten false alarms in the stretches are 10 an hour, whoever else is compared.
    loud = scored(*right([5] * 10), *(claim(f"a{number}", 9, 50, 60, "other") for number in range(10)))
    systems = {"loud": loud, "untimed": scored(*right([1] * 7))[["reference_id", "query_id", "score"]]}
    result = afbench.compare(matches=systems, dataset=hour, false_alarms=2, level="files", metric="recall")
    assert [system["name"] for system in result.systems] == ["untimed", "loud"]


def test_candidates_behind_no_first_candidate_do_not_escape_the_budget(hour):
    # Every answer is called rank 2, so each is its query's first choice. Ten of them are false alarms.
    rows = [(*row, 2) for row in (*right([1] * 10), *wrong([1] * 10))]
    system = only(hour, table(*rows, extra=["score", "candidate_rank"]), false_alarms=2, level="identification")
    assert system["top1"] == 0, system["false_alarms_per_hour"]


def test_times_past_the_end_of_a_query_do_not_escape_the_budget(hour):
    # Ten wrong answers to queries of 202 s are placed at 50,000 to 60,000, as milliseconds would be.
    late = [claim(f"a{number}", 9, 50_000, 60_000, "other") for number in range(10)]
    assert only(hour, scored(*right([5] * 10), *late), level="files")["false_alarms_per_hour"] == 10
