"""The docs' commands and examples, run as they are written, but for fewer chunks."""

import doctest
import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.generation.planning.recipe import Recipe
from afbench.leaderboard.suite import load_suite
from afbench.matchers.matcher_file import read_matcher_file
from tests.helpers import ROOT, ffmpeg, imaginary_tracks

FIRST = [ROOT / "README.md", ROOT / "docs/datasets.md", ROOT / "docs/evaluating.md"]
PAGES = FIRST + sorted(set((ROOT / "docs").glob("*.md")) - set(FIRST))
LANDMARKS = ROOT / "data/examples/landmarks.toml"
TINY_SUITE = 'name = "tiny"\nversion = 1\n[[conditions]]\nname = "easy"\nprofile = "easy"\nchunks = 2\n'


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def commands(program, pages=PAGES):
    lines = (shlex.split(line, comments=True) for block in blocks("sh", pages) for line in block.splitlines())
    return [list(words) for words in dict.fromkeys(map(tuple, lines)) if words and re.fullmatch(program, words[0])]


@pytest.mark.slow
def test_afbench_commands_and_python(cli, music_tracks):
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    shutil.copytree(ROOT / "data", "data")
    Path("suite.toml").write_text(TINY_SUITE)
    done = []
    for page in PAGES:
        for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
            if language == "python":
                exec(block.replace("chunks=100", "chunks=2").replace('only="easy"', 'suite="suite.toml"'), {})
                continue
            for words in (shlex.split(line, comments=True) for line in block.splitlines()):
                if words[:1] != ["afbench"] or words in done:
                    continue
                done.append(words.copy())
                if "-n" in words:
                    words[words.index("-n") + 1] = "2"
                ran = cli(*words[1:], *["--suite", "suite.toml"] * (words[1] == "run"))
                assert ran.status == 0, (words, ran.err)
    assert all(Path(made).exists() for made in ("report.html", "easy.csv", "log-mel.csv", "benchmark/results.json"))


def test_make_commands():
    Path("distinct.csv").touch()
    for words in commands("make"):
        assert (
            subprocess.run(
                [
                    *words,
                    "--dry-run",
                    "-f",
                    ROOT / "Makefile",
                    "AFBENCH=afbench",
                    "-o",
                    "pyproject.toml",
                    "-o",
                    "constraints.txt",
                ],
                capture_output=True,
            ).returncode
            == 0
        ), words


def test_benchmarks_take_their_flags():
    for script in {words[1] for words in commands("python") if len(words) > 2}:
        flags = {word for words in commands("python") if words[1] == script for word in words if word.startswith("--")}
        usage = subprocess.run(
            [sys.executable, ROOT / script, "--help"], capture_output=True, text=True, check=True
        ).stdout
        assert all(flag in usage for flag in flags)
    assert all((ROOT / words[1]).exists() for words in commands("python"))


def test_profiles_and_recipes():
    (profile, _), (recipe,) = blocks("toml", [ROOT / "docs/formats.md"]), blocks("json")
    Path("mine.toml").write_text(profile)
    assert afbench.generate(imaginary_tracks(9), profile="mine.toml", chunks=50, dry_run=True).chunks == 50
    assert Recipe.model_validate(json.loads(recipe)).spans[1] == (441000 - 88200, 352800 + 444444)


def test_matcher_files_and_suites():
    (matcher,), (_, suite) = (blocks("toml", [ROOT / "docs" / page]) for page in ("tuning.md", "formats.md"))
    Path("matcher.toml").write_text(matcher)
    Path("suite.toml").write_text(suite)
    assert read_matcher_file("matcher.toml").fields.query == read_matcher_file(LANDMARKS).fields.query
    assert [condition.name for condition in load_suite("suite.toml").conditions] == ["talk", "speed"]


def test_the_api_reference_is_up_to_date():
    script = [sys.executable, ROOT / "scripts/write_api_reference.py"]
    assert subprocess.run(script, capture_output=True, text=True).stdout == (ROOT / "docs/api.md").read_text()


def test_the_format_of_the_results_is_up_to_date_and_names_every_key():
    written = subprocess.check_output([sys.executable, ROOT / "scripts/write_results_format.py"], text=True)
    assert (ROOT / "docs/formats.md").read_text().endswith(written)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
    assert page.name in FIRST[0].read_text() or page == FIRST[0]
