"""A comparison as tables for people."""

import textwrap
from collections.abc import Sequence
from itertools import takewhile

from afbench.common.errors import plural
from afbench.common.numbers import format_exactly
from afbench.evaluation.alarm_curves import ROUND_RATES
from afbench.evaluation.compare import Comparison
from afbench.evaluation.results import ComparedSystem, PairedTest, Rates, by_name
from afbench.evaluation.verdict import format_hours, ranked_name, rate_label
from afbench.reporting.summary import alarm_table, f_label, f_note
from afbench.reporting.tables import TextTable, percent
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named
from afbench.scoring.tags import length_tags


def comparison_tables(comparison: Comparison) -> list[TextTable]:
    others = (
        ranking,
        best_claims,
        detection,
        differences,
        alarm_curves,
        shared_audio,
        alarms,
        tag_wins,
        thresholds,
        costs,
    )
    return [*by_length(comparison), *(make(comparison) for make in others)]


def by_length(comparison: Comparison) -> list[TextTable]:
    """The tables that papers print: systems by query length, for the right track and for its exact place."""
    tags = length_tags(comparison.systems[0]["tags"])
    header = ["matcher", *(tag.removeprefix("length:").replace("s", " s") for tag in tags)]
    return [
        TextTable(
            f"Hit rate by query length, {rate}, in percent, with 95% intervals",
            header,
            [[one["name"], *(percent(one["tags"][tag], rate) for tag in tags)] for one in comparison.systems],
        )
        for rate in dict.fromkeys((comparison.metric, "exact"))
        if tags
    ]


def detection(comparison: Comparison) -> TextTable:
    scored = [one for one in comparison.systems if "equal_error_rate" in one]
    rates = [key for key in (scored[0] if scored else ()) if key.startswith(("detection_rate", "equal_error"))]
    rows = [[one["name"], *(percent(one, rate) for rate in rates)] for one in scored]
    return TextTable("Against the queries that have no answer, in percent", ["matcher", *map(rate_label, rates)], rows)


def comparison_notes(comparison: Comparison) -> list[str]:
    has_up = any(system.get("up") for system in comparison.systems)
    up_note = ["UP is the right track at another place. It counts neither for nor against."] if has_up else []
    return [*f_note(level_named(comparison.level)), *up_note, *alarm_notes(comparison)]


def alarm_notes(comparison: Comparison) -> list[str]:
    """Say on which audio the false alarms an hour were counted, and what their intervals rest on."""
    if not (audio := comparison.unannotated_audio):
        return []
    kinds = {
        "queries with no answer": audio["negative_hours"],
        "unannotated stretches of other queries": audio["stretch_hours"],
    }
    counted = " and ".join(f"{format_hours(hours)} of {kind}" for kind, hours in kinds.items() if hours)
    units = [
        *([plural(audio["tracks"], "source track")] if audio["tracks"] else []),
        *([plural(audio["queries"], "query", "queries")] if audio["queries"] else []),
    ]
    notes = [f"False alarms/h are counted only in {counted}. Their intervals rest on {' and '.join(units)}."]
    if audio["distinct_hours"] < 0.95 * audio["hours"]:
        notes.append(f"Only {format_hours(audio['distinct_hours'])} of that audio is distinct; the rest repeats it.")
    return notes


def _alarm_rate(system: ComparedSystem) -> str:
    """Format a matcher's false alarms an hour with their interval, with more decimals if they are rare."""
    rate, low, high = (by_name(system)[f"false_alarms_per_hour{suffix}"] for suffix in ("", "_low", "_high"))
    digits = 1 if high >= 1 else 3
    return f"{rate:,.{digits}f} ({low:,.{digits}f}-{high:,.{digits}f})"


def alarm_curves(comparison: Comparison) -> TextTable:
    """Tabulate each matcher's micro-AP, and the most that its curve finds at a few rates of false alarms."""
    if not (audio := comparison.unannotated_audio):
        return TextTable("", [], [])
    limits = [0, *[rate for rate in ROUND_RATES if rate * audio["hours"] >= 1][:3]]

    def found_within(system: ComparedSystem, limit: float) -> str:
        points = takewhile(lambda point: point["false_alarms_per_hour"] <= limit * (1 + 1e-9), system["alarm_curve"])
        return f"{100 * max(recalls):.1f}" if (recalls := [point["recall"] for point in points]) else "-"

    rows = [
        [
            system["name"],
            _alarm_rate(system),
            percent(system, "micro_ap"),
            *(found_within(system, limit) for limit in limits),
        ]
        for system in comparison.systems
    ]
    found = rate_label(level_named(comparison.level).found_rate)
    header = ["matcher", "false alarms/h", "micro-AP", *(f"at {limit:,g}/h" for limit in limits)]
    return TextTable(f"Micro-AP, and {found} at each rate of false alarms, in percent", header, rows)


def shared_audio(comparison: Comparison) -> TextTable:
    """List the tracks that share a recording with a reference, or are related to one."""
    names = [system["name"] for system in comparison.systems]
    rows = [
        [pair["track"], pair["reference_id"], *(f"{pair['matches'][name]:,}" for name in names)]
        for pair in comparison.shared_audio or ()
    ]
    title = "Matches that are not counted, because the two tracks share audio or are related"
    return TextTable(title, ["outside the catalogue", "reference", *names], rows, (0, 1))


def _rates(comparison: Comparison) -> dict[str, str]:
    """The rates to show, and their labels."""
    level = level_named(comparison.level)
    return {rate: f_label(level, rate) for rate in (*level.headline, comparison.metric)}


def ranking(comparison: Comparison) -> TextTable:
    """Tabulate the totals. With a budget, the score, the false alarms an hour and the threshold come first."""
    rates, counts = _rates(comparison), [count for count in COUNTS if count in comparison.systems[0]]
    has_budget = comparison.budget is not None
    first = [rates.pop(comparison.metric), "false alarms/h", "threshold"] if has_budget else []

    def first_cells(system: ComparedSystem) -> list[str]:
        threshold = "none" if system["threshold"] is None else format_exactly(system["threshold"])
        return [percent(system, comparison.metric), _alarm_rate(system), threshold]

    rows = [
        [
            ranked_name(system),
            *(first_cells(system) if has_budget else ()),
            *(percent(system, rate) for rate in rates),
            *(f"{by_name(system)[count]:,.0f}" for count in counts),
        ]
        for system in comparison.systems
    ]
    scope = f"{comparison.level} within the budget" if has_budget else comparison.level
    title = f"{'Pooled' if counts else 'Mean'} {scope}, in percent, with 95% intervals"
    return TextTable(title, ["matcher", *first, *rates.values(), *map(str.upper, counts)], rows)


def best_claims(comparison: Comparison) -> TextTable:
    """Empty unless overlapping claims change some matcher's rate by a point."""
    rates, systems = _rates(comparison), comparison.systems
    matters = any(abs(by_name(one)[rate] - one["best_claim"][rate]) >= 0.01 for one in systems for rate in rates)
    rows = [[one["name"], *(percent(one["best_claim"], rate) for rate in rates)] for one in systems if matters]
    title = "With only a pair's best claim for each moment; the ranking takes the lower figure"
    return TextTable(title, ["matcher", *rates.values()], rows)


def differences(comparison: Comparison) -> TextTable:
    return paired_differences(comparison.comparisons, rate_label(comparison.metric))


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def paired_differences(tests: Sequence[PairedTest], measure: str) -> TextTable:
    rows = [
        [
            pair["a"],
            pair["b"],
            f"{100 * pair['difference']:+.1f}",
            f"{100 * pair['low']:+.1f} to {100 * pair['high']:+.1f}",
            p_value(pair["p_value"]),
        ]
        for pair in tests
    ]
    title = f"Paired differences in {measure}, with p corrected for their number"
    return TextTable(title, ["matcher", "against", "points", "95% interval", "p"], rows, (0, 1))


def thresholds(comparison: Comparison) -> TextTable:
    rates, level = _rates(comparison), level_named(comparison.level)

    def cells(name: str, choice: Rates | None) -> list[str]:
        if choice is None:
            return ["none", *[""] * len(rates)]
        threshold = comparison._short_thresholds.get((name, choice["threshold"]), choice["threshold"])
        return [format_exactly(threshold), *(percent(choice, rate) for rate in rates)]

    rows = []
    for one in comparison.systems:
        if (chosen := one["thresholds"]) and "precision" in rates:
            name, target = one["name"], f"precision {100 * comparison.target_precision:g}%"
            rows.append([name, f"best {rate_label(level.main_rate)}", *cells(name, chosen["best"])])
            rows.append([name, target, *cells(name, chosen["at_precision"])])
    title = "Thresholds chosen on half of the queries, and scored on the other half"
    return TextTable(title, ["matcher", "goal", "threshold", *rates.values()], rows, (0, 1))


def costs(comparison: Comparison) -> TextTable:
    columns = {"wall_seconds": "wall s", "cpu_seconds": "CPU s", "peak_memory_mb": "peak MB"}
    rows = [
        [one["name"], *(f"{one['cost'][key]:,.0f}" for key in columns)] for one in comparison.systems if one["cost"]
    ]
    return TextTable("Cost of indexing and querying", ["matcher", *columns.values()], rows)


def alarms(comparison: Comparison) -> TextTable:
    return alarm_table({one["name"]: one["false_alarms"] for one in comparison.systems if one["false_alarms"]})


def tag_wins(comparison: Comparison) -> TextTable:
    rows = []
    for one in comparison.systems:
        tags = ", ".join(f"{tag}*" if tag in one["clear_wins"] else tag for tag in one["wins"])
        lines = textwrap.wrap(tags, 56, break_on_hyphens=False)
        rows += [["" if number else one["name"], line] for number, line in enumerate(lines)]
    found = rate_label(level_named(comparison.level).found_rate)
    return TextTable(f"Tags where each has the highest {found} (* beyond chance)", ["matcher", "tags"], rows, (0, 1))
