"""A lead that is significant alone, but not after Holm's correction, is never called better.

In each case two matchers differ on six draws, all one way, so 2 of the 64 possible swaps are as lopsided.
"""

from dataclasses import replace

import numpy as np
from pytest import approx

import afbench
from afbench.leaderboard.ranking import leaderboard
from afbench.scoring.changes import condition_changes
from afbench.scoring.suite_score import Counts
from tests.helpers import ROOT, table

FOUND = {"more": 20, "less": 14, "same": 14}  # of 20 draws


def assert_only_significant_alone(comparisons):
    lead = next(test for test in comparisons if (test["a"], test["b"]) == ("more", "less"))
    assert (lead["p_uncorrected"], lead["p_value"]) == approx((2 / 64, 6 / 64), rel=0.2)
    assert not any(test["is_better"] for test in comparisons)


def group_counts(found):
    return {"tp": [1] * found + [0] * (20 - found), "fp": [0] * 20, "fn": [0] * found + [1] * (20 - found)}


def test_compare():
    truth = table(*[("r", f"q{query}", 0, 10, 0, 10) for query in range(20)])
    assert_only_significant_alone(afbench.compare(truth, {name: truth[:n] for name, n in FOUND.items()}).comparisons)
    assert afbench.compare(truth, {"more": truth, "less": truth[:14]}).comparisons[0]["is_better"]


def test_leaderboard():
    published = afbench.Leaderboard.load(ROOT / "tests/stored/leaderboard-1.2.0.json")
    condition, template = next(one for one in published.conditions if one["in_table"]), published.systems[0]
    run, systems = replace(published, conditions=[condition]), []
    for name, found in FOUND.items():
        counts = dict.fromkeys(["draws", "best_claim_draws"], group_counts(found))
        result = template["conditions"][condition["name"]] | counts
        systems.append(template | {"name": name, "conditions": {condition["name"]: result}})
    board = leaderboard(run, systems)
    assert_only_significant_alone(board.comparisons)
    assert_only_significant_alone(board.conditions[0]["comparisons"])
    assert leaderboard(run, systems[:2]).comparisons[0]["is_better"]


def test_changes_of_conditions():
    more, less = (Counts(*[np.array(list(group_counts(found).values()), float).T] * 2) for found in (20, 14))
    gain, loss, _ = condition_changes([more, less, less], [less, more, less])
    assert (gain.test.p_value, gain.p_value) == approx((2 / 64, 6 / 64), rel=0.2)
    assert not gain.is_better and not loss.is_worse
    assert condition_changes([more], [less])[0].is_better and condition_changes([less], [more])[0].is_worse
