"""Each matcher's earlier selves. `history/NAME/0001` and so on are run folders of that matcher alone."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from afbench.common.errors import AfbenchError, note
from afbench.common.files import write_text
from afbench.leaderboard.earlier import OtherRun, PreviousVersion, is_unchanged
from afbench.leaderboard.naming import folder_name, matches_folder
from afbench.leaderboard.results import Results, ScoredSystem
from afbench.leaderboard.score import leaderboard
from afbench.leaderboard.stored import RESULTS, read_results


@dataclass(frozen=True)
class History:
    """That of the matcher `name` in the run folder `out`."""

    out: Path
    name: str

    def tuned_on(self, signature: str, conditions: Sequence[str]) -> list[str]:
        """The conditions that it was last tuned on, in a run of the same making that had all these `conditions`."""
        alike = (one for one in self._newest_first() if not one.differs_in_making(signature, conditions))
        return next((one.results.tuned_on for one in alike if one.results.tuned_on), [])

    def previous_version(self, system: ScoredSystem, results: Results) -> PreviousVersion | None:
        """The newest that differs from `system` and has all its conditions. If none differs, the newest of all."""
        same, obstacle = None, None
        for run in self._newest_first():
            if why := _obstacle(run, results):
                obstacle = obstacle or why
            elif not is_unchanged(system, run.systems[0]):
                return PreviousVersion(run.systems[0], run, is_new=same is None)
            else:
                same = same or PreviousVersion(run.systems[0], run, is_new=False)
        if obstacle and not same:
            note(f"{self.name} is not compared with its earlier self, whose run {obstacle}.")
        return same

    def keep(self, system: ScoredSystem, results: Results) -> None:
        """Add `system`, with its matches, unless the newest that is kept already says all that it does."""
        last = next(self._newest_first(), None)
        if last and not _obstacle(last, results) and is_unchanged(system, last.systems[0]):
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=self._folder) as scratch:
            draft = Path(scratch, "run")
            alone = leaderboard(replace(results, changes=[], notes=[]), [system])
            write_text(draft / RESULTS, alone.as_json())
            (copies := matches_folder(draft, self.name)).mkdir(parents=True)
            for condition in results.conditions:
                file = f"{Path(condition['dataset']).name}.csv"
                shutil.copyfile(matches_folder(self.out, self.name) / file, copies / file)
            draft.rename(self._folder / f"{max(map(int, self._numbers()), default=0) + 1:04}")

    @property
    def _folder(self) -> Path:
        return self.out / "history" / folder_name(self.name)

    def _numbers(self) -> list[str]:
        return sorted((path.name for path in self._folder.glob("*") if path.name.isdecimal()), key=int)

    def _newest_first(self) -> Iterator[OtherRun]:
        for number in reversed(self._numbers()):
            folder = self._folder / number
            try:
                run = OtherRun("", read_results(folder), folder)
            except AfbenchError as error:
                note(f"An earlier self of {self.name} is passed over. {error}")
                continue
            if [one["name"] for one in run.systems] == [self.name]:  # two names can share a folder
                yield run


def _obstacle(run: OtherRun, results: Results) -> str | None:
    names = [one["name"] for one in results.conditions]
    return (
        run.differs_in_making(results.signature, names)
        or run.differs_in_queries(results.conditions, results.tuned_on)
        or run.differs_in_sound(results.tools)
    )
