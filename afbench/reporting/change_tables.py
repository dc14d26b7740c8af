"""Sentences and tables that compare a matcher with its previous version.

The previous version is a matcher of the same name, either from an earlier run in the same folder or from the results
that were passed to `--against`. A `Change` record holds the comparison. If the matcher's results are the same as in the
last run, there is nothing new to compare. The record then keeps the most recent comparison that found a difference, and
its `is_new` is False.
"""

from afbench.common.errors import plural
from afbench.leaderboard.results import Change, Results
from afbench.reporting import captions
from afbench.reporting.comparison import difference_cells
from afbench.reporting.tables import TextTable

_MAX_TAGS_IN_SENTENCE = 3


def change_tables(board: Results) -> list[TextTable]:
    """Tabulate the conditions and tags that changed significantly, for each matcher that changed in this run."""
    tables = []
    for change in board.changes:
        if change["is_new"]:
            tables += [conditions_table(change, only_significant=True), tags_table(change, only_significant=True)]
    return tables


def has_different_results(change: Change) -> bool:
    """Return whether the mean F1, or the F1 of any query, differs from that of the previous version."""
    return bool(change["broken_count"] or change["fixed_count"] or change["difference"])


def describe_change(change: Change, *, is_brief: bool = False) -> str:
    """Describe in a paragraph how a matcher differs from its previous version.

    If `is_brief` is set, omit the numbers of changed queries, the CPU time and the memory. The brief text also omits a
    change that an earlier run found, unless that change made the matcher worse. Repeating a run therefore does not hide
    a regression.
    """
    name = change["name"]
    if change["is_new"]:
        return f"{name}: {_describe_difference(change, is_brief=is_brief)}"
    unchanged = f"{name}: unchanged since the last run."
    if is_brief:
        regression = describe_regression(change)
        return f"{unchanged} Its last change was a regression: {regression}" if regression else unchanged
    if not has_different_results(change):
        return unchanged
    return f"{unchanged} When it last changed, {_describe_difference(change, is_brief=False)}"


def _describe_difference(change: Change, *, is_brief: bool) -> str:
    """Describe the change in F1. The text starts in lower case, because it follows a prefix such as "baseline: "."""
    source = f"in {change['against']}" if change["against"] else f"of {change['earlier_made']}"
    previous = f"the previous version {source}"
    if not change["conditions"]:
        sentences = [f"the results cannot be compared with {previous}, which was scored at different scoring levels."]
    elif not has_different_results(change):
        sentences = [f"every query has the same F1 as with {previous}."]
    else:
        measure = "partial mean F1" if change["is_partial"] else "mean F1"
        relation = "" if change["p_value"] < 0.001 else "= "
        difference, interval, p_value = difference_cells(change)
        sentences = [
            f"{measure} changed by {difference} percentage points (95% interval {interval}) from {previous}.",
            f"{_describe_significance(change)} (p {relation}{p_value}).",
        ]
        if not is_brief:
            improved = plural(change["fixed_count"], "query", "queries")
            sentences.append(f"{improved} improved, and {change['broken_count']:,} got worse.")
    significant_tags = [tag_change["tag"] for tag_change in change["tags"] if tag_change["is_beyond_chance"]]
    if significant_tags:
        quoted_tags = " or ".join(f"'{tag}'" for tag in significant_tags[:_MAX_TAGS_IN_SENTENCE])
        sentences.append(f"The regressions are concentrated in queries tagged {quoted_tags}.")
    if change.get("may_sound_different") and has_different_results(change):
        sentences.append("The cause may be this run's fallback tools for processing audio, rather than the matcher.")
    if change["easier_levels"]:
        names = ", ".join(change["easier_levels"])
        sentences.append(f"The matcher no longer reports the match times that these conditions need: {names}.")
    if change.get("is_newly_over_budget"):
        sentences.append("The matcher now exceeds the false-alarm budget, which the previous version met.")
    return captions.join(*sentences, "" if is_brief else _describe_cost(change))


def _describe_significance(change: Change) -> str:
    """Return a sentence, without its full stop, that says whether the change in mean F1 is significant."""
    if change["is_better"]:
        return "The improvement is statistically significant"
    if change["is_worse"]:
        return "The regression is statistically significant"
    return "The change is not statistically significant"


def _describe_cost(change: Change) -> str:
    """Return a sentence that compares CPU time and memory, or an empty string if either version's cost is unknown."""
    current, previous = change["cost"], change["earlier_cost"]
    if not current or not previous:
        return ""
    caveat = "" if change["is_same_machine"] else ", but the two versions ran on different machines"
    return (
        f"CPU time went from {previous['cpu_seconds']:,.1f} to {current['cpu_seconds']:,.1f} s, "
        f"and peak memory from {previous['peak_memory_mb']:,.0f} to {current['peak_memory_mb']:,.0f} MB{caveat}."
    )


def describe_regression(change: Change) -> str | None:
    """Return a sentence that lists a matcher's regressions since its previous version, or None if there are none.

    A regression is a statistically significant fall in the mean F1 or in one condition's F1. It is also a regression if
    the matcher no longer reports the begin and end times that are needed to score a condition.
    """
    worse_in = ["mean F1"] if change["is_worse"] else []
    worse_in += [condition["condition"] for condition in change["conditions"] if condition["is_worse"]]
    worse_in += change["easier_levels"]
    return f"{change['name']} is worse than its previous version in: {', '.join(worse_in)}." if worse_in else None


def conditions_table(change: Change, *, only_significant: bool = False) -> TextTable:
    """Tabulate a matcher's previous and current F1 in each condition, starting with the largest decrease."""
    rows = []
    for condition in sorted(change["conditions"], key=lambda condition: condition["difference"]):
        if condition["is_better"]:
            outcome = "better"
        elif condition["is_worse"]:
            outcome = "worse"
        elif only_significant:
            continue
        else:
            outcome = ""
        rows.append(
            [
                condition["condition"],
                f"{100 * condition['earlier_score']:.1f}",
                f"{100 * condition['score']:.1f}",
                *difference_cells(condition),
                outcome,
            ]
        )
    subject = "conditions with a statistically significant change" if only_significant else "change in each condition"
    header = ["condition", "previous F1", "current F1", "change", "95% interval", "p-value", "outcome"]
    caption = captions.join(
        "Each row is a condition (one kind of query). F1 is in percent, and the change and its confidence interval are "
        "in percentage points. The p-values are corrected for the number of conditions.",
        "" if only_significant else "An outcome is shown only where the change is statistically significant.",
    )
    return TextTable(f"{change['name']}: {subject}", header, rows, (0, 6), caption)


def tags_table(change: Change, *, only_significant: bool = False) -> TextTable:
    """Tabulate the tags, such as `tempo:large`, on whose queries a matcher lost the most F1.

    A tag is listed if its queries lost at least twice as much F1 as the other queries, in relative terms. For example,
    the tagged queries lost 20% of their previous F1, and the other queries lost 10% or less.
    """
    rows = [
        [
            tag_change["tag"],
            f"{tag_change['queries']:,}",
            f"{tag_change['lost']:.0%}",
            f"{tag_change['lost_elsewhere']:.0%}",
            "yes" if tag_change["is_beyond_chance"] else "no",
        ]
        for tag_change in change["tags"]
        if tag_change["is_beyond_chance"] or not only_significant
    ]
    header = ["tag", "queries", "F1 lost", "F1 lost by other queries", "significant"]
    caption = (
        "Each row covers the queries that have one tag, such as a particular distortion. The percentages show how much "
        "of their previous F1 those queries lost, and how much all other queries lost. The last column says whether "
        "the tag's loss is statistically significant."
    )
    return TextTable(f"{change['name']}: tags with the largest regressions", header, rows, (0, 4), caption)
