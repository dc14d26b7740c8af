"""Render the queries of a dataset on parallel workers, in a way that can be interrupted and resumed.

The unit of work is a *query group*: one query or, in a sweep, one query for each swept value. When a group is finished,
its recipes are appended to the *journal* file. Groups are recorded in order, so a later run can resume from the end of
the journal.

A worker *rejects* a chunk (a distorted excerpt within a query) if its audio is unreadable or silent, or has a spike (a
few samples that are far louder than the rest). Different audio is then chosen at random for that chunk, and the group
is rendered again.
"""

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

_MAX_INAUDIBLE_ATTEMPTS = 100  # Give up on a chunk after its audio has been rejected as inaudible this many times.
_MAX_STALLS = 3  # Give up on a query group if decoding is interrupted more than this many times.


class RenderQueue:
    """A queue that sends recipes to `workers`, and chooses new audio for any chunks that the workers reject.

    `tools` holds the tool versions that every worker must have. `paths` maps the file names in the recipes to files on
    this machine, and `queries` is the output folder.
    """

    def __init__(self, workers: Workers, tools: Mapping[str, str], paths: Mapping[str, str], queries: Path) -> None:
        self._workers = workers
        self._tools = tools
        self._paths = paths
        self._queries = queries
        queries.mkdir(parents=True, exist_ok=True)
        self._unreadable: dict[str, str] = {}
        self._inaudible: list[Rejection] = []

    def _submit(self, recipes: Sequence[Recipe], *, is_stored: bool = False) -> Future[Rejection | None]:
        """Send `recipes` to a worker to be rendered.

        Set `is_stored` for recipes from an earlier run. A stored recipe must be rendered as it is, so its chunks are
        not rejected for having spikes.
        """
        if unknown := [name for recipe in recipes for name in recipe.files if name not in self._paths]:
            raise AfbenchError(
                f"{recipes[0].query_id} needs {unknown[0]}, which is not in the track list; add that track to the list."
            )
        paths = {name: self._paths[name] for recipe in recipes for name in recipe.files}
        return self._workers.submit(render_on_worker, recipes, paths, self._queries.absolute(), self._tools, is_stored)

    def render_again(self, recipes: Iterable[Recipe]) -> Iterator[Recipe]:
        """Render stored recipes exactly as they are, and yield each one when its query has been written.

        A rejected chunk raises an error, because replacing its audio would change the dataset.
        """
        for recipe, rejection in self._workers.in_order(lambda recipe: self._submit([recipe], is_stored=True), recipes):
            if rejection:
                file = self._paths[rejection.file or rejection.inaudible or recipe.chunks[rejection.slot].file]
                raise AfbenchError(f"Cannot make {recipe.query_id}: {file} is {rejection.reason}; restore that file.")
            yield recipe

    def render_first(self, plan: Plan) -> None:
        """Render only the first query group of `plan`, as a trial."""
        recipes = plan.recipes(0)
        self._retry_until_rendered(plan, 0, recipes, self._workers.result(self._submit(recipes)))

    def complete(self, plan: Plan, layout: Layout) -> None:
        """Render all the queries of `plan` that are still missing, and append their final recipes to the journal."""
        journal = layout.journal
        folders = {self._queries, layout.queries}
        finished_groups = _count_finished_groups(journal, len(plan.variants))
        if finished_groups:
            log.info(
                "Resuming: %s of %s queries are already rendered.",
                f"{finished_groups * len(plan.variants):,}",
                f"{plan.queries:,}",
            )
            refuse_plugins(journal, profile=plan.profile)

        def has_file(recipe: Recipe) -> bool:
            return any((folder / recipe.file_name).exists() for folder in folders)

        without_file = (recipe for recipe in read_recipes(journal) if not has_file(recipe))
        for recipe in self.render_again(without_file):
            log.info("Made %s again.", recipe.file_name)
        pending_groups = ((index, plan.recipes(index)) for index in range(finished_groups, len(plan)))
        results = self._workers.in_order(lambda group: self._submit(group[1]), pending_groups)
        dataset_name = layout.root.absolute().name.lstrip(".").removesuffix(".draft")
        with (
            journal.open("ab", buffering=0) as file,
            progress(f"Rendering {dataset_name}", plan.queries, finished_groups * len(plan.variants)) as advance,
        ):
            for (index, initial_recipes), rejection in results:
                recipes = self._retry_until_rendered(plan, index, initial_recipes, rejection)
                if rejection:
                    source_files = (name for recipe in recipes for name in recipe.files)
                    add_checksums(layout.manifest, self._paths, source_files)
                lines = "".join(recipe.line() for recipe in recipes).encode()
                while lines:  # An unbuffered write may accept only some of the bytes.
                    lines = lines[file.write(lines) :]
                advance(len(recipes))
        self._report(journal)

    def _retry_until_rendered(
        self, plan: Plan, index: int, recipes: list[Recipe], rejection: Rejection | None
    ) -> list[Recipe]:
        """Replace the audio of rejected chunks until the query group renders, and return its final recipes.

        A file that another group has found to be unreadable can still be chosen for this group. This is deliberate.
        Otherwise the choice would depend on the order in which groups finish, and the dataset would vary with the
        number of workers.
        """
        rejections: list[Rejection] = []
        stalls: Counter[str | None] = Counter()
        while rejection:
            stalls[rejection.file] += rejection.interrupted
            if stalls.total() > _MAX_STALLS:
                raise AfbenchError(
                    f"Cannot make {recipes[0].query_id}: {rejection.reason}. Run the same command again to resume."
                )
            # If decoding is interrupted once, the cause may be the machine and not the file, so retry the same recipes.
            is_first_stall = rejection.interrupted and stalls[rejection.file] == 1
            if not is_first_stall:
                self._record_rejection(rejection, rejections, recipes[0])
                rejections.append(rejection)
                recipes = plan.recipes(index, rejections)
            rejection = self._workers.result(self._submit(recipes))
        return recipes

    def _record_rejection(self, rejection: Rejection, earlier: list[Rejection], recipe: Recipe) -> None:
        """Record a rejection for the final report, or raise an error if choosing other audio cannot help.

        `earlier` holds the previous rejections in the same query group.
        """
        if rejection.file:
            if rejection.reason == "missing" and os.path.isfile(path := self._paths[rejection.file]):
                raise unseen_by_worker(path)
            self._unreadable[self._paths[rejection.file]] = rejection.reason
            # The plan chooses a rejected file again only if no other file is available, so a second rejection of the
            # same file means that retrying cannot help.
            if any(previous.file == rejection.file for previous in earlier):
                raise AfbenchError(f"{self._paths[rejection.file]} is {rejection.reason}; fix or remove it.")
            return
        self._inaudible.append(rejection)
        if sum(previous.slot == rejection.slot for previous in earlier) >= _MAX_INAUDIBLE_ATTEMPTS:
            raise AfbenchError(
                f"Cannot make {recipe.query_id}: {_MAX_INAUDIBLE_ATTEMPTS} excerpts in a row were too quiet, or "
                "contained 2 s of silence or a spike. "
                f"The last one was from {self._paths[str(rejection.inaudible)]}. "
                "Use tracks and noise that are audible throughout."
            )

    def _report(self, journal: Path) -> None:
        """Warn about the audio that was rejected during rendering.

        The warnings list the unreadable files and the files in which every excerpt that was tried was rejected. They
        also count the chunks that got new audio.
        """
        by_reason = defaultdict(list)
        for file, reason in sorted(self._unreadable.items()):
            by_reason[reason].append(file)
        used_files = {name for recipe in read_recipes(journal) for name in recipe.files} if self._inaudible else set()
        for name, reason in sorted({(str(rejection.inaudible), rejection.reason) for rejection in self._inaudible}):
            if name not in used_files:
                problem = f"too quiet, or silent for {LONGEST_SILENCE:g} s," if reason == SILENT else reason
                by_reason[f"{problem} in every excerpt that was tried"].append(self._paths[name])
        report_skipped(by_reason)
        for reason, chunk_count in Counter(rejection.reason for rejection in self._inaudible).items():
            files = sorted(
                {Path(str(rejection.inaudible)).name for rejection in self._inaudible if rejection.reason == reason}
            )
            note(
                f"Chose new audio for {plural(chunk_count, 'chunk')}, because the earlier excerpt was {reason}: "
                f"{first_few(files, 10)}."
            )


def _count_finished_groups(journal: Path, lines_per_group: int) -> int:
    """Count the complete query groups in the journal, and truncate the file after the last complete group."""
    groups = bytes_read = complete_bytes = 0
    with journal.open("ab+") as file:
        file.seek(0)
        for number, line in enumerate(file, 1):
            bytes_read += len(line)
            if line.endswith(b"\n") and number % lines_per_group == 0:
                groups += 1
                complete_bytes = bytes_read
        file.truncate(complete_bytes)
    return groups
