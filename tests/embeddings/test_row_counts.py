"""A wrong hop or window is named, and a search's flags are obeyed, however the embeddings arrive."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import afbench
from afbench.audio.scan import duration
from afbench.common.errors import capture_notes
from afbench.dataset.layout import audio_by_id
from afbench.embeddings.lengths import EmbeddingLength, check_rows
from tests.helpers import ROOT, imaginary_tracks

SECONDS = (31.3, 40, 187.7)


def notes_on(hop, window, said, padding=0):
    """A model with this `hop` and `window`, which pads each end, and of which the user `said` two such numbers."""
    files = [EmbeddingLength(f"{one}.npy", int((one + 2 * padding - window) / hop) + 1, one) for one in SECONDS]
    with capture_notes() as notes:
        check_rows(files, [], *said)
    return notes


@pytest.mark.parametrize(("hop", "window"), [(0.5, 1), (0.01, 0.025), (0.1238, 2.72), (1, 10), (5, 5)])
def test_the_right_values_pass(hop, window):
    assert notes_on(hop, window, (hop, window)) == []


@pytest.mark.parametrize(
    ("hop", "window", "named"),
    [
        (0.1, 1, "hop of about 0.1 s"),
        (1, 1, "hop of about 1 s"),
        (0.48, 1, "hop of about 0.48"),
        (1, 3, "hop of about 1 s and a window of about 3 s"),
        (0.5, 5, "window of about 5"),
    ],
)
def test_wrong_values_are_named(hop, window, named):
    with pytest.raises(afbench.AfbenchError, match=named):
        notes_on(hop, window, (0.5, 1))


def test_padding_gets_a_note_only():
    (note,) = notes_on(0.5, 1, (0.5, 1), padding=0.5)
    assert "does not pad" in note


def test_a_window_that_is_a_little_longer_gets_a_note():
    (note,) = notes_on(0.5, 2, (0.5, 1))
    assert "fewer rows" in note and "window of about 2 s" in note


def test_a_model_that_pads_to_whole_blocks_is_not_refused():
    files = [EmbeddingLength(f"{one}.npy", 20 * math.ceil(one / 10) - 1, one) for one in (31.3, 42, 187.7, 95.5, 61)]
    with capture_notes() as notes:
        check_rows(files, [], 0.5, 1)
    assert len(notes) == 1


def test_saved_queries_are_held_to_their_audio(music_set):
    for kind, hop in (("references", 0.5), ("queries", 0.25)):
        Path("emb", kind).mkdir(parents=True)
        for name, path in audio_by_id(music_set / kind).items():
            np.save(Path("emb", kind, name), np.ones((int((duration(path) - 1) / hop) + 1, 4)))
    with pytest.raises(afbench.AfbenchError, match=r"query\d+.npy has .* hop of about 0\.25 s"):
        afbench.match(music_set, "found.csv", embeddings="emb")


def test_one_file_of_other_audio_gets_a_note():
    files = [EmbeddingLength("a.npy", 79, 40), EmbeddingLength("b.npy", 79, 40), EmbeddingLength("c.npy", 59, 40)]
    with capture_notes() as notes:
        check_rows(files, [], 0.5, 1)
    assert "c.npy has 59 rows for 40.0 s" in notes[0]


def test_saved_embeddings_are_held_to_the_track_list():
    afbench.generate(imaginary_tracks(3, 40), "set", profile="clips", chunks=2, seed=1, dry_run=True)
    for kind, names, rows in (
        ("references", ["000000", "000001", "000002"], 391),
        ("queries", ["query0000", "query0001"], 91),
    ):
        Path("emb", kind).mkdir(parents=True)
        for name in names:
            np.save(Path("emb", kind, name), np.random.default_rng(int(name[-1])).standard_normal((rows, 16)))
    with pytest.raises(afbench.AfbenchError, match=r"hop of about 0\.1 s"):
        afbench.match("set", "found.csv", embeddings="emb", top=1)
    assert afbench.match("set", "found.csv", embeddings="emb", top=1, hop=0.1).matches["reference_end"].max() <= 40


def test_a_function_is_held_to_its_samples(music_set):
    with pytest.raises(afbench.AfbenchError, match=r"hop of about 0\.25 s"):
        afbench.match(music_set, "found.csv", embed=lambda samples: np.ones((len(samples) // 2000 - 3, 8)))


@pytest.fixture
def log_mel():
    Path("mine").mkdir()
    shutil.copy(ROOT / "data/examples/log_mel.py", "mine")
    text = (ROOT / "data/examples/log_mel.toml").read_text().replace("0.125", "0.5")
    Path("mine/log_mel.toml").write_text(text)
    return Path("mine/log_mel.toml")


def test_a_program_is_held_to_its_audio(music_set, log_mel):
    log_mel.write_text(log_mel.read_text().replace("hop = 0.5", "hop = 0.25"))
    with pytest.raises(afbench.AfbenchError, match=r"hop of about 0\.5 s"):
        afbench.match(music_set, "found.csv", matcher=log_mel)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log-mel", "chromaprint"])
def test_a_program_obeys_the_threshold_and_approximate(music_set, log_mel, system_tools, monkeypatch, name):
    matcher = log_mel if name == "log-mel" else name
    assert len(afbench.match(music_set, "found.csv", matcher=matcher, threshold=0.1).matches) > 0
    assert len(afbench.match(music_set, "found.csv", matcher=matcher, threshold=1).matches) == 0
    Path("broken").mkdir()
    Path("broken/faiss.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", "broken", prepend=":")
    with pytest.raises(afbench.AfbenchError, match="needs faiss"):
        afbench.match(music_set, "found.csv", matcher=matcher, approximate=True)
