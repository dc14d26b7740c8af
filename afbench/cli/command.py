"""Typer classes that customise each command's help, and reject a repeat of an option that takes one input file."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperGroup

from afbench.common.errors import UsageError

_SINGLE_FILE_OPTIONS = ("matches", "annotations", "annotation_file", "list_file")


def _hide_types_of_flags(options: list[Any]) -> list[Any]:
    """Stop the help from showing `<bool>` beside options that take no value, and return the same options."""
    for option in options:
        if getattr(option, "is_flag", False):
            option.metavar = " "
    return options


class Group(TyperGroup):
    """The top-level `afbench` command. Its help omits `<bool>` from options that take no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types_of_flags(super().get_params(ctx))


class Command(TyperCommand):
    """The class of every subcommand, such as `afbench run`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, and raise `UsageError` if an option that takes one input file is repeated.

        Without this check, the parser would silently ignore all but the last file.
        """
        if not ctx.resilient_parsing:
            _, _, used_options = self.make_parser(ctx).parse_args(list(args))
            for option, count in Counter(used_options).items():
                if count > 1 and not option.multiple and option.name in _SINGLE_FILE_OPTIONS:
                    is_matches = option.name == "matches"
                    advice = "To score several matchers, use 'afbench compare'." if is_matches else "Give it once."
                    raise UsageError(f"{option.opts[-1]} was given {count} times, but takes one file. {advice}")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Format the help, after filling in `{profiles}` and `{axes}` in the text of `--profile` and `--sweep`.

        The modules that list the profiles and the sweep parameters are slow to import, so they are imported only here.
        """
        for option in _hide_types_of_flags(self.get_params(ctx)):
            text = getattr(option, "help", None)
            if text and "{" in text and option.name in ("profile", "sweep"):
                from afbench.distortions import SWEEP_AXES
                from afbench.generation.profiles.profile import BUILT_IN

                vars(option)["help"] = text.format(
                    profiles=", ".join(BUILT_IN), axes=", ".join([*SWEEP_AXES, "length"])
                )
        super().format_help(ctx, formatter)
