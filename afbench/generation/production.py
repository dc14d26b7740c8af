"""Rendering every query of a plan, in order, so that a run can stop anywhere and go on."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from pathlib import Path

from afbench.common.errors import AfbenchError, count, log, note
from afbench.common.parallel import in_order
from afbench.common.progress import progress
from afbench.corpus.listing import report_skipped
from afbench.generation.plan import Plan, Rejection
from afbench.generation.recipe import Recipe, read_recipes
from afbench.generation.workers import Workers

_MOST_SILENT_DRAWS = 100
_MOST_STALLS = 3


class Production:
    def __init__(self, workers: Workers, paths: Mapping[str, str], queries: Path) -> None:
        self._workers, self._paths, self._queries = workers, paths, queries
        queries.mkdir(parents=True, exist_ok=True)
        self._broken: dict[str, str] = {}
        self._silent = 0

    def _submit(self, recipe: Recipe) -> Future[Rejection | None]:
        return self._workers.submit(recipe, self._paths, self._queries)

    def render_again(self, recipes: Iterable[Recipe]) -> Iterator[Recipe]:
        """Render recipes that are settled: nothing is drawn again."""
        for recipe, rejection in in_order(self._submit, recipes, self._workers.count):
            if rejection:
                file = self._paths[rejection.file or recipe.chunks[rejection.slot].file]
                raise AfbenchError(f"Cannot make {recipe.query_id}: {file} is {rejection.reason}; restore that file.")
            yield recipe

    def complete(self, plan: Plan, journal: Path) -> None:
        """Render what `journal` lacks, and add to it each recipe as it was rendered."""
        done = sum(1 for _ in read_recipes(journal))
        if done:
            log.info("Resuming: %s of %s queries are already there.", f"{done:,}", f"{len(plan):,}")
        lost = (recipe for recipe in read_recipes(journal) if not (self._queries / recipe.file_name).exists())
        for recipe in self.render_again(lost):
            log.info("Made %s again.", recipe.file_name)
        drawn = ((index, plan.recipe(index)) for index in range(done, len(plan)))
        with journal.open("ab", buffering=0) as file, progress("Rendering", len(plan), done) as advance:
            for (index, recipe), rejection in in_order(lambda job: self._submit(job[1]), drawn, self._workers.count):
                line = self._settle(plan, index, recipe, rejection).line().encode()
                while line:
                    line = line[file.write(line) :]
                advance(1)
        self._report()

    def _settle(self, plan: Plan, index: int, recipe: Recipe, rejection: Rejection | None) -> Recipe:
        """Draw again until the query renders. The outcome depends on the files alone, never on other queries."""
        rejections: list[Rejection] = []
        stalls: Counter[str | None] = Counter()
        while rejection:
            stalls[rejection.file] += rejection.interrupted
            if stalls.total() > _MOST_STALLS:
                raise AfbenchError(f"Cannot make {recipe.query_id}: {rejection.reason}. The same command resumes.")
            if not (rejection.interrupted and stalls[rejection.file] == 1):  # one stall may be the machine's fault
                self._count(rejection, rejections, recipe)
                rejections.append(rejection)
                recipe = plan.recipe(index, rejections)
            rejection = self._submit(recipe).result()
        return recipe

    def _count(self, rejection: Rejection, earlier: list[Rejection], recipe: Recipe) -> None:
        if rejection.file:
            if rejection.reason == "missing" and os.path.isfile(path := self._paths[rejection.file]):
                raise AfbenchError(f"A worker cannot see {path}; give all workers the same storage at the same paths.")
            self._broken[self._paths[rejection.file]] = rejection.reason
            if any(other.file == rejection.file for other in earlier):  # nothing is left to take its place
                raise AfbenchError(f"{self._paths[rejection.file]} is {rejection.reason}; mend or remove it.")
            return
        self._silent += 1
        if sum(other.slot == rejection.slot for other in earlier) >= _MOST_SILENT_DRAWS:
            raise AfbenchError(
                f"Cannot make {recipe.query_id}: {_MOST_SILENT_DRAWS} draws in a row were too quiet or held 2 s of "
                "silence. Use tracks and noise that sound throughout."
            )

    def _report(self) -> None:
        by_reason = defaultdict(list)
        for file, reason in sorted(self._broken.items()):
            by_reason[reason].append(file)
        report_skipped(by_reason)
        if self._silent:
            note(f"Drew {count(self._silent, 'chunk')} again, because the audio was silent there.")
