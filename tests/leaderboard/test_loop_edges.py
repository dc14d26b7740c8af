"""Edges of the comparison with an earlier self. Each query is 8 s, so an `Ear(4)` has an F1 of 2/3."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from afbench.leaderboard.changes import _changed_queries, _regressed_tags, measure_change
from afbench.leaderboard.other_runs import OtherRun, PreviousVersion, is_unchanged
from afbench.leaderboard.ranking import catalogue_costs
from afbench.leaderboard.results import Results
from tests.mocks import Ear, described


def system(scores, **keys):
    """A matcher that has found this share of each query, by the condition's name."""
    conditions = {}
    for name, own in scores.items():
        draws = {"tp": own, "fp": [0] * len(own), "fn": [1 - one for one in own]}
        counts = {"draws": draws, "best_claim_draws": draws, "query_scores": own}
        conditions[name] = {"level": "seconds", "cost": None, **counts}
    plain = {"name": "mine", "threshold": None, "settings": {}, "cost": None, "made": "", "machine": "a", "version": ""}
    return {**plain, "conditions": conditions, **keys}


def questions(name, seconds, tag="any"):
    return SimpleNamespace(
        summary={"name": name, "draws": len(seconds)},
        dataset=SimpleNamespace(seconds=seconds),
        query_ids=list(seconds),
        groups=np.arange(len(seconds)),
        tags=[[tag]] * len(seconds),
    )


def change(now, earlier):
    results = Results("", "", [], [{"name": name, "in_table": True} for name in now["conditions"]], {})
    return measure_change(now, PreviousVersion(earlier, OtherRun("", results, Path())), results, [])


def test_only_other_answers_make_a_new_version():
    old, new = (system({"first": [1, 0]}, version=version) for version in ("old", "new"))
    assert is_unchanged(new, old) and not is_unchanged(system({"first": [0, 1]}, version="old"), old)


def test_a_condition_needs_more_proof_after_another_threshold_or_setting():
    # Seven draws lost, and none won: p is 2 / 2^7 = 0.016, which is under 0.05 and over 0.01.
    earlier = system({"first": [1] * 7})
    changes = [
        change(system({"first": [0] * 7}, **keys), earlier) for keys in ({}, {"threshold": 3}, {"settings": {"a": 1}})
    ]
    assert [one["conditions"][0]["is_worse"] for one in changes] == [True, False, False]


def test_a_cost_from_another_machine_is_marked():
    earlier = system({"first": [1, 0]})
    assert [change({**earlier, "machine": one}, earlier)["is_same_machine"] for one in "ab"] == [True, False]


def test_half_of_a_long_query_is_more_than_all_of_a_short_one():
    # 0.5 x 30 s is 15, and 1 x 5 s is 5.
    asked = [questions("first", {"short": 5, "long": 30})]
    changed = _changed_queries(system({"first": [0, 0.5]}), system({"first": [1, 1]}), asked)
    assert [one["query"] for one in changed] == ["long", "short"]


def test_the_draws_of_two_conditions_are_separate_evidence():
    # Six draws lost have a chance of 1 / 2^6 = 0.016. Taken as three draws of two queries, it would be 1 / 8.
    three = dict.fromkeys("abc", 8)
    asked = [questions("first", three, "noise"), questions("second", three, "noise"), questions("third", three)]
    earlier = {"first": [1] * 3, "second": [1] * 3, "third": [1] * 3}
    now = earlier | {"first": [0] * 3, "second": [0] * 3}
    tags = _regressed_tags(system(now), system(earlier), asked)
    assert [(one["tag"], one["queries"], one["is_beyond_chance"]) for one in tags] == [("noise", 6, True)]


def test_each_catalogue_is_paid_for_once():
    # Two conditions share an index of 10 s, and a given dataset has one of 3 s. Each takes 1 s to query.
    index = {"first": 10, "second": 10, "given": 3}
    results = {name: {"cost": {"cpu_seconds": own + 1, "index_cpu_seconds": own}} for name, own in index.items()}
    costs = catalogue_costs(results, [{"name": name, "has_own_references": name == "given"} for name in index])
    parts = {name: (cost["index_cpu_seconds"], cost["query_cpu_seconds"]) for name, cost in costs.items()}
    assert parts == {None: (10, 2), "given": (3, 1)}


def test_a_rival_from_another_run_does_not_hide_that_every_matcher_failed(run, cli):
    run(matchers={"rival": Ear(4)}, only="second")
    broken = described("broken", query=["{python}", "-c", "raise SystemExit(1)", "{query_list}", "{reference_list}"])
    flags = ["--suite", "suite.toml", "--only", "second", "--out", "out", "--against", "out"]
    ended = cli("run", "music", "--matcher", broken, *flags)
    assert ended.status == 1 and "rival" in ended.out and "broken failed" in ended.err
