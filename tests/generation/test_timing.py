"""Chunks are where `annotations.exact.csv` says, as FFmpeg decodes the query and the reference."""

import numpy as np
import pytest
from pytest import approx

import afbench
from tests.helpers import RATE, decoded, position, rows, tone, track_list, write


def joined(tmp_path, tracks, joins, **options):
    (tmp_path / "joins.toml").write_text(f"[chunks]\nper_query = 4\n[joins]\ntypes = {joins}\n")
    afbench.generate(tracks, "set", profile="joins.toml", **{"chunks": 4, "seed": 3, **options})
    return rows("set/annotations.exact.csv")


@pytest.mark.parametrize(
    ("codec", "rate"),
    [("mp3", 44100), ("mp3", 8000), ("aac", 44100), ("aac", 16000), ("wav", 96000), ("flac", 22050), ("opus", 44100)],
)
def test_chunks_lie_within_a_millisecond(tmp_path, hiss_tracks, toolset, codec, rate):
    exact = joined(tmp_path, hiss_tracks, ["concat", "fade", "overlap"], codec=codec, sample_rate=rate)
    query = decoded(f"set/queries/query0000.{codec}", rate, toolset)
    for row in exact:
        reference = decoded(f"set/references/{row['reference_id']}.wav", rate)
        piece = reference[round(float(row["reference_begin"]) * rate) : round(float(row["reference_end"]) * rate)]
        assert position(piece, np.pad(query, ((rate, rate), (0, 0)))) / rate - 1 == approx(
            float(row["query_begin"]), abs=1e-3
        )
    assert len(query) / rate == approx(float(exact[-1]["query_end"]), abs=1024 / rate if codec == "aac" else 1e-3)


@pytest.mark.parametrize(("join", "halfway", "quarter"), [("fade", 0.5, 0.75), ("overlap", 1, 1)])
def test_a_fade_is_linear_and_an_overlap_is_a_sum(tmp_path, join, halfway, quarter):
    tracks = track_list([write(tmp_path / f"{hertz}.wav", tone(hertz)) for hertz in (500, 800)])
    first, second = joined(tmp_path, tracks, [join], codec="wav", chunks=2)
    query = decoded("set/queries/query0000.wav")[:, 0]
    begin, end = float(second["query_begin"]), float(first["query_end"])

    def level(row, time):
        window = query[round(time * RATE) - 441 :][:882]
        return abs(window @ np.exp(2j * np.pi * int(row["reference_id"]) * np.arange(882) / RATE))

    assert end - begin == approx(float(first["merge_next_duration"]), abs=1e-5)
    assert level(first, begin + (end - begin) / 4) / level(first, begin - 0.02) == approx(quarter, abs=0.02)
    assert level(second, (begin + end) / 2) / level(second, end + 0.02) == approx(halfway, abs=0.02)
