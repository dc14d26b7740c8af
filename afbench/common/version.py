"""Define afbench's version, and the previous versions that generate the same audio."""

VERSION = "1.3.0.dev0"

# `generate` may resume a dataset that one of these previous versions started. For the same seed, they generate the same
# audio as this version, except for the queries that `generation/rendering/changed_audio.py` detects. Empty this tuple
# if the generated audio changes in any other way.
SAME_AUDIO_VERSIONS = ("1.1.0", "1.2.0")
