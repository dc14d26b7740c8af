"""Ranking at a false-alarm budget, with mock matchers whose scores can be worked out by hand."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from afbench.formats.reading import read_output
from afbench.generation.planning.recipe import Chunk, Recipe, read_recipes
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.false_alarms import count_false_alarms
from afbench.leaderboard.measuring import _length_for
from afbench.leaderboard.suite import load_suite
from afbench.pipelines.run import _default_suite, _other_runs
from tests.helpers import ROOT, hiss, write
from tests.leaderboard.in_memory import TRUTH, claim, dataset, rank, spec, suite_plan
from tests.mocks import RATE, SUITE, listener, noise_tracks

NEGATIVES = 45  # of 8 s, which is a tenth of an hour
FIRST_NEGATIVE = 100
BUDGET = "false_alarms_per_hour = 100\nnegative_hours = 0.04\n"


@pytest.fixture(scope="module")
def budget_plan(tmp_path_factory):
    """Return a plan of 20 plain queries, whose budget allows 2 false alarms in 45 negatives from 9 tracks."""
    folder = tmp_path_factory.mktemp("budget")
    plan = suite_plan(folder)
    negatives = dataset(folder / "plain.negatives", plan.test[0].condition, 0, NEGATIVES)
    lines = []
    for number, (name, path) in enumerate(negatives.audio.queries.files.items()):
        TRUTH[path] = replace(TRUTH[path], number=FIRST_NEGATIVE + number)
        track = f"unknown{number % 9}"
        file = write(negatives.folder / f"sources/held-out/{track}.wav", np.full(80, 0.5), RATE)
        chunk = Chunk(
            reference_id=track,
            file=f"sources/held-out/{file.name}",
            begin=number * 8 * RATE,
            length=8 * RATE,
            effects=[],
        )
        lines.append(Recipe(query_id=name, codec="wav", sample_rate=RATE, chunks=[chunk]).line())
    (negatives.folder / "recipe.jsonl").write_text("".join(lines))
    return type(plan)(plan.test[:1], plan.tuning[:1], budget=Budget(20), negatives=[negatives])


def ladder(query):
    """Give the negatives the scores 1 to 45, and the right answers 50, or 40 in one query of four."""
    if query.track:
        return claim(query.track, score=50 if query.number % 4 else 40)
    return claim("c", score=query.number - FIRST_NEGATIVE + 1)


def test_the_threshold_is_the_lowest_within_the_budget(budget_plan):
    # The alarms at 45 and 44 are allowed, and the one at 43 is not. That leaves 15 of 20 answers: an F1 of 6/7.
    (system,) = rank(budget_plan, spec("mine", ladder)).systems
    assert system["threshold"] == 43.001 and system["budget"]["threshold_set_by"] == "budget"
    assert system["mean_score"] == approx(6 / 7) and system["budget"]["recall"] == 0.75
    # Two events from two tracks have the exact Poisson interval, 0.2422 to 7.2247.
    rates = [system[f"false_alarms_per_hour{end}"] for end in ("", "_low", "_high")]
    assert rates == approx([20, 2.422, 72.247], abs=0.001)
    # Fifteen right pairs come first. The other five tie with the sixth false one, at a precision of 20/26.
    assert system["budget"]["micro_ap"] == approx(0.75 + 0.25 * 20 / 26)
    curve = {round(point["false_alarms_per_hour"]): point["recall"] for point in system["budget"]["curve"]}
    assert (curve[0], curve[50], curve[60], curve[450]) == (0.75, 0.75, 1, 1)
    assert [(one["track"], one["score"]) for one in system["budget"]["strongest"][:2]] == [
        ("unknown8", 45),
        ("unknown7", 44),
    ]
    # Other negatives would sometimes have let the answers at 40 through, for an F1 of 1.
    assert set(system["conditions"]["plain"]["threshold_effects"]) == {0, 0.14286}


def test_guessing_with_meaningless_scores_loses_to_finding_less(budget_plan):
    def guesses(query):
        return claim(query.track or "c", score=np.random.default_rng(query.number).random())

    specs = spec("guesser", guesses), spec("careful", lambda query: claim(query.track) * (query.number % 2))
    without_budget = rank(replace(budget_plan, budget=None, negatives=[]), *specs)
    assert (without_budget.systems[0]["name"], without_budget.systems[0]["mean_score"]) == ("guesser", 1)
    careful, guesser = rank(budget_plan, *specs).systems
    assert careful["name"] == "careful" and careful["mean_score"] == approx(2 / 3) and guesser["mean_score"] < 0.3


def test_honest_weak_answers_cost_nothing(budget_plan):
    def with_weak(query):
        return ladder(query) + claim("d", score=0.5) + claim("e", score=0.25)

    board = rank(budget_plan, spec("plain", ladder), spec("weak", with_weak))
    keys = ("mean_score", "mean_score_low", "mean_score_high", "threshold", "false_alarms_per_hour")
    first, second = ([system[key] for key in keys] for system in board.systems)
    assert first == second and board.comparisons[0]["p_value"] == 1


def test_runners_up_are_not_false_alarms(budget_plan):
    def with_runner_up(query):
        (first,) = ladder(query)
        return [first | {"candidate_rank": 1}, first | {"reference_id": "d", "candidate_rank": 2}]

    # If the runners-up counted, the two allowed false alarms would both have the score 45.
    (system,) = rank(budget_plan, spec("mine", with_runner_up)).systems
    assert system["threshold"] == 43.001 and system["budget"]["false_alarms"] == 2
    assert {alarm["reference"] for alarm in system["budget"]["strongest"]} == {"c"}


def test_related_tracks_are_recognised_when_a_matcher_drops_leading_zeros(budget_plan):
    (negatives,) = budget_plan.negatives
    references = replace(negatives.audio.references, files={"007": negatives.audio.references.files["c"]})
    negatives = replace(negatives, audio=replace(negatives.audio, references=references))
    Path("found.csv").write_text("reference_id,query_id,score\n7,query0000,9\n7,query0001,8\n")
    budget = Budget(20, related=frozenset([frozenset(("unknown0", "007"))]))
    counted = count_false_alarms({negatives: Path("found.csv")}, budget, Path("out"))
    assert [(alarm["track"], alarm["reference"]) for alarm in counted.strongest] == [("unknown1", "007")]
    # The excused match is not a false positive in a condition that includes negative queries either.
    open_set = replace(negatives, condition=negatives.condition.model_copy(update={"negatives": 0.5}))
    assert counted.without_excused(read_output("found.csv"), open_set)["query_id"].tolist() == ["query0001"]


def test_a_matcher_without_scores_is_unranked_only_beyond_the_budget(budget_plan):
    def unscored(alarms):
        def answer(query):
            rows = claim(query.track or "c") if query.number < FIRST_NEGATIVE + alarms else []
            return [{key: value for key, value in row.items() if key != "score"} for row in rows]

        return answer

    board = rank(budget_plan, spec("three", unscored(3)), spec("two", unscored(2)))
    assert [(one["name"], one["status"]) for one in board.systems] == [("two", "ok"), ("three", "unranked")]
    assert "three is not ranked, because it raises 30.0 false alarms per hour and has no score column" in board.verdict
    assert board.systems[0]["budget"]["micro_ap"] is None and board.systems[0]["threshold"] is None


def test_settings_are_compared_within_the_budget(budget_plan):
    def answer(query, is_bold):
        return claim(query.track or "c") if is_bold else claim(query.track, seconds=4)

    (system,) = rank(budget_plan, spec("mine", answer, {"is_bold": True}, {"is_bold": False})).systems
    assert system["settings"] == {"is_bold": False} and [one["score"] for one in system["tried"]] == approx([0, 2 / 3])


def test_the_threshold_for_f1_wins_if_it_is_stricter(budget_plan):
    def answer(query):
        return ladder(query) if not query.track else claim(query.track, score=90) + claim("d", score=70)

    (system,) = rank(budget_plan, spec("mine", answer)).systems
    assert (system["threshold"], system["budget"]["threshold_set_by"]) == (80, "tuning")
    assert system["false_alarms_per_hour"] == 0 and "threshold_effects" not in system["conditions"]["plain"]


def test_a_false_alarm_in_pieces_counts_once_and_related_tracks_not_at_all(budget_plan):
    def in_pieces(query):
        return [row | {"query_begin": at, "query_end": at + 4} for row in ladder(query) for at in (0, 4)]

    assert rank(budget_plan, spec("mine", in_pieces)).systems[0]["threshold"] == 43.001
    related = Budget(20, frozenset([frozenset(("c", "unknown8"))]))  # That track has the scores 9, 18, 27, 36 and 45.
    (system,) = rank(replace(budget_plan, budget=related), spec("mine", ladder)).systems
    assert system["threshold"] == 42.001 and [one["score"] for one in system["budget"]["shared"]] == [45, 36, 27, 18, 9]


def test_the_length_for_a_share_is_where_it_is_reached_for_good():
    curve = {"values": [1, 2, 3, 5, 10], "rate": [0.1, 0.6, 0.4, 0.8, 0.85]}
    assert [_length_for(curve, share) for share in (0.05, 0.5, 0.9)] == [1, 3.5, None]


@pytest.mark.slow
def test_a_whole_run_with_a_copy_among_the_negatives(run, calls):
    noise_tracks("other", range(10, 15))
    write("other/copy.wav", 0.5 * hiss(3, 12, RATE), RATE)
    Path("suite.toml").write_text(BUDGET + SUITE)
    mine = listener("mine", toml="reuse = true")
    board = run(mine, negatives_dir="other", catalogue_size=600)
    (system,) = board.systems
    assert system["mean_score"] == 1 and system["false_alarms_per_hour"] == 0 and board.references == 6
    assert {(one["track"], one["reference"]) for one in system["budget"]["shared"]} == {("unknown-copy", "noise3")}
    # The 9 and 7 scored chunks give 11 and 8 negatives of 8 s, from six tracks of music and one of talk.
    assert (board.budget["hours"], board.budget["tracks"]) == (approx(19 * 8 / 3600), 7)
    assert [one["tracks"] for one in board.conditions] == [6, 6]
    # Only 8 s of each track of music, and 16 to 20 s of the talk, are distinct. No false alarm in those hours bounds
    # the rate at 3.689 divided by them, and at a hundred times that for 600 tracks.
    assert 64 <= 3600 * board.budget["distinct_hours"] <= 68 and "of it is distinct" in board.to_markdown()
    assert system["false_alarms_per_hour_high"] == approx(high := 3.68888 / board.budget["distinct_hours"], rel=1e-5)
    assert f"0 (0-{high:.0f}) | 0 (0-{100 * system['false_alarms_per_hour_high']:,.0f})" in board.to_markdown()
    assert afbench.Leaderboard.load("out").systems == board.systems and calls()

    shutil.copy("out/results.json", "main.json")
    stricter = run(mine, negatives_dir="other", false_alarms="1/day")
    assert not calls() and "|budget:0.0416667|" in stricter.signature
    page = Path("out/report.html").read_text()
    assert "too little distinct audio to confirm a rate of 0.042 per hour, which needs at least 89 h" in page
    with pytest.raises(afbench.AfbenchError, match="a budget of 100 false alarms per hour, and this run has 2;"):
        run(mine, negatives_dir="other", false_alarms="2/h", against="main.json")

    edited = json.loads(Path("main.json").read_text())
    edited["systems"][0]["budget"]["false_alarms"] = 9
    Path("main.json").write_text(json.dumps(edited))
    with pytest.raises(afbench.AfbenchError, match="do not fit the budget"):
        afbench.Leaderboard.load("main.json")


@pytest.mark.slow
def test_an_open_set_uses_the_whole_catalogue_once_there_is_a_budget(run):
    noise_tracks("music", range(6, 18))
    suite = SUITE.replace("chunks = 7", "chunks = 12, negatives = 0.5")
    Path("suite.toml").write_text(suite)
    guesser = listener(
        "mine", after="if step == 'query':\n    for p in paths: print(name, p.stem, 0, 1, 0, 1, 0.1, sep=',')"
    )
    assert (
        "second is based on few tracks: its queries come from 2 of the 16 references, and from 2 outside"
        in run(guesser).notes[0]
    )

    Path("suite.toml").write_text(BUDGET + suite)
    board = run(guesser, out="budget")
    recipes = list(read_recipes(Path("budget/datasets/second/recipe.jsonl")))
    assert board.references == board.conditions[1]["tracks"] == 12 and not board.notes
    assert len({recipe.chunks[0].reference_id for recipe in recipes if recipe.is_negative}) == 6
    assert [one["references"] for one in board.systems[0]["catalogue_sizes"]] == [2, 5, 12]
    assert Path("budget/report.html").read_text().count("The reference, from") == 5

    Path("suite.toml").write_text(BUDGET + 'catalogue_sizes_from = "standard"\n' + suite)
    assert run(guesser, out="budget").systems[0]["catalogue_sizes"] == []


@pytest.mark.slow
def test_shared_audio_is_not_false_in_an_open_set_either(run):
    noise_tracks("other", [10])
    write("other/copy.wav", 0.5 * hiss(3, 12, RATE), RATE)
    Path("suite.toml").write_text(BUDGET + SUITE.replace("chunks = 7", "chunks = 60, negatives = 0.5"))
    (system,) = run(listener("mine"), negatives_dir="other").systems
    assert (system["mean_score"], system["tried"][0]["score"], system["budget"]["micro_ap"]) == (1, 1, approx(1))


def test_a_threshold_does_not_pass_answers_whose_scores_are_saturated(budget_plan):
    answer = spec("mine", lambda query: claim(query.track or "c", score=0.999999 if query.track else 0.99996))
    assert rank(budget_plan, answer).systems[0]["mean_score"] == 1


def test_results_of_the_earlier_default_suite_choose_it(caplog):
    published = ROOT / "tests/stored/leaderboard-1.2.0.json"
    assert load_suite("default-4").label == "default-4-a39cb917"  # as in the signatures of 1.2.0
    assert _default_suite([], Path("out")).version == 5
    assert _default_suite(_other_runs(published), Path("out")).version == 4
    Path("out").mkdir()
    shutil.copy(published, "out/results.json")
    assert _default_suite([], Path("out")).version == 4 and "Using the suite default-4" in caplog.text


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        ("", {"false_alarms": "2/h"}, "--false-alarms needs a suite with a false-alarm budget"),
        ("negative_hours = 1\n", {}, "need a budget; add false_alarms_per_hour"),
        ("false_alarms_per_hour = { large = 1 }\n", {}, "no false_alarms_per_hour for the size small"),
        (BUDGET, {"false_alarms": "2"}, "write it as 2/h or 1/day"),
        (BUDGET, {"catalogue_size": 0}, "--catalogue-size must be"),
        (BUDGET, {"negatives_dir": "jingles"}, "would have no music"),
        (BUDGET, {"negatives_dir": "music"}, "contains files that are also in the catalogue"),
    ],
)
def test_what_is_refused(run, lines, options, words):
    Path("suite.toml").write_text(lines + SUITE)
    write("jingles/one.wav", hiss(20, 4, RATE), RATE)
    with pytest.raises(afbench.AfbenchError, match=words):
        run("baseline", **options)
