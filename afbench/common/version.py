VERSION = "1.2.0"

# Earlier versions in which a seed gives the same audio as in this one, so that `generate` may resume their datasets.
# A change to those bytes empties this.
SAME_AUDIO_VERSIONS = ("1.1.0",)
