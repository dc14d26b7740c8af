"""The options of the commands that score, each described once."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Option

from afbench.common import choices
from afbench.scoring.options import spell_out_options


def _rule(*names: str, help: str, **settings: Any) -> object:
    return Option(*names, help=help, rich_help_panel="Scoring rules", **settings)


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
_FLAGS = {
    "pex_compat": Annotated[
        bool, _rule("--pex-compat", help="Give the numbers of Pex's script, not those of its manual.")
    ],
    "resolution": Annotated[float | None, _rule(help="Snap times outward to this many seconds.", show_default="1")],
    "min_score": Annotated[float | None, _rule(help="Ignore matches whose `score` is worse.")],
    "lower_is_better": Annotated[bool, _rule("--lower-is-better", help="The `score` is a distance.")],
    "best_claim": Annotated[bool, _rule("--best-claim", help="Where a pair's matches overlap, count only the best.")],
    "min_iou": Annotated[float, _rule(help="The overlap that makes a match an annotation's event.")],
    "windows": Windows,
    "frame_size": FrameSize,
    "review_window": Annotated[float, _rule(help="Seconds that the effort level's percentile policy sees.")],
    "tolerances": Annotated[
        list[float] | None,
        _rule("--tolerance", metavar="<float>", help="Identification: also count places within these seconds."),
    ],
    "false_accept": Annotated[
        float, _rule(help="Identification: give the detection rate at this share of negatives accepted.")
    ],
    "agreement": Annotated[
        choices.Agreement | None,
        _rule(metavar="NAME", help="For BAF: unanimity, majority or single.", show_default="unanimity"),
    ],
    "seed": Annotated[int, _rule(min=0, metavar="<int>", help="Of the resampling.")],
}
TableFormat = Annotated[
    Literal["text", "markdown", "latex", "json"],
    Option("--format", metavar="NAME", help="text, markdown, latex or json."),
]


def as_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of the scoring options that its `**options` stands for."""
    return spell_out_options(command, _FLAGS)
