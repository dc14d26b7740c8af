"""A run's false-alarm budget, from its suite and its options."""

from collections.abc import Collection
from dataclasses import dataclass

from afbench.common.choices import Size
from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.evaluation.related import RelatedPairs, budget_signature, note_unknown_ids, read_related
from afbench.leaderboard.suite import Suite
from afbench.scoring.budget import parse_budget


@dataclass(frozen=True)
class Budget:
    """The false alarms that a matcher may raise.

    Attributes:
        per_hour: How many, for each hour of audio that has no answer.
        related: Pairs of track ids between which a match is not false.
        catalogue_size: The number of references that the user wants the rates scaled to.
    """

    per_hour: float
    related: RelatedPairs = frozenset()
    catalogue_size: int | None = None

    @property
    def signature(self) -> str:
        """The parts of a run's signature that stand for it."""
        return budget_signature(self.per_hour, self.related)

    def note_unknown_ids(self, known: Collection[str]) -> None:
        """Warn of related tracks that are not among the run's `known` ids, since they excuse nothing."""
        note_unknown_ids(self.related, known, "this run")


def choose_budget(
    suite: Suite,
    size: Size,
    false_alarms: str | float | None,
    related: PathLike | None,
    catalogue_size: int | None,
    negatives_dir: PathLike | None,
) -> Budget | None:
    """Return the budget that `run` ranks by, or None for a suite that has none. The arguments are those of `run`."""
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
        if given := [flag for flag, value in options.items() if value is not None]:
            raise UsageError(
                f"{given[0]} needs a suite with a false-alarm budget, and {suite.name}-{suite.version} has none; use "
                "--suite default, or add false_alarms_per_hour to your suite."
            )
        return None
    return Budget(per_hour or suite.budget_at(size), read_related(related), catalogue_size)
