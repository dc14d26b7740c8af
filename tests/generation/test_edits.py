"""Test the edits that uploaders make, the joins of mash-ups and DJ sets, and how their annotations are scored."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import soundfile
from pytest import approx

import afbench
from afbench.common.store import Store
from afbench.dataset.layout import Layout
from afbench.leaderboard.counting import load_ground_truth
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import _is_shared
from afbench.leaderboard.suite import load_suite
from afbench.matchers.staging import DatasetAudio
from afbench.scoring.level_scores import LevelScores
from tests import mocks
from tests.generation.beeps import RATE, assert_true_to_the_beeps, generate, profile_of, query_of
from tests.helpers import SEGMENT, hiss, imaginary_tracks, position, tone, track_list, write
from tests.rerecording.channels import play

slow = pytest.mark.slow
DRIFT = {"effect": "drift", "percent": 10, "period_seconds": 8, "keep_pitch": False}
LOOP = {"effect": "loop", "seconds": 2}
CUT_UP = {"effect": "cut_up", "seconds": 1}


@pytest.fixture
def noises() -> pd.DataFrame:
    """Return the track list of three tracks of noise, whose channels have nothing in common."""
    return track_list([write(Path(f"noise{seed}.wav").absolute(), hiss(seed, 12, RATE), RATE) for seed in range(3)])


def excerpt_of(row: Any) -> np.ndarray:
    """Return the audio of the reference in an annotation's range."""
    return soundfile.read(f"{row.reference_id}.wav")[0][round(row.reference_begin * RATE) :][
        : round((row.reference_end - row.reference_begin) * RATE)
    ]


def gain_of(part: np.ndarray, mix: np.ndarray) -> float:
    """Return the factor with which `part` is contained in `mix`."""
    return float(np.vdot(part, mix) / np.vdot(part, part))


def scores(matches: Any, **options: Any) -> LevelScores:
    """Return the results at the level `seconds` for the dataset `set`."""
    return afbench.evaluate(matches=matches, dataset="set", level="seconds", **options).levels["seconds"]


@pytest.mark.parametrize("keep_pitch", [False, pytest.param(True, marks=slow)])
def test_drift(keep_pitch: bool) -> None:
    annotations = generate(profile_of(DRIFT | {"keep_pitch": keep_pitch}))
    assert len(annotations) == 8 and 90 <= annotations.tempo.min() < 91 and 109 < annotations.tempo.max() <= 110
    assert list(annotations.query_begin[1:]) == list(annotations.query_end[:-1])
    assert annotations.pitch.isna().all() == keep_pitch
    assert_true_to_the_beeps(annotations, 0.025 if keep_pitch else 0.001)


def test_a_loop_repeats_the_start_of_the_excerpt() -> None:
    annotations = generate(profile_of(LOOP))
    assert annotations[SEGMENT[2:]].to_numpy().tolist() == [[2, 4, begin, begin + 2] for begin in (0, 2, 4, 6)]
    assert_true_to_the_beeps(annotations, 0.001)


def test_a_cut_up_plays_each_piece_once_and_never_in_order() -> None:
    annotations = generate(profile_of(CUT_UP), chunks=4)
    for _, rows in annotations.groupby("query_id"):
        assert sorted(rows.reference_begin) == list(range(2, 10)) and 1 not in set(np.diff(rows.reference_begin))
    assert annotations.groupby("query_id").reference_begin.agg(tuple).nunique() == 4
    assert_true_to_the_beeps(annotations, 0.001)


def test_cuts_are_faded(noises: pd.DataFrame) -> None:
    generate(profile_of(LOOP, seconds=4), noises)
    query = query_of()
    assert np.abs(query[2 * RATE - 3 : 2 * RATE + 3]).max() < 0.2 * query.std()


@pytest.mark.parametrize("effect", ["loop", "cut_up"])
def test_an_excerpt_of_one_piece_is_not_annotated_as_edited(effect: str) -> None:
    (row,) = generate(profile_of({"effect": effect, "seconds": 6}), dry_run=True).to_dict("records")
    assert np.isnan(row[f"{effect}_seconds"]) and (row["reference_begin"], row["reference_end"]) == (2, 10)


@pytest.mark.parametrize(
    "effects",
    [
        [{"effect": "speed", "percent": 80}, CUT_UP | {"seconds": 1.7}, DRIFT],
        [DRIFT, LOOP | {"seconds": 3}, {"effect": "speed", "percent": 120}],
        [CUT_UP | {"seconds": 3}, CUT_UP | {"seconds": 1.3}],
        [{"effect": "speed", "percent": 80}, {"effect": "speed", "percent": 150}],
        pytest.param([LOOP, {"effect": "tempo", "percent": 110}, {"effect": "pitch", "cents": 100}], marks=slow),
    ],
)
def test_edits_are_composed(effects: list[dict[str, Any]]) -> None:
    annotations = generate(profile_of(*effects))
    assert_true_to_the_beeps(annotations)
    assert scores(annotations[SEGMENT], resolution=0.001).total["pooled_f_score"] > 0.998


def test_a_combined_tempo_must_be_readable() -> None:
    with pytest.raises(afbench.AfbenchError, match="combine to a tempo of 6400%"):
        generate(profile_of(*[{"effect": "speed", "percent": 400}] * 3), dry_run=True)


@pytest.mark.parametrize(
    ("trick", "left", "right"),
    [
        ("left", (1, 0), (0, 0)),
        ("right", (0, 0), (0, 1)),
        ("inverted", (1, 0), (0, -1)),
        ("centre_removed", *[(1, -1)] * 2),
    ],
)
def test_stereo_tricks(noises: pd.DataFrame, trick: str, left: tuple[int, int], right: tuple[int, int]) -> None:
    (row,) = generate(profile_of({"effect": "stereo", "trick": trick}, seconds=2), noises, mono=False).itertuples()
    matrix = np.linalg.lstsq(excerpt_of(row), query_of(), rcond=None)[0].T
    assert matrix / np.abs(matrix).max() == approx(np.array([left, right]), abs=0.001) and row.stereo_trick == trick


@slow
def test_stereo_tricks_need_two_channels() -> None:
    profile = profile_of({"effect": "stereo", "trick": "centre_removed"}, seconds=0.5)
    with pytest.raises(afbench.AfbenchError, match="needs two channels"):
        generate(profile)
    with pytest.raises(afbench.AfbenchError, match="too quiet"):
        generate(profile, mono=False)


def test_a_mash_up_has_the_annotated_levels(noises: pd.DataFrame) -> None:
    profile = profile_of(per_query=3, types=["mix"], mix_level=[-12, 6])
    profile["chunks"] |= {"shortest": 2, "longest": 6}
    for query_id, rows in generate(profile, noises, chunks=6, mono=False).groupby("query_id"):
        query = query_of(str(query_id))
        assert set(rows.query_begin) == {0} and list(rows.query_end) == approx([len(query) / RATE] * 3)
        levels = [20 * np.log10(gain_of(excerpt_of(row), query)) for row in rows.itertuples()]
        expected = [level - max(levels[:slot] + levels[slot + 1 :]) for slot, level in enumerate(levels)]
        assert list(rows.mix_level) == approx(expected, abs=0.7) and rows.mix_level.min() <= -6


def test_a_dj_crossfade_keeps_the_power_and_swaps_the_bass(noises: pd.DataFrame) -> None:
    profile = profile_of(per_query=2) | {"joins": {"types": ["dj"], "seconds": 4}}
    first, second = generate(profile, noises, chunks=2, mono=False).itertuples()
    assert (first.query_end, second.query_begin, second.merge_prev, second.merge_prev_duration) == (8, 4, "dj", 4)
    query = query_of()
    assert position(excerpt_of(second), query) == 4 * RATE
    for begin, angle, has_bass in ((4.5, np.pi / 8, [True, False]), (6.5, 3 * np.pi / 8, [False, True])):
        mix = query[round(begin * RATE) :][:RATE]
        parts = [excerpt_of(row)[round((begin - row.query_begin) * RATE) :][:RATE] for row in (first, second)]
        gains = [gain_of(part, mix) / gain_of(excerpt_of(first)[:RATE], query[:RATE]) for part in parts]
        assert gains == approx([np.cos(angle), np.sin(angle)], abs=0.05)
        bass = [np.fft.rfft(audio, axis=0)[20:100].ravel() for audio in (mix, *parts)]
        weights = np.abs(np.linalg.lstsq(np.column_stack(bass[1:]), bass[0], rcond=None)[0])
        assert list(weights > 0.1 * weights.max()) == has_bass


def test_an_effect_occurs_twice() -> None:
    codecs = [{"effect": "codec", "codec": "mp3", "kbps": kbps} for kbps in (320, 32)]
    annotations = generate(profile_of(*codecs, seconds=2))
    assert annotations[["codec_kbps", "codec_kbps_2", "repeated_effects"]].to_numpy().tolist() == [[320, 32, "codec"]]
    assert {"codec:320kbps", "codec:32kbps", "repeated:codec"} <= set(scores("set/annotations.csv").tags.index)
    assert_true_to_the_beeps(annotations, 0.001)


@slow
@pytest.mark.parametrize(("codec", "mono"), list(itertools.product(["mp3", "aac", "opus"], [True, False])))
def test_a_high_bit_rate_is_more_faithful(noises: pd.DataFrame, codec: str, mono: bool) -> None:
    errors = []
    for kbps in (64, 320):
        profile = profile_of({"effect": "codec", "codec": codec, "kbps": kbps}, seconds=1)
        (row,) = generate(profile, noises, f"set{kbps}", mono=mono).itertuples()
        clean = excerpt_of(row).mean(axis=1, keepdims=True) if mono else excerpt_of(row)
        query = query_of(out=f"set{kbps}")
        errors.append(np.std(query / gain_of(clean, query) - clean) / np.std(clean))
    assert errors[1] < min(errors[0], 0.3)


def test_64_seconds_of_cut_ups_count_as_64_seconds(caplog: pytest.LogCaptureFixture) -> None:
    annotations = generate(
        profile_of(CUT_UP | {"seconds": 0.8}, seconds=16), imaginary_tracks(4), chunks=4, dry_run=True
    )
    assert scores(annotations[SEGMENT], resolution=0.01).total["tp"] == approx(64, abs=0.005)
    assert "short pieces" not in caplog.text
    assert scores(annotations[SEGMENT]).total["tp"] > 100 and "short pieces" in caplog.text


class FirstPiece(mocks.Ear):
    """A mock matcher that locates the first 0.3 s of a query exactly."""

    def index(self, paths: list[Path]) -> None:
        self.known = {path.stem: soundfile.read(path)[0] for path in paths}

    def query(self, path: Path) -> list[dict[str, Any]]:
        piece = soundfile.read(path, always_2d=True)[0][: round(0.3 * mocks.RATE)]
        places = {name: position(piece, audio) for name, audio in self.known.items()}
        name = max(places, key=lambda name: gain_of(piece, self.known[name][places[name] :][: len(piece)]))
        begin = places[name] / mocks.RATE
        times = {"reference_begin": begin, "reference_end": begin + 0.3, "query_begin": 0, "query_end": 0.3}
        return [{"reference_id": name, **times, "score": 1}]


@slow
def test_a_condition_sets_its_resolution() -> None:
    # The matcher finds 0.3 s of each query of 8 s, so its recall is 0.0375 and its precision is 1.
    mocks.noise_tracks("music")
    Path("eight.toml").write_text(mocks.PROFILE + 'stages = [{ one_of = [{ effect = "cut_up", seconds = 0.5 }] }]')
    Path("suite.toml").write_text(mocks.SUITE.replace("= 9", "= 3, resolution = 0.01").replace("= 7", "= 3"))
    board = afbench.run("music", "out", matchers={"piece": FirstPiece()}, suite="suite.toml", tune=False, threads=1)
    fine, coarse = (condition["score"] for condition in board.systems[0]["conditions"].values())
    assert fine == approx(2 * 0.0375 / 1.0375, abs=0.001) and coarse > fine + 0.02


def uploads_dataset() -> Dataset:
    """Open the dataset `set` as a condition of the suite `uploads`."""
    folder = Path("set").absolute()
    return Dataset(load_suite("uploads").conditions[0], "", folder, "", DatasetAudio.of(Layout.of(folder)), {})


def test_a_condition_with_a_resolution_loads_the_exact_times() -> None:
    annotations = generate(profile_of(CUT_UP | {"seconds": 0.8}, seconds=4))
    exact = load_ground_truth(uploads_dataset()).truth.exact
    assert exact is not None and list(exact.query_end) == approx(list(annotations.query_end))


@slow
def test_the_uploads_profile_and_suite() -> None:
    annotations = generate("uploads", imaginary_tracks(20), chunks=100, dry_run=True)
    columns = ["drift_percent", "loop_seconds", "cut_up_seconds", "mix_level", "speech_snr", "room", "codec_2"]
    assert annotations[columns].notna().any().all() and {"dj", "mix"} <= set(annotations.merge_prev)
    assert scores(annotations[SEGMENT], resolution=0.01).total["pooled_f_score"] > 0.995
    suite = load_suite("uploads")
    assert suite.has_budget and [condition.resolution for condition in suite.conditions] == [0.001] * 7


def test_the_labels_of_the_other_suites_are_unchanged() -> None:
    labels = [load_suite(name).label for name in ("default", "default-4", "broadcast")]
    assert labels == ["default-5-0734846c", "default-4-a39cb917", "broadcast-1-9e77107b"]


@slow
@pytest.mark.parametrize(
    "profile",
    [
        profile_of(DRIFT | {"period_seconds": 24}, seconds=6),
        profile_of(CUT_UP | {"seconds": 2}, {"effect": "stereo", "trick": "inverted"}, seconds=4),
        profile_of(per_query=2, seconds=4, types=["mix"], mix_level=-6),
    ],
)
def test_verify_finds_true_annotations_and_reports_shifted_ones(
    music_tracks: pd.DataFrame, profile: dict[str, Any]
) -> None:
    annotations = generate(profile, music_tracks, chunks=2, mono=False)
    result = afbench.verify(afbench.package("set", "set.zip"), threads=1)
    assert result.ok and result.found == len(annotations)
    annotations.loc[1, ["reference_begin", "reference_end"]] += 0.1
    annotations.to_csv("set/annotations.exact.csv", index=False)
    assert sum("than annotated" in fault for fault in afbench.verify("set", threads=1).faults) == 1


@slow
def test_verify_undoes_an_inverted_channel() -> None:
    # The channels differ only by a steady tone, so a plain downmix of the query would have nothing to locate.
    audio = hiss(0, 12, RATE)[:, :1] + tone(500, 12, RATE) * [1, -1]
    tracks = track_list([write(Path("wide.wav").absolute(), audio, RATE)])
    generate(profile_of({"effect": "stereo", "trick": "inverted"}, seconds=2), tracks, mono=False)
    assert afbench.verify("set", threads=1).found == 1


@slow
def test_verify_tells_the_repetitions_of_a_loop_apart(music_tracks: pd.DataFrame) -> None:
    room = {"effect": "room", "decay_seconds": 1.5, "direct_db": 0}
    annotations = generate(profile_of(LOOP, room, seconds=12), music_tracks, chunks=2)
    assert afbench.verify("set", threads=1).found == len(annotations) == 12
    annotations = annotations.astype(dict.fromkeys(SEGMENT[2:], float))
    annotations.loc[3, ["query_begin", "query_end"]] += 0.1
    annotations.to_csv("set/annotations.exact.csv", index=False)
    assert sum("0.100 s earlier than annotated" in fault for fault in afbench.verify("set", threads=1).faults) == 1


@slow
def test_an_edited_dataset_is_rerecorded_and_reported(music_tracks: pd.DataFrame) -> None:
    codec = {"effect": "codec", "codec": "mp3", "kbps": 128}
    annotations = generate(profile_of(CUT_UP | {"seconds": 2}, codec, codec, seconds=4), music_tracks, chunks=2)
    afbench.rerecord("set", play(Path("set"), Path("play.wav")).file, "again")
    assert pd.read_csv("again/annotations.exact.csv").equals(annotations)
    assert afbench.verify("again", threads=1).found == 4
    afbench.report(matches=annotations[SEGMENT][1:], dataset="again", output="report.html", resolution=0.01)
    assert "cut_up:2s" in Path("report.html").read_text()


def shared_noise_tracks() -> pd.DataFrame:
    """Return two tracks of noise that have only the audio from 2 s to 4 s in common."""
    known, unknown = hiss(0, 12, RATE), hiss(1, 12, RATE)
    unknown[2 * RATE : 4 * RATE] = known[2 * RATE : 4 * RATE]
    files = [write(Path(f"{name}.wav").absolute(), audio, RATE) for name, audio in (("a", known), ("b", unknown))]
    return track_list(files)


@slow
def test_shared_audio_is_traced_through_the_pieces_of_a_negative_query() -> None:

    generate(profile_of(LOOP), shared_noise_tracks(), negatives=0.5, held_out=["b"])
    recipes = map(json.loads, Path("set/recipe.jsonl").read_text().splitlines())
    (query,) = (recipe["query_id"] for recipe in recipes if recipe["chunks"][0]["reference_id"] == "b")
    matches = pd.DataFrame([("a", query, 2, 4, 6, 8, 1)], columns=[*SEGMENT, "score"])
    (shared,) = afbench.compare(matches={"mine": matches}, dataset="set", false_alarms="1/h").shared_audio
    assert shared == {"track": "b", "reference_id": "a", "matches": {"mine": 1}}

    dataset = uploads_dataset()
    assert _is_shared(matches.merge(dataset.chunks).iloc[0], dataset, Store(Path("cache"), Path()))
