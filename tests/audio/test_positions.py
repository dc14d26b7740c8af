"""Files that were cut, joined, remuxed, tagged or damaged, held against one plain decode by FFmpeg."""

import random
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from afbench.audio import excerpts
from afbench.audio.scan import duration_or_reason, scan
from afbench.common.names import MEDIA_EXTENSIONS
from tests.helpers import RATE, decoded, ffmpeg, hiss, position, rows, write

# What FFmpeg needs to be told to write an extension. It has no encoder for Monkey's Audio or Musepack.
OPTIONS = {
    ".alac": ["-f", "ipod", "-c:a", "alac"],
    ".amr": ["-ar", 8000, "-ac", 1, "-b:a", "12.2k"],
    ".3gp": ["-c:a", "aac"],
    ".dts": ["-strict", -2],
    ".m4b": ["-f", "ipod"],
}
WRITABLE = sorted(MEDIA_EXTENSIONS - {".ape", ".mpc"})
SEEKABLE = [".flac", ".mp3", ".ogg", ".opus", ".wav", ".aiff"]
ID3V1 = b"TAG" + b"a title".ljust(125, b"\0")
ID3V2 = b"ID3\4\0\0\0\0\1\0" + bytes(128)
GAP = ["-af", "aselect='not(between(t,1,2))'"]


def encoded(seed, seconds, suffix, *options):
    path = Path(f"part{seed}{suffix}")
    ffmpeg(
        "-i", write("part.au", hiss(seed, seconds)), *OPTIONS.get(suffix, ()), "-fflags", "+bitexact", *options, path
    )
    return path


def copied(source, *before, after=()):
    muxer = ["-f", "ipod"] if source.suffix in (".alac", ".m4b") else []
    ffmpeg(*before, "-i", source, "-c", "copy", *muxer, *after, target := Path(f"copy{source.suffix}"))
    return target.read_bytes()


def damaged(data, rng, filler):
    at = int(len(data) * rng.uniform(0.15, 0.4))
    return data[:at] + filler + data[at + 3000 :]


EDITS = {
    "cut": lambda suffix, rng: copied(encoded(1, 8, suffix), "-ss", rng.uniform(0.5, 2)),
    "remuxed": lambda suffix, rng: copied(encoded(1, 6, suffix), after=["-output_ts_offset", rng.uniform(0.1, 3)]),
    "joined": lambda suffix, rng: (
        encoded(1, rng.uniform(1, 2), suffix).read_bytes() + encoded(2, 6, suffix).read_bytes()
    ),
    "joined with tags": lambda suffix, rng: b"".join(encoded(n, 3 * n, suffix).read_bytes() + ID3V1 for n in (1, 2)),
    "tagged": lambda suffix, rng: ID3V2 + encoded(1, 6, suffix).read_bytes() + ID3V1,
    "with a gap": lambda suffix, rng: encoded(1, 7, suffix, *GAP).read_bytes(),
    "zeroed": lambda suffix, rng: damaged(encoded(1, 7, suffix).read_bytes(), rng, bytes(3000)),
    "with bytes lost": lambda suffix, rng: damaged(encoded(1, 7, suffix).read_bytes(), rng, b""),
}
CASES = [(suffix, edit) for suffix in SEEKABLE for edit in EDITS]
CASES += [(suffix, random.Random(suffix).choice(list(EDITS)[:3])) for suffix in WRITABLE if suffix not in SEEKABLE]


@pytest.fixture(autouse=True)
def _seek_in_short_mp3s(monkeypatch):
    monkeypatch.setattr(excerpts, "_WORTH_SEEKING", 1)


@pytest.mark.parametrize(("suffix", "edit"), CASES)
@pytest.mark.slow
def test_an_edited_file_is_read_as_it_decodes(suffix, edit, no_system_tools):
    rng = random.Random(suffix + edit)
    (path := Path(f"edited{suffix}")).write_bytes(EDITS[edit](suffix, rng))
    if isinstance(seconds := duration_or_reason(path), str):
        with pytest.raises(Exception, match="non-zero exit"):  # FFmpeg refuses it too
            decoded(path)
        return
    whole = decoded(path)
    assert seconds == approx(len(whole) / RATE, abs=0.001)
    for share in (rng.uniform(0.5, 0.8), 0.99):
        begin = int(share * (len(whole) - RATE // 2))
        piece, true = excerpts.read_excerpt(path, begin, RATE // 2, RATE), whole[begin : begin + RATE // 2]
        assert np.corrcoef(piece.ravel(), true.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("suffix", SEEKABLE)
def test_a_sound_file_is_not_decoded_from_its_start_again(suffix, monkeypatch):
    scan(path := encoded(1, 8, suffix))
    counted = excerpts.decode_excerpt

    def only_after_a_seek(*arguments, from_second):
        return counted(*arguments, from_second=from_second)

    monkeypatch.setattr(excerpts, "decode_excerpt", only_after_a_seek)
    monkeypatch.setattr("afbench.audio.scan.decode_blocks", None)
    assert position(excerpts.read_excerpt(path, 5 * RATE, RATE, RATE), decoded(path)) == approx(5 * RATE, abs=1)


@pytest.mark.slow
def test_every_chunk_of_a_mixed_folder_is_where_its_annotation_says(system_tools):
    Path("music").mkdir()
    Path("music/cut.flac").write_bytes(copied(encoded(1, 16, ".flac"), "-ss", 3))
    Path("music/gap.opus").write_bytes(encoded(2, 13, ".opus", *GAP).read_bytes())
    Path("music/joined.ogg").write_bytes(b"".join(encoded(seed, seed, ".ogg").read_bytes() for seed in (3, 9)))
    write("music/opposed.wav", hiss(5)[:, :1] * [1, -1])
    Path("alone.toml").write_text("[chunks]\nper_query = 1\nextra_per_query = 0")
    afbench.generate(afbench.list_tracks("music"), "set", profile="alone.toml", chunks=10, seed=3, codec="wav")
    annotations = rows("set/annotations.exact.csv")
    assert len({row["reference_id"] for row in annotations}) == 4
    for row in annotations:
        whole = decoded(next(Path("music").glob(row["reference_id"] + ".*")), program="ffmpeg")
        place = position(decoded(f"set/queries/{row['query_id']}.wav"), whole)
        assert place / RATE == approx(float(row["reference_begin"]), abs=0.001)
    assert afbench.verify("set").found == 10


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_only_costs_time(monkeypatch):
    monkeypatch.setenv("AFBENCH_CACHE", "cache")
    assert scan(path := write("a.flac", hiss(1, 2))).seconds == 2
    (entry,) = Path("cache").rglob("*.npz")
    sound = entry.read_bytes()
    for at in range(0, len(sound), 37):
        entry.write_bytes(sound[:at] + b"\xff\xff" + sound[at + 2 :])
        assert scan(path).seconds == 2 and scan(path).confirms(decoded(path).astype(np.float32), 0)
    monkeypatch.setenv("AFBENCH_CACHE", "a.flac/cache")
    assert scan(write(path, hiss(1, 3))).seconds == 3
