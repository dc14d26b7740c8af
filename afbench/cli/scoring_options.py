"""The options that all the scoring commands share, so that the help of each option is written only once."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Option

from afbench.common import choices
from afbench.scoring.options import spell_out_options


def _scoring_option(*names: str, help: str, **settings: Any) -> object:
    """Declare an option that the help lists under "Scoring rules"."""
    return Option(*names, help=help, rich_help_panel="Scoring rules", **settings)


Windows = Annotated[
    list[float] | None,
    _scoring_option(
        "--window",
        metavar="<float>",
        help="Count an estimated boundary between segments as correct if it is within this many seconds of a true "
        "boundary. This option can be repeated.",
        show_default="0.5 and 3",
    ),
]
FrameSize = Annotated[
    float,
    _scoring_option(
        help="Cut time into frames of this many seconds for the structure metrics, which compare the true and the "
        "estimated label of each frame."
    ),
]
_OPTION_TYPES = {
    "pex_compat": Annotated[
        bool,
        _scoring_option(
            "--pex-compat",
            help="Reproduce the results of the scoring script in Pex's benchmark toolkit. That script departs from "
            "the toolkit's documented rules in a few cases. By default, afbench follows the documented rules.",
        ),
    ],
    "resolution": Annotated[
        float | None,
        _scoring_option(
            help="Round begin times down and end times up to a multiple of this many seconds.",
            show_default="1 for files, boxes and seconds; otherwise no rounding",
        ),
    ],
    "min_score": Annotated[
        float | None, _scoring_option(help="Ignore matches whose match score is worse than this threshold.")
    ],
    "lower_is_better": Annotated[
        bool, _scoring_option("--lower-is-better", help="Treat match scores as distances, so that lower is better.")
    ],
    "best_claim": Annotated[
        bool,
        _scoring_option(
            "--best-claim",
            help="Where matches to the same reference overlap in a query, count only the one with the best match "
            "score.",
        ),
    ],
    "min_iou": Annotated[
        float,
        _scoring_option(
            help="For the scoring level `events`, which counts whole occurrences of a track, require this much overlap "
            "between a match and an annotation. The overlap is their intersection divided by their union."
        ),
    ],
    "join": Annotated[
        float,
        _scoring_option(
            help="For the scoring level `plays`, join rows of one reference into one report if they are at most this "
            "many seconds apart. A report may also overhang a play by this many seconds at each end."
        ),
    ],
    "windows": Windows,
    "frame_size": FrameSize,
    "review_window": Annotated[
        float,
        _scoring_option(
            help="Rank each match's score among the matches in a window of this many seconds around it. This affects "
            "only the scoring level `effort`, which estimates the work of correcting the matches by hand."
        ),
    ],
    "tolerances": Annotated[
        list[float] | None,
        _scoring_option(
            "--tolerance",
            metavar="<float>",
            help="For the scoring level `identification`, which measures hit rates, also report how often the position "
            "in the reference is correct to within this many seconds. This option can be repeated.",
        ),
    ],
    "false_accept": Annotated[
        float,
        _scoring_option(
            help="For the scoring level `identification`, find the lowest threshold at which at most this fraction of "
            "the negative queries get a match. The detection rate is the fraction of chunks that are identified at "
            "that threshold."
        ),
    ],
    "agreement": Annotated[
        choices.Agreement | None,
        _scoring_option(
            metavar="NAME",
            help="The BAF dataset of broadcast audio was annotated by several people. Use only its annotations that "
            "have at least this agreement: unanimity, majority or single.",
            show_default="unanimity",
        ),
    ],
    "seed": Annotated[
        int,
        _scoring_option(
            min=0, metavar="<int>", help="Use this random seed for confidence intervals and significance tests."
        ),
    ],
}
TableFormat = Annotated[
    Literal["text", "markdown", "latex", "json"],
    Option("--format", metavar="NAME", help="Print the result in this format: text, markdown, latex or json."),
]


def as_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that each scoring keyword in its `**options` becomes a command-line option."""
    return spell_out_options(command, _OPTION_TYPES)
