"""The `run` stage."""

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
from afbench.leaderboard.changes import change_of
from afbench.leaderboard.datasets import SuiteMaker, SuitePlan
from afbench.leaderboard.earlier import OtherRun, fallbacks_in, take_parts
from afbench.leaderboard.earlier_release import keep_earlier_release
from afbench.leaderboard.entries import MatcherResult, evaluate_matcher
from afbench.leaderboard.estimate import estimate
from afbench.leaderboard.history import History
from afbench.leaderboard.naming import Matchers, specs_of
from afbench.leaderboard.questions import Questions, audio_key, questions_of
from afbench.leaderboard.results import Results, parts_of
from afbench.leaderboard.run_folder import REPORT, claim_folder, keep_fuller_results
from afbench.leaderboard.score import leaderboard
from afbench.leaderboard.sources import Sources, gather_sources
from afbench.leaderboard.stored import RESULTS, results_file
from afbench.leaderboard.suite import Condition, Suite, generated, in_table, load_suite
from afbench.matchers.querying import this_machine
from afbench.matchers.session import RunOptions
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
        suite: A TOML file of conditions, in place of the built-in suite.
        only: The names of some conditions to run. The scores are then marked as partial.
        against: Other runs' `results.json` or folders. A matcher of the same name is the earlier self, and the others
            join the table without being run.
        noise_dir, speech_dir, impulse_dir, microphone_dir: Recordings to use in place of the synthetic ones.
        tune: Choose each matcher's setting and threshold on other queries. Otherwise take its first, and every answer.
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
    chosen_suite, options = load_suite(suite), RunOptions(usable_cores(threads), timeout, force, link, scheduler)
    conditions, specs, others = chosen_suite.chosen(only), specs_of(matchers), _other_runs(against)
    names = [condition.name for condition in conditions]
    given = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    recordings = {kind: Path(folder) for kind, folder in given.items() if folder is not None}
    for path, other in others:
        if results_file(path).resolve() == Path(out, RESULTS).resolve():
            note(f"{path} is about to be replaced by this run's results. To compare with it again, use a copy.")
        _refuse(path, other.differs_in_making(f"suite:{chosen_suite.label}|size:{size}", names))
    claim_folder(out := Path(out), inputs := [Path(music), *recordings.values()])
    with locked(out / ".lock", out):
        keep_earlier_release(out, inputs + [Path(one.dataset) for one in conditions if one.dataset])

        # 1. Find the distinct tracks.
        sources = gather_sources(Path(music), recordings, out, threads, scheduler)
        making = _making(chosen_suite, size, sources)
        for path, other in others:
            _refuse(path, other.differs_in_making(making, names))

        # 2. Make the datasets.
        if to_generate := generated(conditions):
            lengths = sources.tracks["track_duration"].tolist()
            log.info("%s", estimate(chosen_suite, to_generate, size, lengths, len(specs), options.threads))
        maker = SuiteMaker(chosen_suite, conditions, size, out, sources, threads, scheduler)
        tuned_before = [other.results.tuned_on for _, other in others]
        tuned_before += [History(out, spec.name).tuned_on(making, names) for spec in specs if only]
        to_tune_on = maker.to_tune_on(next(filter(None, tuned_before), [])) if tune else []
        tools = _tools(chosen_suite, [*to_generate, *to_tune_on])
        for path, other in others:
            _refuse(path, other.differs_in_sound(tools))
        plan = maker.make(to_tune_on)
        asked = [questions_of(dataset, dataset.condition in in_table(conditions)) for dataset in plan.test]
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
    asked: Sequence[Questions],
    out: Path,
) -> Leaderboard:
    systems = [result.system for result in evaluated]
    selves, joined = take_parts(others, [system["name"] for system in systems])
    results = leaderboard(blank, [*systems, *joined])
    own = [one for one in results.systems if one["status"] != "failed" and one["origin"] is None]
    changes, shown, compared_with = [], {}, list(others)
    for system in own:
        if earlier := selves.get(system["name"]) or History(out, system["name"]).earlier_self(system, results):
            compared_with += [earlier.run] if earlier.is_new else []
            changes.append(change := change_of(system, earlier, results, asked))
            shown[system["name"]] = shown_queries(change, system, earlier, (one.dataset for one in asked), out)
    warnings = dict.fromkeys(filter(None, (other.tool_warning(results.tools) for other in compared_with)))
    board = Leaderboard(**vars(replace(results, changes=changes, notes=[*results.notes, *warnings])))
    page = leaderboard_page(board, {result.system["name"]: result.worst for result in evaluated}, shown)
    keep_fuller_results(out, board)
    write_text(out / RESULTS, board.as_json())
    write_text(out / REPORT, page)
    for system in own:  # last, so that a run that is killed before it reports shows the same change again
        History(out, system["name"]).keep(system, results)
    return board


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


def _making(suite: Suite, size: Size, sources: Sources) -> str:
    """The part of the signature that says what the datasets are made from."""
    sounds = key_of(sources.recordings_keys)[:12] if sources.recordings else "synthetic"
    return f"suite:{suite.label}|size:{size}|music:{sources.music_key[:12]}|sounds:{sounds}"


def _before_any_answer(
    making: str,
    suite: Suite,
    sources: Sources,
    plan: SuitePlan,
    asked: Sequence[Questions],
    tools: dict[str, str],
    scheduler: str | None,
) -> Results:
    """The results, but for the matchers."""
    conditions = [one.dataset.condition for one in asked]
    tuned_on = [dataset.condition for dataset in plan.tuning]
    is_partial = len(conditions) < len(suite.conditions)
    parts = [f"afbench:{VERSION}", making, f"tuning:{'settings-and-threshold' if tuned_on else 'none'}"]
    if given := [one for one in asked if one.dataset.condition.dataset]:
        keys = [(parts_of(one.summary["signature"])["annotations"], audio_key(one.dataset)) for one in given]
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
        ],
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
