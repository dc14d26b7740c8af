"""A score, a distortion, a matcher and a format are each one new file and one name in a table."""

import json
import shutil
from pathlib import Path

import pytest

import afbench
from tests.helpers import afbench_process, rows

NEW_FILES = {
    "scoring/levels/tally.py": """
from afbench.scoring.level import Level

class Rows(Level):
    title = "Row results"

    def count(self, pairing, options):
        true, found = map(pairing.rows_in_each_pair, (pairing.annotations, pairing.matches))
        return {"tp": true.clip(max=found), "fp": (found - true).clip(0), "fn": (true - found).clip(0)}

LEVEL = Rows()
""",
    "distortions/narrowing.py": """
from typing import Literal
from afbench.distortions.effect import Effect, SweepAxis
from afbench.tables.columns import Column

class Narrowing(Effect, frozen=True):
    effect: Literal["narrowing"]
    share: float
    columns = (Column("narrowing", tag=lambda share: f"narrowed:{share:g}"),)
    sweep_axes = (SweepAxis("width", "share", "of 1"),)

    def annotation(self):
        return (self.share,)

    def apply(self, audio, context):
        return audio + self.share * audio[:, ::-1]
""",
    "formats/arrows.py": """
import re
from afbench.common.segments import Segment, TimeRange

SIGN = re.compile(" -> ")

def read(name, text):
    for number, line in enumerate(text.splitlines(), 1):
        yield number, Segment(*line.split(" -> "), query=TimeRange(0, 5))
""",
    "matchers/builtin/guess.py": """
from afbench.matchers.program import Program

def program(job):
    return Program("guess", query=["sh", "-c", 'echo "query0000 -> $(head -1 "$0")"', "{reference_list}"])
""",
}
NEW_NAMES = {
    "scoring/levels/__init__.py": ('"effort"', "tally"),
    "distortions/__init__.py": ('"noise"', "narrowing"),
    "formats/__init__.py": ('"dejavu"', "arrows"),
    "matchers/builtin/__init__.py": ('"baseline"', "guess"),
}


@pytest.mark.slow
def test_one_of_each(hiss_tracks):
    shutil.copytree(Path(afbench.__file__).parent, "afbench")
    for path, text in NEW_FILES.items():
        Path("afbench", path).write_text(text)
    for path, (neighbour, name) in NEW_NAMES.items():
        table = Path("afbench", path)
        table.write_text(table.read_text().replace(neighbour, f'{neighbour}, "{name}"', 1))

    def run(*arguments):
        ran = afbench_process(*arguments, env={"COLUMNS": "250"})
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    hiss_tracks.to_csv("tracks.csv", index=False)
    run("generate", "tracks.csv", "--out", "set", "--sweep", "width=0.25,0.5", "-n", 1, "-r", 8000)
    assert [row["narrowing"] for row in rows("set/annotations.csv")] == ["0.25", "0.5"]
    run("match", "set", "--matcher", "guess", "-o", "guess.csv")
    (system,) = json.loads(run("compare", "--dataset", "set", "guess.csv", "-l", "tally", "--format", "json"))[
        "systems"
    ]
    (guessed,) = (row["narrowing"] for row in rows("set/annotations.csv") if row["query_id"] == "query0000")
    assert (system["recall"], system["tags"][f"narrowed:{guessed}"]["recall"]) == (0.5, 1) and system["recall_high"] < 1
    for command, word in (("generate", "width"), ("match", "guess"), ("convert", "arrows"), ("report", "tally")):
        assert word in run(command, "--help")
