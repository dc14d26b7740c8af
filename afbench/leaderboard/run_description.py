"""Describe a run apart from its matchers: its signature, its audio, its tools and its false-alarm budget."""

from collections.abc import Sequence

from afbench.audio.tools import find_tools, tool_versions
from afbench.common.cache import key_of
from afbench.common.choices import Size
from afbench.common.version import VERSION
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.datasets import SuitePlan
from afbench.leaderboard.negative_audio import all_spans, distinct_hours, negative_hours
from afbench.leaderboard.other_runs import fallbacks_in
from afbench.leaderboard.results import BudgetSummary, Results, parse_signature
from afbench.leaderboard.sources import Sources
from afbench.leaderboard.suite import Condition, Suite, generated
from afbench.leaderboard.truth import ConditionTruth, audio_key
from afbench.matchers.querying import this_machine
from afbench.tables.tracks import SHORTEST_USABLE

# This maps each kind of recording that the user can supply for distortions to its name in the results.
_SOUNDS = {"noise": "noise", "speech": "speech", "impulses": "rooms", "microphones": "microphones"}


def signature_of_inputs(suite: Suite, size: Size, sources: Sources, budget: Budget | None) -> str:
    """Return the part of the run's signature that identifies its suite, size, audio and false-alarm budget.

    A signature is a line of `key:value` parts. It is stored with the results, and shows whether two runs are
    comparable.
    """
    sounds = key_of(sources.recordings_keys)[:12] if sources.recordings else "synthetic"
    budget_part = f"|negatives:{sources.negatives_key}|{budget.signature}" if budget else ""
    return f"suite:{suite.label}|size:{size}|music:{sources.music_key[:12]}|sounds:{sounds}{budget_part}"


def results_without_matchers(
    input_signature: str,
    suite: Suite,
    sources: Sources,
    plan: SuitePlan,
    truths: Sequence[ConditionTruth],
    tools: dict[str, str],
    scheduler: str | None,
) -> Results:
    """Build a `Results` with the run's metadata and no matchers yet."""
    conditions = [truth.dataset.condition for truth in truths]
    tuned_on = [dataset.condition for dataset in plan.tuning]
    is_partial = len(conditions) < len(suite.conditions)
    # A fallback is a substitute for an audio tool that is not installed. It makes the queries sound different.
    fallbacks = fallbacks_in(tools)

    parts = [f"afbench:{VERSION}", input_signature, f"tuning:{'settings-and-threshold' if tuned_on else 'none'}"]
    external_keys = [
        (parse_signature(truth.summary["signature"])["annotations"], audio_key(truth.dataset))
        for truth in truths
        if truth.dataset.condition.dataset
    ]
    if external_keys:
        parts.append(f"datasets:{key_of(external_keys)[:12]}")
    hashes = {
        digest
        for condition in generated(conditions)
        for digest in suite.chosen_profile(condition).profile.functions.values()
    }
    if hashes:
        parts.append("functions:" + ",".join(digest[:12] for digest in sorted(hashes)))
    if fallbacks:
        parts.append("fallbacks:" + ",".join(fallbacks))
    if is_partial:
        parts.append("only:" + ",".join(condition.folder for condition in conditions))
        if tuned_on:
            parts.append("tuned-on:" + ",".join(condition.folder for condition in tuned_on))

    notes = [
        f"Fallback: {tool.fallback}. The results are not comparable with those of a run without this fallback."
        for tool in (find_tools(fallbacks) if fallbacks else ())
        if tool.job in fallbacks
    ]
    if not plan.budget:
        notes += _few_tracks_warnings(truths)
    first_generated = next((truth.dataset for truth in truths if not truth.dataset.condition.dataset), None)
    reference_ids = list(first_generated.audio.references.files) if first_generated else []
    short_ids = sources.tracks["track_id"][sources.tracks["track_duration"] < SHORTEST_USABLE]
    return Results(
        signature="|".join(parts),
        verdict="",
        systems=[],
        conditions=[truth.summary for truth in truths],
        sounds=_sounds(suite, conditions, sources),
        only=[condition.name for condition in conditions] if is_partial else [],
        tuned_on=[condition.name for condition in tuned_on],
        references=len(reference_ids) or None,
        short_references=int(short_ids.isin(reference_ids).sum()),
        machine=this_machine(scheduler),
        tools=tools,
        notes=notes,
        budget=_budget_summary(plan),
    )


def _few_tracks_warnings(truths: Sequence[ConditionTruth]) -> list[str]:
    """Return a warning that the condition that sets `negatives` uses few tracks, if there is such a condition.

    Call this only for a suite that has no false-alarm budget. Such a suite repeats that condition's queries with
    catalogues of three sizes, so the queries can be cut only from the held-out tracks and from the few tracks in the
    smallest catalogue.
    """
    warnings = []
    for truth in truths:
        if not truth.dataset.condition.negatives:
            continue
        annotated_tracks = truth.summary["tracks"]
        negative_tracks = truth.dataset.chunks["track"].nunique() - annotated_tracks
        warnings.append(
            f"The condition {truth.summary['name']} is based on few tracks: its queries come from {annotated_tracks} "
            f"of the {len(truth.dataset.audio.references.files):,} references, and from {negative_tracks} outside the "
            "catalogue. A suite that sets false_alarms_per_hour uses the whole catalogue."
        )
    return warnings


def _budget_summary(plan: SuitePlan) -> BudgetSummary | None:
    """Describe the run's false-alarm budget and its negative queries, or return None if it has no budget."""
    if plan.budget is None:
        return None
    spans = all_spans(plan.negatives)
    is_block = spans["file"] == ""
    summary = BudgetSummary(
        false_alarms_per_hour=plan.budget.per_hour,
        hours=negative_hours(plan.negatives),
        distinct_hours=distinct_hours(plan.negatives),
        tracks=spans["track"][~is_block].nunique(),
        references=len(plan.by_catalogue(plan.negatives)[-1][0].audio.references.files),
        catalogue_size=plan.budget.catalogue_size,
    )
    if is_block.any():
        summary["blocks"] = spans["track"][is_block].nunique()
    return summary


def audio_tools(suite: Suite, conditions: Sequence[Condition]) -> dict[str, str]:
    """Return the versions of the audio tools that are needed to generate these conditions."""
    jobs = {job for condition in conditions for job in suite.chosen_profile(condition).typical.jobs}
    return tool_versions(jobs) if conditions else {}


def _sounds(suite: Suite, conditions: Sequence[Condition], sources: Sources) -> dict[str, str]:
    """Return whether each kind of sound that the conditions use is `recorded` or `synthetic`.

    A kind is `recorded` only if the user supplied recordings of it and one of the conditions can use them.
    """
    profiles = [suite.chosen_profile(condition) for condition in generated(conditions)]
    used = {effect.recordings for profile in profiles for effect in profile.typical.effects}
    used |= {"speech" for profile in profiles if profile.profile.programme}
    recorded = {kind for profile in profiles for kind in profile.recordings if kind in sources.recordings}
    return {name: "recorded" if kind in recorded else "synthetic" for kind, name in _SOUNDS.items() if kind in used}
