import pytest

import afbench
from tests.rerecording.channels import RATE, play


def _played(folder, tracks, seconds, **options):
    profile = {"chunks": {"shortest": seconds, "longest": seconds, "per_query": 1, "extra_per_query": 0}}
    options = {"seed": 1, "codec": "wav", "sample_rate": RATE, "threads": 1, **options}
    afbench.generate(tracks, folder / "set", profile=profile, **options)
    return play(folder / "set", folder / "play.wav")


@pytest.fixture(scope="session")
def played(tmp_path_factory, music_tracks):
    """Five queries of music, one of them a negative. Each lasts 6 s, so that no length tells them apart."""
    return _played(tmp_path_factory.mktemp("played"), music_tracks, 6, chunks=4, negatives=0.2, distractors="all")


@pytest.fixture(scope="session")
def other(tmp_path_factory, hiss_tracks):
    """Five clips of noise, of one second, with the ids of `played`."""
    return _played(tmp_path_factory.mktemp("other"), hiss_tracks, 1, chunks=5)
