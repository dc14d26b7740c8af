"""One matcher's part in a run: each setting answers the tuning queries, and the best one answers the test queries."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.errors import AfbenchError, MachineError, capture_notes, first_few, note, plural
from afbench.common.notes import merge_similar_notes
from afbench.common.store import Store
from afbench.embeddings.search import SearchOptions
from afbench.evaluation.worst_queries import Answer
from afbench.leaderboard.batches import answer_datasets, pooled_queries
from afbench.leaderboard.budget_figures import with_budget_figures
from afbench.leaderboard.datasets import Dataset, SuitePlan
from afbench.leaderboard.false_alarms import BudgetThresholds, Negatives, count_false_alarms
from afbench.leaderboard.measuring import measure
from afbench.leaderboard.naming import folder_name, matches_folder, with_short_paths, without_paths
from afbench.leaderboard.results import FailedSystem, ScoredSystem, Tried
from afbench.leaderboard.score import summed_cost
from afbench.leaderboard.tuning import Tuned, tune
from afbench.matchers.adapting import MatcherSpec
from afbench.matchers.announcing import announce, suggest_reuse
from afbench.matchers.cost import read_cost
from afbench.matchers.indexing import find_index, index_key, name_of
from afbench.matchers.measure import MatcherFailed
from afbench.matchers.program import Job
from afbench.matchers.querying import Batch, Task, discard_kept_work
from afbench.matchers.session import RunOptions, Session, open_session
from afbench.matchers.settings import Setting
from afbench.matchers.staging import AudioFiles
from afbench.scoring.budget import stricter

_WEAK_CANDIDATES = SearchOptions(top=10)  # for an embedder that is tuned; ten, for the top-10 rate
_BEYOND_CHANCE = 1e-4


@dataclass(frozen=True)
class MatcherResult:
    """A matcher's record for `results.json`, and its worst answers in each condition for the report."""

    system: ScoredSystem | FailedSystem
    worst: Mapping[str, list[Answer]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Context:
    """One matcher in one run, whose output folder is `out`."""

    spec: MatcherSpec
    plan: SuitePlan
    out: Path
    options: RunOptions

    @property
    def settings(self) -> Sequence[Setting | None]:
        """The settings to try. Without tuning datasets, that is only the first."""
        return self.spec.settings[: None if self.plan.tuning else 1] or [None]

    @property
    def folder(self) -> Path:
        return matches_folder(self.out, self.spec.name)

    @property
    def catalogues(self) -> list[AudioFiles]:
        """Each set of references that the matcher is to index."""
        shared = self.plan.shared or self.plan.tuning
        return [dataset.audio.references for dataset in (*self.plan.own_catalogue, *shared[:1])]

    def task(self, setting: Setting | None, datasets: Sequence[Dataset]) -> Task:
        """Return the task of answering `datasets`, which have the same references."""
        references, is_tuned = datasets[0].audio.references, bool(self.plan.tuning)
        job = Job(references.files, self.options.threads, self.options.scheduler, setting, weak_answers=is_tuned)
        adapter = self.spec.adapter(job)
        adapter.name = self.spec.name
        return Task(adapter, references, pooled_queries(datasets), _WEAK_CANDIDATES if is_tuned else SearchOptions())

    def output(self, setting: Setting | None, dataset: Dataset) -> Path:
        """Return the path of a dataset's matches. Each setting has a folder for those of the tuning datasets."""
        if dataset not in self.plan.all_tuning:
            return self.folder / f"{dataset.folder.name}.csv"
        setting = setting or Setting()
        name = f"{folder_name(setting.label)[:40]}-{key_of(setting.values)[:6]}".lstrip("-")
        return self.folder / "tuning" / name / f"{dataset.folder.name}.csv"


def evaluate_matcher(spec: MatcherSpec, plan: SuitePlan, out: Path, options: RunOptions) -> MatcherResult:
    """Tune, choose, test and score one matcher.

    Its failure is recorded, so that the other matchers can go on. A full disk or a bug in afbench ends the run.
    """
    context, notes = _Context(spec, plan, out, options), list[str]()
    (context.folder / "batches").mkdir(parents=True, exist_ok=True)
    try:
        with capture_notes() as notes:
            return _evaluate(context, notes)
    except (MachineError, OSError):
        raise
    except AfbenchError as error:
        note(f"{spec.name} failed, and the others go on. {error}")
        latest = max(context.folder.glob("batches/*.run.log"), key=lambda path: path.stat().st_mtime, default=None)
        log = error.log if isinstance(error, MatcherFailed) else latest
        log_name = log.relative_to(out).as_posix() if log else None
        message = without_paths(str(error), out)
        return MatcherResult(FailedSystem(name=spec.name, status="failed", conditions={}, error=message, log=log_name))
    except Exception as error:
        error.add_note(f"This is a bug in afbench, and no failure of the matcher {spec.name}. Please report it.")
        raise
    finally:
        for message in notes:
            note(f"{spec.name}: {message}")


def _evaluate(context: _Context, notes: Sequence[str]) -> MatcherResult:
    """Run and score the matcher. `notes` is the list that gathers the warnings about it."""
    plan, settings, began = context.plan, context.settings, time.monotonic()
    first = context.task(settings[0], plan.shared or plan.all_tuning or plan.test[:1])
    answers = Store(context.out / ".done" / "answers" / context.folder.name, context.out)
    with open_session(first.adapter, first.references, context.folder, context.options, answers) as session:
        for setting in settings if context.options.force else ():
            for datasets in _by_catalogue(plan, [*plan.all_tuning, *plan.shared]):
                discard_kept_work(context.task(setting, datasets), session)
        if len(settings) > 1:
            trials = _try_settings(context, session)
            chosen = _best(trials)
            tested, batches = _test(context, settings[chosen], plan.shared, session)
        else:  # With nothing to choose, the tuning queries go in the same batches as the test queries.
            chosen = 0
            tested, batches = _test(context, settings[0], [*plan.all_tuning, *plan.shared], session)
            trials = [_tune(context, settings[0])] if plan.tuning else []
    suggest_reuse(first.adapter, time.monotonic() - began)

    tuned = trials[chosen] if trials else None
    negatives, best = (tuned.negatives, tuned.best_threshold) if tuned else (_hear(context, settings[chosen]), None)
    threshold = stricter(best, negatives.threshold if negatives else None)
    at_budget = BudgetThresholds.of(negatives, plan.budget, best) if negatives and plan.budget else None
    outputs = {dataset: context.output(None, dataset) for dataset in tested}
    with merge_similar_notes(map(str, outputs.values())):
        measured = {
            dataset: measure(context.spec.name, dataset, outputs[dataset], threshold, at_budget) for dataset in tested
        }
    json.dumps([measurement.result for measurement in measured.values()], allow_nan=False)  # as results.json will
    shown = with_short_paths([setting or Setting() for setting in settings], context.out)
    oldest = min((batch.details for batch in batches), key=lambda details: details.made)
    system: ScoredSystem = {
        "name": context.spec.name,
        "status": "unranked",  # `score.leaderboard` fills in the status, the mean score and the cost.
        "mean_score": None,
        "mean_score_low": None,
        "mean_score_high": None,
        "setting": shown[chosen].label,
        "settings": dict(shown[chosen].values),
        "threshold": threshold,
        "tried": [_tried(context, *trial) for trial in zip(settings, shown, trials, strict=False)],
        "conditions": {dataset.condition.name: measured[dataset].result for dataset in plan.test},
        "catalogue_sizes": [
            {**measured[dataset].result, "references": len(dataset.audio.references.files)}
            for dataset in plan.by_catalogue_size
            if dataset in measured
        ],
        "cost": None,
        "notes": [without_paths(message, context.out) for message in notes],
        "made": oldest.made,
        "machine": oldest.machine,
        "version": name_of(first.adapter.query_key)[:12] if first.adapter.reuse else "",
        "origin": None,
    }
    if at_budget:
        system = with_budget_figures(system, at_budget, [measured[dataset] for dataset in plan.in_table])
    return MatcherResult(system, {dataset.condition.name: measured[dataset].worst for dataset in plan.test})


def _by_catalogue(plan: SuitePlan, shared: Sequence[Dataset]) -> list[Sequence[Dataset]]:
    """Group datasets by catalogue. The `shared` ones come last, so that a service is left with the whole catalogue."""
    return [*([dataset] for dataset in plan.own_catalogue), *([shared] if shared else [])]


def _try_settings(context: _Context, session: Session) -> list[Tuned | None]:
    """Return each setting's result on the tuning queries, or None if it failed."""
    plan, settings = context.plan, context.settings
    tasks = [context.task(setting, plan.all_tuning) for setting in settings]
    indexes = [name_of(index_key(task.adapter, task.references, session)) for task in tasks]
    tests = plural(sum(len(dataset.seconds) for dataset in (*plan.shared, *plan.own_catalogue)), "query", "queries")
    afterwards = f" to try {len(settings)} settings. The best will then get up to {tests}"
    afterwards += f" and {plural(len(plan.own_catalogue), 'more index build')}" if plan.own_catalogue else ""
    announce(context.spec.name, tasks, session, afterwards, context.catalogues)

    trials: list[Tuned | None] = [None] * len(settings)
    errors: dict[int, AfbenchError] = {}
    index_errors: dict[str, AfbenchError] = {}
    # Settings that share an index run in a row.
    for number in sorted(range(len(settings)), key=lambda number: indexes.index(indexes[number])):
        task, outputs = (
            tasks[number],
            {dataset: context.output(settings[number], dataset) for dataset in plan.all_tuning},
        )
        try:
            if indexes[number] in index_errors:
                raise index_errors[indexes[number]]
            batches = answer_datasets(task, outputs, session, context.folder / "batches" / f"tuning{number + 1}")
            _note_if_catalogue_seems_smaller(plan, task, batches)
            trials[number] = _tune(context, settings[number])
        except MachineError:
            raise
        except AfbenchError as error:
            errors[number] = error
            if task.adapter.has_index_step and not find_index(task.adapter, task.references, session):
                index_errors[indexes[number]] = error
    if len(errors) == len(settings):
        raise errors[0]
    for number in sorted(errors):
        note(f"The setting {tasks[number].adapter.setting.label} failed. {errors[number]}")
    return trials


def _tune(context: _Context, setting: Setting | None) -> Tuned | None:
    plan = context.plan
    outputs = {dataset: context.output(setting, dataset) for dataset in (*plan.tuning, *plan.tuning_negatives)}
    return tune(outputs, plan.tuning_negatives, _hear(context, setting))


def _hear(context: _Context, setting: Setting | None) -> Negatives | None:
    """Return a setting's false alarms, or None if the run has no budget."""
    if context.plan.budget is None:
        return None
    outputs = {dataset: context.output(setting, dataset) for dataset in context.plan.negatives}
    with capture_notes():  # The test queries give the same ones.
        return count_false_alarms(outputs, context.plan.budget, context.out)


def _best(trials: Sequence[Tuned | None]) -> int:
    """Return the number of the first setting with the best score. One that cannot be ranked comes after all others."""
    ranks = {number: (tuned.can_be_ranked, tuned.score) for number, tuned in enumerate(trials) if tuned}
    return max(ranks, key=ranks.__getitem__)


def _test(
    context: _Context, setting: Setting | None, shared: Sequence[Dataset], session: Session
) -> tuple[list[Dataset], list[Batch]]:
    """Have one setting answer `shared` and the datasets that have their own catalogue.

    Return the datasets that can be scored, and all batches of answers.
    """
    plan = context.plan
    tasks = [(datasets, context.task(setting, datasets)) for datasets in _by_catalogue(plan, shared)]
    last = tasks[-1][1]
    if (index := find_index(last.adapter, last.references, session)) and len(context.settings) > 1:
        # The index that tuning built is used before any other is built, unless it has to be built again anyway.
        tasks = tasks if index.is_external else [tasks[-1], *tasks[:-1]]
    announce(last.adapter.label, [task for _, task in tasks], session, catalogues=context.catalogues)

    every_reference = {name for dataset in (*plan.test, *plan.tuning) for name in dataset.audio.references.files}
    scorable, batches = [*plan.test, *plan.smaller_catalogues], list[Batch]()
    for datasets, task in tasks:
        stem = context.folder / "batches" / ("test" if datasets is shared else datasets[0].folder.name)
        outputs = {dataset: context.output(setting, dataset) for dataset in datasets}
        batches += (answered := answer_datasets(task, outputs, session, stem))
        if datasets is shared:
            _note_if_catalogue_seems_smaller(plan, task, answered)
        named = {name for batch in answered for name in batch.matches["reference_id"]}
        if remembered := sorted(named & every_reference - task.references.files.keys()):
            why = f"it still finds {first_few(remembered)}, which it was not given: its index must forget the last one"
            if datasets is shared or datasets[0] not in plan.smaller_catalogues:
                raise AfbenchError(f"Against the references of {datasets[-1].condition.name}, {why}.")
            if len(scorable) > len(plan.test):
                note(f"It has no results for the smaller catalogues, as {why}.")
            scorable = list(plan.test)
    return scorable, batches


def _note_if_catalogue_seems_smaller(plan: SuitePlan, task: Task, batches: Sequence[Batch]) -> None:
    """Warn if the answers for the whole catalogue keep to a smaller one more often than chance could explain."""
    named = {name for batch in batches for name in batch.matches["reference_id"]}
    answered = len({name for batch in batches for name in batch.matches["query_id"]})
    for fewer in (dataset.audio.references.files for dataset in plan.smaller_catalogues):
        if named <= fewer.keys() and (len(fewer) / len(task.references.files)) ** answered < _BEYOND_CHANCE:
            note(
                f"{task.adapter.label} names only tracks of a smaller catalogue, which has {len(fewer):,} of the "
                f"{len(task.references.files):,}, so its score is probably too low. An index step must replace the "
                "previous catalogue every time, and a service's must leave {index} empty. Mend that, and use --force."
            )
            return


def _tried(context: _Context, setting: Setting | None, shown: Setting, tuned: Tuned | None) -> Tried:
    outputs = [context.output(setting, dataset) for dataset in context.plan.all_tuning] if tuned else []
    cost = summed_cost([asdict(cost) for cost in map(read_cost, outputs) if cost])
    score, threshold = (tuned.score, tuned.threshold) if tuned else (None, None)
    return Tried(setting=shown.label, settings=dict(shown.values), score=score, threshold=threshold, cost=cost)
