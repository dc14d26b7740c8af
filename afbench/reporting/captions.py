"""Sentences that recur in the captions of tables and plots, so that each term is explained the same way everywhere."""

from afbench.scoring.level import Level

INTERVALS = "Brackets give 95% confidence intervals."
RECALL_AND_PRECISION = (
    "Recall is how much of the ground truth was found, and precision is how much of the matcher's output was correct."
)
F1 = "F1 is the harmonic mean of recall and precision."
# F is the F-score of Pex's toolkit, an earlier fingerprinting benchmark. The scoring levels that afbench took from that
# toolkit report F, and not F1.
PEX_F = "F combines recall and precision, and weights precision nine times as heavily as recall."
COUNTS = (
    "TP (true positives) counts what was found, FP (false positives) what was matched wrongly, and FN (false "
    "negatives) what was missed. UP (unknown positives) counts matches to the right reference at the wrong position, "
    "which neither help nor hurt."
)
HIT_RATES = (
    "A top-N hit means that the correct reference is among the matcher's first N candidates. An exact hit means that "
    "the first candidate is correct and within 0.25 s of the correct position. A near hit allows 0.5 s."
)
MICRO_AP = (
    "Micro-AP (micro-averaged average precision) sorts the matches of all queries into one list by match score, and "
    "measures how well the correct ones come first. It does not depend on a threshold."
)
TAGS = "A tag labels the chunks (excerpts of references within a query) that have a particular distortion."
SHARED_AUDIO = (
    "Each row is a track outside the catalogue that contains the same audio as a reference, or that the --related "
    "file pairs with a reference. Matches between the two tracks count neither as correct nor as false alarms."
)

_WHAT_LEVELS_MEASURE = {
    "files": "checks only which references are reported for each query, and ignores times",
    "boxes": "multiplies the overlap of matches and annotations in the query by their overlap in the reference",
    "seconds": "counts the seconds that are matched to the right position in the right reference",
    "coverage": "counts the seconds of each query that are matched to the right reference, at any position in it",
    "events": "counts an annotation as found if one match overlaps it closely enough",
    "plays": "counts whole plays, and treats the adjacent matches to one reference as one report",
    "structure": "scores how well the matches divide each query into labelled segments",
    "effort": "counts the corrections that a person would have to make to the matches",
    "identification": "checks how highly the matcher ranks the correct reference for each chunk",
}
_SWEPT_PARAMETERS = {
    "length": "the length of the clip",
    "tempo": "the tempo, as a percentage of the original",
    "speed": "the playback speed, as a percentage of the original",
    "pitch": "the pitch shift",
    "snr": "the signal-to-noise ratio",
    "speech": "the loudness of the music relative to speech",
    "direct": "the ratio of direct sound to reverberation",
    "bitrate": "the bit rate",
    "compression": "the ratio of dynamic range compression",
    "clipping": "the amount of clipping",
    "dropouts": "the amount of dropouts",
    "high_pass": "the cut-off frequency of a high-pass filter",
    "low_pass": "the cut-off frequency of a low-pass filter",
    "echo": "the delay of an echo",
    "drift": "the largest deviation of a drifting tempo",
    "loop": "the length of a loop",
    "cut_up": "the length of the pieces in a cut-up",
    "room": "the reverberation time of a room",
}


def describe_level(name: str) -> str:
    """Return a sentence that says what the named scoring level measures."""
    if name not in _WHAT_LEVELS_MEASURE:
        return f"The scoring level is {name}."
    return f"The {name} level {_WHAT_LEVELS_MEASURE[name]}."


def describe_rates(level: Level) -> str:
    """Return sentences that define a scoring level's main metrics, which are recall and precision or else hit rates.

    Return an empty string for a scoring level that has neither kind of metric.
    """
    if "precision" in level.headline:
        return join(RECALL_AND_PRECISION, PEX_F if level.from_pex else F1)
    return HIT_RATES if "top1" in level.headline else ""


def swept_parameter(sweep: str) -> str:
    """Return the name of the parameter that a sweep varies, such as `tempo` for the sweep `tempo=70:130:5`."""
    return sweep.partition("=")[0].strip().lower()


def describe_sweep(sweep: str) -> str:
    """Return a phrase for the parameter that a sweep varies, such as "the bit rate" for the sweep `bitrate=8,16`."""
    parameter = swept_parameter(sweep)
    return _SWEPT_PARAMETERS.get(parameter, f"the parameter {parameter}")


def join(*sentences: str) -> str:
    """Join sentences into one paragraph, skipping any that are empty."""
    return " ".join(filter(None, sentences))
