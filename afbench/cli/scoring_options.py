"""The options of the commands that score, each described once."""

from typing import Annotated, Any, Literal

from typer import Option

from afbench.common import choices


def _rule(*names: str, help: str, **settings: Any) -> object:
    return Option(*names, help=help, rich_help_panel="Scoring rules", **settings)


PexCompat = Annotated[bool, _rule("--pex-compat", help="Give the numbers of Pex's script, not those of its manual.")]
Resolution = Annotated[float | None, _rule(help="Snap times outward to this many seconds.", show_default="1")]
MinScore = Annotated[float | None, _rule(help="Ignore matches whose `score` is worse.")]
LowerIsBetter = Annotated[bool, _rule("--lower-is-better", help="The `score` is a distance.")]
BestClaim = Annotated[bool, _rule("--best-claim", help="Where a pair's matches overlap, count only the best.")]
MinIou = Annotated[float, _rule(help="The overlap that makes a match an annotation's event.")]
Windows = Annotated[
    list[float] | None,
    _rule(
        "--window",
        metavar="<float>",
        help="Seconds within which a boundary is a hit; can be repeated.",
        show_default="0.5 and 3",
    ),
]
FrameSize = Annotated[float, _rule(help="Seconds in a frame of the structure scores.")]
ReviewWindow = Annotated[float, _rule(help="Seconds that the effort level's percentile policy sees.")]
Tolerances = Annotated[
    list[float] | None,
    _rule("--tolerance", metavar="<float>", help="Identification: also count places within these seconds."),
]
FalseAccept = Annotated[
    float, _rule(help="Identification: give the detection rate at this share of negatives accepted.")
]
Agreement = Annotated[
    choices.Agreement | None,
    _rule(metavar="NAME", help="For BAF: unanimity, majority or single.", show_default="unanimity"),
]
Seed = Annotated[int, _rule(min=0, metavar="<int>", help="Of the resampling.")]
TableFormat = Annotated[
    Literal["text", "markdown", "latex", "json"],
    Option("--format", metavar="NAME", help="text, markdown, latex or json."),
]
