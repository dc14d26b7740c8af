import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ffmpeg, rows

CC = "http://creativecommons.org"
LICENCES = [  # URL, title, image, kept
    (f"{CC}/licenses/by/3.0/us/", "Attribution", "by.png", True),
    (f"{CC}/licenses/by-sa/4.0/", "", "", True),
    (f"{CC}/publicdomain/zero/1.0/", "", "", True),
    (f"{CC}/licenses/publicdomain/", "", "", True),
    (f"{CC}/licenses/sampling+/1.0/", "", "", True),
    ("http://artlibre.org/licence/lal/en", "", "", True),
    ("", "Attribution-ShareAlike 3.0", "", True),
    ("", "", "http://example.org/licenses/cc-zero.png", True),
    (f"{CC}/licenses/by-nc-sa/3.0/", "Attribution", "by.png", False),
    (f"{CC}/licenses/by-nd/3.0/", "", "", False),
    (f"{CC}/licenses/nc-sampling+/1.0/", "", "", False),
    ("http://example.org/Sound_Recording_Common_Law", "", "publicdomain.png", False),
    ("", "Attribution-Noncommercial-Share Alike 3.0", "by.png", False),
    ("", "", "http://example.org/licenses/by-nc-sa.png", False),
    ("", "", "", False),
]


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_licence_file_and_real_duration_decide(cli, delimiter):
    Path("fma/053").mkdir(parents=True)
    ffmpeg("-f", "lavfi", "-i", "sine=d=11:r=8000", "long.mp3")
    ffmpeg("-f", "lavfi", "-i", "sine=d=5:r=8000", "fma/053/053100.mp3")
    Path("fma/053/053101.mp3").touch()
    ids = [*range(53000, 53000 + len(LICENCES)), 53100, 53101, 53102]
    for number in ids[:-3]:
        shutil.copy("long.mp3", f"fma/053/0{number}.mp3")
    columns = ["license_url", "license_title", "license_image_file_large", "kept"]
    metadata = pd.DataFrame(LICENCES + LICENCES[:1] * 3, columns=columns)
    metadata = metadata.assign(track_id=ids, track_duration="03:00", artist_name="A, B", notes='<p>"two"\nlines</p>')
    metadata.to_csv("raw_tracks.csv", index=False, sep=delimiter)
    ran = cli("tracks-fma", "raw_tracks.csv", "out.csv", "-f", "fma")
    listed = rows("out.csv")
    assert [row["track_id"] for row in listed] == [f"05300{at}" for at in range(8)]
    assert (listed[0]["track_duration"], listed[0]["artist_name"]) == ("11", "A, B")
    assert "7 for their licence, 1 with no file, 1 with no audio, 1 under 10 s" in ran.err
