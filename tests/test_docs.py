"""The docs' commands and examples, run as they are written, but for fewer chunks."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import afbench
from afbench.generation.planning.recipe import Recipe
from tests.helpers import ROOT, imaginary_tracks

FIRST = [ROOT / "README.md", ROOT / "docs/tutorial.md"]
PAGES = FIRST + sorted(set((ROOT / "docs").glob("*.md")) - set(FIRST))
MY_MATCHER = """#!/bin/sh
echo reference_id,query_id,reference_begin,reference_end,query_begin,query_end > "$3"
echo "$(ls "$1" | head -1),query0000,2,9,0,7" >> "$3"
"""


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def commands(program):
    lines = (shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines())
    return [list(words) for words in dict.fromkeys(map(tuple, lines)) if words and re.fullmatch(program, words[0])]


@pytest.mark.slow
def test_afbench_commands_and_python(cli, music_tracks):
    shutil.copytree(Path(music_tracks["track_file"][0]).parent, "music")
    shutil.copytree(ROOT / "data", "data")
    Path("my-matcher").write_text(MY_MATCHER)
    Path("my-matcher").chmod(0o755)
    for words in commands("afbench"):
        if "-n" in words:
            words[words.index("-n") + 1] = "2"
        ran = cli(*words[1:], *["--dry-run"] * ("--scheduler" in words))
        assert ran.status == 0, (words, ran.err)
    for code in blocks("python"):
        exec(code.replace("chunks=100", "chunks=2"), {})
    assert Path("report.html").exists() and Path("easy.csv").exists()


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
    (profile,), (recipe,) = blocks("toml"), blocks("json")
    Path("mine.toml").write_text(profile)
    assert afbench.generate(imaginary_tracks(9), profile="mine.toml", chunks=50, dry_run=True).chunks == 50
    assert Recipe.model_validate(json.loads(recipe)).spans[1] == (441000 - 88200, 352800 + 444444)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / path).exists(), path
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / path).read_text().lower(), anchor
    assert page.name in FIRST[0].read_text() or page == FIRST[0]
