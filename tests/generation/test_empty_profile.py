from pathlib import Path

import pytest

import afbench


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("", True),
        ("\ufeff\n# [[stages]]\n", True),
        ('description = "Noisy."\n[chunks]\n', True),
        ("stages = []", False),
        ("[chunks]\nlongest = 8", False),
    ],
)
def test_a_profile_that_sets_nothing_gets_a_warning(hiss_tracks, caplog, text, warns):
    Path("mine.toml").write_text(text, encoding="utf-8")
    afbench.generate(hiss_tracks, "set", profile="mine.toml", chunks=1, seed=1, dry_run=True)
    assert caplog.text.count("mine.toml has no settings, so it adds no distortion") == warns
