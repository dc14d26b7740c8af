"""Check that scripts/update_leaderboard.py merges matchers into a stored leaderboard without misrepresenting any."""

import importlib.util
import json
import shutil
from pathlib import Path

import pytest

import afbench
from tests.helpers import ROOT, hiss, write
from tests.mocks import PROFILE, RATE, SUITE, listener, noise_tracks

pytestmark = pytest.mark.slow
STORED = Path("data/board.json")


def with_settings(name, whole=8):
    """Return a matcher whose setting `whole` has an F1 of 1, and whose setting `half` has an F1 of 2/3."""
    settings = f'settings = [{{ name = "half", seconds = 4 }}, {{ name = "whole", seconds = {json.dumps(whole)} }}]'
    return listener(name, "seconds={seconds}", toml=settings)


@pytest.fixture
def update(monkeypatch):
    """Return a function that runs the script on a small suite, with audio that needs no download."""
    spec = importlib.util.spec_from_file_location("update_leaderboard", ROOT / "scripts/update_leaderboard.py")
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    script.ROOT, script.LEADERBOARDS = Path(), {"suite.toml": ("small", STORED.name)}
    monkeypatch.setattr("logging.basicConfig", lambda **options: None)
    noise_tracks("work/catalogue", range(4))
    noise_tracks("work/unknown", range(4, 7))
    write("work/prompts/talk.wav", hiss(9, 12, RATE), RATE)
    suite = SUITE.replace("chunks = 9", "chunks = 60")  # A smaller suite has too few queries for tuning.
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.01\n" + suite)
    Path("eight.toml").write_text(PROFILE)
    STORED.parent.mkdir()

    def update(*arguments, work="work"):
        monkeypatch.setattr("sys.argv", ["script", "suite.toml", *map(str, arguments), "--work", work])
        script.main()
        return afbench.Leaderboard.load(STORED)

    return update


def test_matchers_from_different_work_folders_are_merged_and_a_warning_about_tools_is_kept(update):
    shutil.copytree("work", "elsewhere")
    update(with_settings("first"))
    stored = json.loads(STORED.read_text())
    STORED.write_text(json.dumps(stored | {"tools": dict.fromkeys(stored["tools"], "another version")}))
    board = update(with_settings("second"), listener("third"), "--skip-setting", "second:whole", work="elsewhere")
    scores = {system["name"]: system["mean_score"] for system in board.systems}
    assert scores == pytest.approx({"first": 1, "second": 2 / 3, "third": 1})
    assert {system["origin"] for system in board.systems} == {None}
    assert sum("other tool versions" in note for note in board.notes) == 1


def test_a_matcher_is_not_stored_if_one_of_its_settings_fails(update):
    with pytest.raises(SystemExit, match="The setting whole failed"):
        update(with_settings("mine", whole="no number"))
    assert not STORED.exists()


def test_a_misspelt_matcher_in_a_skipped_setting_is_refused(update):
    with pytest.raises(SystemExit, match="Unknown setting"):
        update(with_settings("mine"), "--skip-setting", "mien:whole")


def test_results_that_are_stored_during_the_run_are_not_overwritten(update):
    writes_results = f"open({str(STORED.absolute())!r}, 'w').write('{{\"verdict\": \"newer\"}}')"
    with pytest.raises(SystemExit, match="changed while"):
        update(listener("mine", before=writes_results))
    assert "newer" in STORED.read_text()
