import re
from pathlib import Path

import pytest

from tests.helpers import rows


@pytest.mark.slow
def test_the_demo(cli, monkeypatch):
    for name, smaller in {"_TRACK_COUNT": 5, "_SECONDS_PER_TRACK": 28, "_CHUNKS_PER_DATASET": 6}.items():
        monkeypatch.setattr(f"afbench.pipelines.demo.{name}", smaller)
    ran = cli("demo")
    assert ran.status == 0, ran.err
    assert [row["track_id"] for row in rows("afbench-demo/distinct.dropped.csv")] == ["planted-copy"]
    assert "<audio" in Path("afbench-demo/report.html").read_text()
    notes = [line for line in ran.err.splitlines() if line.startswith("Note: ")]
    assert len(notes) == len(set(notes)) > 0
    assert "croissant" not in ran.err and "not reused" not in ran.err
    for level in ("easy", "medium", "hard"):
        assert Path(f"afbench-demo/{level}.zip").exists()
        assert float(re.search(rf"{level} +\d+ +([\d.]+)%", ran.out)[1]) > 80


def test_it_stays_out_of_a_folder_that_is_in_use(cli):
    Path("ABOUT.txt").write_text("mine")
    assert cli("demo", "--out", ".").status == 1
    assert Path("ABOUT.txt").read_text() == "mine"
