"""Check that the matchers are told when a suite plays several tracks at once."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.generation.planning.recipe import read_recipes
from afbench.leaderboard.suite import load_suite
from afbench.matchers.specs import spec_of
from tests.mocks import PROFILE, SUITE, Ear, noise_tracks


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


@pytest.mark.slow
def test_an_embedding_can_find_both_tracks_of_a_mash_up(run):
    def embed(samples):
        """Use the waveform of each second as its embedding, so that a mix resembles each of its tracks."""
        return np.lib.stride_tricks.sliding_window_view(samples, 8000)[::4000, ::8]

    Path("mix.toml").write_text(
        "chunks = { shortest = 8, longest = 8, per_query = 2, extra_per_query = 0 }\n"
        'joins = { types = ["mix"], mix_level = [0] }'
    )
    conditions = 'conditions = [{ name = "mix", profile = "mix.toml", chunks = 320 }]'
    Path("suite.toml").write_text(SUITE.partition("conditions")[0] + conditions)
    (system,) = run(embed).systems
    # With only one track for each part of a query, the recall would be 1/2 and the F1 2/3.
    assert system["mean_score"] > 0.9


@pytest.mark.slow
def test_many_unknown_tracks_do_not_cause_advice_to_add_references(run, caplog):
    noise_tracks("unknown", range(20, 40))
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.01\n" + SUITE)
    run(Ear(), negatives_dir="unknown")
    assert "--distractors" not in caplog.text


def test_compare_excuses_a_match_that_is_related_to_either_track_of_a_mash_up():
    profile = {
        "chunks": {"shortest": 8, "longest": 8, "per_query": 2, "extra_per_query": 0},
        "joins": {"types": ["mix"], "mix_level": [0]},
    }
    noise_tracks("music", range(4))
    options = {"chunks": 2, "seed": 1, "negatives": 0.5, "held_out": ["noise2", "noise3"], "sample_rate": 8000}
    afbench.generate(afbench.list_tracks("music"), "set", profile=profile, **options)
    (negative,) = (recipe for recipe in read_recipes(Path("set/recipe.jsonl")) if recipe.is_negative)
    Path("found.csv").write_text(f"reference_id,query_id,query_begin,query_end\nnoise0,{negative.query_id},0,8")
    assert len({chunk.reference_id for chunk in negative.chunks}) == 2
    for chunk in negative.chunks:
        Path("related.csv").write_text(f"track_id,reference_id\n{chunk.reference_id},noise0")
        (system,) = afbench.compare(
            matches=["found.csv"], dataset="set", related="related.csv", false_alarms="1/h"
        ).systems
        assert system["false_alarms_per_hour"] == 0
