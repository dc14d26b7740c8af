"""A condition's own way of cutting chunks, which gives a suite more draws for the same audio."""

from pathlib import Path

import pytest

from afbench import AfbenchError
from afbench.leaderboard.suite import load_suite


def suite(chunking):
    text = f"name = 'a'\nversion = 1\n[[conditions]]\nname = 'b'\nchunks = 5\nchunking = {{ {chunking} }}"
    Path("suite.toml").write_text(text)
    return load_suite("suite.toml")


def test_chunking_overrides_only_the_keys_that_it_gives():
    short = suite("longest = 9")
    rule = short.chosen_profile(short.conditions[0]).profile.chunks
    assert (rule.shortest, rule.longest) == (4.5, 9) and short.label != suite("").label
    with pytest.raises(AfbenchError, match=r"condition b: in chunking, .*longest must not be below shortest"):
        suite("longest = 2")
