"""`cases/nafp/expected.json` is what neural-audio-fp's own script gave, with its exact index, on `nafp_case`."""

import json
from importlib import import_module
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


def save(folder, **arrays):
    Path(folder).mkdir(exist_ok=True)
    for name, rows in arrays.items():
        rows.tofile(f"{folder}/{name}.mm")
        np.save(f"{folder}/{name}_shape.npy", rows.shape)


@pytest.fixture
def small():
    """Saves 70 query and db rows in `emb`, and returns them with 150 distractors. Many trials miss."""
    rng = np.random.RandomState(3)
    db, dummy, noise = (rng.standard_normal((rows, 6)).astype("float32") for rows in (70, 150, 70))
    query = db + 2 * noise
    save("emb", query=query, db=db)
    return query, db, dummy


def plain_rates(query, db, dummy, ids, lengths=(1, 3, 5, 9, 11, 19), neighbours=20):
    """The definition, one trial and one candidate at a time."""
    catalogue = np.concatenate([dummy, db]).astype(float)
    nearest = [np.argsort(np.linalg.norm(catalogue - row, axis=1))[:neighbours] for row in query]
    hits = np.zeros((4, len(lengths)))
    for at, length in enumerate(lengths):
        for start in ids:
            rows, truth = query[start : start + length], len(dummy) + start
            candidates = {found - j for j in range(len(rows)) for found in nearest[start + j] if found >= j}
            scores = {}
            for candidate in candidates:
                products = [ours @ theirs for ours, theirs in zip(rows, catalogue[candidate:], strict=False)]
                scores[candidate] = sum(products) / len(products)
            ranked = sorted(scores, key=scores.get, reverse=True)
            hits[:, at] += [ranked[0] == truth, abs(ranked[0] - truth) <= 1, truth in ranked[:3], truth in ranked[:10]]
    return dict(zip(["top1_exact", "top1_near", "top3_exact", "top10_exact"], (hits / len(ids)).tolist(), strict=True))


def agrees(result, expected):
    assert result.status == 0, result.err
    ours = json.loads(result.out)
    assert {name: ours[name] for name in expected} == {name: approx(rates) for name, rates in expected.items()}


@pytest.fixture
def hit_rates(cli):
    return lambda *flags: cli("hit-rates", "emb", "--format", "json", *flags)


@pytest.mark.parametrize("products_at_once", [2_000_000, 5000])
def test_trials_at_the_end_are_shortened(hit_rates, small, monkeypatch, products_at_once):
    save("emb", dummy_db=small[2])
    np.save("ids.npy", ids := [*range(69, 45, -1), 0, 3, 30, 3])
    monkeypatch.setattr(import_module("afbench.embeddings.hit_rates"), "_PRODUCTS_AT_ONCE", products_at_once)
    agrees(result := hit_rates("--test-ids", "ids.npy"), plain_rates(*small, ids))
    assert "Shortened 18 trials" in result.err and "52, 53, 54" in result.err


@pytest.mark.parametrize("outside", [-1, 70])
def test_an_id_outside_the_rows(hit_rates, small, outside):
    np.save("ids.npy", [5, outside])
    result = hit_rates("--test-ids", "ids.npy")
    assert result.status == 1 and f"holds {outside}, but" in result.err and "0 to 69" in result.err


def test_the_words_and_flags_of_that_script(hit_rates, small):
    save("other", dummy_db=small[2])
    flags = ["--emb_dummy_dir", "other", "--test_seq_len", "1 4", "--k_probe", "3", "--test_ids"]
    agrees(hit_rates(*flags, "ALL"), plain_rates(*small, range(66), (1, 4), 3))
    assert "neural-audio-fp's eval folder" in hit_rates(*flags, "icassp").err
    Path("eval").mkdir()
    np.save("eval/test_ids_icassp2021.npy", ids := [2, 9, 40, 68])
    agrees(hit_rates(*flags, "icassp"), plain_rates(*small, ids, (1, 4), 3))
    Path("all").write_text("2, 9, 40, 68")
    agrees(hit_rates(*flags, "all"), plain_rates(*small, ids, (1, 4), 3))


def test_a_number_of_ids_is_drawn_by_the_seed(hit_rates, small):
    first, again, other = (afbench.hit_rates("emb", test_ids=20, seed=seed) for seed in (1, 1, 2))
    assert first.trials == 20 and first.rates == again.rates and first.rates["top3_exact"] != other.rates["top3_exact"]
    agrees(result := hit_rates("-t", "1000"), plain_rates(*small[:2], small[2][:0], range(51)))
    assert "room for only 51" in result.err
    assert hit_rates("-t", "0").status == 2


def test_without_distractors_or_with_another_folders(hit_rates, small):
    query, db, dummy = small
    agrees(result := hit_rates("--lengths", "1,3"), plain_rates(query, db, dummy[:0], range(67), (1, 3)))
    assert "no distractors" in result.err
    save("emb", dummy_db=query)
    save("other", dummy_db=dummy)
    before = contents("other")
    agrees(result := hit_rates("--lengths", "1,3", "--dummy-dir", "other"), plain_rates(*small, range(67), (1, 3)))
    assert not result.err and contents("other") == before


def test_a_catalogue_smaller_than_the_neighbours_and_the_trial(hit_rates, small):
    query, db, dummy = small[0][:7], small[1][:7], small[2][:0]
    save("emb", query=query, db=db)
    np.save("ids.npy", range(7))
    agrees(hit_rates("--test-ids", "ids.npy"), plain_rates(query, db, dummy, range(7)))
    assert "use shorter --lengths" in hit_rates().err


@pytest.mark.parametrize("lost", ["dummy_db.mm", "dummy_db_shape.npy"])
def test_half_of_the_distractors_is_an_error(small, lost):
    save("emb", dummy_db=small[2])
    Path("emb", lost).unlink()
    with pytest.raises(afbench.AfbenchError, match=f"{lost} is missing"):
        afbench.hit_rates("emb")


def test_rows_that_do_not_belong_together(hit_rates, small):
    assert "other has no dummy_db.mm" in hit_rates("--dummy-dir", "other").err
    save("other", dummy_db=small[2][:, :4])
    assert "has 4 dimensions" in hit_rates("--dummy-dir", "other").err
    save("emb", db=small[1][:60])
    assert "They need the same shape" in hit_rates().err


def test_the_files_are_not_mapped(small, monkeypatch):
    save("emb", dummy_db=small[2])
    monkeypatch.setattr("mmap.mmap", lambda *_, **__: pytest.fail("mapped pages count towards the peak of memory"))
    assert afbench.hit_rates("emb").catalogue_rows == 220


def test_rows_in_double_precision_are_refused(hit_rates, small):
    small[0].astype(float).tofile("emb/query.mm")
    assert "query.mm is missing, or does not hold 70 rows" in hit_rates().err


def save_rows(folder, **arrays):
    Path(folder).mkdir()
    for name, values in arrays.items():
        np.asarray(values, "float32").tofile(f"{folder}/{name}.mm")
        np.save(f"{folder}/{name}_shape.npy", np.shape(values))


def test_nan_is_zero_as_in_grafprint(caplog):
    # The dummy rows come first, so the db's row 0 is next to a NaN row. With zeros, every trial finds its own rows.
    db = np.eye(8)
    db[1, 7] = np.nan
    save_rows("emb", db=db, query=db, dummy_db=[-np.ones(8), np.full(8, np.nan), np.full(8, np.nan)])
    before = contents("emb")
    assert afbench.hit_rates("emb", lengths=[1, 3]).rates["top1_exact"] == [1, 1]
    assert caplog.text.count("dummy_db.mm, row 1: NaN is read as 0") == 1 and "in 2 rows of 3" in caplog.text
    assert caplog.text.count("query.mm, row 1: NaN") == 1 and contents("emb") == before


def test_infinity_is_still_refused():
    save_rows("emb", db=np.eye(8), query=np.eye(8), dummy_db=[np.full(8, np.nan), np.full(8, np.inf)])
    with pytest.raises(afbench.AfbenchError, match=r"dummy_db\.mm, row 1"):
        afbench.hit_rates("emb", lengths=[1])
