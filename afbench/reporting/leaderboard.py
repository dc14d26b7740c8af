"""What `run` returns: its results, which can print themselves."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.leaderboard.results import Results
from afbench.leaderboard.stored import damaged, read_results, results_file
from afbench.reporting import budget_tables, change_tables
from afbench.reporting import leaderboard_tables as tables
from afbench.reporting.tables import TextTable, as_latex, as_markdown, printable


@dataclass(frozen=True, repr=False)
class Leaderboard(Results):
    """What `run` found. Its attributes are the keys of `results.json`. In a notebook it shows as a table."""

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Read a `results.json`, or that of a run's folder."""
        board = cls(**vars(read_results(Path(path))))
        try:  # so that what is missing from a stranger's file shows now, and with its name
            board.parts(), repr(board)
            for condition in board.conditions if board.has_counts else ():
                tables.condition_tables(board, condition)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise damaged(results_file(Path(path)), "a figure is missing, or is no number.") from error
        return board

    def to_frame(self) -> pd.DataFrame:
        """A row for each matcher and condition."""
        rows = [
            {
                "name": system["name"],
                "condition": name,
                **{key: value for key, value in record.items() if isinstance(value, int | float)},
            }
            for system in self.systems
            for name, record in system["conditions"].items()
        ]
        return pd.DataFrame(rows, columns=None if rows else ["name", "condition"]).set_index(["name", "condition"])

    def to_markdown(self) -> str:
        """The verdict and the tables, as `--format markdown` prints them."""
        lead, drawn, notes = self.parts()
        return as_markdown([*lead, *notes], drawn, self.signature)

    def to_latex(self) -> str:
        """The tables for a paper, as `--format latex` prints them."""
        lead, drawn, notes = self.parts()
        return as_latex([*lead, *notes], drawn, self.signature)

    def regressions(self) -> list[str]:
        """What `--fail-if-worse` fails for: a sentence for each matcher that failed, or is worse beyond chance."""
        failed = [f"{one['name']} failed." for one in self.systems if one["status"] == "failed"]
        worse = (change_tables.regression(change) for change in self.changes if change["is_new"])
        over = [one["name"] for one in self.changes if one["is_new"] and one.get("is_newly_over_budget")]
        return [*failed, *(f"{name} now exceeds the false-alarm budget." for name in over), *filter(None, worse)]

    def parts(self) -> tuple[list[str], list[TextTable], list[str]]:
        if not self.has_counts:
            return [self.verdict], [tables.main_table(self)], [tables.sounds_note(self)]
        main, *others = tables.leaderboard_tables(self)
        drawn = [main, *change_tables.change_tables(self), *others]
        notes = [*budget_tables.budget_notes(self), tables.tuning_note(self), tables.tracks_note(self)]
        notes += [tables.sounds_note(self), tables.origins_note(self), *self.notes]
        lead = [self.verdict, *map(change_tables.in_words, self.changes)]
        return lead, [table for table in drawn if table.rows], list(filter(None, notes))

    def _repr_html_(self) -> str:
        from afbench.reporting.pages import render_page

        return render_page("notebook.html", lead=self.parts()[0], main=tables.main_table(self))

    def __repr__(self) -> str:
        means = [
            f"{one['name']}: " + (f"{one['mean_score']:.1%}" if one["status"] == "ok" else one["status"])
            for one in self.systems
        ]
        lines = [f"Leaderboard: {self.verdict}", *means, *map(change_tables.in_words, self.changes)]
        return "\n  ".join(map(printable, lines))
