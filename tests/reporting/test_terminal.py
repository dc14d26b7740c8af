import re
import sys

import pytest

from afbench.reporting.tables import TextTable
from afbench.reporting.terminal import show_tables

TABLE = TextTable(
    "Scores",
    ["matcher", "setting", "easy", "medium", "hard"],
    [["mine", "a", "98.5 (93-99)", "97.4 (93-98)", "96.3 (91-97)"], ["日本語の名", "b", "1.0", "2.0", "3.0"]],
    (0, 1),
)


def rows_shown(capsys):
    show_tables("text", [], [TABLE], [], "none")
    text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    return [re.split(r"  +", line.strip()) for line in text.splitlines() if line.startswith(("matcher", "mine"))]


# The columns take 10, 7, 12, 12 and 12 cells, with 2 between each pair: 61 in all, and 47 without the last.
@pytest.mark.parametrize(
    ("width", "pieces"),
    [(61, [[2, 3, 4]]), (60, [[2, 3], [4]]), (47, [[2, 3], [4]]), (46, [[2], [3], [4]]), (5, [[2], [3], [4]])],
)
def test_a_table_too_wide_for_the_terminal_is_folded_with_its_names(capsys, monkeypatch, width, pieces):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = [TABLE.header, TABLE.rows[0]]
    assert rows_shown(capsys) == [[line[at] for at in (0, 1, *piece)] for piece in pieces for line in lines]


def test_a_piped_table_stays_whole(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    assert rows_shown(capsys) == [TABLE.header, TABLE.rows[0]]


def test_a_caption_is_wrapped_in_a_terminal_but_not_in_a_pipe(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    captioned = TABLE._replace(caption="Each row is one setting of a matcher, and each number is a percentage.")
    show_tables("text", [], [captioned], [], "none")
    assert captioned.caption in capsys.readouterr().out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    show_tables("text", [], [captioned], [], "none")
    assert "a matcher,\nand each" in re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)


def test_a_dumb_terminal_does_not_crop_a_wide_table(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    show_tables("text", [], [TextTable("Scores", ["matcher", "F1"], [["m" * 90, "98.5"]])], [], "none")
    assert "m" * 90 + "  98.5" in capsys.readouterr().out
