"""Benchmark matchers from start to finish, for `afbench run` and `afbench.run`.

This module only puts the steps in order. The `leaderboard` package implements them.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

from afbench.common.choices import Size
from afbench.common.errors import AfbenchError, log, note, require_choice
from afbench.common.files import PathLike, as_paths, write_text
from afbench.common.locks import locked
from afbench.common.parallel import usable_cores
from afbench.common.progress import step
from afbench.evaluation.related import note_unknown_ids
from afbench.leaderboard.budget import choose_budget
from afbench.leaderboard.changes import measure_change
from afbench.leaderboard.earlier_release import keep_earlier_release
from afbench.leaderboard.estimate import estimate
from afbench.leaderboard.held_out import split_audio
from afbench.leaderboard.history import History
from afbench.leaderboard.matcher_evaluation import MatcherResult, evaluate_matcher
from afbench.leaderboard.naming import Matchers, matcher_specs, without_settings
from afbench.leaderboard.other_runs import OtherRun, split_other_runs
from afbench.leaderboard.ranking import leaderboard
from afbench.leaderboard.reading_results import RESULTS, read_results, results_file
from afbench.leaderboard.results import Results, parse_signature
from afbench.leaderboard.run_description import audio_tools, results_without_matchers, signature_of_inputs
from afbench.leaderboard.run_folder import REPORT, back_up_replaced_results, prepare_run_folder
from afbench.leaderboard.sources import gather_sources
from afbench.leaderboard.suite import Suite, generated, load_suite
from afbench.leaderboard.suite_maker import SuiteMaker
from afbench.leaderboard.truth import ConditionTruth, condition_truth
from afbench.leaderboard.tuning_conditions import conditions_to_tune_on
from afbench.matchers.session import RunOptions
from afbench.reporting.budget_tables import alarm_clips
from afbench.reporting.changed_queries import shown_queries
from afbench.reporting.leaderboard import Leaderboard
from afbench.reporting.leaderboard_page import leaderboard_page
from afbench.reporting.play_timelines import play_sections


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
    skip_settings: str | Sequence[str] = (),
    force: bool = False,
    link: bool = False,
    timeout: float | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Leaderboard:
    """Benchmark matchers on your music, and rank them.

    This function lists the music, filters out duplicate tracks, generates the datasets of a suite, runs each matcher on
    them, and writes the results and a report.

    Calling it again with the same `out` reuses the datasets, and compares each matcher with its previous version.
    A built-in matcher, or a matcher whose TOML file sets `reuse = true`, is run again only if it has changed. Any other
    matcher is run every time.

    Args:
        music: A folder of music, or a track list.
        out: The output folder. `report.html` and `results.json` are written there.
        matchers: The matchers to run, as a list or as a dict whose keys are their names. Each is the name of a built-in
            matcher, the path of a matcher's TOML file, an object with `index` and `query` methods, or a function that
            computes embeddings. Such a function works like the `embed` argument of `afbench.match`, and may have the
            attributes `sample_rate`, `hop` and `window`.
        size: The size of the run, which sets the number of queries. A `small` run can detect a difference of 5
            percentage points between two matchers' mean F1, and a `standard` run can detect a difference of 2 points. A
            `large` run is intended for a cluster.
        suite: The path of a suite's TOML file, or the name of a built-in suite. The built-in suites are `default`,
            `broadcast` for monitoring long recordings, `uploads` for edited uploads, and the older `default-4`, which
            has no false-alarm budget. If this argument is omitted, `default` is normally used. However, `default-4` is
            used if a run in `against` used `default-4`. If `against` is not set, the same rule applies to the earlier
            run in `out`.
        only: The names of the conditions to run, instead of the whole suite. The results are then marked as partial.
        against: Other runs to compare with, as run folders or `results.json` files. If a matcher in those runs shares
            its name with one of `matchers`, the two are compared as the previous and current versions of one matcher.
            The other matchers of those runs are added to the leaderboard without being run again.
        false_alarms: A false-alarm budget to use instead of the suite's, as text such as `2/h` or `1/day`, or as a
            number per hour.
        negatives_dir: A folder of music that is not in the catalogue. The negative queries, on which false alarms are
            counted, are cut from this music. By default, up to a third of the tracks in `music` are held out of the
            catalogue for this purpose.
        related: A table of related tracks, with the columns `track_id` and `reference_id`. A match between the two
            tracks in a row is not counted as a false alarm.
        catalogue_size: The number of references in the catalogue that you plan to use. The report then also estimates
            the false-alarm rates for a catalogue of this size.
        noise_dir, speech_dir, impulse_dir, microphone_dir: Folders of recordings to use instead of the synthetic noise,
            speech, room responses and microphone responses.
        tune: Whether to choose each matcher's setting and threshold on separate tuning queries. If false, each matcher
            uses its first setting, and a threshold is applied only if the false-alarm budget requires one.
        skip_settings: The settings not to try, each written as `MATCHER:SETTING`, such as `audfprint:mirex`. The
            results say which settings were skipped.
        force: Whether to ignore the matchers' cached indexes and matches. The datasets are still reused.
        link, timeout: These have the same meaning as in `afbench.match`.
        threads: The number of workers. By default, all cores are used.
        scheduler: The address of a Dask scheduler to distribute the work to. Scoring still runs on this machine, and so
            does any matcher that is a Python object.

    Returns:
        The results, with the same contents as `results.json`.

    Example:
        >>> board = afbench.run("music", "benchmark", suite="suite.toml")
        >>> board.systems[0]["name"]
        'baseline'
    """
    require_choice(size, get_args(Size), "size")
    options = RunOptions(usable_cores(threads), timeout, force, link, scheduler)
    other_runs = _other_runs(against)
    chosen_suite = load_suite(suite) if suite else _default_suite(other_runs, Path(out))
    budget = choose_budget(chosen_suite, size, false_alarms, related, catalogue_size, negatives_dir)
    conditions = chosen_suite.chosen(only)
    specs = without_settings(matcher_specs(matchers), skip_settings)
    condition_names = [condition.name for condition in conditions]
    folders = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    recordings = {kind: Path(folder) for kind, folder in folders.items() if folder is not None}
    for path, other_run in other_runs:
        if results_file(path).resolve() == Path(out, RESULTS).resolve():
            note(f"{path} is about to be replaced by this run's results. To compare with it again, use a copy.")
        # The music has not been read yet, so only part of the signature is known. Check that part now, to fail early.
        partial_signature = f"suite:{chosen_suite.label}|size:{size}" + (f"|{budget.signature}" if budget else "")
        _raise_if_mismatch(path, other_run.input_mismatch(partial_signature, condition_names))
    negatives = None if negatives_dir is None else Path(negatives_dir)
    if negatives and not negatives.is_dir():
        raise AfbenchError(f"{negatives}: no such folder; --negatives-dir takes a folder of music.")
    out = Path(out)
    inputs = [Path(music), *recordings.values(), *filter(None, [negatives])]
    prepare_run_folder(out, inputs)
    with locked(out / ".lock", out):
        external = [Path(condition.dataset) for condition in chosen_suite.conditions if condition.dataset]
        keep_earlier_release(out, inputs + external)

        # 1. List the music and filter out duplicate tracks.
        log.info("Reading the music in %s and checking it for duplicates.", music)
        with step("Reading the music"):
            sources = gather_sources(Path(music), recordings, out, threads, scheduler, negatives)
        input_signature = signature_of_inputs(chosen_suite, size, sources, budget)
        for path, other_run in other_runs:
            _raise_if_mismatch(path, other_run.input_mismatch(input_signature, condition_names))

        # 2. Make the datasets.
        if to_generate := generated(conditions):
            lengths = sources.tracks["track_duration"].tolist()
            log.info("%s", estimate(chosen_suite, to_generate, size, lengths, len(specs), options.threads))
        with step("Choosing the audio for negative queries"):
            audio = split_audio(chosen_suite, size, sources, out, threads)
        if budget:
            track_ids = {name for tracks in vars(audio).values() for name in tracks["track_id"]}
            note_unknown_ids(budget.related, track_ids, "this run")
        maker = SuiteMaker(chosen_suite, conditions, size, out, sources, threads, scheduler, audio, budget)
        # A run with --only is tuned on the same conditions as the run that it is compared with, so that an unchanged
        # matcher gets the same threshold.
        tuned_before = [other_run.results.tuned_on for _, other_run in other_runs]
        tuned_before += [History(out, spec.name).tuned_on(input_signature, condition_names) for spec in specs if only]
        previously_tuned_on = next(filter(None, tuned_before), [])
        to_tune_on = conditions_to_tune_on(maker, previously_tuned_on) if tune else []
        negative_conditions = [condition for condition, _ in chosen_suite.negative_chunks(size)]
        tools = audio_tools(chosen_suite, [*to_generate, *generated(to_tune_on), *negative_conditions])
        for path, other_run in other_runs:
            _raise_if_mismatch(path, other_run.fallback_mismatch(tools))
        plan = maker.make(to_tune_on)
        truths = [condition_truth(dataset, plan) for dataset in plan.test]
        empty_results = results_without_matchers(input_signature, chosen_suite, sources, plan, truths, tools, scheduler)
        for path, other_run in other_runs:
            _raise_if_mismatch(path, other_run.query_mismatch(empty_results.conditions, empty_results.tuned_on))

        # 3. Run and score each matcher.
        evaluated = []
        for spec in specs:
            with step(f"Running {spec.name}"):
                evaluated.append(evaluate_matcher(spec, plan, out, options))

        # 4. Rank the matchers, compare each with its previous version, and write the results and the report.
        return _rank_and_report(empty_results, evaluated, [other_run for _, other_run in other_runs], truths, out)


def _rank_and_report(
    empty_results: Results,
    evaluated: Sequence[MatcherResult],
    other_runs: Sequence[OtherRun],
    truths: Sequence[ConditionTruth],
    out: Path,
) -> Leaderboard:
    """Rank the matchers, compare each with its previous version, and write the results and the report.

    Each matcher's results are also added to the history in `out`, so that later runs can be compared with them.
    """
    systems = [result.system for result in evaluated]
    previous_versions, imported = split_other_runs(other_runs, [system["name"] for system in systems])
    results = leaderboard(empty_results, [*systems, *imported])
    executed = [system for system in results.systems if system["status"] != "failed" and system["origin"] is None]

    changes = []
    changed_queries = {}
    compared_runs = list(other_runs)
    for system in executed:
        name = system["name"]
        previous = previous_versions.get(name) or History(out, name).previous_version(system, results)
        if not previous:
            continue
        if previous.is_new:
            compared_runs.append(previous.run)
        change = measure_change(system, previous, results, truths)
        changes.append(change)
        changed_queries[name] = shown_queries(change, system, previous, (truth.dataset for truth in truths), out)
    tool_warnings = (other_run.tool_warning(results.tools) for other_run in compared_runs)
    distinct_warnings = dict.fromkeys(filter(None, tool_warnings))
    board = Leaderboard(**vars(replace(results, changes=changes, notes=[*results.notes, *distinct_warnings])))

    clips = {
        system["name"]: alarm_clips(system["budget"]["strongest"], out) for system in executed if "budget" in system
    }
    worst_queries = {result.system["name"]: result.worst for result in evaluated}
    plays = play_sections(board, {result.system["name"]: result.plays for result in evaluated}, out)
    page = leaderboard_page(board, worst_queries, changed_queries, clips, plays)
    back_up_replaced_results(out, board)
    write_text(out / RESULTS, board.as_json())
    write_text(out / REPORT, page)
    # The history of each matcher's versions is updated last. If the run is killed before it writes its report, the next
    # run therefore makes the same comparison with the previous version, and no change goes unreported.
    for system in executed:
        History(out, system["name"]).save(system, results)
    return board


def _default_suite(other_runs: Sequence[tuple[Path, OtherRun]], out: Path) -> Suite:
    """Return the default suite, or `default-4` if this run will be compared with results of that older suite."""
    stored = [(path, other_run.results) for path, other_run in other_runs]
    if not stored:
        with contextlib.suppress(AfbenchError):
            stored = [(out, read_results(out / RESULTS))]
    previous_default = load_suite("default-4")
    for path, results in stored:
        if parse_signature(results.signature).get("suite") == previous_default.label:
            note(
                f"Using the suite default-4, which has no false-alarm budget, because {path} holds results of that "
                "suite. To use the current default suite, add --suite default, and repeat any runs that you want to "
                "compare with."
            )
            return previous_default
    return load_suite(None)


def _other_runs(against: PathLike | Sequence[PathLike] | None) -> list[tuple[Path, OtherRun]]:
    """Load the results that `against` names, and return each with the path that the user gave for it."""
    paths = map(Path, as_paths(() if against is None else against))
    other_runs = []
    for path in paths:
        file = results_file(path).resolve()
        label = file.parent.name if file.name == RESULTS else file.name
        other_runs.append((path, OtherRun(label, Leaderboard.load(path), file.parent)))
    return other_runs


def _raise_if_mismatch(path: Path, mismatch: str | None) -> None:
    """Raise an error if there is a `mismatch`, which is a reason why the run at `path` is not comparable.

    The reason is a phrase that follows "It", such as "was made with --only, and lacks ...".
    """
    if mismatch:
        raise AfbenchError(f"{path} cannot be compared with this run. It {mismatch}.")
