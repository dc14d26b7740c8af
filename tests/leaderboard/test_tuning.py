"""Settings in whole runs, with programs that really listen. `test_choosing.py` tests the choice in memory."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.evaluation.robustness import half_way_points
from afbench.evaluation.systems import Benchmark, System
from afbench.leaderboard.counting import accepted_matches
from afbench.reporting.figures import frontier
from tests.helpers import SEGMENT, rows
from tests.mocks import listener, noise_tracks

SUITE = """
name = "clean"
version = 1
sample_rate = 8000
conditions = [
  { name = "plain", profile = "eight.toml", chunks = 40 },
  { name = "clips", profile = "eight.toml", sweep = "length=4,8", hit_rates = true, chunks = 12 },
  { name = "open", profile = "eight.toml", negatives = 0.5, chunks = 12 },
]
"""
# For each query, a claim of the wrong track at a score of 0.2. A right claim scores nearly 1.
JUNK = """
for path in paths if step == "query" else ():
    worst = min(known, key=lambda name: float(heard(path, 0) @ known[name]))
    print(worst, path.stem, 2, 10, 0, 8, 0.2, sep=",")
"""
REUSE = "reuse = true\n"


def printing(header, cells):
    """Lines for the listener, which then prints only these of its cells."""
    return f"say = print\nprint = lambda *all, sep=',': say({header!r}) if len(all) == 1 else say({cells}, sep=',')"


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """The datasets are made once, and each test brings its own matchers."""
    folder = tmp_path_factory.mktemp("tuning")
    noise_tracks(folder / "music")
    (folder / "suite.toml").write_text(SUITE)
    (folder / "eight.toml").write_text("chunks = { shortest = 8, longest = 8, per_query = 1, extra_per_query = 0 }")
    return folder


@pytest.fixture
def run(place, calls):
    def run(*matchers, **options):
        board = afbench.run(place / "music", place / "out", matchers=matchers, suite=place / "suite.toml", **options)
        return board, {system["name"]: system for system in board.systems}

    return run


@pytest.mark.slow
def test_the_best_of_a_grid_is_chosen_and_settings_share_an_index(run, calls, place):
    grid = "[settings]\nkind = ['a', 'b']\nseconds = [2, 8, 4]\n"
    matcher = listener("grid", "seconds={seconds}", toml=REUSE + grid)
    matcher.write_text(matcher.read_text().replace('"{index}"]', '"{index}", "kind=\\"{kind}\\""]', 1))
    (system,) = run(matcher)[0].systems
    # At 2 s F1 is 2/5 in seconds, and 1 at the files level of the clips; at 4 s it is 2/3.
    assert [one["score"] for one in system["tried"]] == approx([(0.8 + 1) / 3, 1, (4 / 3 + 1) / 3] * 2)
    assert system["settings"] == {"kind": "a", "seconds": 8} and system["mean_score"] == 1
    started = calls()  # 10 + 3 x 2 + 3 + 3 tuning queries; 40 + 24 + 24 test queries, against 5 references
    assert [started.count(call) for call in ("index 5", "query 22", "query 88")] == [2, 6, 1]
    assert "kind=a, seconds=8 (chosen)" in (place / "out/report.html").read_text()
    matcher.write_text(matcher.read_text().replace("[2, 8, 4]", "[2, 8, 4, 6]"))
    run(matcher)
    assert calls() == ["query 22"] * 2


@pytest.mark.slow
def test_a_matcher_is_started_once_for_each_catalogue_and_learns_nothing_from_names(run, calls):
    tell = (
        f"open({os.path.abspath('names')!r}, 'a').write(''.join(path.stem + ' ' for path in paths if len(paths) > 99))"
    )
    assert run(listener("mine", after=tell))[0].systems[0]["mean_score"] == 1
    assert sum(call.startswith("query") for call in calls()) == 3
    names = Path("names").read_text().split()
    assert (
        names == sorted(set(names))
        and len(names) == 110
        and not any(name.startswith("query00") and len(name) < 12 for name in names)
    )


@pytest.mark.slow
def test_a_distance_and_the_threshold_of_the_chosen_setting(run, place):
    as_distance = "say = print\nprint = lambda *all, sep=',': say(*all[:6], *(1 - one for one in all[6:]), sep=sep)"
    junk = JUNK.replace("0.2,", "settings['junk'],").replace("else ()", "and settings['times'] else ()")
    timeless = "\nif not settings.get('times', 1): " + printing("reference_id,query_id", "*all[:2]").replace(
        "say = print\n", ""
    )
    tables = "".join(
        f"[[settings]]\nseconds = {seconds}\njunk = {score}\ntimes = {times}\nplace = '{place}/w.pt'\n"
        for seconds, score, times in ((2, 0.4, 1), (4, 0.0, 1), (8, 0.0, 0))
    )
    arguments = "seconds={seconds}", "junk={junk}", "times={times}", 'place="{place}"'
    matcher = listener(
        "far",
        *arguments,
        before=as_distance + timeless,
        after=junk,
        toml=f"{REUSE}lower_is_better = true\n{tables}",
    )
    (system,) = run(matcher)[0].systems
    # Negated, right answers are near 0 and the second setting's junk is -1. The third has no times.
    assert system["settings"]["seconds"] == 4 and system["threshold"] == approx(-0.5, abs=0.04)
    assert system["mean_score"] == approx(7 / 9) and str(place) not in (place / "out/results.json").read_text()
    assert run(matcher, tune=False)[0].systems[0]["settings"]["seconds"] == 2


@pytest.mark.slow
def test_levels_curves_hit_rates_and_other_excerpts(run, place):
    # It answers a short clip with every track at a low score, a wrong one first; so the threshold drops them all.
    doubt = (
        "say = print\ndef print(*all, sep=','):\n"
        "    if len(all) > 1 and all[5] == 4:\n"
        "        say(*all[:6], 0.1, sep=sep)\n"
        "        for other in set(known) - {all[0]}: say(other, *all[1:6], 0.1 - 1e-9, sep=sep)\n"
        "        say(min(set(known) - {all[0]}), *all[1:6], 0.3, sep=sep)\n"
        "    else: say(*all, sep=sep)"
    )
    board, systems = run(
        listener("doubter", before=doubt, toml=REUSE),
        listener("a", "seconds=2", toml=REUSE),
        listener("b", "seconds=3", toml=REUSE),
    )
    clips = systems["doubter"]["conditions"]["clips"]
    assert clips["top10"] == 1 and clips["top1"] == 0.5
    assert [test["p_value"] for test in board.comparisons].count(
        3 * min(test["p_uncorrected"] for test in board.comparisons)
    ) > 0
    first, tuning = (rows(place / f"out/datasets/{name}/annotations.csv") for name in ("plain", "plain.tuning"))
    assert [row["reference_id"] for row in tuning] != [row["reference_id"] for row in first[:10]]


@pytest.mark.slow
def test_the_suite_names_the_level_and_a_curve_breaks_at_half(place, calls):
    Path("suite.toml").write_text(
        SUITE.partition("conditions")[0]
        + f'[[conditions]]\nname = "a"\nprofile = "{place}/eight.toml"\nsweep = "length=4,8"\n'
        + 'hit_rates = true\nlevel = "seconds"\nchunks = 3'
    )
    noise_tracks("music")
    (system,) = afbench.run(
        "music", "out", matchers=[listener("mine", "seconds=3", toml=REUSE)], suite="suite.toml"
    ).systems
    result = system["conditions"]["a"]
    # Recall is 3/4 at 4 s and 3/8 at 8 s, so 1/2 at 6.7 s; half of its own best would be at 8 s.
    assert result["level"] == "seconds" and result["curve"]["breaks_at"] == [6.7]


def test_an_offset_claims_what_it_can():
    columns = {"reference_id": "a", "query_id": "q", "offset": [-2.0, 3.0]}
    for more, expected in (
        ({}, [[0, 6, 2, 8], [3, 11, 0, 8]]),
        ({"query_begin": 1.0, "query_end": 5.0}, [[0, 3, 2, 5], [4, 8, 1, 5]]),
    ):
        benchmark = Benchmark(None, [System("", pd.DataFrame(columns | more), None)], None)
        assert accepted_matches(benchmark, {"q": 8}).systems[0].matches[SEGMENT[2:]].to_numpy().tolist() == expected


@pytest.mark.slow
def test_match_takes_a_setting(cli, noise_set, calls):
    tables = "[[settings]]\nseconds = 2\ngain = 1\n[[settings]]\nname = 'long'\nseconds = 6\ngain = 1\n"
    flags = [
        "match",
        noise_set,
        "-o",
        "found.csv",
        "--matcher",
        listener("mine", "seconds={seconds}", "gain={gain}", toml=REUSE + tables),
    ]
    for chosen, end in (([], "2"), (["--set", "long"], "6"), (["--set", "long", "--set", "seconds=5"], "5")):
        assert cli(*flags, *chosen).status == 0 and rows("found.csv")[0]["query_end"] == end
    assert calls().count("index 6") == 1
    assert (
        "did you mean 'long'" in cli(*flags, "--set", "lon").err
        and "did you mean 'seconds'" in cli(*flags, "--set", "second=1").err
    )
    assert (
        "--set does not apply"
        in cli("match", noise_set, "-o", "found.csv", "--set", "a=1", "--matcher", listener("plain", toml=REUSE)).err
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[settings]\nvotes = [1, 2]\nunused = [1]", "no step has {unused}"),
        ("[settings]\nvotes = []", "1 to 1,000 combinations"),
        ("[settings]\nvotes = [1, 1]", "setting 2: an earlier setting has the same"),
        ("[settings]\nvotes = [[1]]", "must be a string, a finite number"),
        ("[settings]\nvotes = 1\nindex = 2", "one of afbench's placeholders"),
        ("[[settings]]\nvotes = 1\n[[settings]]\nname = 'b'", "setting 2: it must have the same keys"),
        ("", "Unknown placeholder 'votes'"),
    ],
)
def test_faulty_settings(cli, settings, message):
    Path("mine.toml").write_text(f"query = {json.dumps(['x', '{votes}'])}\n{settings}")
    assert message in cli("run", "music", "--out", "out", "--matcher", "mine.toml").err


def test_everyone_breaks_at_one_line():
    snr = [-10, 0, 10, 20]
    assert half_way_points(snr, [0, 0.36, 0.55, 0.91]) == [7.4]  # 0 + 10 x 14 / 19
    assert half_way_points(snr, [0, 0.27, 0.27, 0.27]) is None
    assert half_way_points(snr, [0.25, 0.75, 0.1, 0.5]) == [-5] and half_way_points(snr, [0, 1, 1, 0]) == [-5, 15]


def test_the_frontier():
    assert frontier([(5, 0.5), (1, 0.4), (3, 0.7), (3, 0.6), (9, 0.7), (8, 0.9)]) == [(1, 0.4), (3, 0.7), (8, 0.9)]


@pytest.mark.slow
def test_a_built_in_matcher_is_asked_for_weak_answers_only_when_tuned(run, monkeypatch):
    def program(job):
        raise afbench.AfbenchError(f"weak: {job.weak_answers}")

    monkeypatch.setattr("afbench.matchers.builtin.baseline.program", program)
    assert [run("baseline", tune=tune)[0].systems[0]["error"] for tune in (True, False)] == [
        "weak: True",
        "weak: False",
    ]
