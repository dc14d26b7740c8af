"""Check whether the results of other runs can be compared with the current run, and decide how to use them.

Other runs come from `--against`, or from the history of earlier results in the run folder. Two runs are comparable only
if they used the same queries. This is checked with each run's signature, which is a line of `key:value` parts that
records what the queries were made from.

Each matcher in a comparable run is either the previous version of a current matcher, or an extra row for the
leaderboard.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbench.audio.tools import BUILT_IN, FILTER, INSTALL
from afbench.common.errors import first_few, note
from afbench.leaderboard.results import ConditionSummary, Results, ScoredSystem, is_within_budget, parse_signature

# Each key is a part of the signature. Its message is shown if that part differs between the runs, and completes the
# sentence "The other run was made with ...".
_MISMATCH_MESSAGES = {
    "suite": "another suite ({other}, and this run has {current}); use the same suite file for both",
    "size": "another size ({other}, and this run has {current}); use the same --size for both",
    "music": "other music ({other}, and this run has {current}); both runs need the same files, under the same names",
    "sounds": (
        "other recordings of noise, speech, rooms or microphones ({other}, and this run has {current}); use the same "
        "recordings for both"
    ),
    "negatives": "other negative queries ({other}, and this run has {current}); use the same --negatives-dir for both",
    "budget": "a budget of {other} false alarms per hour, and this run has {current}; use the same --false-alarms",
    "related": "other related tracks ({other}, and this run has {current}); use the same --related for both",
}
# These parts of a run's signature exist only if the run has a false-alarm budget.
_BUDGET_PARTS = ("negatives", "budget", "related")
# These parts of a condition's signature identify its dataset.
_DATASET_PARTS = ("recipe", "annotations", "catalogue", "audio")


def fallbacks_in(tools: Mapping[str, str]) -> list[str]:
    """Return the audio jobs, such as changing the tempo, for which a fallback is used.

    A fallback is a substitute for an audio tool that is not installed, and its output sounds different. `tools` maps
    each job to the tool that does it.
    """
    return sorted(job for job, tool in tools.items() if tool in (BUILT_IN, FILTER))


@dataclass(frozen=True)
class OtherRun:
    """The results of another run.

    Each `*_mismatch` method returns None if the runs are comparable in that respect. Otherwise it returns the reason,
    as a phrase that completes the sentence "The other run ...".

    Attributes:
        label: The run's name in messages and tables. The name contains no path, and is empty for a run from the
            history.
        results: The contents of the run's `results.json`.
        folder: The folder that contains the run's matches files, if they are available.
    """

    label: str
    results: Results
    folder: Path

    @property
    def systems(self) -> list[ScoredSystem]:
        """Return the records of the matchers that did not fail."""
        return [system for system in self.results.systems if system["status"] != "failed"]

    def input_mismatch(self, signature: str, conditions: Collection[str]) -> str | None:
        """Describe how the other run's inputs differ from those in the current run's `signature`.

        The runs are also not comparable if the other run lacks any of the `conditions`.
        """
        if not self.results.has_counts:
            return (
                "is from afbench 1.1.0, which ranked matchers differently and did not store the counts that a paired "
                "test needs; run its matchers again with this version"
            )
        current_parts, other_parts = parse_signature(signature), parse_signature(self.results.signature)
        mismatches = []
        for key, message in _MISMATCH_MESSAGES.items():
            if key in _BUDGET_PARTS and "budget" not in other_parts:
                continue
            if key in current_parts and current_parts[key] != other_parts.get(key):
                other_value = ascii(other_parts.get(key))[1:-1]  # This escapes any control characters.
                mismatches.append(message.format(current=current_parts[key], other=other_value))
        if mismatches:
            return "was made with " + ". It also has ".join(mismatches)
        if missing := [name for name in conditions if name not in self._summaries]:
            return (
                f"was made with --only, and lacks {first_few(missing)}; use the same --only, or repeat that run "
                "without --only"
            )
        return None

    def query_mismatch(self, conditions: Sequence[ConditionSummary], tuned_on: Sequence[str]) -> str | None:
        """Describe how the other run's queries or tuning conditions differ from the current run's."""
        if bool(tuned_on) != bool(self.results.tuned_on):
            return f"is {'not ' if tuned_on else ''}tuned, unlike this run; use --no-tune for both runs, or for neither"
        if list(tuned_on) != self.results.tuned_on:
            return "was tuned on other conditions than this run, because of --only; repeat that run without --only"
        for current in conditions:
            other = self._summaries[current["name"]]
            current_parts, other_parts = parse_signature(current["signature"]), parse_signature(other["signature"])
            differences = [key for key in _DATASET_PARTS if current_parts.get(key) != other_parts.get(key)]
            # The key `draws` is the number of query groups, which are the units that a paired test compares.
            if differences or (current["queries"], current["draws"]) != (other["queries"], other["draws"]):
                has_other_data = differences or current["queries"] != other["queries"]
                requirement = "dataset" if current["has_own_references"] and has_other_data else "version of afbench"
                return (
                    f"has other queries in {current['name']} (they differ in: {', '.join(differences or ['number'])}); "
                    f"use the same {requirement} for both runs"
                )
        return None

    def fallback_mismatch(self, tools: Mapping[str, str]) -> str | None:
        """Describe any audio job, such as changing the tempo, for which only one of the runs used a fallback."""
        current_fallbacks, other_fallbacks = set(fallbacks_in(tools)), set(fallbacks_in(self.results.tools))
        common_jobs = tools.keys() & self.results.tools.keys()
        for job in sorted((current_fallbacks ^ other_fallbacks) & common_jobs):
            if job in current_fallbacks:
                cure = f"install the tools here with: {INSTALL}"
            else:
                cure = "repeat that run on this machine"
            return (
                f"was made with {self.results.tools[job]!a} for {job}, and this run has {tools[job]!a}, so their "
                f"queries sound different; {cure}"
            )
        return None

    def tool_warning(self, tools: Mapping[str, str]) -> str | None:
        """Return a warning if the other run used different versions of the audio `tools`, or did not record them."""
        name = self.label or "The previous run"
        other_tools = self.results.tools
        if tools and not other_tools:
            return f"{name} does not record its audio tools, so its queries may differ from this run's."
        if changed_jobs := [job for job in tools if job in other_tools and other_tools[job] != tools[job]]:
            versions = ascii("; ".join(f"{job} {other_tools[job]}, now {tools[job]}" for job in changed_jobs))[1:-1]
            return f"{name} was made with other tool versions ({versions}), so its queries may differ slightly."
        return None

    @property
    def _summaries(self) -> dict[str, ConditionSummary]:
        """Return the summary of each of the run's conditions, by name."""
        return {summary["name"]: summary for summary in self.results.conditions}


@dataclass(frozen=True)
class PreviousVersion:
    """A matcher's results in an earlier run, against which its current results are compared.

    Attributes:
        system: The matcher's record in the earlier run.
        run: The earlier run.
        is_new: Whether this comparison is being reported for the first time. It is false if the matcher's results have
            not changed since its last run.
    """

    system: ScoredSystem
    run: OtherRun
    is_new: bool = True


def split_other_runs(
    other_runs: Sequence[OtherRun], current_names: Collection[str]
) -> tuple[dict[str, PreviousVersion], list[ScoredSystem]]:
    """Divide the matchers of other runs into previous versions and additional rows for the leaderboard.

    `current_names` has the names of the matchers in the current run. For each of these names, the first matcher with
    that name in `other_runs` is taken as the previous version.

    Each remaining matcher becomes an additional row, unless it has the same name and the same results as an earlier
    matcher in `other_runs`. If the row's name is already in use, the label of its run is appended, as in
    `baseline (old-run)`.

    Returns:
        The previous versions by matcher name, and the records of the additional matchers.
    """
    for run in other_runs:
        if failed := [ascii(system["name"]) for system in run.results.systems if system["status"] == "failed"]:
            note(f"{first_few(failed)} failed in {run.label}, and is left out.")
    candidates = [(system, run) for run in other_runs for system in run.systems]
    # The other run may itself have copied some results from a third run, with --against. Put those copied results last,
    # so that a matcher that was really run is preferred as the previous version.
    candidates.sort(key=lambda candidate: candidate[0]["origin"] is not None)

    previous_versions: dict[str, PreviousVersion] = {}
    additional: dict[str, ScoredSystem] = {}
    seen: list[ScoredSystem] = []
    for system, run in candidates:
        name = system["name"]
        if name in current_names and name not in previous_versions:
            previous_versions[name] = PreviousVersion(system, run)
        elif not any(record["name"] == name and _outcomes(record) == _outcomes(system) for record in seen):
            while name in current_names or name in additional:
                name = f"{name} ({run.label})"
            additional[name] = {**system, "name": name, "origin": system["origin"] or run.label}
        seen.append(system)
    return previous_versions, list(additional.values())


def is_unchanged(current: ScoredSystem, previous: ScoredSystem) -> bool:
    """Return whether a matcher has the same results as its previous version in all of its current conditions."""
    return _outcomes(current).items() <= _outcomes(previous).items()


def _outcomes(system: ScoredSystem) -> Mapping[str, object]:
    """Return a matcher's results by condition, reduced to the values that show whether the matcher has changed.

    The keys `draws` and `best_claim_draws` hold the TP, FP and FN counts in each query group. `draws` counts all
    matches, and `best_claim_draws` counts only the best of any overlapping matches to one reference. `query_scores`
    holds the F1 of each query.
    """
    return {
        name: (
            result["level"],
            result["draws"],
            result["best_claim_draws"],
            result["query_scores"],
            is_within_budget(system),
        )
        for name, result in system["conditions"].items()
    }
