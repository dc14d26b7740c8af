"""Queries that repeat no audio, and negatives from chosen tracks."""

import itertools
import random
import re
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

import afbench
from afbench.common.errors import capture_notes
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.planning.unused_audio import Excerpt, UnusedAudio
from afbench.generation.sources.tracks import Track

TRACKS = pd.DataFrame(
    {"track_id": list("abcdef"), "track_file": [f"{one}.wav" for one in "abcdef"], "track_duration": 112}
)


def overlaps(excerpts):
    return sum(
        first.track == second.track and second.begin < first.begin + first.length
        for first, second in itertools.combinations(sorted(excerpts), 2)
    )


def planned(out, **options):
    afbench.generate(TRACKS, out, profile="short", seed=1, dry_run=True, **options)
    recipes = list(read_recipes(Path(out, "recipe.jsonl")))
    return recipes, [Excerpt(one.reference_id, one.begin, one.length) for recipe in recipes for one in recipe.chunks]


@pytest.mark.parametrize("seed", range(10))
def test_tracks_take_turns_until_all_audio_is_used(seed):
    # Without their margins, these tracks hold 2, 5 and 10 excerpts of 10 s.
    tracks = [Track(name, name, seconds) for name, seconds in (("a", 33), ("b", 63), ("c", 113))]
    unused = UnusedAudio(tracks, 100, [], random.Random(seed))
    excerpts = [unused.take(1000) for _ in range(18)]
    assert Counter(one.track for one in excerpts[:6]) == dict.fromkeys("abc", 2)
    assert Counter(one.track for one in excerpts[:17]) == {"a": 2, "b": 5, "c": 10}
    assert overlaps(excerpts[:17]) == 0 and overlaps(excerpts) > 0
    assert all(one.begin >= 600 for one in excerpts)


def test_each_length_has_its_own_excerpt_and_earlier_datasets_are_avoided():
    sweep = {"sweep": "length=1,2,10", "chunks": 8}
    assert overlaps(planned("prefixes", **sweep)[1]) >= 24
    first = planned("first", **sweep, avoid=[])[1]
    second = planned("second", **sweep, avoid=["first"])[1]
    assert Counter(one.length for one in first) == {44100: 8, 88200: 8, 441000: 8} and overlaps(first + second) == 0
    assert len({one.begin % 44100 for one in first}) == 24  # They begin at any fraction of a second.


def test_a_sweep_of_length_takes_negatives():
    recipes, _ = planned("out", sweep="length=1,5", chunks=4, negatives=0.5)
    assert Counter((one.is_negative, one.seconds) for one in recipes) == dict.fromkeys(
        itertools.product((0, 1), (1, 5)), 4
    )
    assert len(pd.read_csv("out/annotations.csv")) == 8


def test_negatives_come_from_the_tracks_that_are_held_out():
    recipes, excerpts = planned("out", chunks=6, negatives=1, held_out=["b", "e"], avoid=[])
    assert all(one.is_negative for one in recipes) and Counter(one.track for one in excerpts) == {"b": 3, "e": 3}
    with pytest.raises(afbench.AfbenchError, match="held_out names z"):
        planned("other", chunks=6, negatives=0.5, held_out=["z"])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["1 of the 6"]),  # One track is held out at random.
        ({"held_out": ["a", "b", "short"]}, ["1 of the 4"]),
        ({"held_out": ["a", "b", "c", "d", "short"]}, []),
        ({"held_out": ["a", "b", "c", "d", "e"], "distractors": "all"}, []),
    ],
)
def test_the_warning_about_a_small_catalogue_does_not_count_held_out_tracks(options, expected):
    Path("short.wav").touch()
    tracks = pd.concat([TRACKS, pd.DataFrame([["short", "short.wav", 1]], columns=TRACKS.columns)])
    with capture_notes() as notes:
        afbench.generate(tracks, "out", profile="short", chunks=1, negatives=0.5, seed=1, dry_run=True, **options)
    assert re.findall(r"catalogue has only (.*) available", " ".join(notes)) == expected
