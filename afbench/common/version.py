VERSION = "1.3.0.dev0"

# Earlier versions whose datasets `generate` may resume. A seed gives the same audio in them as in this version, except
# in the queries that `generation/rendering/changed_audio.py` finds. Any other change to those bytes empties this.
SAME_AUDIO_VERSIONS = ("1.1.0", "1.2.0")
