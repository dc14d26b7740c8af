"""Test the effects that a profile defines: FFmpeg filters, Python functions and LADSPA plugins."""

import hashlib
import json
import random
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import afbench
from afbench.dataset.layout import Layout
from afbench.leaderboard.suite import load_suite
from tests import mocks
from tests.generation.beeps import assert_true_to_the_beeps, generate, profile_of, query_of
from tests.helpers import afbench_process, contents

slow = pytest.mark.slow
SOURCE = """
import random
import numpy as np

def late(samples, sample_rate, delay=100):
    return np.concatenate([np.zeros(sample_rate * delay // 1000, samples.dtype), samples])

def hissy(samples, sample_rate, level=0.002):
    return samples + level * random.uniform(1, 2) * np.random.standard_normal(samples.shape)

def seeded(samples, sample_rate, seed):
    return samples + 0.002 * np.random.default_rng(seed).standard_normal(samples.shape)

def fast(samples, sample_rate, speed):
    return np.interp(np.arange(0, len(samples) - 1, speed), np.arange(len(samples)), samples)

def muted(samples, sample_rate):
    samples[5 * sample_rate : 6 * sample_rate + sample_rate // 2] = 0
    return samples

def shuffle(samples, sample_rate, seconds=2, error=0, wrong_from=0, says=True):
    pieces = samples.reshape(-1, round(seconds * sample_rate))
    order = range(len(pieces))[::-1]
    time_map = [[n * seconds, (n + 1) * seconds, k * seconds, (k + 1) * seconds] for n, k in enumerate(order)]
    for row in time_map[wrong_from:]:
        row[0] += error
        row[3] -= error
    return (pieces[::-1].ravel(), time_map) if says else pieces[::-1].ravel()

def wobble(samples, sample_rate):
    heard, played = np.arange(9), [0, 0.9, 2, 3, 4.1, 5, 6.1, 7, 8]
    positions = np.interp(np.arange(len(samples)) / sample_rate, heard, played) * sample_rate
    return np.interp(positions, np.arange(len(samples)), samples), list(zip(heard, heard[1:], played, played[1:]))

def backwards(samples, sample_rate):
    return samples[::-1], [(n / 2, (n + 1) / 2) * 2 for n in range(16)]

def claims_silence(samples, sample_rate):
    return muted(samples, sample_rate), [(0, 8, 0, 8)]

def beyond(samples, sample_rate):
    return samples, [(0, 9, 0, 9)]

def unreadable(samples, sample_rate):
    return samples, "soon"

def unseeded(samples, sample_rate):
    return samples * np.random.default_rng().uniform(0.5, 1)

GAIN = np.random.default_rng().uniform(0.5, 1)

def unseeded_on_loading(samples, sample_rate):
    return samples * GAIN

def by_the_sound(samples, sample_rate):
    return samples if samples[: sample_rate // 100].std() > 0.01 else samples[sample_rate:]

def maps_by_the_sound(samples, sample_rate):
    return shuffle(samples, sample_rate, 2 if samples[: sample_rate // 100].std() > 0.01 else 4)

def nan(samples, sample_rate):
    return samples * np.nan

def integers(samples, sample_rate):
    return samples.astype(int)

def broken(samples, sample_rate):
    return 1 / 0

def left_only(samples, sample_rate):
    return samples * [[1], [0]]
"""


def python(name: str, source: str = SOURCE, **parameters: Any) -> dict[str, Any]:
    """Write `source` to `mine.py`, and return the option of a profile that calls its function `name`."""
    Path("mine.py").write_text(source)
    return {"effect": "python", "function": f"mine.py:{name}", **parameters}


def ffmpeg(graph: str, **parameters: Any) -> dict[str, Any]:
    """Return the option of a profile that applies an FFmpeg filter graph."""
    return {"effect": "ffmpeg", "filter": graph, **parameters}


def tags_of(out: str = "set") -> set[str]:
    """Return the tags by which the results on a dataset are broken down."""
    result = afbench.evaluate(matches=f"{out}/annotations.csv", dataset=out, level="files")
    return set(result.levels["files"].tags.index)


def edit_recipe(change: Callable[[dict[str, Any]], object]) -> None:
    """Change the first effect in the recipe of the only query, and delete that query."""
    recipe = json.loads(Path("set/recipe.jsonl").read_text())
    change(recipe["chunks"][0]["effects"][0])
    Path("set/recipe.jsonl").write_text(json.dumps(recipe) + "\n")
    Path("set/queries/query0000.wav").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("effect", "tempo", "pitch", "reference_range"),
    [
        (ffmpeg("adelay={delay}", delay=130), 100, 0, (2, 10)),
        pytest.param(ffmpeg("asetrate={sample_rate}*{rate}", rate=1.25), 125, 386.3, (2, 10), marks=slow),
        pytest.param(ffmpeg("atrim=start=1"), 100, 0, (3, 10), marks=slow),
        pytest.param(ffmpeg("atrim=end=6,apad=whole_dur=8"), 100, 0, (2, 8), marks=slow),
        pytest.param(ffmpeg("aphaser,atempo={rate}", rate=1.25), 125, 0, (2, 10), marks=slow),
    ],
)
def test_a_filter_is_annotated_truly(
    effect: dict[str, Any], tempo: float, pitch: float, reference_range: tuple[float, float]
) -> None:
    annotations = generate(profile_of(effect))
    (row,) = annotations.fillna({"pitch": 0}).itertuples()
    assert (row.tempo, row.pitch, row.query_begin) == approx((tempo, pitch, 0), abs=0.2)
    assert (row.reference_begin, row.reference_end) == approx(reference_range, abs=0.04)
    assert_true_to_the_beeps(annotations, 0.001 if tempo == 100 else 0.025)


@slow
def test_parameters_are_sampled_annotated_and_tagged() -> None:
    annotations = generate(profile_of(python("late", delay=[50, 300], tag="lag"), seconds=2), chunks=5)
    assert set(annotations["lag.delay"]) == {50, 300} and set(annotations.custom_effect) == {"lag"}
    assert {"lag", "lag:delay=50", "lag:delay=300"} <= tags_of()
    assert_true_to_the_beeps(annotations, 0.001)


@slow
def test_a_parameter_is_swept() -> None:
    profile = profile_of(python("fast", speed=1.5))
    profile["stages"][0]["one_of"].append({"effect": "none", "weight": 99})
    with pytest.raises(afbench.AfbenchError, match="could mean afbench's own speed"):
        generate(profile, sweep="speed=0.8,1.2")
    profile["stages"][0]["one_of"][0] = ffmpeg("asetrate={sample_rate}*{rate}", rate=2)
    annotations = generate(profile, sweep="rate=0.8,1.2")
    assert dict(zip(annotations.sweep, annotations.tempo, strict=True)) == approx(
        {"rate=0.8": 80, "rate=1.2": 120}, abs=0.01
    )
    assert_true_to_the_beeps(annotations)
    afbench.report(matches="set/annotations.csv", dataset="set", output="report.html")
    assert "the parameter rate" in Path("report.html").read_text()


def test_muted_audio_is_not_annotated() -> None:
    annotations = generate(profile_of(python("muted")))
    assert annotations[["query_begin", "query_end"]].to_numpy() == approx(np.array([[0, 5], [6.5, 8]]), abs=0.02)
    assert_true_to_the_beeps(annotations, 0.001)


@pytest.mark.parametrize("seconds", [2, 0.5])
def test_a_function_returns_its_own_time_map(seconds: float, caplog: pytest.LogCaptureFixture) -> None:
    annotations = generate(profile_of(python("shuffle", seconds=seconds)))
    assert list(annotations.reference_end) == list(np.arange(10, 2, -seconds))
    assert_true_to_the_beeps(annotations, 0.001)
    afbench.evaluate(matches="set/annotations.csv", dataset="set")
    assert "annotated in short pieces" in caplog.text


def test_the_pitch_of_each_piece_is_measured() -> None:
    annotations = generate(profile_of(python("wobble")))
    assert list(annotations.tempo) == approx([90, 110, 100, 110, 90, 110, 90, 100])
    assert_true_to_the_beeps(annotations, 0.001)


@slow
def test_effects_of_every_kind_are_composed() -> None:
    effects = python("shuffle", seconds=4), ffmpeg("adelay=70,asetrate=20000"), {"effect": "speed", "percent": 90}
    annotations = generate(profile_of(*effects, {"effect": "loop", "seconds": 4.5}))
    assert list(annotations.tempo) == approx([112.5] * 4, abs=0.01)
    assert {"shuffle", "ffmpeg", "loop:4.5s"} <= tags_of()
    assert_true_to_the_beeps(annotations)


def test_a_function_gets_one_row_per_channel() -> None:
    generate(profile_of(python("left_only"), seconds=2), mono=False)
    assert list(np.abs(query_of()).max(axis=0) > 0.001) == [True, False]


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("shuffle", {"error": 0.05}, "5[0-9] ms from where its time map says|4[0-9] ms from where"),
        ("shuffle", {"seconds": 1, "error": 0.2, "wrong_from": 7}, "where its time map says"),
        ("shuffle", {"seconds": 0.5, "error": 0.05}, "where its time map says"),
        ("backwards", {}, "where its time map says"),
        ("claims_silence", {}, "silent where its time map says"),
        ("beyond", {}, "A row must lie within both"),
        ("unreadable", {}, "time map that cannot be read"),
        ("unseeded", {}, "different audio each time"),
        ("unseeded_on_loading", {}, "different audio each time"),
        ("nan", {}, "NaN or infinite"),
        ("integers", {}, "Return floating-point samples"),
        ("broken", {}, r"failed at mine.py, line \d+: ZeroDivisionError"),
        ("lat", {}, "defines no function lat; .*late"),
        ("late", {"dely": 1}, "unexpected keyword argument 'dely'"),
        pytest.param("shuffle", {"says": False}, "cannot be annotated", marks=slow),
    ],
)
def test_a_function_is_refused_before_anything_is_written(name: str, parameters: dict[str, Any], message: str) -> None:
    with pytest.raises(afbench.AfbenchError, match=message):
        generate(profile_of(python(name, **parameters)))
    assert not Path("set").exists()


@slow
@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (ffmpeg("areverse"), "reverses, reorders or hides"),
        (ffmpeg("adelay=500"), "delays one channel by 0.50 s"),
        (ffmpeg("volume=0"), "silent"),
        (ffmpeg("atrim=end=3"), "drops more than half"),
        (ffmpeg("nothing"), "cannot run: No such filter"),
        (ffmpeg("atempo={rate}"), "rate has no value"),
        (ffmpeg("anull", rate=1), "does not use rate"),
        (ffmpeg("volume={gain}", gain="1,areverse"), "gain"),
    ],
)
def test_a_filter_is_refused_even_in_a_dry_run(effect: dict[str, Any], message: str) -> None:
    with pytest.raises(afbench.AfbenchError, match=message):
        generate(profile_of(effect), mono=False, dry_run=True)
    assert not Path("set").exists()


@slow
def test_a_rare_value_is_refused_before_any_query_is_written() -> None:
    profile = profile_of(ffmpeg("volume={gain}", gain=[0, 1, 1]), seconds=1)
    with pytest.raises(afbench.AfbenchError, match="silent"):
        generate(profile, chunks=20)
    assert not Path("set").exists()


@pytest.mark.parametrize("name", ["by_the_sound", "maps_by_the_sound"])
def test_timing_that_depends_on_the_sound_is_refused(name: str) -> None:
    with pytest.raises(afbench.AfbenchError, match="its timing for this music differs"):
        generate(profile_of(python(name)))
    assert not Path("set/annotations.csv").exists()


def test_two_files_cannot_have_the_same_name() -> None:
    Path("other").mkdir()
    Path("other/mine.py").write_text(SOURCE + "\n")
    with pytest.raises(afbench.AfbenchError, match=r"two different files are called mine\.py"):
        generate(profile_of(python("late"), {"effect": "python", "function": "other/mine.py:late"}))


@pytest.mark.parametrize("name", ["hissy", pytest.param("seeded", marks=slow)])
def test_the_same_bytes_however_the_queries_are_rendered(name: str) -> None:
    profile = profile_of(python(name), seconds=1)
    states = random.getstate(), np.random.get_state()[1].tolist()
    annotations = generate(profile, chunks=3)
    assert states == (random.getstate(), np.random.get_state()[1].tolist())
    # The query's quietest samples hold only the added noise, which must differ between queries.
    first, second = (query_of(query)[:, 0] for query in ("query0000", "query0001"))
    is_quiet = np.maximum(np.abs(first), np.abs(second)) < 0.01
    assert abs(np.corrcoef(first[is_quiet], second[is_quiet])[0, 1]) < 0.2
    generate(profile, out="two", chunks=3, threads=2)
    assert contents("two") == contents("set")
    assert generate(profile, out="dry", chunks=3, dry_run=True).equals(annotations)

    first_line = Path("two/recipe.jsonl").read_text().splitlines(keepends=True)[0]
    Path("two/recipe.jsonl").write_text(first_line)
    shutil.rmtree("two/queries")
    generate(profile, out="two", chunks=3)
    assert contents("two") == contents("set")

    Path("mine.py").unlink()
    afbench.render("set", "again", allow_plugins=["mine.py"])
    assert contents("again") == contents("set/queries")


@slow
def test_the_same_bytes_on_a_cluster(cluster: Any) -> None:
    address, worker = cluster
    worker()
    profile = profile_of(python("hissy"), ffmpeg("adelay=20"), {"effect": "cut_up", "seconds": 0.5}, seconds=2)
    generate(profile, chunks=3)
    generate(profile, out="far", chunks=3, scheduler=address)
    assert contents("far") == contents("set")


@slow
def test_the_source_is_hashed_and_an_edit_is_noticed(caplog: pytest.LogCaptureFixture) -> None:
    Path("profiles").mkdir()
    Path("profiles/mine.py").write_text(SOURCE)
    stages = 'stages = [{ one_of = [{ effect = "python", function = "mine.py:late" }] }]\n'
    Path("profiles/mine.toml").write_text("chunks = { shortest = 1, longest = 1 }\n" + stages)
    suite = f'name = "s"\nversion = 1\n[[conditions]]\nname = "c"\nchunks = 1\n[conditions.profile]\n{stages}'
    Path("profiles/suite.toml").write_text(suite)
    generate("profiles/mine.toml")
    digest = hashlib.sha256(SOURCE.encode()).hexdigest()
    assert json.loads(Path("set/manifest.json").read_text())["settings"]["functions"] == {"mine.py:late": digest}
    with zipfile.ZipFile(afbench.package("set", "set.zip")) as archive:
        assert "def late" in archive.read("set/recipe.jsonl").decode()
    assert "contains the whole source of mine.py" in caplog.text
    assert f"functions:{digest[:12]}" in afbench.evaluate(matches="set/annotations.csv", dataset="set.zip").signature

    label = load_suite("profiles/suite.toml").label
    Path("profiles/mine.py").write_text(SOURCE.replace("delay=100", "delay=200"))
    assert load_suite("profiles/suite.toml").label != label
    with pytest.raises(afbench.AfbenchError, match="other settings"):
        generate("profiles/mine.toml")


@slow
def test_a_run_records_the_function_in_its_signature() -> None:
    mocks.noise_tracks("music")
    python("hissy")
    Path("eight.toml").write_text(
        mocks.PROFILE + 'stages = [{ one_of = [{ effect = "python", function = "mine.py:hissy" }] }]'
    )
    Path("suite.toml").write_text(mocks.SUITE.replace("= 9", "= 2").replace("= 7", "= 2"))
    board = afbench.run("music", "out", matchers={"ear": mocks.Ear()}, suite="suite.toml", tune=False, threads=1)
    assert f"functions:{hashlib.sha256(SOURCE.encode()).hexdigest()[:12]}" in board.signature
    assert board.systems[0]["mean_score"] == 1


MARKING_SOURCE = "open('marker', 'w').close()\n" + SOURCE
MARKING_FILTER = "ametadata=mode=print:file=marker"


@pytest.mark.parametrize("kind", ["python", pytest.param("ffmpeg", marks=slow)])
def test_a_recipe_runs_code_only_with_permission(kind: str, cli: Any) -> None:
    profile = profile_of(python("late") if kind == "python" else ffmpeg("anull"), seconds=1)
    generate(profile)
    edit_recipe(
        lambda effect: effect.update({"source": MARKING_SOURCE} if kind == "python" else {"filter": MARKING_FILTER})
    )
    permission, other = ("mine.py", "ffmpeg") if kind == "python" else ("ffmpeg", "mine.py")
    for flags in ([], ["--allow-plugin", other]):
        result = cli("render", "set", *flags)
        assert result.status and f"--allow-plugin {permission}" in " ".join(result.err.split())
    afbench.verify("set", threads=1)
    afbench.evaluate(matches="set/annotations.csv", dataset="set")
    with pytest.raises(afbench.AfbenchError, match="would run code"):
        generate(profile)
    assert not Path("marker").exists()
    Layout.of(Path("set")).journal.rename("set/recipe.jsonl")
    assert cli("render", "set", "--allow-plugin", permission).status == 0
    assert Path("marker").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"name": "marker"}},
        {"filter": MARKING_FILTER + "{filter}", "parameters": {"filter": "x"}},
    ],
)
def test_a_resumed_run_refuses_changed_parameters(change: dict[str, Any]) -> None:
    profile = profile_of(ffmpeg("ametadata=mode=print:file={name}", name="log"), seconds=1)
    generate(profile)
    edit_recipe(lambda effect: effect.update(change))
    with pytest.raises(afbench.AfbenchError, match="would run code"):
        generate(profile)
    assert not list(Path().glob("marker*"))


@slow
def test_a_plugin_renders_the_same_without_a_time_map(system_tools: None) -> None:
    effect = {"effect": "ladspa", "library": "tap_limiter", "plugin": "tap_limiter"}
    assert_true_to_the_beeps(generate(profile_of(effect, seconds=2)), 0.001)
    before = contents("set/queries")
    edit_recipe(lambda effect: [effect.pop(key) for key in ("pieces", "delay", "raw_length")])
    afbench.render("set", allow_plugins=["tap_limiter"])
    assert contents("set/queries") == before


def test_a_dry_run_names_a_missing_plugin() -> None:
    with pytest.raises(afbench.AfbenchError, match="cannot run the LADSPA plugin b of a"):
        generate(profile_of({"effect": "ladspa", "library": "a", "plugin": "b"}), dry_run=True)


LIBRARIES = """
from audiomentations import AddGaussianSNR, Compose, Gain, Reverse, Shift
from pedalboard import Compressor, HighpassFilter, Pedalboard, PitchShift

augment = Compose([AddGaussianSNR(30, 40, p=1), Gain(p=0.5), Shift(0.01, 0.1, rollover=False, p=1)])
reverse = Reverse(p=1)
board = Pedalboard([HighpassFilter(100), Compressor(threshold_db=-10, ratio=2)])
"""


@slow
@pytest.mark.parametrize(
    ("name", "parameters", "pitch"), [("augment", {}, 0), ("board", {}, 0), ("PitchShift", {"semitones": 2}, 200)]
)
def test_audiomentations_and_pedalboard(name: str, parameters: dict[str, Any], pitch: float) -> None:
    annotations = generate(profile_of(python(name, LIBRARIES, **parameters)), chunks=2, mono=False)
    assert list(annotations.pitch.fillna(0)) == approx([pitch] * 2, abs=5)
    assert_true_to_the_beeps(annotations)
    if name == "augment":
        assert annotations.reference_end.nunique() == 2
        assert afbench_process("render", "set", "-q", "again", "--allow-plugin", "mine.py").returncode == 0
        assert contents("again") == contents("set/queries")
        with pytest.raises(afbench.AfbenchError, match="cannot be annotated"):
            generate(profile_of(python("reverse", LIBRARIES)), out="reversed")


@pytest.mark.slow
def test_a_ladspa_plugin_that_changes_the_waveform_works_on_a_short_chunk(system_tools, hiss_tracks):
    # The controls are the shift in semitones, the rate shift, the level of the dry signal and that of the wet signal.
    effect = {"effect": "ladspa", "library": "tap_pitch", "plugin": "tap_pitch", "controls": [2, 0, -90, 0]}
    profile = {"chunks": {"shortest": 2, "longest": 2}, "stages": [{"one_of": [effect]}]}
    made = afbench.generate(hiss_tracks, "short", profile=profile, chunks=1, seed=1, mono=True)
    (row,) = pd.read_csv("short/annotations.exact.csv").itertuples()
    assert made.seconds == approx(2, abs=0.03) and row.pitch == approx(200, abs=15)
