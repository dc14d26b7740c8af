"""What release 1.2.0 stored still opens, and its CI job still passes.

Release 1.2.0 made `run-1.2.0.tar.xz` by running the matcher in there twice, with `parameters.txt` edited in between.
`results-1.2.0.json` is from the second version of that matcher on the same synthetic music, with the default suite.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from tests.helpers import STORED, contents, decoded, unpack_stored_run


@pytest.fixture(autouse=True)
def _unpacked(_own_folder):
    unpack_stored_run("run-1.2.0.tar.xz")


@pytest.mark.parametrize(
    "path", [STORED / "results-1.2.0.json", "benchmark/results.json", "benchmark/history/mine/0001/results.json"]
)
def test_results_are_loaded_whole(path):
    board, stored = afbench.Leaderboard.load(path), json.loads(Path(path).read_text())
    assert {key: getattr(board, key) for key in stored} == stored
    assert f"| mine | {100 * stored['systems'][0]['mean_score']:.1f} (" in board.to_markdown()


@pytest.mark.slow
def test_a_mono_dataset_with_rooms_verifies_and_renders_as_before():
    shutil.unpack_archive(STORED / "rooms-1.2.0.zip")
    assert (result := afbench.verify("rooms")).ok and result.found == 6
    rendered = afbench.render("rooms", "again")
    assert len(rendered) == 3
    for query in rendered:
        old, new = (decoded(path, 8000)[:, 0] for path in (f"rooms/queries/{query.name}", query))
        assert np.corrcoef(old, new)[0, 1] > 0.99


@pytest.mark.slow
def test_the_matcher_and_the_suite_run_again_in_the_stored_folder(system_tools):
    shutil.copy(STORED / "matcher-1.2.0.toml", "mine/mine.toml")
    stored, history = json.loads(Path("benchmark/results.json").read_text()), contents("benchmark/history")
    board = afbench.run("music", "benchmark", matchers=["mine/mine.toml"], suite=STORED / "suite-1.2.0.toml")
    (system,), (stored_system,) = board.systems, stored["systems"]
    assert board.signature.partition("|")[2] == stored["signature"].partition("|")[2]
    assert (system["settings"], system["threshold"]) == (stored_system["settings"], stored_system["threshold"])
    assert system["mean_score"] == approx(stored_system["mean_score"], abs=0.01)
    assert [result["references"] for result in system["catalogue_sizes"]] == [1, 3, 9]
    assert len(board.changes) == 1 and not board.regressions()
    assert history.items() <= contents("benchmark/history").items()
    assert not Path("benchmark/replaced").exists()


@pytest.mark.slow
def test_the_documented_ci_job_passes_against_the_stored_results(system_tools, cli):
    shutil.copy(STORED / "results-1.2.0.json", "main.json")
    job = "run music --matcher mine/mine.toml --out ci --against main.json --fail-if-worse"
    ran = cli(*job.split())
    assert ran.status == 0, ran.err
    (change,) = afbench.Leaderboard.load("ci").changes
    assert change["against"] == "main.json" and len(change["conditions"]) == 14
    assert change["difference"] == approx(0, abs=0.005)

    # The same job catches a matcher that has become worse.
    Path("mine/parameters.txt").write_text("61 201")
    assert cli(*job.split()).status == 3
