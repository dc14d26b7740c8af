"""Edge cases of ranking at a false-alarm budget."""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.planning.unused_audio import UnusedAudio
from afbench.generation.sources.tracks import Track
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.changes import measure_change
from afbench.leaderboard.false_alarms import count_false_alarms
from afbench.leaderboard.negative_audio import in_negative_audio
from afbench.leaderboard.other_runs import OtherRun, PreviousVersion
from afbench.leaderboard.suite import load_suite
from tests.helpers import hiss, write
from tests.leaderboard import test_budget
from tests.leaderboard.in_memory import claim, rank, spec
from tests.mocks import EIGHT_SECONDS, RATE, SUITE, Ear

budget_plan = test_budget.budget_plan


def unscored(query, is_bold):
    """Without scores, answer every query in full, or only half of each query that has an answer."""
    rows = claim(query.track or "c") if is_bold else claim(query.track, seconds=4)
    return [{key: value for key, value in row.items() if key != "score"} for row in rows]


def test_a_setting_within_the_budget_beats_a_better_one_beyond_it(budget_plan):
    # The bold setting has an F1 of 1, at 450 false alarms an hour. The other finds half, for an F1 of 2/3.
    (system,) = rank(budget_plan, spec("mine", unscored, {"is_bold": True}, {"is_bold": False})).systems
    assert [one["score"] for one in system["tried"]] == approx([1, 2 / 3])
    assert (system["settings"], system["status"]) == ({"is_bold": False}, "ok")


def test_being_newly_over_the_budget_is_a_regression_though_f1_rises(budget_plan):
    careful, bold = (rank(budget_plan, spec("mine", unscored, {"is_bold": one})) for one in (False, True))

    def regressions(now, before):
        earlier = PreviousVersion(before.systems[0], OtherRun("", before, Path("out")))
        changes = [measure_change(now.systems[0], earlier, now, [])]
        return afbench.Leaderboard(**vars(replace(now, changes=changes))).regressions()

    assert regressions(bold, careful) == ["mine now exceeds the false-alarm budget."]
    assert regressions(bold, bold) == []


def test_a_false_alarm_belongs_to_the_chunk_that_it_overlaps_most():
    query = {"dataset": 0, "query_id": "query0000"}
    chunks = pd.DataFrame({**query, "track": ["a", "b"], "chunk_begin": [0, 5], "chunk_end": [5, 10]})
    # These overlap the two chunks by 4 s and 1 s, and by 1 s and 4 s. The last is 6 s and 1 s away from them.
    matches = pd.DataFrame({**query, "query_begin": [1, 4, 11], "query_end": [6, 9, 12], "reference_id": "r"})
    audio = SimpleNamespace(references=SimpleNamespace(files={"r": "r.wav"}))
    dataset = SimpleNamespace(
        chunks=chunks, seconds={}, audio=audio, condition=SimpleNamespace(uses_unannotated_time=False)
    )
    assert in_negative_audio(matches, dataset)["track"].tolist() == ["a", "b", "b"]


def test_a_match_without_times_is_excused_by_any_chunk_of_its_query(budget_plan):
    dataset = replace(budget_plan.negatives[0])
    first = dataset.chunks[:1].assign(track="long", chunk_begin=0, chunk_end=5)
    vars(dataset)["chunks"] = pd.concat([first, first.assign(slot=1, track="short", chunk_begin=5, chunk_end=8)])
    query = first["query_id"][0]
    Path("matches.csv").write_text(f"reference_id,query_id,score\nx,{query},9\ny,{query},5\n")
    budget = Budget(1, frozenset({frozenset({"short", "x"})}))
    negatives = count_false_alarms({dataset: Path("matches.csv")}, budget, Path("out"))
    assert negatives.alarms.score.tolist() == [5]
    assert [(alarm["track"], alarm["reference"]) for alarm in negatives.shared] == [("short", "x")]


def test_a_match_in_a_mash_up_is_excused_by_either_track_and_otherwise_counts_once(budget_plan):
    dataset = replace(budget_plan.negatives[0])
    first = dataset.chunks[:1].assign(track="loud", chunk_begin=0, chunk_end=8)
    vars(dataset)["chunks"] = pd.concat([first, first.assign(slot=1, track="quiet")])
    query = first["query_id"][0]
    Path("matches.csv").write_text(
        f"reference_id,query_id,query_begin,query_end,score\nx,{query},0,8,9\ny,{query},0,8,5\n"
    )
    budget = Budget(1, frozenset({frozenset({"quiet", "x"})}))
    assert count_false_alarms({dataset: Path("matches.csv")}, budget, Path("out")).alarms.score.tolist() == [5]


def test_a_track_is_passed_over_while_another_has_room():
    # Without its margins, each track holds two excerpts of 10 s.
    unused = UnusedAudio([Track(name, name, 33) for name in "ab"], 100, [], random.Random(1))
    assert [unused.take(1000, rather_not=["a"]).track for _ in range(3)] == ["b", "b", "a"]


def test_a_dataset_is_avoided_whatever_the_rate_of_its_samples():
    # The track has 81 s between its margins. Five excerpts of 8 s leave room for just five more.
    tracks = pd.DataFrame({"track_id": ["a"], "track_file": "a.wav", "track_duration": 93})
    tenths = Counter()
    for out, rate, avoid in (("first", 8000, []), ("second", 16000, ["first"])):
        afbench.generate(
            tracks, out, profile=EIGHT_SECONDS, chunks=5, seed=1, sample_rate=rate, avoid=avoid, dry_run=True
        )
        for recipe in read_recipes(Path(out, "recipe.jsonl")):
            tenths.update(range(begin := recipe.chunks[0].begin * 10 // rate, begin + 80))
    assert tenths.total() == len(tenths) == 800


def test_the_negatives_of_a_sweep_count_every_length():
    # An excerpt at each of 1 s, 2 s and 9 s makes 12 s, so half an hour takes 150.
    Path("suite.toml").write_text(
        'name = "lengths"\nversion = 1\nfalse_alarms_per_hour = 5\nnegative_hours = 0.5\nconditions = [\n'
        '  { name = "clips", profile = "clips", sweep = "length=1,2,9", hit_rates = true, chunks = 75 },\n]\n'
    )
    assert [chunks for _, chunks in load_suite("suite.toml").negative_chunks("small")] == [150]


@pytest.mark.slow
def test_later_conditions_cut_their_negatives_from_the_audio_that_is_left(run):
    # Each condition has 4 negatives of 8 s. The talk has room for 2, which the first takes, so the other 6 are music.
    write("other/long.wav", hiss(20, 92, RATE), RATE)
    suite = SUITE.replace("chunks = 9", "chunks = 1").replace("chunks = 7", "chunks = 1")
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.017\n" + suite)
    run(matchers={"mine": Ear()}, negatives_dir="other")
    recipes = [
        recipe for path in Path("out/datasets").glob("*.negatives/recipe.jsonl") for recipe in read_recipes(path)
    ]
    assert Counter(one.chunks[0].reference_id for one in recipes) == {"unknown-long": 6, "speech-synthetic1": 2}
