"""Build the tables and notes that `afbench compare` prints and that the page of `afbench report` shows.

A `Comparison` holds the results of several matchers on one dataset. Its `systems` are the matchers, and its `metric` is
the metric by which they are ranked, such as F1 or recall. In this module's identifiers, `rate` usually means such a
metric, and `level` means the scoring level (the unit in which results are counted, such as files or seconds).

If a table does not apply to a comparison, the function that builds it returns a table with no rows, which is not
displayed.
"""

import textwrap
from collections.abc import Sequence
from itertools import takewhile

from afbench.common.errors import plural
from afbench.common.numbers import format_exactly
from afbench.evaluation.alarm_curves import ROUND_RATES
from afbench.evaluation.compare import Comparison
from afbench.evaluation.results import ComparedSystem, PairedTest, Rates, by_name
from afbench.evaluation.verdict import format_hours, ranked_name, rate_label
from afbench.reporting import captions, play_tables
from afbench.reporting.summary import alarm_table, level_rate_label
from afbench.reporting.tables import TextTable, format_threshold, percent
from afbench.scoring.level import COUNTS
from afbench.scoring.levels import level_named
from afbench.scoring.tags import length_tags


def comparison_tables(comparison: Comparison) -> list[TextTable]:
    """Return all the tables of a comparison, in the order in which they are printed."""
    return [
        *hit_rate_tables(comparison),
        ranking_table(comparison),
        best_claim_table(comparison),
        detection_table(comparison),
        durations_table(comparison),
        differences_table(comparison),
        recall_by_alarm_rate_table(comparison),
        shared_audio_table(comparison),
        false_alarm_table(comparison),
        tag_wins_table(comparison),
        thresholds_table(comparison),
        cost_table(comparison),
    ]


def hit_rate_tables(comparison: Comparison) -> list[TextTable]:
    """Tabulate hit rates by matcher and query length, as research papers do.

    Only the scoring level `identification`, which checks whether the true reference is among a matcher's best
    candidates, has these tables. One table shows the hit rate that the matchers are ranked by. The other shows the
    `exact` hit rate, for which a hit must also give the correct position in the reference.
    """
    tags = length_tags(comparison.systems[0]["tags"])
    if not tags:
        return []
    header = ["matcher", *(tag.removeprefix("length:").replace("s", " s") for tag in tags)]
    caption = captions.join(
        "Each cell is the percentage of the queries of one length that were hits.",
        captions.HIT_RATES,
        captions.INTERVALS,
    )
    tables = []
    for rate in dict.fromkeys((comparison.metric, "exact")):
        rows = []
        for system in comparison.systems:
            rows.append([system["name"], *(percent(system["tags"][tag], rate) for tag in tags)])
        tables.append(TextTable(f"Hit rate by query length: {rate_label(rate)}", header, rows, caption=caption))
    return tables


def detection_table(comparison: Comparison) -> TextTable:
    """Tabulate the detection rate and the equal error rate of each matcher for which they were measured."""
    systems = [system for system in comparison.systems if "equal_error_rate" in system]
    keys = systems[0] if systems else ()
    rates = [key for key in keys if key.startswith(("detection_rate", "equal_error"))]
    rows = [[system["name"], *(percent(system, rate) for rate in rates)] for system in systems]
    caption = (
        "Negative queries contain no audio from the catalogue, so a matcher should reject them. For the detection "
        "rate, the threshold is set to accept only the proportion of negative queries that the column name states. The "
        "detection rate is the percentage of chunks that are then identified correctly. The equal error rate is the "
        "percentage of chunks that are missed at the threshold that accepts an equal percentage of negative queries."
    )
    return TextTable("Rejecting negative queries", ["matcher", *map(rate_label, rates)], rows, caption=caption)


def durations_table(comparison: Comparison) -> TextTable:
    """Tabulate each matcher's false reports and the accuracy of its durations. This needs the `plays` level."""
    systems = comparison.systems if comparison.level == "plays" else []
    table = play_tables.durations_table("Durations of the plays", {system["name"]: system for system in systems})
    rates = (system["false_reports_per_hour"] for system in systems)
    rows = [[*row, "-" if rate is None else f"{rate:,.1f}"] for row, rate in zip(table.rows, rates, strict=True)]
    return table._replace(header=[*table.header, "false reports per hour"], rows=rows)


def alarm_notes(comparison: Comparison) -> list[str]:
    """Describe the audio in which false alarms were counted, and say how many tracks and queries it comes from."""
    if not (audio := comparison.unannotated_audio):
        return []
    hours_by_kind = {
        "negative queries": audio["negative_hours"],
        "unannotated stretches of other queries": audio["stretch_hours"],
    }
    counted_audio = " and ".join(f"{format_hours(hours)} of {kind}" for kind, hours in hours_by_kind.items() if hours)
    sources = []
    if audio["tracks"]:
        sources.append(plural(audio["tracks"], "source track"))
    if audio["queries"]:
        sources.append(plural(audio["queries"], "query", "queries"))
    if audio["blocks"]:
        sources.append(f"{plural(audio['blocks'], 'five-minute block')} of long recordings")
    notes = [
        f"False alarms per hour are counted only in audio that is not in the catalogue: {counted_audio}. "
        f"Their confidence intervals are based on {' and '.join(sources)}."
    ]
    if audio["distinct_hours"] < 0.95 * audio["hours"]:
        notes.append(f"Only {format_hours(audio['distinct_hours'])} of that audio is distinct; the rest is repeated.")
    return notes


def _format_alarm_rate(system: ComparedSystem) -> str:
    """Format a matcher's false alarms per hour and their confidence interval, with more decimals for a low rate."""
    rate, low, high = (by_name(system)[f"false_alarms_per_hour{suffix}"] for suffix in ("", "_low", "_high"))
    digits = 1 if high >= 1 else 3
    return f"{rate:,.{digits}f} ({low:,.{digits}f}-{high:,.{digits}f})"


def recall_by_alarm_rate_table(comparison: Comparison) -> TextTable:
    """Tabulate each matcher's best recall under each of a few false-alarm budgets, and its average precision."""
    if not (audio := comparison.unannotated_audio):
        return TextTable("", [], [])
    # A budget is shown only if it allows at least one false alarm in the available audio. For example, a budget of 0.1
    # false alarms per hour needs 10 hours of audio. A budget of 0 is always shown.
    measurable_rates = [rate for rate in ROUND_RATES if rate * audio["hours"] >= 1]
    limits = [0, *measurable_rates[:3]]

    def best_recall_within(system: ComparedSystem, limit: float) -> str:
        points = takewhile(lambda point: point["false_alarms_per_hour"] <= limit * (1 + 1e-9), system["alarm_curve"])
        recalls = [point["recall"] for point in points]
        return f"{100 * max(recalls):.1f}" if recalls else "-"

    rows = [
        [
            system["name"],
            _format_alarm_rate(system),
            percent(system, "micro_ap"),
            *(best_recall_within(system, limit) for limit in limits),
        ]
        for system in comparison.systems
    ]
    found_rate = rate_label(level_named(comparison.level).found_rate)
    header = ["matcher", "false alarms per hour", "micro-AP", *(f"at {limit:,g}/h" for limit in limits)]
    caption = captions.join(
        "The second column is the measured rate of false alarms, with its 95% confidence interval in brackets.",
        f'Each "at" column is the best {found_rate} that a threshold can give with at most that many false alarms per '
        "hour; a dash means that no threshold is strict enough.",
        captions.MICRO_AP,
        f"Micro-AP and {found_rate} are percentages.",
    )
    return TextTable(f"{found_rate.capitalize()} at several false-alarm rates", header, rows, caption=caption)


def shared_audio_table(comparison: Comparison) -> TextTable:
    """List the pairs of tracks between which a match is not counted as a false alarm.

    One track is the source of a negative query, and the other is a reference. Either the two tracks contain the same
    audio, or the user listed the pair in the `--related` file.
    """
    names = [system["name"] for system in comparison.systems]
    rows = [
        [pair["track"], pair["reference_id"], *(f"{pair['matches'][name]:,}" for name in names)]
        for pair in comparison.shared_audio or ()
    ]
    header = ["track outside the catalogue", "reference", *names]
    caption = captions.join(captions.SHARED_AUDIO, "The numbers show how many such matches each matcher reported.")
    return TextTable("Shared audio and related tracks", header, rows, (0, 1), caption)


def _rate_labels(comparison: Comparison) -> dict[str, str]:
    """Return the column headings, by metric, for the scoring level's headline metrics and the ranking metric."""
    level = level_named(comparison.level)
    labels = {rate: level_rate_label(level, rate) for rate in (*level.headline, comparison.metric)}
    # The ranking metric `f1` is the lower of two F1 values, so it can differ from the scoring level's own F1.
    return {
        rate: f"{label} of all matches" if rate != comparison.metric and label == labels[comparison.metric] else label
        for rate, label in labels.items()
    }


def ranking_table(comparison: Comparison) -> TextTable:
    """Tabulate each matcher's overall metrics and its counts (such as TP and FP), in order of rank.

    With a false-alarm budget, the first columns are the ranking metric, the false alarms and the threshold.
    """
    level = level_named(comparison.level)
    labels = _rate_labels(comparison)
    metric_label = labels[comparison.metric]
    counts = [count for count in COUNTS if count in comparison.systems[0]]
    has_budget = comparison.budget is not None
    budget_header = [labels.pop(comparison.metric), "false alarms per hour", "threshold"] if has_budget else []

    def budget_cells(system: ComparedSystem) -> list[str]:
        return [percent(system, comparison.metric), _format_alarm_rate(system), format_threshold(system["threshold"])]

    rows = [
        [
            ranked_name(system),
            *(budget_cells(system) if has_budget else ()),
            *(percent(system, rate) for rate in labels),
            *(f"{by_name(system)[count]:,.0f}" for count in counts),
        ]
        for system in comparison.systems
    ]
    title = f"Ranking by {metric_label} at the {comparison.level} level"
    title += ", within the false-alarm budget" if has_budget else ""
    caption = captions.join(
        captions.describe_level(comparison.level),
        f"Rates are in percent, {'computed from the summed counts of' if counts else 'averaged over'} the dataset.",
        captions.INTERVALS,
        captions.describe_rates(level),
        captions.COUNTS if counts else "",
        "The threshold is the lowest match score that is accepted." if has_budget else "",
    )
    header = ["matcher", *budget_header, *labels.values(), *map(str.upper, counts)]
    return TextTable(title, header, rows, caption=caption)


def best_claim_table(comparison: Comparison) -> TextTable:
    """Tabulate each matcher's metrics when only its best claims are counted.

    Where several matches to the same reference overlap in a query, the one with the highest score is the best claim.
    Matches to different references do not compete. The table has no rows unless counting only the best claims changes
    one of some matcher's metrics by at least one percentage point.
    """
    labels = _rate_labels(comparison)
    makes_a_difference = any(
        abs(by_name(system)[rate] - system["best_claim"][rate]) >= 0.01
        for system in comparison.systems
        for rate in labels
    )
    systems = comparison.systems if makes_a_difference else []
    rows = [[system["name"], *(percent(system["best_claim"], rate) for rate in labels)] for system in systems]
    caption = (
        "Where several matches to the same reference overlap in a query, these rates count only the one with the "
        "highest score (the best claim). Matches to different references are all counted. Rates are in percent. The "
        "ranking uses the lower of a matcher's two rates: the one with all matches, or the one in this table."
    )
    return TextTable("Rates without overlapping matches", ["matcher", *labels.values()], rows, caption=caption)


def differences_table(comparison: Comparison) -> TextTable:
    """Tabulate the difference in the ranking metric for every pair of matchers."""
    return paired_differences(comparison.comparisons, rate_label(comparison.metric))


def difference_cells(test: PairedTest) -> tuple[str, str, str]:
    """Format a test's difference and its confidence interval in signed percentage points, and then its p-value."""
    interval = f"{100 * test['low']:+.1f} to {100 * test['high']:+.1f}"
    p_value = "< 0.001" if test["p_value"] < 0.001 else f"{test['p_value']:.3f}"
    return f"{100 * test['difference']:+.1f}", interval, p_value


def paired_differences(tests: Sequence[PairedTest], measure: str) -> TextTable:
    """Tabulate paired tests between matchers. `measure` is the name of the metric that was compared, such as "F1"."""
    rows = [[test["a"], test["b"], *difference_cells(test)] for test in tests]
    header = ["matcher", "compared with", "difference", "95% interval", "p-value"]
    caption = (
        "Each row compares two matchers on the same queries. The difference and its confidence interval are in "
        "percentage points. A p-value below 0.05 means that the difference is statistically significant; the p-values "
        "are corrected for the number of comparisons."
    )
    return TextTable(f"Pairwise differences in {measure}", header, rows, (0, 1), caption)


def thresholds_table(comparison: Comparison) -> TextTable:
    """Tabulate two suggested thresholds per matcher: one for the best F-score, and one for the target precision."""
    # The results at a threshold include only the scoring level's own metrics, and `f1` is not one of those.
    labels = {rate: label for rate, label in _rate_labels(comparison).items() if rate != "f1"}
    level = level_named(comparison.level)

    def cells(name: str, choice: Rates | None) -> list[str]:
        if choice is None:
            return ["none", *[""] * len(labels)]
        threshold = comparison._short_thresholds.get((name, choice["threshold"]), choice["threshold"])
        return [format_exactly(threshold), *(percent(choice, rate) for rate in labels)]

    best_goal = f"best {rate_label(level.main_rate)}"
    precision_goal = f"precision {100 * comparison.target_precision:g}%"
    rows = []
    for system in comparison.systems:
        name, choices = system["name"], system["thresholds"]
        if choices and "precision" in labels:
            rows.append([name, best_goal, *cells(name, choices["best"])])
            rows.append([name, precision_goal, *cells(name, choices["at_precision"])])
    caption = (
        "A threshold is the lowest match score that is accepted. Each threshold was chosen on half of the "
        'queries to meet the goal, and the rates, in percent, were measured on the other half. "None" means that no '
        "threshold meets the goal."
    )
    return TextTable("Suggested thresholds", ["matcher", "goal", "threshold", *labels.values()], rows, (0, 1), caption)


def cost_table(comparison: Comparison) -> TextTable:
    """Tabulate the time and memory of each matcher whose cost was recorded."""
    columns = {"wall_seconds": "elapsed time (s)", "cpu_seconds": "CPU time (s)", "peak_memory_mb": "peak memory (MB)"}
    rows = [
        [system["name"], *(f"{system['cost'][key]:,.0f}" for key in columns)]
        for system in comparison.systems
        if system["cost"]
    ]
    caption = "Each row shows what one matcher used to index the references and to process all the queries."
    return TextTable("Time and memory", ["matcher", *columns.values()], rows, caption=caption)


def false_alarm_table(comparison: Comparison) -> TextTable:
    """Tabulate the false alarms per hour of each matcher for which they were measured."""
    systems = comparison.systems
    return alarm_table({system["name"]: system["false_alarms"] for system in systems if system["false_alarms"]})


def tag_wins_table(comparison: Comparison) -> TextTable:
    """List, for each matcher, the tags (kinds of distortion) for which it finds more than any other matcher does.

    A star marks a lead that is statistically significant.
    """
    rows = []
    for system in comparison.systems:
        tags = ", ".join(f"{tag}*" if tag in system["clear_wins"] else tag for tag in system["wins"])
        lines = textwrap.wrap(tags, 56, break_on_hyphens=False)
        rows += [[system["name"] if index == 0 else "", line] for index, line in enumerate(lines)]
    found_rate = rate_label(level_named(comparison.level).found_rate)
    caption = captions.join(captions.TAGS, "A star marks a lead over the runner-up that is statistically significant.")
    title = f"Tags in which each matcher has the highest {found_rate}"
    return TextTable(title, ["matcher", "tags"], rows, (0, 1), caption)
