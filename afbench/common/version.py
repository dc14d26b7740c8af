"""Define afbench's version, and the previous versions that generate the same audio."""

VERSION = "1.3.0"

# `generate` may resume a dataset that one of these previous versions started. With the same seed, they generate the
# same audio as this version, except for a few kinds of query that `generation/rendering/changed_audio.py` detects. If
# you change the generated audio in a way that is not detected there, remove all versions from this tuple.
SAME_AUDIO_VERSIONS = ("1.1.0", "1.2.0")
