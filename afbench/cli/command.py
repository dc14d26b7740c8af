"""What all commands do alike: how their help looks, and that no option is dropped in silence."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperGroup

from afbench.common.errors import UsageError


def _hide_types_of_flags(options: list[Any]) -> list[Any]:
    for option in options:
        if getattr(option, "is_flag", False):
            option.metavar = " "
    return options


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types_of_flags(super().get_params(ctx))


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a file that is named twice under one option, where the parser would keep only the last."""
        if not ctx.resilient_parsing:
            _, _, given = self.make_parser(ctx).parse_args(list(args))
            for option, times in Counter(given).items():
                if (
                    times > 1
                    and not option.multiple
                    and option.name in ("matches", "annotations", "annotation_file", "list_file")
                ):
                    cure = (
                        "To score several matchers, use 'afbench compare'."
                        if option.name == "matches"
                        else "Give it once."
                    )
                    raise UsageError(f"{option.opts[-1]} was given {times} times, but takes one file. {cure}")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """The tables of profiles and distortions are slow to import, so they are read only for help that lists them."""
        for option in _hide_types_of_flags(self.get_params(ctx)):
            if (text := getattr(option, "help", None)) and "{" in text and option.name in ("profile", "sweep"):
                from afbench.distortions import SWEEP_AXES
                from afbench.generation.profiles.profile import BUILT_IN

                vars(option)["help"] = text.format(
                    profiles=", ".join(BUILT_IN), axes=", ".join([*SWEEP_AXES, "length"])
                )
        super().format_help(ctx, formatter)
