"""Runs on long recordings, with scripted matchers whose results can be calculated by hand."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from pytest import approx

import afbench
from afbench.common.errors import AfbenchError
from afbench.leaderboard import false_alarms
from afbench.leaderboard.suite import load_suite
from afbench.reporting.play_tables import play_tables
from tests.helpers import contents, hiss, write
from tests.mocks import RATE

# Each recording is identified by its length in seconds. All have the same plays, so the split does not matter.
LENGTHS = (900, 901, 902, 903)
PLAYS = [("song", 100, 200, "music"), ("advert", 400, 420, "<b>ad</b>"), ("advert", 700, 720, "<b>ad</b>")]
OWN = """
name = "own"
version = 1
false_alarms_per_hour = 6
conditions = [{ name = "station", dataset = "station", level = "plays", tuning = 0.5 }]
"""


class Scripted:
    """A matcher that reports the same (reference, begin, end, score) rows for every recording."""

    def __init__(self, *rows):
        self.rows, self.indexed = rows, 0

    def index(self, paths):
        self.indexed += 1

    def query(self, path):
        return [dict(zip(("reference_id", "query_begin", "query_end", "score"), row, strict=True)) for row in self.rows]


@pytest.fixture
def station(calls):
    """An external dataset of four recordings, and a function that runs matchers on it."""
    for seed, name in enumerate(("song", "advert")):
        write(Path("station/references", f"{name}.wav"), hiss(seed, 12, RATE), RATE)
        write(Path("music", f"other{seed}.wav"), hiss(10 + seed, 12, RATE), RATE)
    Path("station/queries").mkdir()
    for seconds in LENGTHS:
        noise = np.random.default_rng(seconds).integers(-3000, 3000, 1000 * seconds, np.int16)
        soundfile.write(f"station/queries/day{seconds}.wav", noise, 1000)
    rows = [(f"day{seconds}", *play) for seconds in LENGTHS for play in PLAYS]
    columns = ["query_id", "reference_id", "query_begin", "query_end", "tags"]
    pd.DataFrame(rows, columns=columns).to_csv("station/annotations.csv", index=False)

    def run(suite=OWN, tune=True, **matchers):
        Path("suite.toml").write_text(suite)
        return afbench.run("music", "out", suite="suite.toml", matchers=matchers, tune=tune)

    return run


@pytest.mark.slow
def test_an_external_dataset_sets_the_threshold_on_its_own_unannotated_time(station):
    matcher = Scripted(
        ("song", 103, 198, 9),
        ("song", 205, 208, 9),  # This row is near the play, so it is not a false alarm.
        ("advert", 400, 420, 7),
        ("advert", 700, 720, 2),
        ("advert", 150, 160, 8),  # This mistake is in annotated time, so the budget ignores it.
        ("song", 500, 505, 6),  # This row and the next form one false alarm.
        ("song", 512, 520, 6),
        ("song", 800, 810, 4),
    )
    before = contents(Path("station"))
    board = station(scripted=matcher)
    assert contents(Path("station")) == before and matcher.indexed == 1
    tuning, test = (
        {file.stem for file in Path(f"out/datasets/station.{part}-part/queries").iterdir()}
        for part in ("tuning", "test")
    )
    assert len(tuning) == len(test) == 2 and not tuning & test
    # Each recording has 140 s of plays, with 2 s of margin on both sides of each.
    hours = sum(int(name[3:]) - 152 for name in tuning) / 3600
    assert (board.budget["hours"], board.budget["tracks"]) == (approx(hours), 0)
    # The budget allows 2.5 false alarms, so the two with a score of 6 stay, and the two with a score of 4 go.
    (system,) = board.systems
    # Tuning asks for no higher threshold, because none gives a better F1 than accepting every row.
    assert 4 < system["threshold"] <= 6 and system["budget"]["curve"][-1]["false_alarms_per_hour"] == approx(4 / hours)
    assert (system["false_alarms_per_hour"], system["budget"]["threshold_set_by"]) == (approx(2 / hours), "budget")
    result = system["conditions"]["station"]
    assert (result["tp"], result["fn"], result["fp"]) == (4, 2, 4)
    assert (result["seconds_under"], result["duration_error_worst_tenth"]) == (2 * (3 + 20), 5)
    assert {tag: scores["tp"] for tag, scores in result["tags"].items()} == {"music": 2, "<b>ad</b>": 2}
    assert board.conditions[0]["draws"] == 6
    assert afbench.Leaderboard.load("out").systems == board.systems

    found = next(play_tables(board))
    test_hours = sum(int(name[3:]) for name in test) / 3600
    assert found.rows[0][3].startswith(f"{result['fp'] / test_hours:.1f} (")
    result["cost"] = {"query_cpu_seconds": 360 * test_hours}  # That is a tenth of real time.
    assert next(play_tables(board)).rows[0][4] == "2.40"
    page = Path("out/report.html").read_text()
    seconds = min(int(name[3:]) for name in test)
    assert f'<i class="fn" style="left: {70_000 / seconds:.3f}%; width: {2000 / seconds:.3f}%"' in page
    lanes = "".join(re.findall(r'<div class="timeline">.*?<div class="axis">', page, re.S))
    bars = [lanes.count(f'<i class="{style}"') for style in ("played", "tp", "fp", "fn")]
    assert bars == [6, 4, 4, 2] and "<b>ad</b>" not in page and "&lt;b&gt;ad" in page
    assert "Plays that scripted missed (2)" in page and "data:audio/mpeg" in page


@pytest.mark.slow
def test_without_tuning_the_budget_alone_sets_the_threshold(station):
    rows = [("song", 100, 200, 9), ("song", 500, 505, 6), ("song", 512, 520, 6), ("song", 800, 810, 4)]
    (system,) = station(tune=False, scripted=Scripted(*rows)).systems
    assert 4 < system["threshold"] <= 6 and system["budget"]["false_alarms"] == 2


@pytest.mark.slow
def test_claiming_whole_recordings_or_reporting_no_times_does_not_win(station):
    class NoTimes(Scripted):
        def query(self, path):
            return [{"reference_id": name, "score": 1} for name in ("song", "advert")]

    honest = Scripted(*[(name, begin, end, 1) for name, begin, end, _ in PLAYS])
    board = station(cheat=Scripted(("song", 0, 900, 1), ("advert", 0, 900, 1)), untimed=NoTimes(), honest=honest)
    assert [(system["name"], system["mean_score"]) for system in board.systems] == [
        ("honest", 1),
        ("cheat", approx(2 / 3)),
        ("untimed", None),
    ]


@pytest.mark.parametrize(
    ("level", "join", "count"), [("plays", 10, 2), ("plays", 4, 4), ("plays", 0, 5), ("coverage", 10, 5)]
)
def test_compare_counts_false_alarms_with_the_join_time(station, level, join, count):
    rows = [
        ("song", 100, 200),
        ("song", 205, 208),  # This row is 5 s after the play.
        ("song", 500, 505),
        ("song", 512, 520),  # This row is 7 s after the one before.
        ("song", 520.5, 530),
        ("song", 690, 730),  # This row crosses a play of the advert, so it lies in two unannotated stretches.
    ]
    matches = pd.DataFrame(rows, columns=["reference_id", "query_begin", "query_end"]).assign(query_id="day900")
    (system,) = afbench.compare(matches={"rows": matches}, dataset="station", level=level, join=join).systems
    assert system["false_alarms_per_hour"] == approx(count * 3600 / (sum(LENGTHS) - 4 * 152))


@pytest.mark.slow
def test_a_run_on_a_split_zip_can_be_moved_and_repeated(station):
    shutil.make_archive("station", "zip", "station")
    matchers = {"scripted": Scripted(("song", 100, 200, 9))}
    station(OWN.replace('dataset = "station"', 'dataset = "station.zip"'), **matchers)
    Path("out").rename("moved")
    (system,) = afbench.run("music", "moved", suite="suite.toml", matchers=matchers).systems
    assert system["mean_score"] == 0.5  # One play in three is found, and nothing else is reported.


@pytest.mark.slow
def test_rows_that_scoring_accepts_or_ignores_are_not_false_alarms(station):
    class Ranked(Scripted):
        def query(self, path):
            keys = ("reference_id", "query_begin", "query_end", "score", "candidate_rank")
            return [dict(zip(keys, row, strict=True)) for row in self.rows]

    Path("station/references/song.wav").rename("station/references/007.wav")
    pd.read_csv("station/annotations.csv").replace("song", "007").to_csv("station/annotations.csv", index=False)
    board = station(
        OWN.replace("= 6", "= 1"),
        ranked=Ranked(("007", 95, 205, 9, 1), ("advert", 95, 205, 8, 2), ("advert", 400, 420, 3, 1)),
        numeric=Scripted(("7", 95, 205, 9), ("advert", 400, 420, 3)),
    )
    # Both matchers find two plays in three and report nothing else, so they need no threshold.
    for system in board.systems:
        assert (system["name"], system["threshold"], system["mean_score"]) == (system["name"], None, approx(0.8))


@pytest.mark.slow
def test_times_past_the_end_of_a_recording_do_not_escape_the_budget(station):
    # The last row lies after the end of every recording, so each of the two tuning recordings has one false alarm.
    matcher = Scripted(("song", 100, 200, 9), ("advert", 400, 420, 9), ("advert", 50_000, 60_000, 5))
    board = station(OWN.replace("= 6", "= 1"), tune=False, late=matcher)
    (system,) = board.systems
    assert system["budget"]["curve"][-1]["false_alarms_per_hour"] == approx(2 / board.budget["hours"])
    assert 5 < system["threshold"] <= 9


def test_the_intervals_of_false_alarms_treat_each_block_as_a_query(station):
    Path("station/queries/day901.wav").unlink()
    Path("station/queries/day902.wav").unlink()
    Path("station/queries/day903.wav").unlink()
    plays = pd.read_csv("station/annotations.csv")[:3]
    plays.to_csv("station/annotations.csv", index=False)
    result = afbench.compare(matches={"perfect": plays}, dataset="station", level="plays")
    assert result.unannotated_audio["blocks"] == 3
    # With no false second, the upper bound is -ln(0.025) = 3.689 blocks of 300 s, in a quarter of an hour.
    assert result.systems[0]["false_alarms"]["seconds_per_hour_high"] == approx(3.689 * 300 * 4, rel=0.001)


def test_a_dataset_of_one_recording_cannot_be_split(station):
    annotations = pd.read_csv("station/annotations.csv")
    annotations[:3].to_csv("station/annotations.csv", index=False)
    with pytest.raises(AfbenchError, match="at least two annotated recordings"):
        station(scripted=Scripted())


def test_a_budget_needs_unannotated_time(station):
    pd.read_csv("station/annotations.csv").assign(query_begin=0, query_end=900).to_csv(
        "station/annotations.csv", index=False
    )
    with pytest.raises(AfbenchError, match="no unannotated gap of 14 s"):
        station(scripted=Scripted())


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("hours = 1, chunks = 5", "take no chunks"),
        ('hours = 1, profile = "easy"', "needs 'chunks'"),
        ('chunks = 5, profile = "programme"', "needs the key 'hours'"),
        ("chunks = 5, tuning = 0.5", "only to a dataset"),
        ('dataset = "."', "set tuning for a dataset"),
    ],
)
def test_a_suite_that_mixes_kinds_of_condition_is_refused(condition, message):
    Path("suite.toml").write_text(re.sub("conditions = .*", f'conditions = [{{ name = "a", {condition} }}]', OWN))
    with pytest.raises(AfbenchError, match=message):
        load_suite("suite.toml")


def test_the_tuning_programmes_hold_the_negative_hours():
    suite = load_suite("broadcast")
    # Talk and unknown music fill 68% of a programme.
    assert suite.tuning_hours(suite.conditions[0], "standard") == approx(10 / 0.68, abs=0.01)


class Informed:
    """A matcher that reads the recipes. It finds every play, and makes one false report in each unknown song."""

    def index(self, paths):
        self.reference = min(path.stem for path in paths)

    def query(self, path):
        (query,) = (file for file in Path("out/datasets").glob("*/queries/*") if file.read_bytes() == path.read_bytes())
        recipes = map(json.loads, (query.parents[1] / "recipe.jsonl").read_text().splitlines())
        rows = []
        for chunk in next(recipe for recipe in recipes if recipe["query_id"] == query.stem)["chunks"]:
            begin, is_play = chunk["placement"]["at"] / RATE, chunk["file"].startswith("references")
            rows.append(
                {
                    "reference_id": chunk["reference_id"] if is_play else self.reference,
                    "query_begin": begin if is_play else begin + 15,
                    "query_end": begin + chunk["length"] / RATE if is_play else begin + 16,
                    "score": 9 if is_play else 5,
                }
            )
        return rows


@pytest.fixture
def radio(calls):
    """A folder of music, and a suite of short programmes."""
    for seed in range(12):
        write(Path("music", f"song{seed}.wav"), hiss(seed, 35, RATE), RATE)
    mix = "{ minutes = 6, talk = 1, unknown_music = 1, songs = 1, song_speed = 100 }"
    Path("suite.toml").write_text(
        'name = "radio"\nversion = 1\nsample_rate = 8000\nmono = true\n'
        "false_alarms_per_hour = 1\nnegative_hours = 0.2\n"
        f'conditions = [{{ name = "radio", hours = 0.2, profile = {{ programme = {mix} }} }}]'
    )


@pytest.mark.slow
def test_programmes_are_tuned_and_tested_on_different_unknown_music(radio):
    board = afbench.run("music", "out", suite="suite.toml", matchers={"informed": Informed()})
    tuning, test = (
        {file.name for file in Path("out/datasets", name, "sources/held-out").iterdir()}
        for name in ("radio.tuning", "radio")
    )
    assert len(tuning) == len(test) == 2 and not tuning & test
    (system,) = board.systems
    result = system["conditions"]["radio"]
    assert 5 < system["threshold"] <= 9 and system["mean_score"] == 1
    assert result["tp"] == len(pd.read_csv("out/datasets/radio/annotations.csv"))
    assert result["seconds_over"] + result["seconds_under"] == approx(0, abs=0.001)
    plays = pd.read_csv("out/datasets/radio.tuning/annotations.exact.csv")
    unplayed = 0.3 * 3600 - (plays["query_end"] - plays["query_begin"]).sum()
    assert unplayed - 16 * len(plays) < 3600 * board.budget["hours"] < unplayed and board.budget["tracks"] == 2
    assert {alarm["track"] + ".wav" for alarm in system["budget"]["strongest"]} <= tuning


@pytest.mark.slow
def test_shared_audio_is_excused_in_tuning_and_test_programmes(radio, monkeypatch):
    excerpts = set()

    def shares_audio(source, begin, end, reference, speeds):
        excerpts.add((begin, end))
        return True

    monkeypatch.setattr(false_alarms, "shares_audio", shares_audio)
    (system,) = afbench.run("music", "out", suite="suite.toml", matchers={"informed": Informed()}).systems
    assert (system["threshold"], system["false_alarms_per_hour"], system["mean_score"]) == (None, 0, 1)
    # The unknown songs are played from their start, and each false report lies 15 to 16 s into one.
    assert excerpts == {(15, 16)}
