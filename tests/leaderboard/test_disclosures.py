"""Check that the results disclose training data, skipped settings and the sound effects in the catalogue."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import afbench
from afbench.leaderboard.naming import matcher_specs, without_settings
from afbench.matchers.builtin import MATCHER_NAMES
from afbench.reporting.budget_tables import budget_notes
from tests.helpers import ROOT, hiss, write
from tests.mocks import RATE, SUITE, Ear, listener

SETTINGS = """
[[settings]]
name = "whole"
seconds = 8
[[settings]]
name = "half"
seconds = 4
"""


def test_training_data_is_shown_as_text_and_survives_a_copy(run):
    trained, has_array = Ear(), Ear()
    trained.training_data = "FMA <b>medium</b> |\n10,000 tracks"
    has_array.training_data = [0.5, 0.25]
    board = run(matchers={"trained": trained, "other": has_array})
    assert [system.get("training_data") for system in board.systems] == [trained.training_data, None]
    page = Path("out/report.html").read_text()
    assert "<td>FMA &lt;b&gt;medium&lt;/b&gt; | 10,000 tracks</td>" in page
    assert "| other | Not stated. |" in board.to_markdown()
    assert "10,000 tracks" in run(matchers={"third": Ear()}, against="out").to_markdown()


def test_matchers_that_come_with_afbench_state_their_training_data():
    examples = [ROOT / f"data/examples/{name}.toml" for name in ("landmarks", "landmarks_windowed", "log_mel")]
    statements = {spec.name: spec.training_data for spec in matcher_specs([*MATCHER_NAMES, *examples])}
    ours = {name for name, text in statements.items() if "authors of afbench" in text}
    assert all(statements.values()) and ours == {"baseline", "landmarks", "landmarks-windowed", "log-mel"}


def test_a_skipped_setting_is_not_run_and_is_named_with_the_results(run, cli):
    matcher = listener("mine", "seconds={seconds}", toml=SETTINGS)
    result = cli(
        "run", "music", "--out", "out", "--suite", "suite.toml", "--matcher", matcher, "--skip-setting", "mine:whole"
    )
    board = afbench.Leaderboard.load("out")
    (system,) = board.systems
    # Half of each query is found, so the precision is 1, the recall 1/2 and the F1 2/3.
    assert system["setting"] == "half" and system["mean_score"] == pytest.approx(2 / 3)
    for text in (result.out, board.to_markdown(), Path("out/report.html").read_text()):
        assert "might have scored higher: mine (whole)." in " ".join(text.replace("\\", "").split())
    assert "| mine | whole | skipped |" in board.to_markdown() and "Training data" not in board.to_markdown()


@pytest.mark.parametrize(
    ("matchers", "skipped", "message"),
    [
        (["audfprint"], "audfprint:mirx", "audfprint:mirex"),
        (["audfprint", "baseline"], "baseline:mirex", "Unknown setting"),
        (["baseline"], "baseline:default", "None of these matchers has settings"),
    ],
)
def test_an_unknown_setting_cannot_be_skipped(matchers, skipped, message):
    with pytest.raises(afbench.AfbenchError, match=message):
        without_settings(matcher_specs(matchers), skipped)


def test_a_matcher_keeps_one_setting_and_other_matchers_keep_theirs():
    specs = matcher_specs([listener(name, "seconds={seconds}", toml=SETTINGS) for name in ("one", "two")])
    assert [len(spec.settings) for spec in without_settings(specs, "one:half")] == [1, 2]
    with pytest.raises(afbench.AfbenchError, match="every setting of one"):
        without_settings(specs, ["one:half", "one:whole"])


def test_sound_effects_are_counted_apart_from_tracks(run):
    for seed in (20, 21, 22):
        write(f"music/beep{seed}.wav", hiss(seed, 3, RATE), RATE)
    Path("suite.toml").write_text("false_alarms_per_hour = 100\nnegative_hours = 0.01\n" + SUITE)
    board = run(Ear(), catalogue_size=400)
    # Two of the six tracks are held out, so a catalogue of 400 tracks is 100 times as large.
    assert "The catalogue has 4 tracks, and 3 sounds shorter than 10 s." in board.verdict
    assert "instead of this run's 4." in budget_notes(board)[-1] and "below 1 per hour" in budget_notes(board)[-1]
    # The catalogue of an external dataset is another one, whose short references are not known.
    assert "instead of this run's 20." in budget_notes(replace(board, budget=board.budget | {"references": 20}))[-1]

    Path("edited.json").write_text(json.dumps(json.loads(board.as_json()) | {"short_references": 7}))
    with pytest.raises(afbench.AfbenchError, match="short references"):
        afbench.Leaderboard.load("edited.json")


@pytest.mark.slow
def test_sound_effects_are_not_counted_if_only_an_external_dataset_is_scored(run):
    write("music/beep.wav", hiss(20, 3, RATE), RATE)
    run(Ear(), out="made")
    Path("suite.toml").write_text(
        SUITE.replace('profile = "eight.toml", chunks = 9', 'dataset = "made/datasets/first"')
    )
    run(Ear(), only="first")
    assert afbench.Leaderboard.load("out").short_references == 0
