"""Tuning, choosing and ranking, with matchers that are functions in this process.

Every query lasts 8 s, so a matcher that finds `s` seconds of each has an F1 of 2s / (s + 8).
"""

from dataclasses import replace

import pytest
from pytest import approx

import afbench
from afbench.leaderboard.datasets import SuitePlan
from afbench.reporting.leaderboard_tables import cost_table
from tests.helpers import rows
from tests.leaderboard.in_memory import Mock, claim, rank, spec, suite_plan


@pytest.fixture(scope="module")
def full_plan(tmp_path_factory):
    return suite_plan(tmp_path_factory.mktemp("datasets"))


@pytest.fixture
def plan(full_plan):
    return replace(full_plan, smaller_catalogues=())


def finds(query, seconds=8):
    return claim(query.track, seconds)


def adds_junk(query, junk=0.2, seconds=8):
    return finds(query, seconds) + claim(query.wrong_track, score=junk)


def test_junk_at_a_low_score_costs_nothing_once_tuned(plan):
    board = rank(plan, spec("strict", finds), spec("loose", adds_junk))
    assert [(system["mean_score"], system["threshold"]) for system in board.systems] == [(1, None), (1, approx(0.6))]
    assert "not statistically significant" in board.verdict and len(rows("out/matches/loose/plain.csv")) == 40
    assert board.systems[1]["conditions"]["plain"]["draws"] == {"tp": [8] * 20, "fp": [0] * 20, "fn": [0] * 20}


def test_without_tuning_every_answer_of_the_first_setting_counts(plan):
    # Precision is 1/2 where every query has an answer, and 1/3 where half have, so F1 is 2/3 and 1/2.
    board = rank(SuitePlan(plan.test), spec("loose", adds_junk, {"seconds": 8}, {"seconds": 2}), spec("strict", finds))
    loose, (test,) = board.systems[1], board.comparisons
    assert (loose["mean_score"], loose["tried"], loose["settings"]) == (approx(7 / 12), [], {"seconds": 8})
    assert (test["a"], test["is_better"]) == ("strict", True) and 0 < test["low"] <= 5 / 12 <= test["high"]


def test_tuning_sees_the_queries_that_have_no_answer(plan):
    (system,) = rank(plan, spec("guesser", lambda query: finds(query) or claim("a", score=0.2))).systems
    assert (system["mean_score"], system["threshold"]) == (1, approx(0.6))


def test_the_test_queries_play_no_part_in_the_choice(plan):
    def answer(query, for_tuning, for_testing):
        return finds(query, for_tuning if query.is_for_tuning else for_testing)

    settings = {"for_tuning": 4, "for_testing": 8}, {"for_tuning": 8, "for_testing": 2}
    (system,) = rank(plan, spec("mine", answer, *settings)).systems
    assert (system["settings"], system["mean_score"]) == (settings[1], approx(2 / 5))


def test_the_first_best_setting_is_chosen_with_its_own_threshold(plan):
    grid = [{"seconds": 2, "junk": 0.8}, {"seconds": 4, "junk": 0.0}, {"seconds": 4, "junk": 0.4}]
    (system,) = rank(plan, spec("grid", adds_junk, *grid)).systems
    assert [tried["score"] for tried in system["tried"]] == approx([2 / 5, 2 / 3, 2 / 3])
    assert [tried["threshold"] for tried in system["tried"]] == approx([0.9, 0.5, 0.7])
    assert (system["settings"], system["threshold"], system["mean_score"]) == (grid[1], 0.5, approx(2 / 3))


def test_a_setting_without_times_loses_to_any_that_has_them(plan):
    def answer(query, has_times):
        return finds(query, 2) if has_times else [{"reference_id": row["reference_id"]} for row in finds(query)]

    (system,) = rank(plan, spec("mine", answer, {"has_times": False}, {"has_times": True})).systems
    assert [tried["score"] for tried in system["tried"]] == approx([1, 2 / 5]) and system["settings"]["has_times"]


def test_a_setting_that_fails_is_passed_over_and_a_broken_index_is_tried_once(plan):
    grid, calls = [{"kind": kind, "seconds": seconds} for seconds in (8, 4) for kind in ("broken", "good")], []
    (system,) = rank(plan, spec("mine", finds, *grid, calls=calls)).systems
    assert [tried["score"] for tried in system["tried"]] == [None, 1, None, approx(2 / 3)]
    assert "The setting kind=broken, seconds=4 failed" in system["notes"][1] and calls.count("index 5") == 2
    (system,) = rank(plan, spec("mine", finds, grid[0], grid[2])).systems
    assert (system["status"], system["error"]) == ("failed", "The index is broken.")


GRID = [{"kind": kind, "seconds": seconds} for seconds in (8, 4) for kind in ("x", "y")]


@pytest.mark.parametrize(
    ("settings", "is_external", "expected"),
    [
        ([], False, "index 2, query 20, index 5, query 58"),
        ([], True, "index 2, query 20, index 5, query 58"),
        (GRID, False, "index 5, query 18, query 18, index 5, query 18, query 18, query 40, index 2, query 20"),
        # Each index replaces the one before, so the chosen one has to be built again.
        (GRID[::2], True, "index 5, query 18, query 18, index 2, query 20, index 5, query 40"),
    ],
)
def test_the_order_of_index_builds_and_queries(full_plan, settings, is_external, expected, caplog):
    caplog.set_level("INFO", "afbench")
    (system,) = rank(full_plan, spec("mine", finds, *settings, calls=(calls := []), is_external=is_external)).systems
    assert ", ".join(calls) == expected and [size["references"] for size in system["catalogue_sizes"]] == [2, 5]
    announced = {
        0: "mine will get 78 queries and 2 index builds.",
        2: "mine will get 36 queries and 1 index build to try 2 settings. The best will then get up to 60 queries",
        4: "mine will get 72 queries and 2 index builds to try 4 settings. The best will then get up to 60 queries",
    }
    assert caplog.messages[0].startswith(announced[len(settings)])


def test_an_external_index_is_built_again_when_another_has_replaced_it(plan):
    rank(plan, spec("mine", finds, *GRID[:2], calls=(calls := []), is_external=True))
    assert ", ".join(calls) == "index 5, query 18, index 5, query 18, index 5, query 40"


def test_no_matcher_moves_anothers_score(plan):
    def only(*columns):
        return lambda query: [{name: (row | {"offset": 2})[name] for name in columns} for row in finds(query)]

    half = spec("half", lambda query: finds(query, 4))
    timeless, offsets = spec("timeless", only("reference_id")), spec("offsets", only("reference_id", "offset"))
    (alone,) = rank(plan, half).systems
    board = rank(plan, timeless, spec("broken", finds, {"kind": "broken"}), half, offsets)
    statuses = {system["name"]: system["status"] for system in board.systems}
    assert list(statuses.items()) == [("offsets", "ok"), ("half", "ok"), ("timeless", "unranked"), ("broken", "failed")]
    assert board.systems[1] | {"made": ""} == alone | {"made": ""} and alone["mean_score"] == approx(2 / 3)
    assert board.systems[0]["mean_score"] == 1 and board.systems[2]["conditions"]["plain"]["level"] == "files"


def test_answering_only_some_queries_never_looks_better(plan):
    # Half of the queries, found whole, give a recall of 1/2 and an F1 of 2/3.
    board = rank(plan, spec("some", lambda query: finds(query) * (query.number % 2)), spec("all", finds))
    assert [(system["name"], system["mean_score"]) for system in board.systems] == [("all", 1), ("some", approx(2 / 3))]


def test_wall_time_for_each_query_is_shown_beside_cpu_time(plan):
    table = cost_table(rank(plan, spec("remote", finds)))
    cells = dict(zip(table.header, table.rows[0], strict=True))
    assert (cells["CPU per query (ms)"], cells["elapsed per query (ms)"]) == ("10", "500")


@pytest.mark.parametrize("seconds_of_the_best_claim", [2, 5, 6, 8])
def test_compare_and_run_agree_on_the_same_metric(plan, seconds_of_the_best_claim):
    """One matcher finds 6 s of each 8. The other finds all 8 as given, and fewer with only its best claims."""

    def overlapping(query):
        elsewhere = {"reference_begin": 20, "reference_end": 28 - seconds_of_the_best_claim, "score": 2}
        elsewhere |= {"query_begin": seconds_of_the_best_claim}
        doubts = [row | elsewhere for row in finds(query) if seconds_of_the_best_claim < 8]
        return finds(query) + doubts + claim("e") * (query.number in (3, 12))

    untuned = SuitePlan(plan.test)
    board = rank(untuned, spec("clean", lambda query: finds(query, 6)), spec("noisy", overlapping))
    for dataset, condition in zip(untuned.test, board.conditions, strict=True):
        matches = {name: f"out/matches/{name}/{dataset.folder.name}.csv" for name in ("clean", "noisy")}
        compared = afbench.compare(matches=matches, dataset=dataset.folder, metric="f1")
        assert compared.comparisons == [approx(condition["comparisons"][0])]
        assert compared.verdict.replace(" of F1", "").startswith(condition["verdict"])
    # With 20 queries, two false claims of 8 s, and s seconds of each found, F1 is 40s / (20s + 160 + 16).
    noisy = 40 * seconds_of_the_best_claim / (20 * seconds_of_the_best_claim + 176)
    (test,) = board.conditions[0]["comparisons"]
    assert (test["a"], test["difference"]) == ("clean" if noisy < 6 / 7 else "noisy", approx(abs(6 / 7 - noisy)))
    assert test["is_better"] or seconds_of_the_best_claim > 5


@pytest.mark.parametrize("settings", [[], GRID[::2]])
def test_answers_that_keep_to_a_smaller_catalogue_get_a_warning(full_plan, settings):
    # The mock queries all come from the two tracks of the smaller catalogue, so one matcher also names a third.
    def also_a_third(query, **setting):
        return finds(query, **setting) or claim("c")

    def warns(answer):
        (system,) = rank(full_plan, spec("mine", answer, *settings)).systems
        return any("names only tracks of a smaller catalogue, which has 2 of the 5" in one for one in system["notes"])

    assert warns(finds) and not warns(also_a_third)


def test_another_catalogue_is_not_called_a_change(full_plan, caplog, monkeypatch):
    caplog.set_level("INFO", "afbench")
    monkeypatch.setattr(Mock, "reuse", True)
    rank(full_plan, spec("mine", finds, *GRID[::2]))
    assert any("will get" in one for one in caplog.messages) and not any("not reused" in one for one in caplog.messages)
