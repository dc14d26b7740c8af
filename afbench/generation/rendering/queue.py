"""Rendering every draw of a plan, in order, so that a run can stop anywhere and go on."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path

from afbench.audio.normalisation import LONGEST_SILENCE, SILENT
from afbench.common.errors import AfbenchError, first_few, log, note, plural
from afbench.common.parallel import Workers, unseen_by_worker
from afbench.common.progress import progress
from afbench.corpus.listing import report_skipped
from afbench.dataset.layout import Layout
from afbench.generation.planning.plan import Plan, Rejection
from afbench.generation.planning.recipe import Recipe, read_recipes
from afbench.generation.rendering.plugins import refuse_plugins
from afbench.generation.rendering.workers import render_on_worker
from afbench.generation.sources.checksums import add_checksums

_MOST_SILENT_DRAWS = 100
_MOST_STALLS = 3


class RenderQueue:
    """Hands recipes to `workers`, and draws again the chunks that they reject. `paths` locates the recipes' files."""

    def __init__(self, workers: Workers, tools: Mapping[str, str], paths: Mapping[str, str], queries: Path) -> None:
        self._workers, self._tools, self._paths, self._queries = workers, tools, paths, queries
        queries.mkdir(parents=True, exist_ok=True)
        self._broken: dict[str, str] = {}
        self._inaudible: list[Rejection] = []

    def _submit(self, recipes: Sequence[Recipe], *, is_stored: bool = False) -> Future[Rejection | None]:
        if unknown := [name for recipe in recipes for name in recipe.files if name not in self._paths]:
            raise AfbenchError(f"{recipes[0].query_id} needs {unknown[0]}, which is not in the track list; add it.")
        paths = {name: self._paths[name] for recipe in recipes for name in recipe.files}
        return self._workers.submit(render_on_worker, recipes, paths, self._queries.absolute(), self._tools, is_stored)

    def render_again(self, recipes: Iterable[Recipe]) -> Iterator[Recipe]:
        """Render recipes that are settled: nothing is drawn again."""
        for recipe, rejection in self._workers.in_order(lambda recipe: self._submit([recipe], is_stored=True), recipes):
            if rejection:
                file = self._paths[rejection.file or rejection.inaudible or recipe.chunks[rejection.slot].file]
                raise AfbenchError(f"Cannot make {recipe.query_id}: {file} is {rejection.reason}; restore that file.")
            yield recipe

    def render_first(self, plan: Plan) -> None:
        recipes = plan.recipes(0)
        self._redraw_until_rendered(plan, 0, recipes, self._workers.result(self._submit(recipes)))

    def complete(self, plan: Plan, layout: Layout) -> None:
        """Render what the dataset's journal lacks, and add to it each recipe as it was rendered."""
        journal, folders = layout.journal, {self._queries, layout.queries}
        done = _count_finished_draws(journal, len(plan.variants))
        if done:
            log.info("Resuming: %s of %s queries are there.", f"{done * len(plan.variants):,}", f"{plan.queries:,}")
            refuse_plugins(journal, {library for library, _ in plan.profile.plugins})
        lost = (one for one in read_recipes(journal) if not any((at / one.file_name).exists() for at in folders))
        for recipe in self.render_again(lost):
            log.info("Made %s again.", recipe.file_name)
        drawn = ((index, plan.recipes(index)) for index in range(done, len(plan)))
        results = self._workers.in_order(lambda job: self._submit(job[1]), drawn)
        with (
            journal.open("ab", buffering=0) as file,
            progress(
                f"Rendering {layout.root.absolute().name.lstrip('.').removesuffix('.draft')}",
                plan.queries,
                done * len(plan.variants),
            ) as advance,
        ):
            for (index, first_drawn), rejection in results:
                recipes = self._redraw_until_rendered(plan, index, first_drawn, rejection)
                if rejection:
                    add_checksums(layout.manifest, self._paths, (name for one in recipes for name in one.files))
                lines = "".join(recipe.line() for recipe in recipes).encode()
                while lines:
                    lines = lines[file.write(lines) :]
                advance(len(recipes))
        self._report(journal)

    def _redraw_until_rendered(
        self, plan: Plan, index: int, recipes: list[Recipe], rejection: Rejection | None
    ) -> list[Recipe]:
        """Draw again until it renders. The outcome depends on the files alone, never on other draws."""
        rejections: list[Rejection] = []
        stalls: Counter[str | None] = Counter()
        while rejection:
            stalls[rejection.file] += rejection.interrupted
            if stalls.total() > _MOST_STALLS:
                raise AfbenchError(f"Cannot make {recipes[0].query_id}: {rejection.reason}. The same command resumes.")
            if not (rejection.interrupted and stalls[rejection.file] == 1):  # one stall may be the machine's fault
                self._record_rejection(rejection, rejections, recipes[0])
                rejections.append(rejection)
                recipes = plan.recipes(index, rejections)
            rejection = self._workers.result(self._submit(recipes))
        return recipes

    def _record_rejection(self, rejection: Rejection, earlier: list[Rejection], recipe: Recipe) -> None:
        if rejection.file:
            if rejection.reason == "missing" and os.path.isfile(path := self._paths[rejection.file]):
                raise unseen_by_worker(path)
            self._broken[self._paths[rejection.file]] = rejection.reason
            if any(other.file == rejection.file for other in earlier):  # nothing is left to take its place
                raise AfbenchError(f"{self._paths[rejection.file]} is {rejection.reason}; mend or remove it.")
            return
        self._inaudible.append(rejection)
        if sum(other.slot == rejection.slot for other in earlier) >= _MOST_SILENT_DRAWS:
            raise AfbenchError(
                f"Cannot make {recipe.query_id}: {_MOST_SILENT_DRAWS} draws in a row were too quiet, or held 2 s of "
                f"silence or a spike, the last in {self._paths[str(rejection.inaudible)]}. "
                "Use tracks and noise that sound throughout."
            )

    def _report(self, journal: Path) -> None:
        """Name each file that could not be read, and each that was drawn but was never of use."""
        by_reason = defaultdict(list)
        for file, reason in sorted(self._broken.items()):
            by_reason[reason].append(file)
        used = {name for recipe in read_recipes(journal) for name in recipe.files} if self._inaudible else set()
        for name, reason in sorted({(str(one.inaudible), one.reason) for one in self._inaudible}):
            if name not in used:
                what = f"too quiet, or silent for {LONGEST_SILENCE:g} s," if reason == SILENT else reason
                by_reason[f"{what} wherever it was drawn"].append(self._paths[name])
        report_skipped(by_reason)
        for reason, chunks in Counter(one.reason for one in self._inaudible).items():
            files = sorted({Path(str(one.inaudible)).name for one in self._inaudible if one.reason == reason})
            note(f"Drew {plural(chunks, 'chunk')} again, because the audio was {reason} there: {first_few(files, 10)}.")


def _count_finished_draws(journal: Path, lines_each: int) -> int:
    """Count the draws in the journal, and cut off one that was only partly written."""
    draws = size = kept = 0
    with journal.open("ab+") as file:
        file.seek(0)
        for number, line in enumerate(file, 1):
            size += len(line)
            if line.endswith(b"\n") and number % lines_each == 0:
                draws, kept = draws + 1, size
        file.truncate(kept)
    return draws
