"""Run the manual's examples on a small scale, and check its links and generated pages.

docs/development.md describes what these tests do with each kind of code block.
"""

import doctest
import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import typer

import afbench
from afbench.cli import app
from afbench.generation.planning.recipe import Recipe
from afbench.generation.profiles.profile import load_profile
from afbench.leaderboard.suite import load_suite
from afbench.matchers.matcher_file import read_matcher_file
from tests.helpers import ROOT, ffmpeg, imaginary_tracks

REFERENCE = ROOT / "docs/reference"
NAVIGATION = re.findall(r"(?m)^ +- (?:.*: )?(\S+\.md)$", (ROOT / "mkdocs.yml").read_text())
PAGES = [ROOT / "README.md", *(ROOT / "docs" / name for name in NAVIGATION)]
LANDMARKS = ROOT / "data/examples/landmarks.toml"
CODE_BLOCK = re.compile(r"(?ms)^(?:<!-- file: (\S+) -->\n+)?```(\w*)\n(.*?)^```")
FILE_COMMANDS = ("cp", "mkdir", "mv", "sed")

# The conditions have the names that the examples pass to --only. The budget makes the false-alarm options valid.
TINY_SUITE = """
name = "tiny"
version = 1
sample_rate = 22050
mono = true
false_alarms_per_hour = 5
negative_hours = 0.005
"""
TINY_SUITE += "".join(
    f'[[conditions]]\nname = "{name}"\nprofile = "short"\nchunks = 2\nchunking = {{ shortest = 5, longest = 5 }}\n'
    for name in ("easy", "room", "cafe")
)


class Block(NamedTuple):
    """A fenced code block. `file_name` is empty unless the page says to save the block as a file."""

    file_name: str
    language: str
    text: str


def blocks_of(page):
    return [Block(*groups) for groups in CODE_BLOCK.findall(page.read_text())]


def texts_of(language, page):
    return [block.text for block in blocks_of(page) if block.language == language]


def command_lines(block):
    """Return the commands of an `sh` block, or those after the prompts of a `console` block."""
    lines = block.text.replace("\\\n", " ").splitlines()
    if block.language == "console":
        return [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
    return lines if block.language == "sh" else []


def commands(program):
    """Return the words of every distinct command in the manual that starts `program`."""
    lines = [line for page in PAGES for block in blocks_of(page) for line in command_lines(block)]
    return [shlex.split(line, comments=True) for line in dict.fromkeys(lines) if line.startswith(f"{program} ")]


def cheaper_command(words):
    """Return the arguments of an afbench command, with fewer chunks and with the tiny suite."""
    arguments = words[1:]
    if "-n" in arguments:
        arguments[arguments.index("-n") + 1] = "2"
    if arguments[0] == "run" and "--suite" not in arguments:
        arguments += ["--suite", "tiny-suite.toml"]
    return arguments


@pytest.mark.slow
def test_afbench_commands_and_python(cli, music_tracks, monkeypatch):
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    shutil.copytree(ROOT / "data", "data")
    Path("tiny-suite.toml").write_text(TINY_SUITE)
    real_run = afbench.run

    def run_tiny_suite(*arguments, suite="tiny-suite.toml", **options):
        return real_run(*arguments, suite=suite, **options)

    monkeypatch.setattr(afbench, "run", run_tiny_suite)

    # A repeated command is skipped, unless an example has changed a file since the command last ran.
    already_run = []
    for page in PAGES:
        namespace = {}
        for block in blocks_of(page):
            if block.file_name:
                Path(block.file_name).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file_name).write_text(block.text)
                already_run.clear()
            elif block.language == "python":
                exec(compile(re.sub(r"\bchunks=\d+", "chunks=2", block.text), page.name, "exec"), namespace)
            elif block.language == "sh":
                for line in command_lines(block):
                    words = shlex.split(line, comments=True)
                    if words and words[0] in FILE_COMMANDS:
                        subprocess.run(line, shell=True, check=True)
                        already_run.clear()
                    elif words[:1] == ["afbench"] and words not in already_run:
                        already_run.append(words)
                        result = cli(*cheaper_command(words))
                        assert result.status == 0, (page.name, line, result.err)
    assert all(Path(name).exists() for name in ("benchmark/results.json", "easy-matches.csv", "guesses/report.html"))


def test_commands_that_are_not_run_use_existing_options():
    group = typer.main.get_command(app)
    for _, name, *arguments in commands("afbench"):
        if not name.startswith("-"):
            known = {flag for option in group.commands[name].params for flag in (*option.opts, *option.secondary_opts)}
            used = {word.partition("=")[0] for word in arguments if re.match(r"--?[a-z]", word, re.IGNORECASE)}
            assert used <= known | {"--help"}, (name, arguments)


def test_make_commands():
    Path("distinct.csv").touch()
    dry_run = ["--dry-run", "-f", ROOT / "Makefile", "AFBENCH=afbench", "-o", "pyproject.toml", "-o", "constraints.txt"]
    for words in commands("make"):
        assert subprocess.run([*words, *dry_run], capture_output=True).returncode == 0, words


@pytest.mark.slow
def test_scripts_exist_and_take_their_flags():
    flags_by_script = {}
    for _, script, *arguments in commands("python"):
        if script.startswith("scripts/"):
            flags_by_script.setdefault(script, set()).update(word for word in arguments if word.startswith("--"))
    for script, flags in flags_by_script.items():
        assert (ROOT / script).exists(), script
        if flags:
            usage = subprocess.check_output([sys.executable, ROOT / script, "--help"], text=True)
            assert all(flag in usage for flag in flags), script


def test_profiles_and_recipes():
    profile, custom, programme = texts_of("toml", REFERENCE / "profiles.md")
    assert programme in (ROOT / "afbench/generation/profiles/programme.toml").read_text()
    (recipe,) = texts_of("json", REFERENCE / "file-formats.md")
    Path("mine.toml").write_text(profile)
    assert afbench.generate(imaginary_tracks(9), profile="mine.toml", chunks=50, dry_run=True).chunks == 50
    Path("mine.py").write_text("def wobble(samples, sample_rate, depth): ...")
    Path("custom.toml").write_text(custom)
    assert [option.parameters for option in load_profile("custom.toml").options] == [["rate"], ["depth"]]
    assert Recipe.model_validate(json.loads(recipe)).spans[1] == (441000 - 88200, 352800 + 444444)


def test_matcher_files():
    matcher_files = []
    for text in texts_of("toml", REFERENCE / "matcher-file.md"):
        Path("matcher.toml").write_text(text)
        matcher_files.append(read_matcher_file("matcher.toml"))
    landmarks, grid, named = matcher_files
    assert landmarks.fields.query == read_matcher_file(LANDMARKS).fields.query
    assert len(grid.settings) == 4 and len({tuple(grid.program(setting).index) for setting in grid.settings}) == 2
    assert named.settings[1].name == "thorough" and "--density=70" in named.program(named.settings[1]).query


def test_the_guide_shows_the_matcher_file_that_is_tested():
    (shown,) = texts_of("toml", ROOT / "docs/guides/published-models.md")
    assert tomllib.loads(shown) == tomllib.loads((ROOT / "data/examples/contrastive/isolated.toml").read_text())


def test_suites():
    Path("phone").mkdir()
    Path("suite.toml").write_text("\n".join(texts_of("toml", REFERENCE / "suites.md")))
    assert [condition.name for condition in load_suite("suite.toml").conditions] == ["talk", "speed", "phone"]


def test_the_generated_pages_are_up_to_date():
    subprocess.run([sys.executable, ROOT / "scripts/write_reference.py", "--out", "."], check=True)
    for name in ("cli.md", "api.md", "results-json.md"):
        assert Path(name).read_text() == (REFERENCE / name).read_text(), "Run scripts/write_reference.py."


def test_the_results_page_names_every_key():
    written = (REFERENCE / "results-json.md").read_text()
    results = json.loads((ROOT / "tests/stored/results-1.1.0.json").read_text())
    system, condition = results["systems"][0], results["conditions"][0]
    records = (results, system, results["systems"][-1], condition, condition["comparisons"][0], system["cost"])
    records += (system["conditions"]["clips"], system["conditions"]["clips"]["curve"], system["catalogue_sizes"][0])
    keys = {re.sub("_(low|high)$", "", key) for record in records for key in record}
    assert {key for key in keys if f"`{key}`" not in written} == set()


@pytest.mark.slow
def test_each_public_function_has_an_example_that_runs(music_tracks):
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    shutil.copytree(ROOT / "data/examples", ".", dirs_exist_ok=True)
    afbench.generate(afbench.list_tracks("music", "tracks.csv"), "hard", chunks=2, seed=1)
    Path("suite.toml").write_text(TINY_SUITE)
    Path("truth.lab").write_text("0 10 verse\n10 20 chorus\n")
    Path("truth.csv").write_text("query,answer,time\nmusic/piece0.flac,music/piece0.flac,0\n")
    Path("fma_large/000").mkdir(parents=True)
    ffmpeg("-i", music_tracks["track_file"][0], "fma_large/000/000002.mp3")
    Path("raw_tracks.csv").write_text("track_id,license_url\n2,http://creativecommons.org/licenses/by/4.0/\n")
    Path("fingerprints").mkdir()
    rows = np.random.default_rng(0).standard_normal((2, 59, 32), np.float32)
    for name, own in {"dummy_db": rows[0], "db": rows[1], "query": rows[1]}.items():
        own.tofile(f"fingerprints/{name}.mm")
        np.save(f"fingerprints/{name}_shape.npy", own.shape)

    afbench.playback("hard", "take.flac")

    failures = []
    for name in afbench.__all__:
        if inspect.isfunction(function := getattr(afbench, name)):
            (example,) = doctest.DocTestFinder().find(function, name, globs={"afbench": afbench})
            assert doctest.DocTestRunner(verbose=False).run(example, out=failures.append).attempted, name
            assert all(argument in function.__doc__ for argument in inspect.signature(function).parameters), name
    assert not failures, "".join(failures)


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        for path in re.findall(r"`((?:afbench|data|scripts|tests)/[\w./-]*)`", page.read_text()):
            assert (ROOT / path).exists(), (page.name, path)
    for path in re.findall(r"`(\w+/[\w./-]*)`", (ROOT / "docs/development.md").read_text()):
        assert path in ("site/", "music/") or (ROOT / path).exists() or (ROOT / "afbench" / path).exists(), path


def test_every_page_is_in_the_navigation():
    assert sorted(PAGES[1:]) == sorted((ROOT / "docs").rglob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    """Check the links as GitHub resolves them. `make docs` checks them on the site, which omits the README."""
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]+))?\)", CODE_BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", CODE_BLOCK.sub("", target.read_text()))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
