"""What a change did to a matcher, in words and tables."""

from afbench.common.errors import plural
from afbench.leaderboard.results import Change, PairedChange, Results
from afbench.reporting.comparison import p_value
from afbench.reporting.tables import TextTable

_MOST_TAGS_IN_WORDS = 3


def change_tables(board: Results) -> list[TextTable]:
    """For the terminal: only of new changes, and only what is beyond chance."""
    new = [change for change in board.changes if change["is_new"]]
    return [table for one in new for table in (conditions_table(one, is_brief=True), tags_table(one, is_brief=True))]


def has_moved(change: Change) -> bool:
    return bool(change["broken_count"] or change["fixed_count"] or change["difference"])


def in_words(change: Change) -> str:
    name = change["name"]
    if not change["is_new"]:
        last = f" Its last change: {_in_figures(change)}" if has_moved(change) else ""
        return f"{name}: unchanged since the last run.{last}"
    return f"{name}: {_in_figures(change)}"


def _in_figures(change: Change) -> str:
    since = f"against {change['against']}" if change["against"] else f"since {change['earlier_made']}"
    if not change["conditions"]:
        sentences = [f"scored at other levels {since}, so it cannot be compared."]
    elif not has_moved(change):
        sentences = [f"the same score in every query {since}."]
    else:
        judged = "better" if change["is_better"] else "worse" if change["is_worse"] else "which may be chance"
        of_what = " of the partial score" if change["is_partial"] else ""
        sentences = [
            f"{_points(change['difference'])} points{of_what} ({_bounds(change)}) {since}, {judged} "
            f"(p {'' if change['p_value'] < 0.001 else '= '}{p_value(change['p_value'])}).",
            f"{plural(change['fixed_count'], 'query', 'queries')} gained, and {change['broken_count']:,} lost.",
        ]
    if tags := [one["tag"] for one in change["tags"] if one["is_beyond_chance"]][:_MOST_TAGS_IN_WORDS]:
        sentences.append(f"The losses gather in {', '.join(tags)}.")
    if change.get("may_sound_different") and has_moved(change):
        sentences.append("The cause may be this run's fallback tools, and not the matcher.")
    if lower := change["easier_levels"]:
        sentences.append(f"It no longer gives the times for {', '.join(lower)}.")
    return " ".join([*sentences, *filter(None, [_cost_in_words(change)])])


def _cost_in_words(change: Change) -> str:
    now, then = change["cost"], change["earlier_cost"]
    if not now or not then:
        return ""
    elsewhere = "" if change["is_same_machine"] else ", but on another machine"
    return (
        f"CPU time went from {then['cpu_seconds']:,.1f} to {now['cpu_seconds']:,.1f} s, "
        f"and memory from {then['peak_memory_mb']:,.0f} to {now['peak_memory_mb']:,.0f} MB{elsewhere}."
    )


def regression(change: Change) -> str | None:
    """A sentence, if the matcher has become worse."""
    worse = [one["condition"] for one in change["conditions"] if one["is_worse"]]
    worse = [*(["its score"] if change["is_worse"] else []), *worse, *change["easier_levels"]]
    return f"{change['name']} is worse in {', '.join(worse)}." if worse else None


def conditions_table(change: Change, *, is_brief: bool = False) -> TextTable:
    rows = [
        [
            one["condition"],
            *(f"{100 * score:.1f}" for score in (one["earlier_score"], one["score"])),
            _points(one["difference"]),
            _bounds(one),
            p_value(one["p_value"]),
            "better" if one["is_better"] else "worse" if one["is_worse"] else "",
        ]
        for one in sorted(change["conditions"], key=lambda one: one["difference"])
        if one["is_better"] or one["is_worse"] or not is_brief
    ]
    which = "the conditions that moved beyond chance" if is_brief else "F1 in each condition"
    header = ["condition", "before", "now", "points", "95% interval", "p", ""]
    return TextTable(f"{change['name']}: {which}, with p corrected for their number", header, rows, (0, 6))


def tags_table(change: Change, *, is_brief: bool = False) -> TextTable:
    rows = [
        [
            one["tag"],
            f"{one['queries']:,}",
            *(f"{share:.0%}" for share in (one["lost"], one["lost_elsewhere"])),
            "beyond chance" if one["is_beyond_chance"] else "",
        ]
        for one in change["tags"]
        if one["is_beyond_chance"] or not is_brief
    ]
    title = f"{change['name']}: where the losses gather, as a share of the queries' earlier F1"
    return TextTable(title, ["tag", "queries", "lost", "elsewhere", ""], rows, (0, 4))


def _points(share: float) -> str:
    return f"{100 * share:+.1f}"


def _bounds(moved: PairedChange) -> str:
    return f"{_points(moved['low'])} to {_points(moved['high'])}"
