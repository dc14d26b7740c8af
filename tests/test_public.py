"""What is kept for good. `stored/` is only ever added to."""

import dataclasses
import inspect
import json
import re
import shutil
import subprocess
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
import typer

import afbench
from afbench.cli import app
from tests.helpers import ROOT, afbench_process, command, decoded, imaginary_tracks

STORED = ROOT / "tests/stored"
PROMISED = (STORED / "public.txt").read_text().splitlines()
EXAMPLES = ROOT / "data/examples"


def python_surface():
    """A line for each name, each argument with its place and default, and each field of a result."""
    for name in afbench.__all__:
        yield name
        if inspect.isfunction(function := getattr(afbench, name)):
            for at, argument in enumerate(inspect.signature(function).parameters.values()):
                place = "*" if argument.kind is argument.KEYWORD_ONLY else at
                yield f"{name}({place}: {argument.name}" + (
                    ")" if argument.default is argument.empty else f"={argument.default!r})"
                )
                if f"{name}({place}: {argument.name})" in PROMISED:  # an argument that has since gained a default
                    yield f"{name}({place}: {argument.name})"
            if dataclasses.is_dataclass(result := typing.get_type_hints(function)["return"]):
                yield from (f"{name}().{field.name}" for field in dataclasses.fields(result) if field.name[0] != "_")


def choices(hint):
    parts = typing.get_args(hint)
    return parts if typing.get_origin(hint) is typing.Literal else [one for part in parts for one in choices(part)]


def command_surface():
    for name, own in typer.main.get_command(app).commands.items():
        yield f"afbench {name}"
        hints = typing.get_type_hints(own.callback)
        for option in own.params:
            for flag in option.opts if option.param_type_name == "option" else ():
                yield f"afbench {name} {flag}"
                yield from (f"afbench {name} {flag} {choice}" for choice in choices(hints[option.name]))


def json_surface(cli):
    def keys(value, path):
        if isinstance(value, dict):
            named = path.endswith((".tags", ".references", ".queries", ".lengths"))
            for key, inner in value.items():
                yield from keys(inner, f"{path}.{'*' if named else key}")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield from keys(value[0], f"{path}[]")
        else:
            yield path

    files = ["-a", EXAMPLES / "annotations.csv", "--dataset", STORED / "format-1.zip"]
    Path("a.lab").write_text("0 1 a\n")
    calls = {
        "evaluate": ["evaluate", *files, "-m", EXAMPLES / "matches.csv", "-l", "full"],
        "summary": ["evaluate", *files, "-m", EXAMPLES / "matches.csv", "--summary"],
        "compare": ["compare", *files, EXAMPLES / "matches.csv", EXAMPLES / "matches.csv", "--precision", 0.5],
        "timeline": ["timeline", "a.lab", "a.lab"],
    }
    for name, arguments in calls.items():
        yield from keys(json.loads(cli(*arguments, "--format", "json").out), f"json {name}")


def test_names_arguments_flags_and_keys(cli):
    surface, stored = (
        {*python_surface(), *command_surface(), *json_surface(cli)},
        (STORED / "public.txt").read_text().splitlines(),
    )
    assert sorted(set(stored) - surface) == [], "these were promised"
    assert sorted(surface - set(stored)) == [], "add these to stored/public.txt if they are to be kept for good"


def test_a_dataset_of_format_1_opens_whole():
    assert (result := afbench.verify(STORED / "format-1.zip")).ok and result.found == result.chunks == 12
    shutil.unpack_archive(STORED / "format-1.zip")
    scores = afbench.evaluate(matches="format-1/annotations.exact.csv", dataset="format-1")
    assert (scores.levels["files"].total["pooled_recall"], scores.false_alarms["negative_count"]) == (1, 0)
    for query in afbench.render("format-1", "again"):
        old, new = (decoded(path, 8000).ravel() for path in (query, f"format-1/queries/{query.name}"))
        assert len(old) == len(new)
        assert (
            np.corrcoef(
                *(np.abs(audio[: len(old) // 3200 * 3200]).reshape(-1, 3200).mean(axis=1) for audio in (old, new))
            )[0, 1]
            > 0.9
        )
    assert afbench.verify(afbench.package("format-1", "repacked.zip")).ok
    assert afbench.generate(imaginary_tracks(3), profile=STORED / "format-1.toml", chunks=9, dry_run=True).chunks == 9


def test_a_newer_format_is_refused():
    shutil.unpack_archive(STORED / "format-1.zip")
    Path("format-1/manifest.json").write_text('{"format_version": 99}')
    with pytest.raises(afbench.AfbenchError, match="upgrade afbench"):
        afbench.verify("format-1")


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "pandas"),
        (["evaluate", "-a", EXAMPLES / "annotations.csv", "-m", EXAMPLES / "matches.csv"], "afbench.audio"),
    ],
)
def test_light_commands_stay_light(arguments, unwanted):
    ran = afbench_process(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert ran.returncode == 0 and "afbench.cli" in ran.stderr
    assert unwanted not in ran.stderr and "\x1b" not in ran.stdout


def test_version_examples_and_completion(cli):
    assert cli("--version").out == f"afbench {afbench.__version__}\n"
    for name in typer.main.get_command(app).commands:
        text = " ".join(cli(name, "--help").out.split())
        assert f"Example: afbench {name}" in text and "<bool>" not in text
    first_panel = cli("--help").out.partition("More:")[0]
    assert "<bool>" not in first_panel and re.findall(r"(?m)^. ([a-z]+) ", first_panel) == [
        "run",
        "match",
        "evaluate",
        "demo",
        "doctor",
    ]
    typed = {"_AFBENCH_COMPLETE": "complete_bash", "COMP_WORDS": "afbench generate --diff", "COMP_CWORD": "2"}
    assert afbench_process(env=typed).stdout.split() == ["--difficulty"]


def test_a_closed_pipe_is_no_error_message():
    files = ["-a", ROOT / "tests/cases/mixed/annotations.csv", "-m", ROOT / "tests/cases/mixed/matches.csv"]
    with subprocess.Popen(command("evaluate", *files), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.close()
        assert run.stderr.read() == b""


def test_an_option_that_a_function_lacks_is_refused():
    with pytest.raises(TypeError, match="min_iou"):
        afbench.explain("query0000", EXAMPLES / "annotations.csv", EXAMPLES / "matches.csv", min_iou=0.2)


def test_a_wheel_would_hold_every_file_of_the_package():
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["*"]
    files = [path for path in (ROOT / "afbench").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert len(files) > 300 and [path for path in files if not any(map(path.match, ["*.py", *patterns]))] == []
