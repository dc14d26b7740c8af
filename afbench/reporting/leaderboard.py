"""The `Leaderboard` class, which `afbench.run` returns. It adds loading and formatting to the run's results."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.common.files import PathLike
from afbench.leaderboard.reading_results import corrupt_results_error, read_results, results_file
from afbench.leaderboard.results import Results
from afbench.reporting import budget_tables, change_tables, leaderboard_tables
from afbench.reporting.tables import TextTable, as_latex, as_markdown, printable


@dataclass(frozen=True, repr=False)
class Leaderboard(Results):
    """The results of `run`, which a notebook displays as a table. The attributes are the keys of `results.json`."""

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Load the results of a run. `path` is a `results.json` file, or the run's folder that contains one."""
        board = cls(**vars(read_results(Path(path))))
        # Format every table once, so that a missing value raises an error here, where the file's name is known.
        try:
            board.parts()
            repr(board)
            if board.has_counts:
                for condition in board.conditions:
                    leaderboard_tables.condition_tables(board, condition)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise corrupt_results_error(results_file(Path(path)), "a value is missing or is not a number.") from error
        return board

    def to_frame(self) -> pd.DataFrame:
        """Return the numeric results as a DataFrame with one row for each matcher and condition."""
        rows = []
        for system in self.systems:
            for condition_name, result in system["conditions"].items():
                numbers = {key: value for key, value in result.items() if isinstance(value, int | float)}
                rows.append({"name": system["name"], "condition": condition_name, **numbers})
        return pd.DataFrame(rows, columns=None if rows else ["name", "condition"]).set_index(["name", "condition"])

    def to_markdown(self) -> str:
        """Return the verdict, the notes and all the tables as Markdown, as `--format markdown` prints them."""
        introduction, tables, notes = self.parts()
        return as_markdown([*introduction, *notes], tables, self.signature)

    def to_latex(self) -> str:
        """Return all the tables as LaTeX, as `--format latex` prints them."""
        introduction, tables, notes = self.parts()
        return as_latex([*introduction, *notes], tables, self.signature)

    def regressions(self) -> list[str]:
        """Return a sentence for each problem that makes `--fail-if-worse` fail, or an empty list if there is none.

        There is a problem if a matcher failed, or if it exceeds the false-alarm budget that its previous version met.
        There is also a problem if its F1 has fallen by a statistically significant amount, or if it no longer reports
        the times that a condition needs.
        """
        new_changes = [change for change in self.changes if change["is_new"]]
        sentences = [f"{system['name']} failed." for system in self.systems if system["status"] == "failed"]
        for change in new_changes:
            if change.get("is_newly_over_budget"):
                sentences.append(f"{change['name']} now exceeds the false-alarm budget.")
        sentences += filter(None, map(change_tables.describe_regression, new_changes))
        return sentences

    def parts(self) -> tuple[list[str], list[TextTable], list[str]]:
        """Return the introductory paragraphs, the tables and the notes that the Markdown and LaTeX output contain."""
        if not self.has_counts:
            return [self.verdict], [leaderboard_tables.main_table(self)], [leaderboard_tables.sounds_note(self)]
        main_table, *detail_tables = leaderboard_tables.leaderboard_tables(self)
        tables = [main_table, *change_tables.change_tables(self), *detail_tables]
        notes = [
            *budget_tables.budget_notes(self),
            leaderboard_tables.tuning_note(self),
            leaderboard_tables.tracks_note(self),
            leaderboard_tables.sounds_note(self),
            leaderboard_tables.origins_note(self),
            *self.notes,
        ]
        introduction = [self.verdict, *map(change_tables.describe_change, self.changes)]
        return introduction, [table for table in tables if table.rows], list(filter(None, notes))

    def _repr_html_(self) -> str:
        """Return the run's conclusion and its table of F1 by condition as HTML, for display in a notebook."""
        from afbench.reporting.pages import render_page

        introduction, _, _ = self.parts()
        return render_page("notebook.html", introduction=introduction, main_table=leaderboard_tables.main_table(self))

    def __repr__(self) -> str:
        lines = [f"Leaderboard: {self.verdict}"]
        for system in self.systems:
            outcome = f"{system['mean_score']:.1%}" if system["status"] == "ok" else system["status"]
            lines.append(f"{system['name']}: {outcome}")
        lines += map(change_tables.describe_change, self.changes)
        return "\n  ".join(map(printable, lines))
