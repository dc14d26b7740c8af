"""The `run` stage."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

from afbench.audio.tools import find_tools, tool_versions
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, log, note, require_choice
from afbench.common.files import PathLike, as_paths, write_text
from afbench.common.locks import locked
from afbench.common.parallel import usable_cores
from afbench.common.version import VERSION
from afbench.leaderboard.budget import Budget, choose_budget
from afbench.leaderboard.changes import change_of
from afbench.leaderboard.datasets import SuitePlan
from afbench.leaderboard.earlier import OtherRun, fallbacks_in, split_other_runs
from afbench.leaderboard.earlier_release import keep_earlier_release
from afbench.leaderboard.entries import MatcherResult, evaluate_matcher
from afbench.leaderboard.estimate import estimate
from afbench.leaderboard.false_alarms import distinct_hours
from afbench.leaderboard.history import History
from afbench.leaderboard.naming import Matchers, matcher_specs
from afbench.leaderboard.results import BudgetSummary, Results, parse_signature
from afbench.leaderboard.run_folder import REPORT, claim_folder, keep_fuller_results
from afbench.leaderboard.score import leaderboard
from afbench.leaderboard.sources import Sources, gather_sources
from afbench.leaderboard.stored import RESULTS, read_results, results_file
from afbench.leaderboard.suite import Condition, Suite, generated, load_suite
from afbench.leaderboard.suite_maker import SuiteMaker
from afbench.leaderboard.truth import ConditionTruth, audio_key, condition_truth
from afbench.leaderboard.unknown_audio import unknown_audio
from afbench.matchers.querying import this_machine
from afbench.matchers.session import RunOptions
from afbench.reporting.budget_tables import alarm_clips
from afbench.reporting.changed_queries import shown_queries
from afbench.reporting.leaderboard import Leaderboard
from afbench.reporting.leaderboard_page import leaderboard_page

_SOUNDS = {"noise": "noise", "speech": "speech", "impulses": "rooms", "microphones": "microphones"}


def run(
    music: PathLike,
    out: PathLike,
    *,
    matchers: Matchers = ("baseline",),
    size: Size = "small",
    suite: PathLike | None = None,
    only: str | Sequence[str] | None = None,
    against: PathLike | Sequence[PathLike] | None = None,
    false_alarms: str | float | None = None,
    negatives_dir: PathLike | None = None,
    related: PathLike | None = None,
    catalogue_size: int | None = None,
    noise_dir: PathLike | None = None,
    speech_dir: PathLike | None = None,
    impulse_dir: PathLike | None = None,
    microphone_dir: PathLike | None = None,
    tune: bool = True,
    force: bool = False,
    link: bool = False,
    timeout: float | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Leaderboard:
    """List and filter music, generate a suite of datasets, run each matcher on them, and rank the matchers.

    Calling it again reuses the datasets, and compares each matcher with its previous version. Built-in matchers and
    those whose file says `reuse = true` are run again only if they have changed; any other is run every time.

    Args:
        music: A folder of music, or a track list.
        out: The folder to work in. It gets `report.html` and `results.json`.
        matchers: In a list, or in a dict by name: built-in matchers' names, TOML files that describe others, objects
            with `index` and `query`, and embedding functions. Such a function is as `embed` in `match`, and may have
            the attributes `sample_rate`, `hop` and `window`.
        size: `small` sees a gain of 5 points, `standard` one of 2, and `large` is for a cluster.
        suite: A TOML file of conditions; or `default`, or `default-4`, which has no false-alarm budget. By default it
            is `default`, unless `against`, or else `out`, holds results of `default-4`.
        only: The names of some conditions to run. The scores are then marked as partial.
        against: Other runs' `results.json` or folders. A matcher of the same name is the earlier self, and the others
            join the table without being run.
        false_alarms: Another budget than the suite's, as in `2/h` or `1/day`, or as a number for each hour.
        negatives_dir: Music that is not in the catalogue, to count false alarms in. By default a third of the tracks
            are held out for that.
        related: A table with the columns `track_id` and `reference_id`. A match between such a pair is not false.
        catalogue_size: Also give the rates of false alarms scaled to so many tracks.
        noise_dir, speech_dir, impulse_dir, microphone_dir: Recordings to use in place of the synthetic ones.
        tune: Choose each matcher's setting and threshold on other queries. Otherwise take its first, and every answer
            that the budget allows.
        force: Ignore the indexes and answers that are kept for the matchers. The datasets are kept.
        link, timeout: As in `match`.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler, for all but the scoring and the matchers that are Python objects.

    Returns:
        The results, as in `results.json`.

    Example:
        >>> board = afbench.run("music", "benchmark", suite="suite.toml")
        >>> board.systems[0]["name"]
        'baseline'
    """
    require_choice(size, get_args(Size), "size")
    options, others = RunOptions(usable_cores(threads), timeout, force, link, scheduler), _other_runs(against)
    chosen_suite = load_suite(suite) if suite else _default_suite(others, Path(out))
    budget = choose_budget(chosen_suite, size, false_alarms, related, catalogue_size, negatives_dir)
    conditions, specs = chosen_suite.chosen(only), matcher_specs(matchers)
    names = [condition.name for condition in conditions]
    given = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    recordings = {kind: Path(folder) for kind, folder in given.items() if folder is not None}
    for path, other in others:
        if results_file(path).resolve() == Path(out, RESULTS).resolve():
            note(f"{path} is about to be replaced by this run's results. To compare with it again, use a copy.")
        known = f"suite:{chosen_suite.label}|size:{size}" + (f"|{budget.signature}" if budget else "")
        _refuse(path, other.differs_in_making(known, names))
    negatives = None if negatives_dir is None else Path(negatives_dir)
    if negatives and not negatives.is_dir():
        raise AfbenchError(f"{negatives}: no such folder; --negatives-dir takes a folder of music.")
    claim_folder(out := Path(out), inputs := [Path(music), *recordings.values(), *filter(None, [negatives])])
    with locked(out / ".lock", out):
        keep_earlier_release(out, inputs + [Path(one.dataset) for one in conditions if one.dataset])

        # 1. Find the distinct tracks.
        sources = gather_sources(Path(music), recordings, out, threads, scheduler, negatives)
        making = _making(chosen_suite, size, sources, budget)
        for path, other in others:
            _refuse(path, other.differs_in_making(making, names))

        # 2. Make the datasets.
        if to_generate := generated(conditions):
            lengths = sources.tracks["track_duration"].tolist()
            log.info("%s", estimate(chosen_suite, to_generate, size, lengths, len(specs), options.threads))
        audio = unknown_audio(chosen_suite, size, sources, out, threads)
        if budget:
            budget.note_unknown_ids({name for tracks in vars(audio).values() for name in tracks["track_id"]})
        maker = SuiteMaker(chosen_suite, conditions, size, out, sources, threads, scheduler, audio, budget)
        tuned_before = [other.results.tuned_on for _, other in others]
        tuned_before += [History(out, spec.name).tuned_on(making, names) for spec in specs if only]
        to_tune_on = maker.to_tune_on(next(filter(None, tuned_before), [])) if tune else []
        tools = _tools(
            chosen_suite, [*to_generate, *to_tune_on, *(one for one, _ in chosen_suite.negative_chunks(size))]
        )
        for path, other in others:
            _refuse(path, other.differs_in_sound(tools))
        plan = maker.make(to_tune_on)
        asked = [condition_truth(dataset, plan) for dataset in plan.test]
        blank = _before_any_answer(making, chosen_suite, sources, plan, asked, tools, scheduler)
        for path, other in others:
            _refuse(path, other.differs_in_queries(blank.conditions, blank.tuned_on))

        # 3. Run the matchers, and measure each by itself.
        evaluated = [evaluate_matcher(spec, plan, out, options) for spec in specs]

        # 4. Rank them, compare each with its earlier self, and write it all down.
        return _conclude(blank, evaluated, [other for _, other in others], asked, out)


def _conclude(
    blank: Results,
    evaluated: Sequence[MatcherResult],
    others: Sequence[OtherRun],
    asked: Sequence[ConditionTruth],
    out: Path,
) -> Leaderboard:
    systems = [result.system for result in evaluated]
    selves, joined = split_other_runs(others, [system["name"] for system in systems])
    results = leaderboard(blank, [*systems, *joined])
    own = [one for one in results.systems if one["status"] != "failed" and one["origin"] is None]
    changes, shown, compared_with = [], {}, list(others)
    for system in own:
        if earlier := selves.get(system["name"]) or History(out, system["name"]).previous_version(system, results):
            compared_with += [earlier.run] if earlier.is_new else []
            changes.append(change := change_of(system, earlier, results, asked))
            shown[system["name"]] = shown_queries(change, system, earlier, (one.dataset for one in asked), out)
    warnings = dict.fromkeys(filter(None, (other.tool_warning(results.tools) for other in compared_with)))
    board = Leaderboard(**vars(replace(results, changes=changes, notes=[*results.notes, *warnings])))
    clips = {system["name"]: alarm_clips(system["budget"]["strongest"], out) for system in own if "budget" in system}
    page = leaderboard_page(board, {result.system["name"]: result.worst for result in evaluated}, shown, clips)
    keep_fuller_results(out, board)
    write_text(out / RESULTS, board.as_json())
    write_text(out / REPORT, page)
    for system in own:  # last, so that a run that is killed before it reports shows the same change again
        History(out, system["name"]).keep(system, results)
    return board


def _default_suite(others: Sequence[tuple[Path, OtherRun]], out: Path) -> Suite:
    """Return the default suite, or its earlier version if this run will be compared with results of that."""
    stored = [(path, other.results) for path, other in others]
    if not stored:
        with contextlib.suppress(AfbenchError):
            stored = [(out, read_results(out / RESULTS))]
    earlier = load_suite("default-4")
    for path, results in stored:
        if parse_signature(results.signature).get("suite") == earlier.label:
            note(
                f"Using the suite default-4, which has no false-alarm budget, because {path} holds its results. For "
                "today's default suite, give --suite default, and make any results to compare with again."
            )
            return earlier
    return load_suite(None)


def _other_runs(against: PathLike | Sequence[PathLike] | None) -> list[tuple[Path, OtherRun]]:
    paths = map(Path, as_paths(() if against is None else against))
    others = []
    for path in paths:
        file = results_file(path).resolve()
        label = file.parent.name if file.name == RESULTS else file.name
        others.append((path, OtherRun(label, Leaderboard.load(path), file.parent)))
    return others


def _refuse(path: Path, difference: str | None) -> None:
    if difference:
        raise AfbenchError(f"{path} cannot be compared with this run. It {difference}.")


def _making(suite: Suite, size: Size, sources: Sources, budget: Budget | None) -> str:
    """The part of the signature that says what the datasets are made from, and what budget they are scored at."""
    sounds = key_of(sources.recordings_keys)[:12] if sources.recordings else "synthetic"
    of_budget = f"|negatives:{sources.negatives_key}|{budget.signature}" if budget else ""
    return f"suite:{suite.label}|size:{size}|music:{sources.music_key[:12]}|sounds:{sounds}{of_budget}"


def _before_any_answer(
    making: str,
    suite: Suite,
    sources: Sources,
    plan: SuitePlan,
    asked: Sequence[ConditionTruth],
    tools: dict[str, str],
    scheduler: str | None,
) -> Results:
    """The results, but for the matchers."""
    conditions = [one.dataset.condition for one in asked]
    tuned_on = [dataset.condition for dataset in plan.tuning]
    is_partial = len(conditions) < len(suite.conditions)
    parts = [f"afbench:{VERSION}", making, f"tuning:{'settings-and-threshold' if tuned_on else 'none'}"]
    if given := [one for one in asked if one.dataset.condition.dataset]:
        keys = [(parse_signature(one.summary["signature"])["annotations"], audio_key(one.dataset)) for one in given]
        parts.append(f"datasets:{key_of(keys)[:12]}")
    if fallbacks := fallbacks_in(tools):
        parts.append("fallbacks:" + ",".join(fallbacks))
    if is_partial:
        parts.append("only:" + ",".join(one.folder for one in conditions))
        parts += ["tuned-on:" + ",".join(one.folder for one in tuned_on)] if tuned_on else []
    shared = next((one.dataset for one in asked if not one.dataset.condition.dataset), None)
    return Results(
        signature="|".join(parts),
        verdict="",
        systems=[],
        conditions=[one.summary for one in asked],
        sounds=_sounds(suite, conditions, sources),
        only=[one.name for one in conditions] if is_partial else [],
        tuned_on=[one.name for one in tuned_on],
        references=len(shared.audio.references.files) if shared else None,
        machine=this_machine(scheduler),
        tools=tools,
        notes=[
            f"Fallback: {tool.fallback}. Scores are not comparable with those of a run without this fallback."
            for tool in (find_tools(fallbacks) if fallbacks else ())
            if tool.job in fallbacks
        ]
        + ([] if plan.budget else _few_tracks_warnings(asked)),
        budget=_budget_summary(plan),
    )


def _few_tracks_warnings(asked: Sequence[ConditionTruth]) -> list[str]:
    """Warn that a condition with negatives rests on few tracks, as it does in a suite that has no budget."""
    return [
        f"The condition {one.summary['name']} rests on few tracks: {answered} for its answers, of "
        f"{len(one.dataset.audio.references.files):,} references, and {len(one.dataset.source_tracks) - answered} for "
        "its negatives. A suite that sets false_alarms_per_hour uses the whole catalogue."
        for one in asked
        if one.dataset.condition.negatives
        for answered in [one.summary["tracks"]]
    ]


def _budget_summary(plan: SuitePlan) -> BudgetSummary | None:
    if plan.budget is None:
        return None
    return BudgetSummary(
        false_alarms_per_hour=plan.budget.per_hour,
        hours=sum(sum(dataset.seconds.values()) for dataset in plan.negatives) / 3600,
        distinct_hours=distinct_hours(plan.negatives),
        tracks=len(set().union(*(dataset.source_tracks for dataset in plan.negatives))),
        references=len(plan.negatives[0].audio.references.files),
        catalogue_size=plan.budget.catalogue_size,
    )


def _tools(suite: Suite, conditions: Sequence[Condition]) -> dict[str, str]:
    """Return the versions of the tools that generate these conditions."""
    jobs = {job for condition in conditions for job in suite.chosen_profile(condition).typical.jobs}
    return tool_versions(jobs) if conditions else {}


def _sounds(suite: Suite, conditions: Sequence[Condition], sources: Sources) -> dict[str, str]:
    """Where each kind of sound in the queries is from. Recordings that no condition can use do not count."""
    profiles = [suite.chosen_profile(one) for one in generated(conditions)]
    heard = {effect.recordings for one in profiles for effect in one.typical.effects}
    recorded = {kind for one in profiles for kind in one.recordings if kind in sources.recordings}
    return {word: "recorded" if kind in recorded else "synthetic" for kind, word in _SOUNDS.items() if kind in heard}
