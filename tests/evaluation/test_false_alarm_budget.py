"""`compare` and `report` on a dataset with unannotated audio."""

import json
import shutil
import statistics
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from afbench.generation.planning.recipe import Chunk, Recipe, read_recipes
from afbench.reporting import clips, figures
from tests.helpers import hiss, table, track_list, write

TRUTH = [("r", f"a{number}", 0, 20, 0, 20) for number in range(10)]


def silent_dataset(folder, truth, seconds):
    (folder / "queries").mkdir(parents=True)
    table(*truth).to_csv(folder / "annotations.csv", index=False)
    for query, length in seconds.items():
        write(folder / f"queries/{query}.flac", np.zeros(8000 * length), 8000)
    return folder


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """Make a dataset with exactly one hour of unannotated audio."""
    # a0 to a9   0[==r==)20  22[--------180 s--------)202
    # n0 to n9   0[--------180 s--------)180
    seconds = {f"{kind}{number}": length for kind, length in (("a", 202), ("n", 180)) for number in range(10)}
    return silent_dataset(tmp_path_factory.mktemp("hour"), TRUTH, seconds)


def claim(query, score, begin=0, end=20, reference="r"):
    return (reference, query, begin, end, begin, end, score)


def scored(*rows):
    return table(*rows, extra=["score"])


def right(scores):
    return [claim(f"a{number}", score) for number, score in enumerate(scores)]


def wrong(scores):
    return [claim(f"n{number}", score, 0, 1) for number, score in enumerate(scores)]


PERFECT = scored(*right([1] * 10))
CAREFUL = scored(*right([1] * 7))
# Right answers score 10, 20, ... 100, and false alarms 15, 35, 55 and 75.
MIXED = scored(*right(range(10, 101, 10)), *wrong([15, 35, 55, 75]))
GUESSER = scored(*right([1] * 10), *wrong([1] * 10))


def only(dataset, matches, **options):
    return afbench.compare(matches=[matches], dataset=dataset, **options).systems[0]


def test_a_perfect_answer_loses_nothing_to_a_budget(hour):
    result = afbench.compare(matches=[PERFECT], dataset=hour, false_alarms="4/h")
    (system,) = result.systems
    assert (system["f_score"], system["micro_ap"], system["threshold"], system["rank"]) == (1, 1, None, 1)
    assert (system["false_alarms_per_hour"], system["false_alarms_per_hour_high"]) == (0, approx(-np.log(0.025)))
    assert result.unannotated_audio == {
        "hours": 1,
        "distinct_hours": 1,
        "negative_hours": 0.5,
        "stretch_hours": 0.5,
        "tracks": 0,
        "queries": 20,
        "blocks": 0,
    }
    assert result.signature.endswith("|budget:4|related:none") and "too little" not in result.verdict


def test_a_guesser_wins_only_without_a_budget(hour):
    systems = {"guesser": GUESSER, "careful": CAREFUL}
    free, limited = (afbench.compare(matches=systems, dataset=hour, metric="f1", false_alarms=b) for b in (None, 2))
    assert [(s["name"], s["f1"]) for s in free.systems] == [
        ("guesser", approx(400 / 410)),
        ("careful", approx(14 / 17)),
    ]
    assert [(s["name"], s["f1"]) for s in limited.systems] == [("careful", approx(14 / 17)), ("guesser", 0)]
    assert "budget" not in free.signature and "threshold" not in free.systems[0]
    assert free.systems[0]["micro_ap"] == 0.5 and limited.comparisons[0]["is_better"]


def test_the_curve_and_micro_ap(hour):
    system = only(hour, MIXED)
    curve = [(point["false_alarms_per_hour"], point["recall"]) for point in system["alarm_curve"]]
    assert curve == [(0, 0.3), (1, 0.5), (2, 0.7), (3, 0.9), (4, 1)]
    assert system["micro_ap"] == approx((3 + 4 / 5 + 5 / 6 + 6 / 8 + 7 / 9 + 8 / 11 + 9 / 12 + 10 / 14) / 10)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("level", ["seconds", "files", "events"])
def test_the_threshold_is_the_lowest_within_the_budget(hour, sign, level):
    matches, options = MIXED.assign(score=sign * MIXED["score"]), {"lower_is_better": sign < 0, "level": level}
    options["metric"] = "recall"
    system = only(hour, matches, false_alarms="48/day", **options)
    assert 35 < sign * system["threshold"] < 35.1 and (system["recall"], system["false_alarms_per_hour"]) == (0.7, 2)
    assert only(hour, matches, min_score=system["threshold"], **options)["f_score"] == system["f_score"]
    stricter = only(hour, matches, false_alarms=2, min_score=sign * 60, **options)
    assert (stricter["threshold"], stricter["recall"], stricter["false_alarms_per_hour"]) == (sign * 60, 0.5, 1)
    assert only(hour, matches, false_alarms=2, min_score=sign * 12, **options)["recall"] == 0.7


@pytest.mark.parametrize("level", ["coverage", "structure", "effort", "identification"])
def test_a_budget_counts_as_its_threshold_does_at_other_levels(hour, level):
    result = afbench.compare(matches=[MIXED], dataset=hour, false_alarms=2, level=level)
    (system,) = result.systems
    assert only(hour, MIXED, min_score=system["threshold"], level=level)[result.metric] == system[result.metric]


@pytest.mark.parametrize(
    ("claims", "alarms"),
    [
        ([claim("a0", 1, 0, 20, "other")], 0),  # a wrong answer, but to annotated audio
        ([claim("a0", 1, 20, 22, "other")], 0),  # in the margin
        ([claim("a0", 1, 0, 100)], 0),  # a right answer that overruns
        ([claim("a0", 1, 0, 23, "other")], 1),
        ([claim("a0", 1, 50, 60)], 1),
        ([claim("n0.wav", 1, 500, 510)], 1),
        ([claim("stranger", 1)], 0),  # its length is not among the hours
        ([claim("n0", 1, 0, 10), claim("n0", 1, 10, 20), claim("n0", 1, 30, 40)], 2),
    ],
)
def test_only_matches_in_the_counted_hours_are_false_alarms(hour, claims, alarms):
    assert only(hour, scored(*right([1] * 10), *claims))["false_alarms_per_hour"] == alarms


def test_short_gaps_are_not_counted(tmp_path):
    # 0[--10 s--)10  12[==)20  (9 s and margins)  33[====)50, with 35[=)40 inside  52[--18 s--)70
    truth = [("r", "q", 0, end - begin, begin, end) for begin, end in ((12, 20), (33, 50), (35, 40))]
    result = afbench.compare(matches=[table(*truth)], dataset=silent_dataset(tmp_path / "set", truth, {"q": 70}))
    assert result.unannotated_audio["hours"] == approx(28 / 3600)


def test_the_threshold_is_raised_to_the_one_with_the_best_f_score(hour):
    # The budget allows 7 right and 2 wrong pairs, for an F of 70 / 91. Above 75 there are 3 right ones, for 30 / 37.
    system = only(hour, MIXED, false_alarms=2, level="files")
    assert (system["threshold"], system["f_score"]) == (77.5, approx(30 / 37))


def test_without_times_only_whole_queries_count(hour):
    result = afbench.compare(matches=[MIXED[["reference_id", "query_id", "score"]], PERFECT], dataset=hour)
    assert result.unannotated_audio["hours"] == 1  # The four false alarms are divided by its half without stretches.
    assert [system["false_alarms_per_hour"] for system in result.systems] == [0, 8]


def test_a_matcher_without_scores_is_unranked_over_the_budget(hour, cli):
    GUESSER.drop(columns="score").to_csv("guesser.csv", index=False)
    CAREFUL.drop(columns="score").to_csv("careful.csv", index=False)
    result = afbench.compare(matches=["guesser.csv", "careful.csv"], dataset=hour, false_alarms=9.9)
    assert [(system["name"], system["rank"]) for system in result.systems] == [("careful", 1), ("guesser", None)]
    assert result.comparisons == [] and "guesser is unranked: its 10.0 false alarms per hour exceed" in result.verdict
    assert only(hour, "guesser.csv", false_alarms=10)["rank"] == 1
    alone = cli("compare", "--dataset", hour, "guesser.csv", "--false-alarms", "1/h").out
    assert "No matcher is ranked." in alone and "guesser (unranked)" in alone


def test_intervals_and_tests_include_the_luck_of_the_threshold(hour):
    # Two false alarms outscore every right answer. They just fit the budget, and in other audio they might not.
    systems = {"lucky": scored(*right([5] * 10), *wrong([9, 9, 1])), "weak": scored(*right([1] * 2))}
    fixed, budgeted = (
        afbench.compare(matches=systems, dataset=hour, metric="recall", **options)
        for options in ({"min_score": 1}, {"false_alarms": 2})
    )
    assert fixed.systems[0]["recall"] == budgeted.systems[0]["recall"] == 1
    assert (fixed.systems[0]["recall_low"], budgeted.systems[0]["recall_low"]) == (approx(0.025**0.1), 0)
    assert fixed.comparisons[0]["is_better"] and not budgeted.comparisons[0]["is_better"]


def test_too_little_audio_for_the_budget(hour):
    result = afbench.compare(matches=[PERFECT], dataset=hour, false_alarms="1/day")
    assert result.hours_needed == approx(24 * 3.6889, abs=0.01) and "at least 88.53 h" in result.verdict


def test_a_budget_needs_unannotated_audio(tmp_path, cli):
    full = silent_dataset(tmp_path / "full", TRUTH[:1], {"a0": 25})
    PERFECT[:1].to_csv("m.csv", index=False)
    assert afbench.compare(matches=["m.csv"], dataset=full).unannotated_audio is None
    for arguments, status, cure in (
        (["-a", full / "annotations.csv", "--false-alarms", "2/h"], 2, "add --dataset"),
        (["--dataset", full, "--false-alarms", "2/h"], 1, "--negatives"),
        (["--dataset", full, "--false-alarms", "2"], 2, "2/h or 1/day"),
    ):
        for command in (["compare"], ["report", "-o", "report.html"]):
            ran = cli(*command, "m.csv", *arguments)
            assert ran.status == status and cure in ran.err


def test_every_format_shows_the_budget(hour, cli):
    MIXED.to_csv("mixed.csv", index=False)
    MIXED[:0].to_csv("silent.csv", index=False)
    arguments = ["compare", "--dataset", hour, "mixed.csv", "silent.csv", "--false-alarms", "2/h", "--format"]
    assert json.loads(cli(*arguments, "json").out)["budget"] == 2
    markdown = cli(*arguments, "markdown").out
    assert "| matcher | F | false alarms per hour | threshold | recall |" in markdown
    assert "| mixed | 2.0 (0.2-7.2) | 83.5 | 30.0 | 50.0 | 100.0 | 100.0 |" in markdown  # Poisson's bounds for two
    for form in ("text", "latex"):
        assert "30.0 min of negative queries and 30.0 min of unannotated" in cli(*arguments, form).out


def test_the_report_plots_the_curves_and_the_budget(hour, monkeypatch):
    plotted, plot = [], figures.alarms_figure
    monkeypatch.setattr(figures, "alarms_figure", lambda *given: plotted.append(given) or plot(*given))
    page = afbench.report(None, {"mixed": MIXED}, "report.html", dataset=hour, false_alarms=2, figure_dir="figures")
    ((curves, hours, budget),) = plotted
    points = [(point["false_alarms_per_hour"], point["recall"]) for point in curves["mixed"]]
    assert (points, hours, budget) == ([(0, 0.3), (1, 0.5), (2, 0.7), (3, 0.9), (4, 1)], 1, 2)
    assert "Recall against false alarms" in page.read_text() and Path("figures/false-alarms.svg").is_file()
    assert "<td>n1</td>" not in page.read_text() and "<td>n2</td>" in page.read_text()  # 35 is dropped, and 55 is not


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """Generate clips of noise. Return the folder, and the recipes of the queries that have no answer."""
    folder = tmp_path_factory.mktemp("generated")
    files = [write(folder / f"track{seed}.flac", hiss(seed, 20)) for seed in range(8)]
    afbench.generate(track_list(files, 20), folder / "set", profile="clips", chunks=8, negatives=0.5, seed=1)
    return folder / "set", [recipe for recipe in read_recipes(folder / "set/recipe.jsonl") if recipe.is_negative]


def test_false_alarms_cluster_by_source_track(generated):
    dataset, negatives = generated
    commonest = statistics.mode(recipe.chunks[0].file for recipe in negatives)
    of_one_track = [recipe for recipe in negatives if recipe.chunks[0].file == commonest]
    result = afbench.compare(matches=[scored(*(claim(r.query_id, 1, 0, 1) for r in of_one_track))], dataset=dataset)
    (system,), hours = result.systems, sum(recipe.seconds for recipe in negatives) / 3600
    assert len(of_one_track) > 1 and system["false_alarms_per_hour"] == approx(len(of_one_track) / hours)
    # They are one event of that size, and Poisson's lower bound for one event is -ln(0.975).
    assert system["false_alarms_per_hour_low"] == approx(-np.log(0.975) * len(of_one_track) / hours)


@pytest.mark.parametrize("is_zipped", [False, True])
def test_shared_audio_is_listed_and_not_counted(generated, is_zipped):
    dataset, negative = shutil.copytree(generated[0], Path("set")), generated[1][0]
    source = dataset / negative.chunks[0].file
    stranger = next((dataset / "references").iterdir()).stem
    shutil.copy(source, dataset / "references/copy.flac")
    dataset = shutil.make_archive("set", "zip", ".", "set") if is_zipped else dataset
    systems = {
        "sensitive": scored(claim(negative.query_id, 9, 0, 3, "copy")),
        "mistaken": scored(claim(negative.query_id, 9, 0, 3, stranger)),
    }
    result = afbench.compare(matches=systems, dataset=dataset, false_alarms=1)
    assert result.shared_audio == [
        {"track": source.stem, "reference_id": "copy", "matches": {"sensitive": 1, "mistaken": 0}}
    ]
    thresholds = {system["name"]: system["threshold"] for system in result.systems}
    assert thresholds["sensitive"] is None and thresholds["mistaken"] > 9
    assert [system["fp"] for system in result.systems] == [0, 0]


def test_related_pairs_are_not_false_alarms(hour, cli):
    # Without n3's 75, the false alarms are 15, 35 and 55. Two fit the budget, so only the right answer at 10 is lost.
    MIXED.to_csv("mixed.csv", index=False)
    Path("related.csv").write_text("track_id,reference_id\nr,n3\nn9,r\nnobody,r\n")
    arguments = ["mixed.csv", "--dataset", hour, "--related", "related.csv"]
    ran = cli("compare", *arguments, "--false-alarms", "2/h", "--format", "json")
    result = json.loads(ran.out)
    (system,) = result["systems"]
    assert 15 < system["threshold"] < 15.1 and (system["recall"], system["fp"]) == (0.9, 2)
    assert result["shared_audio"] == [{"track": "n3", "reference_id": "r", "matches": {"mixed": 1}}]
    assert [alarm["score"] for alarm in system["strongest"]] == [55, 35, 15]
    assert "--related names nobody, which this dataset" in ran.err
    assert "|budget:2|related:" in result["signature"] and "related:none" not in result["signature"]
    for command in (["compare"], ["report", "-o", "report.html"]):
        ran = cli(*command, *arguments)
        assert ran.status == 2 and "add --false-alarms" in ran.err


def test_the_five_strongest_false_alarms_are_of_different_pairs(hour):
    # a0 is unannotated from 22 s. The match plays the reference at twice the speed, so by then it is at 100 + 2 * 12 s.
    matches = scored(*wrong(range(1, 7)), claim("n5", 5.5, 50, 60), ("other", "a0", 100, 140, 10, 30, 9))
    strongest = only(hour, matches.assign(score=-matches["score"]), false_alarms=1, lower_is_better=True)["strongest"]
    assert [(alarm["track"], alarm["score"]) for alarm in strongest] == [
        ("a0", -9),
        ("n5", -6),
        ("n4", -5),
        ("n3", -4),
        ("n2", -3),
    ]
    assert [strongest[0][key] for key in ("query_begin", "query_end", "reference_begin")] == [22, 30, 124]
    (bare,) = only(hour, matches[["reference_id", "query_id"]][:1], false_alarms=1)["strongest"]
    assert [bare[key] for key in ("score", "query_begin", "query_end", "reference_begin")] == [None, 0, 180, None]


def test_the_report_plays_the_remaining_false_alarms_from_a_zip(generated, monkeypatch):
    dataset, negative = generated[0], generated[1][0]
    query, track = negative.query_id, negative.chunks[0].reference_id
    related, stranger = sorted(path.stem for path in (dataset / "references").iterdir())[:2]
    Path("related.csv").write_text(f"track_id,reference_id\n{track},{related}\n")
    matches = scored(claim(query, 9, 0, 3, f"music/{related}.flac"), (stranger, query, 7, 9, 1, 3, 8))
    monkeypatch.setattr(clips, "clip_url", lambda path, begin, seconds: f"{path.stem}:{begin:g}+{seconds:g}")
    monkeypatch.setattr("afbench.evaluation.worst_queries.worst_answers", lambda *_: ([], 0))  # They unpack audio too.
    zipped = shutil.make_archive("set", "zip", dataset.parent, dataset.name)
    page = afbench.report(None, [matches], "r.html", dataset=zipped, false_alarms=1, related="related.csv").read_text()
    assert page.count(" was mistaken for ") == 1
    assert f"{track} was mistaken for {stranger}, with a match score of 8" in page
    assert f'src="{query}:1+2"' in page and f'src="{stranger}:7+2"' in page


def test_repeated_source_audio_counts_once_in_the_upper_bound(tmp_path):
    # track x      0[--twice--)90
    #                   45[---------)135
    # track y      0[---------)90
    # query0000    0[==r==)20  22[--180 s--)202     So 135 + 90 + 180 = 405 s are distinct, of 4 * 90 + 180 = 540 s.
    held_out = [
        (f"sources/held-out/{track}.flac", begin, 90) for track, begin in zip("xxxy", (45, 0, 0, 0), strict=True)
    ]
    truth, lengths = [("r", "query0000", 0, 20, 0, 20)], {f"query{n:04}": 90 if n else 202 for n in range(5)}
    dataset = silent_dataset(tmp_path / "set", truth, lengths)
    with (dataset / "recipe.jsonl").open("w") as file:
        for number, (name, begin, seconds) in enumerate([("references/r.flac", 0, 202), *held_out]):
            chunk = Chunk(
                reference_id=Path(name).stem, file=name, begin=8000 * begin, length=8000 * seconds, effects=[]
            )
            file.write(Recipe(query_id=f"query{number:04}", codec="flac", sample_rate=8000, chunks=[chunk]).line())
    result = afbench.compare(matches=[table(*truth)], dataset=dataset, false_alarms=30)
    assert [3600 * result.unannotated_audio[key] for key in ("hours", "distinct_hours")] == approx([540, 405])
    assert result.systems[0]["false_alarms_per_hour_high"] == approx(-np.log(0.025) * 3600 / 405)
    assert "of distinct unannotated audio is too little" in result.verdict  # 30 an hour takes 443 s.
