"""Collections as people really have them."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import afbench
from afbench.audio.excerpts import read_excerpt
from tests.helpers import RATE, decoded, ffmpeg, hiss, position, rows, track_list, write

PICTURE = ["-f", "lavfi", "-i", "color=s=32x32:r=5:d=14"]
FORMS = {
    "plain.mp3": [],
    "vbr-no-header.mp3": ["-q:a", 4, "-write_xing", 0],
    "cover.mp3": [
        *PICTURE,
        "-map",
        "0:a",
        "-map",
        "1:v",
        "-vf",
        "trim=end_frame=1",
        "-c:v",
        "png",
        "-disposition:v",
        "attached_pic",
    ],
    "video.mp4": [*PICTURE, "-c:v", "mpeg4"],
    "late-audio.mkv": [*PICTURE, "-c:v", "mpeg4", "-af", "asetpts=PTS+0.7/TB", "-c:a", "flac"],
    "mono.ogg": ["-ac", 1],
    "stereo.ogg": ["-ar", 48000],
    "surround.flac": ["-af", "pan=5.1|c0=c0|c1=c1|c2=0.5*c0|c4=c1"],
    "low.wav": ["-ar", 8000],
    "high.flac": ["-ar", 192000],
    "stream.aac": [],
    "voice.opus": [],
    "LOUD.WAV": [],
}


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    audio = hiss(1, 14)
    audio[:RATE] /= 300  # a quiet start makes a bit rate guessed from the first frames wrong
    source = write(folder / "source.wav", audio)
    for name, options in FORMS.items():
        ffmpeg("-i", source, *options, folder / name)
    for name in ("plain.mp3", "stereo.ogg", "high.flac", "low.wav"):
        data = (folder / name).read_bytes()
        (folder / f"cut-{name}").write_bytes(data[: len(data) * 7 // 8])
    ffmpeg("-i", source, "-t", 3, "-ac", 1, "-ar", 22050, "-af", "areverse", "-f", "adts", folder / "mono.part")
    ffmpeg("-i", source, "-t", 3, "-af", "areverse", "-f", "mp3", folder / "first.part")
    for name, parts in (("changing.aac", ("mono.part", "stream.aac")), ("joined.mp3", ("first.part", "plain.mp3"))):
        (folder / name).write_bytes(b"".join((folder / part).read_bytes() for part in parts))
    write_odd_oggs((folder / "mono.ogg").read_bytes(), folder)
    return folder


def pages_of(ogg):
    """Each page as its 26-byte head, its lacing values and its body."""
    while ogg:
        lacing = ogg[27 : 27 + ogg[26]]
        yield [bytearray(ogg[:26]), lacing, ogg[27 + len(lacing) :][: sum(lacing)]]
        ogg = ogg[27 + len(lacing) + sum(lacing) :]


def ogg_of(pages):
    for head, lacing, body in pages:
        head[22:26], checksum = bytes(4), 0
        for byte in (page := head + bytes([len(lacing)]) + lacing + body):
            checksum ^= byte << 24
            for _ in range(8):
                checksum = checksum << 1 ^ 0x104C11DB7 * (checksum >> 31)
        yield page[:22] + checksum.to_bytes(4, "little") + page[26:]


def write_odd_oggs(ogg, folder):
    """Two beginnings found in real files, on which decoders disagree by 128 samples."""
    trimmed, stray = list(pages_of(ogg)), list(pages_of(ogg))
    for head, _, _ in trimmed[2:]:
        head[6:14] = (int.from_bytes(head[6:14], "little") - 128).to_bytes(8, "little")
    stray[1][1:] = stray[1][1] + bytes([40]), stray[1][2] + bytes(40)  # an audio packet among the headers
    for name, pages in (("trimmed-start.ogg", trimmed), ("stray-packet.ogg", stray)):
        (folder / name).write_bytes(b"".join(ogg_of(pages)))


@pytest.mark.slow
def test_durations_and_positions_are_those_of_the_decoded_audio(forms, toolset):
    tracks = afbench.list_tracks(forms)
    assert len(tracks) == len(FORMS) + 9
    for track in tracks.itertuples():
        whole = decoded(track.track_file, program=toolset)
        if track.track_id == "changing":  # FFmpeg loses a few samples at the change, so decode each part by itself.
            whole = np.concatenate([decoded(forms / part, program=toolset) for part in ("mono.part", "stream.aac")])
        assert track.track_duration == approx(len(whole) / RATE, abs=0.03), track.track_id
        piece = read_excerpt(track.track_file, 7 * RATE + 123, RATE // 4, RATE)
        assert position(piece, whole) == approx(7 * RATE + 123, abs=3), track.track_id


@pytest.mark.slow
def test_any_name_goes_from_list_to_score(hiss_tracks):
    names = ["two words", "a,b", 'say "hi" it\'s', "take:1", "-dash", "=SUM(A1)", "日本語 ü", "100%d [x]", "NA", "007"]
    Path("music").mkdir()
    for name in names:
        ffmpeg("-i", hiss_tracks["track_file"][0], "-ar", 8000, f"file:music/{name}.m4a")
    afbench.list_tracks("music", "tracks.csv")
    Path("all.toml").write_text("[chunks]\nper_query = 10")
    afbench.generate("tracks.csv", "-set:1", profile="all.toml", chunks=10, seed=1, codec="wav", sample_rate=8000)
    assert sorted(path.stem for path in Path("-set:1/references").iterdir()) == sorted(names)
    level = afbench.evaluate("-set:1/annotations.csv", "-set:1/annotations.exact.csv").levels["files"]
    assert list(level.references.index) == sorted(names)
    assert "'=SUM(A1)" in [row["reference_id"] for row in rows("-set:1/annotations.csv")]


@pytest.mark.slow
def test_files_with_no_audio_are_skipped_by_name(caplog, forms, toolset):
    write("music/good.wav", hiss(1, 1))
    write("music/mute.flac", np.zeros((RATE, 2)))
    Path("music/void.mp3").touch()
    Path("music/junk.mp3").write_bytes(bytes(range(256)) * 50)
    Path("music/list.mp3").write_text("ffconcat version 1.0\nfile good.wav\n")
    Path("music/hls.mp3").write_text(
        f"#EXTM3U\n#EXT-X-TARGETDURATION:14\n#EXTINF:14,\n{forms}/plain.mp3\n#EXT-X-ENDLIST\n"
    )
    os.symlink("nowhere", "music/link.ogg")
    assert afbench.list_tracks("music")["track_id"].tolist() == ["good"]
    for told in (
        r"1 file, silent",
        "1 file, empty",
        "3 files, not decodable",
        "1 file, missing",
        "hls.mp3",
        "mute.flac",
    ):
        assert told in caplog.text


@pytest.mark.slow
def test_bad_tracks_and_silence_are_drawn_again(hiss_tracks, caplog):
    half_silent = hiss(7, 40) * (np.arange(40 * RATE) < 18 * RATE)[:, None]
    Path("junk.mp3").write_text("no audio")
    files = [write("half.wav", half_silent), write("short.wav", hiss(8, 3)), "junk.mp3", "gone.mp3"]
    tracks = track_list([*files, shutil.copy(hiss_tracks["track_file"][0], "good.wav")], [40, 12, 12, 12, 12])
    Path("plain.toml").touch()
    afbench.generate(tracks, "set", profile="plain.toml", chunks=16, seed=1, codec="wav")
    annotations = rows("set/annotations.exact.csv")
    assert len(annotations) == 16
    assert {row["reference_id"] for row in annotations} == {"half", "good"}
    assert max(float(row["reference_end"]) for row in annotations) < 20.2
    for told in ("gone.mp3", "shorter than listed", "junk.mp3", "because the earlier excerpt was silent"):
        assert told in caplog.text
    assert afbench.verify("set").found == 16


def test_silent_noise_is_drawn_again(distort, tmp_path):
    write(tmp_path / "noise/mostly-quiet.wav", hiss(3, 40) * (np.arange(40 * RATE) < 9 * RATE)[:, None])
    made = distort(hiss(0), 'effect = "sample_noise", snr = 0', noise_dir=tmp_path / "noise")
    noise = made.query - made.clean * (made.query * made.clean).sum() / (made.clean**2).sum()
    assert (noise.reshape(8, -1).std(axis=1) > 0.01).sum() >= 6
