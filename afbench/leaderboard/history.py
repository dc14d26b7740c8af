"""Store the results of each version of a matcher, so that a later run can be compared with them.

A new version is stored whenever the matcher's results change. The versions are in `history/NAME/0001`,
`history/NAME/0002` and so on, inside the run folder (`--out`). Each of these folders has a `results.json` and the
matches of that one matcher, arranged as in a run folder.

A stored version is comparable with the current run only if it was tested on the same queries.
"""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from afbench.common.errors import AfbenchError, note
from afbench.common.files import write_text
from afbench.leaderboard.naming import folder_name, matches_folder
from afbench.leaderboard.other_runs import OtherRun, PreviousVersion, is_unchanged
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.reading_results import RESULTS, read_results
from afbench.leaderboard.results import Results, ScoredSystem


@dataclass(frozen=True)
class History:
    """The stored versions of the matcher called `name` in the run folder `out`."""

    out: Path
    name: str

    def tuned_on(self, signature: str, conditions: Sequence[str]) -> list[str]:
        """Return the names of the conditions on which the matcher was last tuned.

        A stored run is considered only if it has the suite, size and audio that `signature` identifies, and includes
        all the `conditions`. Runs without tuning, such as those with `--no-tune`, are skipped. The list is empty if
        there is no such run.
        """
        for run in self._newest_first():
            if not run.input_mismatch(signature, conditions) and run.results.tuned_on:
                return run.results.tuned_on
        return []

    def previous_version(self, system: ScoredSystem, results: Results) -> PreviousVersion | None:
        """Return the stored version against which the matcher's current results, `system`, should be compared.

        This is the newest comparable version whose results differ from the current ones. Running an unchanged matcher
        again therefore still shows its last real change. If every comparable version has the same results, the newest
        of them is returned.

        If no version is comparable, the result is None. A warning then gives the reason, unless the history is empty.
        """
        unchanged, first_mismatch = None, None
        for run in self._newest_first():
            if mismatch := _mismatch(run, results):
                first_mismatch = first_mismatch or mismatch
            elif not is_unchanged(system, run.systems[0]):
                return PreviousVersion(run.systems[0], run, is_new=unchanged is None)
            else:
                unchanged = unchanged or PreviousVersion(run.systems[0], run, is_new=False)
        if first_mismatch and not unchanged:
            note(f"{self.name} is not compared with its previous version, because the earlier run {first_mismatch}.")
        return unchanged

    def save(self, system: ScoredSystem, results: Results) -> None:
        """Store a matcher's results, `system`, and its matches, unless the newest version has the same results."""
        latest = next(self._newest_first(), None)
        if latest and not _mismatch(latest, results) and is_unchanged(system, latest.systems[0]):
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=self._folder) as scratch:
            draft = Path(scratch, "run")
            single_result = leaderboard(replace(results, changes=[], notes=[]), [system])
            write_text(draft / RESULTS, single_result.as_json())
            copies_folder = matches_folder(draft, self.name)
            copies_folder.mkdir(parents=True)
            for condition in results.conditions:
                file = f"{Path(condition['dataset']).name}.csv"
                shutil.copyfile(matches_folder(self.out, self.name) / file, copies_folder / file)
            next_number = max(map(int, self._numbers()), default=0) + 1
            draft.rename(self._folder / f"{next_number:04}")

    @property
    def _folder(self) -> Path:
        return self.out / "history" / folder_name(self.name)

    def _numbers(self) -> list[str]:
        """Return the names of the numbered version folders, oldest first."""
        return sorted((path.name for path in self._folder.glob("*") if path.name.isdecimal()), key=int)

    def _newest_first(self) -> Iterator[OtherRun]:
        """Yield the stored versions, newest first. A version that cannot be read is skipped with a warning."""
        for number in reversed(self._numbers()):
            folder = self._folder / number
            try:
                run = OtherRun("", read_results(folder), folder)
            except AfbenchError as error:
                note(f"A previous version of {self.name} was skipped. {error}")
                continue
            # Two matcher names, such as `A` and `a`, can have the same folder, so check the name in the results.
            if [system["name"] for system in run.systems] == [self.name]:
                yield run


def _mismatch(run: OtherRun, results: Results) -> str | None:
    """Return the reason why a stored run cannot be compared with the current `results`, or None if it can.

    The reason completes the sentence "The earlier run ...". For example, it may begin "was made with another suite".
    """
    names = [condition["name"] for condition in results.conditions]
    return (
        run.input_mismatch(results.signature, names)
        or run.query_mismatch(results.conditions, results.tuned_on)
        or run.fallback_mismatch(results.tools)
    )
