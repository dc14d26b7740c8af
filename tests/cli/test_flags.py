"""Every flag reaches the function that its command calls."""

import inspect
import typing
from pathlib import Path

import pytest
import typer

import afbench
from afbench.cli import app
from afbench.corpus import listing

COMMANDS = typer.main.get_command(app).commands
FUNCTIONS = {"tracks": "list_track_rows", "tracks-fma": "list_fma_tracks", "filter": "filter_tracks"}
# These are for the command itself, or are read by it.
OWN = {"form", "output_format", "summary", "all_tags", "to", "query", "command", "lengths", "fail_if_worse", "yes"}


class Called(Exception):
    pass


def holds(value, wanted):
    return any(holds(one, wanted) for one in value) if isinstance(value, list | tuple) else value is wanted


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"demo", "doctor"}))
def test_each_flag_is_passed_on_under_its_name(name, monkeypatch):
    function_name, callback = FUNCTIONS.get(name, name.replace("-", "_")), inspect.unwrap(COMMANDS[name].callback)
    module = listing if name == "tracks" else afbench
    signature = inspect.signature(getattr(module, function_name))

    def record(*arguments, **keywords):
        raise Called(signature.bind(*arguments, **keywords).arguments)

    monkeypatch.setattr(module, function_name, record)
    own = OWN | ({"output"} if name == "evaluate" else set())
    flags = typing.get_type_hints(COMMANDS[name].callback).keys() - own - {"return"}
    given = {flag: Path(flag) for flag in flags}
    given |= {"distractors": "all"} if name == "generate" else {}
    with pytest.raises(Called) as called:
        callback(**given)
    (passed,) = called.value.args
    assert [
        flag for flag in given if not holds([passed[flag]] if flag in passed else list(passed.values()), given[flag])
    ] == []
