"""Determine a run's false-alarm budget from its suite and its options.

A false alarm is a match in a negative query, which is a query whose audio is not in the catalogue. The budget is the
number of false alarms per hour that a matcher is allowed.
"""

from dataclasses import dataclass

from afbench.common.choices import Size
from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.evaluation.related import RelatedPairs, budget_signature, read_related
from afbench.leaderboard.suite import Suite
from afbench.scoring.budget import parse_budget


@dataclass(frozen=True)
class Budget:
    """The rate of false alarms that a matcher is allowed, and the options that affect how they are counted.

    Attributes:
        per_hour: The allowed number of false alarms per hour of negative queries.
        related: Pairs of tracks that the user has listed as related, such as a song and its remix. If a negative query
            was cut from one track of a pair, a match to the other track is not a false alarm.
        catalogue_size: The value of `--catalogue-size`, if that option was used. The report then also estimates the
            false-alarm rates for a catalogue with this many references.
    """

    per_hour: float
    related: RelatedPairs = frozenset()
    catalogue_size: int | None = None

    @property
    def signature(self) -> str:
        """Return this budget's part of the run's signature, the line of text that identifies a run's data and rules."""
        return budget_signature(self.per_hour, self.related)


def choose_budget(
    suite: Suite,
    size: Size,
    false_alarms: str | float | None,
    related: PathLike | None,
    catalogue_size: int | None,
    negatives_dir: PathLike | None,
) -> Budget | None:
    """Return the false-alarm budget of a run, or None if its suite has no budget.

    The last four arguments are the options of `afbench.run` with the same names. Using any of them with a suite that
    has no budget raises a `UsageError`.
    """
    per_hour = None if false_alarms is None else parse_budget(false_alarms)
    if catalogue_size is not None and not 1 <= catalogue_size <= 10**12:
        raise UsageError(f"--catalogue-size must be a number of tracks, 1 or more, not {catalogue_size}.")
    if not suite.has_budget:
        options = {
            "--false-alarms": false_alarms,
            "--related": related,
            "--catalogue-size": catalogue_size,
            "--negatives-dir": negatives_dir,
        }
        if used_flags := [flag for flag, value in options.items() if value is not None]:
            raise UsageError(
                f"{used_flags[0]} needs a suite with a false-alarm budget, and {suite.name}-{suite.version} has "
                "none; use --suite default, or add false_alarms_per_hour to your suite."
            )
        return None
    return Budget(per_hour or suite.budget_at(size), read_related(related), catalogue_size)
