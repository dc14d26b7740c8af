"""Run one matcher on a suite's datasets, and score it.

A matcher may have several settings, which are named sets of its parameters. Every setting is run on the tuning queries,
and a threshold on the match scores is chosen for it. The best setting is then run on the separate test queries, and is
scored at its threshold.

Most datasets share the run's whole catalogue, and so can use one index. The code calls these the `shared` datasets. The
others need an index of their own. They are either external datasets, which the user supplied, or datasets that repeat a
condition with a smaller catalogue to show the effect of catalogue size.
"""

import itertools
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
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
from afbench.leaderboard.false_alarms import BudgetThresholds, Negatives, count_false_alarms, with_shared_audio_in
from afbench.leaderboard.measuring import measure
from afbench.leaderboard.naming import folder_name, matches_folder, with_short_paths, without_paths
from afbench.leaderboard.plays import ScoredRecording
from afbench.leaderboard.ranking import summed_cost
from afbench.leaderboard.results import FailedSystem, ScoredSystem, Tried
from afbench.leaderboard.tuning import Tuned, tune
from afbench.matchers.announcing import announce, suggest_reuse
from afbench.matchers.cost import read_cost
from afbench.matchers.indexing import find_index, index_key, name_of
from afbench.matchers.measure import MatcherFailed
from afbench.matchers.program import Job
from afbench.matchers.querying import Batch, Task, discard_cached_work
from afbench.matchers.session import RunOptions, Session, open_session
from afbench.matchers.settings import Setting
from afbench.matchers.specs import MatcherSpec
from afbench.matchers.staging import AudioFiles
from afbench.scoring.budget import stricter

# These search options apply to a matcher that produces embeddings, if the run is tuned. The search keeps the ten best
# candidates even if their match scores are low, because tuning chooses the threshold afterwards and the top-10 hit rate
# needs ten.
_WEAK_CANDIDATES = SearchOptions(top=10)
# If a matcher reports only references of a smaller catalogue, it may still be using that catalogue's index. A warning
# is shown if a matcher with the correct index would have less than this probability of doing the same.
_STALE_INDEX_PROBABILITY = 1e-4


@dataclass(frozen=True)
class MatcherResult:
    """The outcome of evaluating one matcher.

    `system` is the matcher's record for `results.json`. `worst` has the queries on which the matcher did worst in each
    condition, for the report. `plays` has its plays and reports in each condition that is scored by play.
    """

    system: ScoredSystem | FailedSystem
    worst: Mapping[str, list[Answer]] = field(default_factory=dict)
    plays: Mapping[str, list[ScoredRecording]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Context:
    """Everything that is needed to evaluate one matcher in a run whose output folder is `out`."""

    spec: MatcherSpec
    plan: SuitePlan
    out: Path
    options: RunOptions

    @property
    def settings(self) -> Sequence[Setting | None]:
        """Return the settings to try, or `[None]` if there are none. Without tuning, only the first is tried."""
        settings = self.spec.settings if self.plan.tuning else self.spec.settings[:1]
        return settings or [None]

    @property
    def folder(self) -> Path:
        """Return the folder for the matcher's matches and logs."""
        return matches_folder(self.out, self.spec.name)

    @property
    def catalogues(self) -> list[AudioFiles]:
        """Return each set of references that the matcher has to index."""
        return [datasets[0].audio.references for datasets in self.groups(with_tuning=True)]

    def groups(self, *, with_tuning: bool) -> list[list[Dataset]]:
        """Return the datasets of test queries, and optionally those for tuning, in groups that share an index."""
        plan = self.plan
        return plan.by_catalogue([*(plan.all_tuning if with_tuning else ()), *plan.shared, *plan.own_catalogue])

    def task(self, setting: Setting | None, datasets: Sequence[Dataset]) -> Task:
        """Build the task of running one setting on the queries of `datasets`, which must have the same references."""
        references = datasets[0].audio.references
        is_tuned = bool(self.plan.tuning)
        has_mash_ups = self.plan.has_mash_ups
        job = Job(references.files, self.options.threads, self.options.scheduler, setting, is_tuned, has_mash_ups)
        adapter = self.spec.adapter(job)
        adapter.name = self.spec.name
        search = replace(_WEAK_CANDIDATES, is_ranked=not has_mash_ups) if is_tuned else SearchOptions()
        return Task(adapter, references, pooled_queries(datasets), search)

    def output(self, setting: Setting | None, dataset: Dataset) -> Path:
        """Return the path of a dataset's matches file. Matches on tuning datasets go in a folder per setting."""
        if dataset not in self.plan.all_tuning:
            return self.folder / f"{dataset.folder.name}.csv"
        setting = setting or Setting()
        name = f"{folder_name(setting.label)[:40]}-{key_of(setting.values)[:6]}".lstrip("-")
        return self.folder / "tuning" / name / f"{dataset.folder.name}.csv"


def evaluate_matcher(spec: MatcherSpec, plan: SuitePlan, out: Path, options: RunOptions) -> MatcherResult:
    """Tune one matcher, run its best setting on the test queries, and score the matches.

    If the matcher fails, the failure is returned as its result, so that the other matchers can still run. A problem
    with the machine, such as a full disk, or a bug in afbench raises an exception and ends the run.
    """
    context = _Context(spec, plan, out, options)
    notes: list[str] = []
    (context.folder / "batches").mkdir(parents=True, exist_ok=True)
    try:
        with capture_notes() as notes:
            return _evaluate(context, notes)
    except (MachineError, OSError):
        raise
    except AfbenchError as error:
        note(f"{spec.name} failed; the run continues without it. {error}")
        latest_log = max(context.folder.glob("batches/*.run.log"), key=lambda path: path.stat().st_mtime, default=None)
        log = error.log if isinstance(error, MatcherFailed) else latest_log
        log_name = log.absolute().relative_to(out.absolute()).as_posix() if log else None
        message = without_paths(str(error), out)
        return MatcherResult(FailedSystem(name=spec.name, status="failed", conditions={}, error=message, log=log_name))
    except Exception as error:
        error.add_note(f"This is a bug in afbench, not a failure of the matcher {spec.name}. Please report it.")
        raise
    finally:
        for message in notes:
            note(f"{spec.name}: {message}")


def _evaluate(context: _Context, notes: Sequence[str]) -> MatcherResult:
    """Run and score the matcher. `notes` is the list in which the caller collects the warnings about the matcher."""
    plan, settings = context.plan, context.settings
    began = time.monotonic()
    first_task = context.task(settings[0], context.groups(with_tuning=True)[-1])
    match_cache = Store(context.out / ".done" / "answers" / context.folder.name, context.out)
    with open_session(
        first_task.adapter, first_task.references, context.folder, context.options, match_cache
    ) as session:
        if context.options.force:
            for setting in settings:
                for datasets in context.groups(with_tuning=True):
                    discard_cached_work(context.task(setting, datasets), session)
        if len(settings) > 1:
            trials = _try_settings(context, session)
            chosen = _best_setting(trials)
            tested, batches = _run_test_queries(context, settings[chosen], context.groups(with_tuning=False), session)
        else:  # There is no setting to choose, so the tuning queries go in the same batches as the test queries.
            chosen = 0
            tested, batches = _run_test_queries(context, settings[0], context.groups(with_tuning=True), session)
            trials = [_tune(context, settings[0])] if plan.tuning else []
    suggest_reuse(first_task.adapter, time.monotonic() - began)

    tuned = trials[chosen] if trials else None
    negatives = tuned.negatives if tuned else _count_false_alarms(context, settings[chosen])
    best_threshold = tuned.best_threshold if tuned else None
    threshold = stricter(best_threshold, negatives.threshold if negatives else None)
    outputs = {dataset: context.output(None, dataset) for dataset in tested}
    if negatives and plan.budget:
        with capture_notes():  # Scoring the test queries repeats these warnings, so they are dropped here.
            negatives = with_shared_audio_in(outputs, negatives, plan.budget, context.out)
    at_budget = BudgetThresholds.of(negatives, plan.budget, best_threshold) if negatives and plan.budget else None
    with merge_similar_notes(map(str, outputs.values())):
        measured = {
            dataset: measure(context.spec.name, dataset, outputs[dataset], threshold, at_budget) for dataset in tested
        }
    # results.json cannot contain NaN. Check for NaN now, so that the error can say which matcher was being scored.
    json.dumps([measurement.result for measurement in measured.values()], allow_nan=False)
    display_settings = with_short_paths([setting or Setting() for setting in settings], context.out)
    oldest_batch = min((batch.details for batch in batches), key=lambda details: details.made)
    system: ScoredSystem = {
        "name": context.spec.name,
        "status": "unranked",  # The status, the mean F1 and the cost are filled in when the matchers are ranked.
        "mean_score": None,
        "mean_score_low": None,
        "mean_score_high": None,
        "setting": display_settings[chosen].label,
        "settings": dict(display_settings[chosen].values),
        "threshold": threshold,
        "tried": [_tuning_record(context, *trial) for trial in zip(settings, display_settings, trials, strict=False)],
        "conditions": {dataset.condition.name: measured[dataset].result for dataset in plan.test},
        "catalogue_sizes": [
            {**measured[dataset].result, "references": len(dataset.audio.references.files)}
            for dataset in plan.by_catalogue_size
            if dataset in measured
        ],
        "cost": None,
        "notes": [without_paths(message, context.out) for message in notes],
        "made": oldest_batch.made,
        "machine": oldest_batch.machine,
        "version": name_of(first_task.adapter.query_key)[:12] if first_task.adapter.reuse else "",
        "origin": None,
    }
    if context.spec.training_data:
        system["training_data"] = context.spec.training_data
    if context.spec.skipped_settings:
        skipped = with_short_paths(context.spec.skipped_settings, context.out)
        system["skipped_settings"] = [setting.label for setting in skipped]
    if at_budget:
        system = with_budget_figures(system, at_budget, [measured[dataset] for dataset in plan.in_table])
    worst = {dataset.condition.name: measured[dataset].worst for dataset in plan.test}
    plays = {dataset.condition.name: measured[dataset].recordings for dataset in plan.test}
    return MatcherResult(system, worst, plays)


def _try_settings(context: _Context, session: Session) -> list[Tuned | None]:
    """Run every setting on the tuning queries, and return their results, with None for a setting that failed.

    If all the settings fail, the first setting's error is raised.
    """
    plan, settings = context.plan, context.settings
    groups = plan.by_catalogue(plan.all_tuning)
    tasks = [[context.task(setting, datasets) for datasets in groups] for setting in settings]
    indexes = [name_of(index_key(task.adapter, task.references, session)) for *_, task in tasks]
    test_queries = sum(len(dataset.seconds) for dataset in (*plan.shared, *plan.own_catalogue))
    afterwards = f" to try {len(settings)} settings. The best will then get up to "
    afterwards += plural(test_queries, "query", "queries")
    if plan.own_catalogue:
        afterwards += f" and {plural(len(plan.own_catalogue), 'more index build')}"
    announce(context.spec.name, list(itertools.chain(*tasks)), session, afterwards, context.catalogues)

    trials: list[Tuned | None] = [None] * len(settings)
    errors: dict[int, AfbenchError] = {}
    index_errors: dict[str, AfbenchError] = {}
    # Settings that use the same index are run consecutively, so that the index is built only once.
    for number in sorted(range(len(settings)), key=lambda number: indexes.index(indexes[number])):
        task = tasks[number][0]
        try:
            if indexes[number] in index_errors:
                raise index_errors[indexes[number]]
            for datasets, task in zip(groups, tasks[number], strict=True):
                outputs = {dataset: context.output(settings[number], dataset) for dataset in datasets}
                is_shared = plan.has_whole_catalogue(datasets[0])
                name = f"tuning{number + 1}" + ("" if is_shared else f"-{datasets[0].condition.folder}")
                batches = answer_datasets(task, outputs, session, context.folder / "batches" / name)
                if is_shared:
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
        note(f"The setting {tasks[number][0].adapter.setting.label} failed. {errors[number]}")
    return trials


def _tune(context: _Context, setting: Setting | None) -> Tuned | None:
    """Choose a setting's threshold from the matches that it has already reported for the tuning queries."""
    plan = context.plan
    outputs = {dataset: context.output(setting, dataset) for dataset in (*plan.tuning, *plan.tuning_negatives)}
    return tune(outputs, plan.tuning_negatives, _count_false_alarms(context, setting))


def _count_false_alarms(context: _Context, setting: Setting | None) -> Negatives | None:
    """Count a setting's false alarms in the negative queries, or return None if the run has no false-alarm budget."""
    if context.plan.budget is None:
        return None
    outputs = {dataset: context.output(setting, dataset) for dataset in context.plan.negatives}
    with capture_notes():  # Scoring the test queries repeats these warnings, so they are dropped here.
        return count_false_alarms(outputs, context.plan.budget, context.out)


def _best_setting(trials: Sequence[Tuned | None]) -> int:
    """Return the position of the setting with the highest mean F1, or of the first such setting if there is a tie.

    A setting cannot be ranked if it exceeds the false-alarm budget, or lacks the match times that the suite needs. Such
    a setting is chosen only if all the other working settings have one of those problems too.
    """
    ranks = {number: (tuned.can_be_ranked, tuned.mean_f1) for number, tuned in enumerate(trials) if tuned}
    return max(ranks, key=ranks.__getitem__)


def _run_test_queries(
    context: _Context, setting: Setting | None, groups: Sequence[Sequence[Dataset]], session: Session
) -> tuple[list[Dataset], list[Batch]]:
    """Run one setting on `groups` of datasets. The datasets in each group have the same references.

    Returns:
        The datasets that can be scored, and all the batches of matches. If the matcher was given a smaller catalogue
        and reported a reference from outside it, its index still held references from an earlier catalogue. All the
        datasets with smaller catalogues are then left out.
    """
    plan = context.plan
    tasks = [(datasets, context.task(setting, datasets)) for datasets in groups]
    _, last_task = tasks[-1]
    index = find_index(last_task.adapter, last_task.references, session)
    if index and len(context.settings) > 1 and not index.is_external:
        # Tuning has already built the index of the whole catalogue. Use that index first, before building other indexes
        # can evict it from the cache. This would not help if a service holds the index (`is_external`), because the
        # whole catalogue must be indexed last there in any case.
        tasks = [tasks[-1], *tasks[:-1]]
    announce(last_task.adapter.label, [task for _, task in tasks], session, catalogues=context.catalogues)

    all_reference_ids = {name for dataset in (*plan.test, *plan.tuning) for name in dataset.audio.references.files}
    scorable = [*plan.test, *plan.smaller_catalogues]
    batches: list[Batch] = []
    for datasets, task in tasks:
        is_shared = plan.has_whole_catalogue(datasets[0])
        stem = context.folder / "batches" / ("test" if is_shared else datasets[-1].folder.name)
        outputs = {dataset: context.output(setting, dataset) for dataset in datasets}
        new_batches = answer_datasets(task, outputs, session, stem)
        batches += new_batches
        if is_shared:
            _note_if_catalogue_seems_smaller(plan, task, new_batches)
        matched_ids = {name for batch in new_batches for name in batch.matches["reference_id"]}
        if stale_ids := sorted(matched_ids & (all_reference_ids - task.references.files.keys())):
            problem = (
                f"the matcher reported {first_few(stale_ids)}, which it was not asked to index; its index step must "
                "forget the previous catalogue"
            )
            if is_shared or datasets[0] not in plan.smaller_catalogues:
                raise AfbenchError(f"With the references of the condition {datasets[-1].condition.name}, {problem}.")
            if len(scorable) > len(plan.test):
                note(f"There are no results for the smaller catalogues, because {problem}.")
            scorable = list(plan.test)
    return scorable, batches


def _note_if_catalogue_seems_smaller(plan: SuitePlan, task: Task, batches: Sequence[Batch]) -> None:
    """Warn if the matcher seems to have searched the index of a smaller catalogue instead of the whole catalogue.

    The warning is shown if every matched reference belongs to one of the smaller catalogues, and so many queries have
    matches that this is very unlikely to be a coincidence.
    """
    matched_ids = {name for batch in batches for name in batch.matches["reference_id"]}
    matched_queries = len({name for batch in batches for name in batch.matches["query_id"]})
    for smaller_catalogue in (dataset.audio.references.files for dataset in plan.smaller_catalogues):
        fraction = len(smaller_catalogue) / len(task.references.files)
        if matched_ids <= smaller_catalogue.keys() and fraction**matched_queries < _STALE_INDEX_PROBABILITY:
            note(
                f"{task.adapter.label} names only tracks of a smaller catalogue, which has "
                f"{len(smaller_catalogue):,} of the {len(task.references.files):,} references, so its F1 is probably "
                "too low. The index step must replace the previous catalogue every time. If a service holds the index, "
                "write nothing to the {index} folder, because an empty folder is how afbench recognises such a "
                "service. Fix the matcher, and run again with --force."
            )
            return


def _tuning_record(context: _Context, setting: Setting | None, display_setting: Setting, tuned: Tuned | None) -> Tried:
    """Build the record of one setting's tuning result. `display_setting` is the setting with its paths shortened."""
    outputs = [context.output(setting, dataset) for dataset in context.plan.all_tuning] if tuned else []
    cost = summed_cost([asdict(cost) for cost in map(read_cost, outputs) if cost])
    mean_f1, threshold = (tuned.mean_f1, tuned.threshold) if tuned else (None, None)
    return Tried(
        setting=display_setting.label,
        settings=dict(display_setting.values),
        score=mean_f1,
        threshold=threshold,
        cost=cost,
    )
