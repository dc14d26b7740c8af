"""Compare each fast routine of the embedding search with a plain, slow implementation.

Most rows here have four entries of +1 or -1 among eight dimensions. Their cosines are multiples of 1/4, which floats
represent exactly, so ties are frequent and rounding errors cannot break them.
"""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from afbench.embeddings import lines, neighbours, search
from afbench.embeddings.catalogue import Catalogue
from afbench.embeddings.lines import Line, QueryLines
from afbench.embeddings.search import EmbeddingSearch, SearchOptions
from afbench.embeddings.shortlist import exact_shortlists
from afbench.embeddings.votes import SPEEDS, most_voted
from afbench.tables.writer import csv_text

SILENCE = np.float32([0, 0, 0, 0, 0, 0, 0, 1])


def unit_rows(seed, count):
    """Return rows of unit length. Their first dimension is always zero, as it is in the log-mel example."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([-0.5, 0.5], (count, 7)) * rng.permuted(np.tile(np.arange(7) < 4, (count, 1)), axis=1)
    return np.pad(signs, ((0, 0), (1, 0))).astype(np.float32)


def saved(folder, arrays):
    Path(folder).mkdir()
    for number, rows in enumerate(arrays):
        np.save(f"{folder}/{number}.npy", rows)
    return {str(number): Path(f"{folder}/{number}.npy") for number in range(len(arrays))}


def is_blank(row):
    return not row.any() or (row == SILENCE).all()


@pytest.fixture
def references():
    arrays = [unit_rows(seed, count) for seed, count in enumerate([30, 1, 0, 12, 2, 25, 9])]
    arrays[0][10:13] = arrays[5][20:22] = SILENCE
    arrays[3][4] = 0
    arrays[6][:] = arrays[0][15:24]
    return arrays


@pytest.fixture
def catalogue(references):
    return Catalogue(saved("references", references))


@pytest.mark.parametrize("widths", [[1, 2, 40, 7], [61], [3]])
@pytest.mark.parametrize("merged_at_once", [16, 2**20])
def test_merging_blocks_equals_one_stable_sort(widths, merged_at_once, monkeypatch):
    monkeypatch.setattr(neighbours, "_MERGED_AT_ONCE", merged_at_once)
    rng = np.random.default_rng(0)
    values = np.float32([-3e30, -2, -0.5, -1e-40, -0.0, 0.0, 1e-40, 0.5, np.nextafter(np.float32(0.5), 1), 7])
    # Each row has its own highest value, so that some rows have only negative values and some have only ties.
    nearness = values[rng.integers(np.arange(1023)[:, None] % 10 + 1, size=(1023, sum(widths)))]
    best_nearness, best_rows = np.full((1023, 5), -np.inf, np.float32), np.full((1023, 5), -1)
    for first, width in zip(np.cumsum([0, *widths]), widths, strict=False):
        neighbours.merge_nearest(nearness[:, first : first + width], first, best_nearness, best_rows)
    expected = np.argsort(-nearness, axis=1, kind="stable")[:, :5]
    assert np.array_equal(best_rows[:, : sum(widths)], expected) and (best_rows[:, sum(widths) :] == -1).all()
    assert np.array_equal(best_nearness[:, : sum(widths)], np.take_along_axis(nearness, expected, axis=1))


@pytest.mark.parametrize(("block_rows", "queries_at_once"), [(1, 3), (20, 7), (4096, 512)])
@pytest.mark.parametrize("excluded", [-1, 0])
def test_shortlists_equal_a_brute_force_search(
    references, catalogue, block_rows, queries_at_once, excluded, monkeypatch
):
    monkeypatch.setattr("afbench.embeddings.catalogue.BLOCK_ROWS", block_rows)
    monkeypatch.setattr("afbench.embeddings.shortlist.QUERIES_AT_ONCE", queries_at_once)
    # The third query continues from one reference into the next, and the fourth is as long as a reference.
    queries = [unit_rows(10, 1), references[0][16:23], np.vstack([references[5][-3:], references[6][:4]])]
    queries += [references[5], unit_rows(11, 2), unit_rows(12, 12)]
    searched = {number: rows for number, rows in enumerate(references) if number != excluded}
    frames = [(number, frame) for number, rows in searched.items() for frame in range(len(rows))]
    frames = [(number, frame) for number, frame in frames if not is_blank(references[number][frame])]
    for query, shortlist in zip(queries, exact_shortlists(catalogue, queries, 3, [excluded] * 6), strict=True):
        for row, numbers, positions in zip(query, shortlist.reference, shortlist.position, strict=True):
            if is_blank(row):
                assert (numbers == -1).all()
            else:
                nearest = sorted((-row @ references[number][frame], number, frame) for number, frame in frames)
                assert list(zip(numbers, positions, strict=True)) == [place[1:] for place in nearest[:20]]
        best_of_each = [
            min((-(query * rows[at : at + len(query)]).sum(), number, at) for at in range(len(rows) - len(query) + 1))
            for number, rows in searched.items()
            if len(rows) >= len(query)
        ]
        assert shortlist.alignments == [alignment[1:] for alignment in sorted(best_of_each)[:3]]


def test_a_query_longer_than_every_reference_is_aligned_by_its_neighbours(references, catalogue):
    query = np.vstack([unit_rows(10, 17), references[5], unit_rows(11, 3)])
    (shortlist,) = exact_shortlists(catalogue, [query], 1)
    assert shortlist.alignments == [(5, -17)]


@pytest.mark.parametrize(("frames", "ranks", "positions"), [(1, 1, 1), (2, 2, 3), (7, 1, 500), (12, 5, 15)])
@pytest.mark.parametrize("seed", range(3))
def test_votes_equal_a_count_of_one_vote_at_a_time(frames, ranks, positions, seed):
    rng = np.random.default_rng(seed)
    reference, position = rng.integers(-1, 6, (frames, ranks)), rng.integers(positions, size=(frames, ranks))
    votes = Counter()
    for frame, rank in np.argwhere(reference >= 0):
        for number, speed in enumerate(SPEEDS):
            at_middle = round(position[frame, rank] + speed * ((frames - 1) / 2 - frame))
            votes[reference[frame, rank], number, at_middle] += 1 + 1 / (1 + rank)
    best_of_each = {}
    for voted_reference, number, at_middle in sorted(votes, key=lambda line: (-votes[line], line)):
        best_of_each.setdefault(voted_reference, (voted_reference, SPEEDS[number], at_middle))
    assert most_voted(reference, position, 4) == list(best_of_each.values())[:4]


def test_frames_without_neighbours_give_no_votes():
    assert most_voted(np.full((3, 2), -1), np.zeros((3, 2), int), 4) == []


def test_blank_rows_are_zeros_and_fillers(references, catalogue):
    for number, rows in enumerate(references):
        assert catalogue.is_blank_in(number).tolist() == list(map(is_blank, rows))
    assert not catalogue.is_blank(SILENCE + np.eye(8, dtype=np.float32)).any()


@pytest.mark.parametrize("excluded", [-1, 0])
def test_chance_statistics_are_those_of_the_cosines(references, catalogue, excluded, monkeypatch):
    monkeypatch.setattr(lines, "_SAMPLED_AT_ONCE", 4)
    rows = unit_rows(10, 9)
    others = [row for number, frames in enumerate(references) if number != excluded for row in frames]
    cosines = rows.astype(float) @ np.transpose([row for row in others if not is_blank(row)])
    query = QueryLines(rows, catalogue, 0.5, excluded=excluded)
    assert (query.mean, query.deviation) == (approx(cosines.mean(axis=1)), approx(cosines.std(axis=1)))


@pytest.mark.parametrize("reference", [0, 1, 3])
@pytest.mark.parametrize("offsets", [[-6, 0.5, 4.2], [3, 3.33, 4], [-90, -80, -70], [70, 80, 90]])
def test_cosines_along_lines_equal_those_of_single_frames(references, catalogue, reference, offsets, monkeypatch):
    monkeypatch.setattr(lines, "_REFITTED_AT_ONCE", 6)
    rows, speeds = unit_rows(10, 22), [1, 0.4, 2.5]
    rows[7] = 0
    query = QueryLines(rows, catalogue, 0.5)

    def cosine(frame, position, outside):
        if not 0 <= round(position) < len(references[reference]):
            return outside
        aligned = references[reference][round(position)]
        return query.mean[frame] if is_blank(aligned) else rows[frame] @ aligned

    evidence = query._evidence_along(reference, np.array(offsets, float), np.array(speeds), 2, 21)
    for offset, speed, line_evidence in zip(offsets, speeds, evidence, strict=True):
        expected = [cosine(frame, offset + speed * frame, -1) for frame in range(2, 21)]
        assert line_evidence + query._chance[2:21] == approx(expected, abs=1e-7)
        expected = [cosine(frame, offset + speed * frame, query.mean[frame]) for frame in range(2, 21)]
        assert query.cosines(Line(reference, offset, speed, 0, 22), 2, 21).tolist() == expected


@pytest.mark.parametrize("length", [1, 2, 9])
def test_best_runs_equal_the_best_of_all_runs(length):
    values = np.random.default_rng(0).integers(-2, 3, (40, length)).astype(float)
    for row, run_sums in zip(values, lines._run_sums(values), strict=True):
        runs = [(-row[begin:end].sum(), end, begin) for end in range(length + 1) for begin in range(end + 1)]
        negated_sum, end, begin = min(runs)
        assert (run_sums.max(), lines._best_run(row)) == (-negated_sum, (begin, end))


def test_the_longest_free_run_is_the_first_of_the_longest():
    for is_taken in np.random.default_rng(0).random((40, 10)) < np.linspace(0, 1, 40)[:, None]:
        runs = [range(begin, end) for begin in range(2, 10) for end in range(begin, 10)]
        expected = max((run for run in runs if not is_taken[run.start : run.stop].any()), key=len)
        assert search._longest_free_run(is_taken, 2, 9) == expected


@pytest.mark.parametrize("top", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_the_search_process_writes_the_same_table_without_pandas(references, top):
    files = saved("references", references), saved("queries", [references[0][14:26], unit_rows(10, 5)])
    options = EmbeddingSearch(0.5, 1, SearchOptions(top=top))
    command = [sys.executable, "-X", "importtime", "-m", "afbench.embeddings", "references", "queries", "found.csv"]
    imports = subprocess.run([*command, options.as_json()], capture_output=True, text=True, check=True).stderr
    assert Path("found.csv").read_text() == csv_text(options.matches(*files))
    assert "numpy" in imports and "pandas" not in imports
