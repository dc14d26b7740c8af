"""Check that the matchers are told when a suite plays several tracks at once."""

from dataclasses import replace
from pathlib import Path

import pytest

from afbench.leaderboard.suite import load_suite
from afbench.matchers.specs import spec_of
from tests.mocks import PROFILE, SUITE, Ear


def test_only_the_uploads_suite_has_mash_ups():
    assert [name for name in ("default", "broadcast", "uploads") if load_suite(name).has_mash_ups] == ["uploads"]


@pytest.mark.slow
@pytest.mark.parametrize(("join", "expected"), [("mix", True), ("overlap", False)])
def test_a_matcher_is_treated_alike_if_the_condition_with_mash_ups_is_left_out(run, monkeypatch, join, expected):
    Path("joined.toml").write_text(f'{PROFILE}joins = {{ types = ["{join}"] }}')
    Path("suite.toml").write_text(SUITE.replace("eight.toml", "joined.toml", 1))
    spec, told = spec_of(Ear()), set()

    def adapter(job):
        told.add(job.has_mash_ups)
        return spec.adapter(job)

    monkeypatch.setattr("afbench.pipelines.run.matcher_specs", lambda matchers: [replace(spec, adapter=adapter)])
    run(only="second")
    assert told == {expected}
