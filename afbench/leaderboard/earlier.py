"""The results of other runs: whether they can be set beside this one's, and which part each matcher in them gets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbench.audio.tools import BUILT_IN, FILTER, INSTALL
from afbench.common.errors import first_few, note
from afbench.leaderboard.results import ConditionSummary, Results, ScoredSystem, is_within_budget, parse_signature

_MADE_FROM = {
    "suite": "another suite ({theirs}, and this run has {ours}); use the same suite file for both",
    "size": "another size ({theirs}, and this run has {ours}); use the same --size for both",
    "music": "other music ({theirs}, and this run has {ours}); both need the same files, under the same names",
    "sounds": "other noise, speech, rooms or microphones ({theirs}, and this run has {ours}); give both the same ones",
    "negatives": "other negatives ({theirs}, and this run has {ours}); use the same --negatives-dir for both",
    "budget": "a budget of {theirs} false alarms an hour, and this run has {ours}; use the same --false-alarms",
    "related": "other related tracks ({theirs}, and this run has {ours}); use the same --related for both",
}
_OF_A_DATASET = {"recipe": "recipe", "annotations": "annotations", "catalogue": "catalogue", "audio": "audio"}


def fallbacks_in(tools: Mapping[str, str]) -> list[str]:
    """Return the jobs that a fallback does in a way that sounds different from the first choice."""
    return sorted(job for job, tool in tools.items() if tool in (BUILT_IN, FILTER))


@dataclass(frozen=True)
class OtherRun:
    """`label` names it without a path, and is empty for one from the history. Any matches files are under `folder`."""

    label: str
    results: Results
    folder: Path

    @property
    def systems(self) -> list[ScoredSystem]:
        return [one for one in self.results.systems if one["status"] != "failed"]

    def differs_in_making(self, signature: str, conditions: Collection[str]) -> str | None:
        """What to say of it, if it was made from other things than the run of `signature`, or lacks a condition."""
        if not self.results.has_counts:
            return (
                "is from afbench 1.1.0, which ranked by another rule and kept no counts to test with; "
                "run its matchers again with this version"
            )
        ours, theirs = parse_signature(signature), parse_signature(self.results.signature)
        keys = list(_MADE_FROM)[: None if "budget" in theirs else -3]  # The last three come with a budget.
        if different := [key for key in keys if key in ours and ours[key] != theirs.get(key)]:
            said = (_MADE_FROM[key].format(ours=ours[key], theirs=ascii(theirs.get(key))[1:-1]) for key in different)
            return "was made with " + ". It also has ".join(said)
        if lacking := [name for name in conditions if name not in self._summaries]:
            return f"was made with --only, and lacks {first_few(lacking)}; use the same --only, or make it again whole"
        return None

    def differs_in_queries(self, conditions: Sequence[ConditionSummary], tuned_on: Sequence[str]) -> str | None:
        """What to say of it, if its queries are not those of `conditions`, or its matchers were tuned otherwise."""
        if bool(tuned_on) != bool(self.results.tuned_on):
            return f"is {'not ' if tuned_on else ''}tuned, unlike this run; give --no-tune to both, or to neither"
        if list(tuned_on) != self.results.tuned_on:
            return "was tuned on other conditions than this run, through --only; make it again whole"
        for ours in conditions:
            theirs = self._summaries[ours["name"]]
            own_parts, other_parts = parse_signature(ours["signature"]), parse_signature(theirs["signature"])
            different = [word for key, word in _OF_A_DATASET.items() if own_parts.get(key) != other_parts.get(key)]
            if different or (ours["queries"], ours["draws"]) != (theirs["queries"], theirs["draws"]):
                cure = "give both the same dataset" if ours["has_own_references"] else "make both with one afbench"
                return f"has other queries in {ours['name']} (the {', '.join(different or ['number'])} differ); {cure}"
        return None

    def differs_in_sound(self, tools: Mapping[str, str]) -> str | None:
        """Describe the difference if only one of the two runs used a fallback for a job that both needed."""
        ours, theirs = fallbacks_in(tools), fallbacks_in(self.results.tools)
        for job in sorted(set(ours).symmetric_difference(theirs) & tools.keys() & self.results.tools.keys()):
            cure = f"install the tools here with: {INSTALL}" if job in ours else "make it again on this machine"
            return (
                f"was made with {self.results.tools[job]!a} for {job}, and this run has {tools[job]!a}, so their "
                f"queries sound different; {cure}"
            )
        return None

    def tool_warning(self, tools: Mapping[str, str]) -> str | None:
        """Return a warning if it was made with other versions of the `tools`, or with unknown ones."""
        name, theirs = self.label or "The previous run", self.results.tools
        if tools and not theirs:
            return f"{name} does not record its audio tools, so its queries may differ from this run's."
        if changed := [job for job in tools if job in theirs and theirs[job] != tools[job]]:
            versions = ascii("; ".join(f"{job} {theirs[job]}, now {tools[job]}" for job in changed))[1:-1]
            return f"{name} was made with other tool versions ({versions}), so its queries may differ slightly."
        return None

    @property
    def _summaries(self) -> dict[str, ConditionSummary]:
        return {one["name"]: one for one in self.results.conditions}


@dataclass(frozen=True)
class PreviousVersion:
    """A matcher as it was in another `run`. Unless the change `is_new`, an earlier run has already shown it."""

    system: ScoredSystem
    run: OtherRun
    is_new: bool = True


def split_other_runs(
    others: Sequence[OtherRun], own: Collection[str]
) -> tuple[dict[str, PreviousVersion], list[ScoredSystem]]:
    """The earlier self of each of our `own` matchers, the first that was run under its name; and those that join.

    One whose name is taken gets its run's label too, unless it is the same matcher with the same answers.
    """
    selves: dict[str, PreviousVersion] = {}
    joined: dict[str, ScoredSystem] = {}
    seen: list[ScoredSystem] = []
    for other in others:
        if failed := [ascii(one["name"]) for one in other.results.systems if one["status"] == "failed"]:
            note(f"{first_few(failed)} failed in {other.label}, and is left out.")
    every = [(system, other) for other in others for system in other.systems]
    for system, other in sorted(every, key=lambda pair: pair[0]["origin"] is not None):  # those that only joined last
        name = system["name"]
        if name in own and name not in selves:
            selves[name] = PreviousVersion(system, other)
        elif not any(one["name"] == name and _answers(one) == _answers(system) for one in seen):
            while name in own or name in joined:
                name = f"{name} ({other.label})"
            joined[name] = {**system, "name": name, "origin": system["origin"] or other.label}
        seen.append(system)
    return selves, list(joined.values())


def is_unchanged(now: ScoredSystem, earlier: ScoredSystem) -> bool:
    """Return whether a matcher gave the same answers as before, in the conditions that it has now."""
    return _answers(now).items() <= _answers(earlier).items()


def _answers(system: ScoredSystem) -> Mapping[str, object]:
    return {
        name: (own["level"], own["draws"], own["best_claim_draws"], own["query_scores"], is_within_budget(system))
        for name, own in system["conditions"].items()
    }
