from pathlib import Path

import pytest

import afbench
from tests.mocks import PROFILE, SUITE, noise_tracks


@pytest.fixture
def run(calls):
    """Runs matchers on two conditions of clean 8 s queries, cut from six tracks of noise."""
    noise_tracks("music")
    Path("suite.toml").write_text(SUITE)
    Path("eight.toml").write_text(PROFILE)

    def run(*matchers, out="out", **options):
        return afbench.run("music", out, **{"matchers": matchers, "suite": "suite.toml", **options})

    return run
