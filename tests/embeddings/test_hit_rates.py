"""`cases/nafp/expected.json` is what neural-audio-fp's own script gave, with its exact index, on `nafp_case`."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from tests.helpers import CASES, contents


def unit(rows):
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("float32")


def clips(rng, count):
    """Synthetic clips of 59 rows, in which neighbouring rows are alike."""
    rows = rng.standard_normal((count, 59, 64)).astype("float32")
    for at in range(1, 59):
        rows[:, at] = 0.8 * rows[:, at - 1] + 0.6 * rows[:, at]
    return unit((rows + 0.5 * rng.standard_normal((count, 1, 64)).astype("float32")).reshape(-1, 64))


def noisy(rng, db):
    strength = np.repeat(rng.uniform(1, 4, len(db) // 59), 59)[:, None]
    return unit(db + strength * unit(rng.standard_normal(db.shape)))


def nafp_case(folder):
    rng = np.random.RandomState(1)
    db = clips(rng, 60)
    folder.mkdir()
    for name, rows in {"db": db, "query": noisy(rng, db), "dummy_db": clips(rng, 339)[:20_000]}.items():
        rows.tofile(folder / f"{name}.mm")
        np.save(folder / f"{name}_shape.npy", rows.shape)
    np.save(folder / "ids.npy", np.sort(rng.permutation(len(db) - 40)[:500]))


def nmfp_case(folder):
    rng = np.random.RandomState(2)
    db = clips(rng, 200)
    for name in ("database", "queries"):
        (folder / name).mkdir(parents=True)
    db.tofile(folder / "database/database.mm")
    tracks = [f"{track:06}.npy,{59 * track},{59 * track + 59},64" for track in range(200)]
    (folder / "database/database.csv").write_text("\n".join(["file_name,start,end,emb_dim", *tracks]))
    listed, truth = ["path,start"], ["query,reference"]
    for track in range(4, 200, 5):
        np.save(folder / f"queries/q{track}.npy", noisy(rng, db[59 * track :][:59])[19:])
        listed.append(f"audio/q{track}.wav,19")
        truth.append(f"audio/q{track}.wav,fma/{track:06}.mp3")
    (folder / "queries/queries.csv").write_text("\n".join(listed))
    (folder / "ground_truth.csv").write_text("\n".join(truth))


def test_the_numbers_of_neural_audio_fp(cli):
    nafp_case(Path("emb"))
    with open("emb/dummy_db.mm", "ab") as file:  # as that script leaves it
        file.write(Path("emb/db.mm").read_bytes())
    before = contents("emb")
    ours = json.loads(cli("hit-rates", "emb", "--test-ids", "emb/ids.npy", "--format", "json").out)
    for key, values in json.loads((CASES / "nafp/expected.json").read_text()).items():
        assert ours[key] == approx(values)
    assert contents("emb") == before
    # Clips differ in their noise, so 500 trials from 60 of them know less than 500 independent ones, which give ±0.04.
    assert ours["clips"] == 60 and ours["top1_exact_high"][1] - ours["top1_exact_low"][1] > 0.13


def test_the_numbers_of_neural_music_fp():
    """`cases/nmfp/expected.json` is from that project's own script, with its flat index."""
    nmfp_case(Path("emb"))
    rates = afbench.hit_rates("emb").rates
    for key, values in json.loads((CASES / "nmfp/expected.json").read_text()).items():
        assert rates[key] == approx(values, abs=1e-6)


def test_a_file_that_is_cut_short():
    nafp_case(Path("emb"))
    Path("emb/db.mm").write_bytes(bytes(100))
    with pytest.raises(afbench.AfbenchError, match="does not hold 3,540 rows of 64"):
        afbench.hit_rates("emb")
