"""A run's results as tables, for the terminal and for the page."""

from afbench.common.numbers import format_exactly, format_number
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    Curve,
    Results,
    ScoredSystem,
    TotalCost,
    is_within_budget,
)
from afbench.leaderboard.score import catalogue_costs
from afbench.reporting import budget_tables
from afbench.reporting.comparison import paired_differences
from afbench.reporting.tables import TextTable, percent


def scored(board: Results) -> list[ScoredSystem]:
    return [system for system in board.systems if system["status"] != "failed"]


def ranked(board: Results) -> list[ScoredSystem]:
    return [system for system in scored(board) if system["status"] == "ok"]


def leaderboard_tables(board: Results) -> list[TextTable]:
    tables = [main_table(board), unranked_table(board), differences(board), budget_tables.deployment_table(board)]
    tables += [budget_tables.length_table(board), budget_tables.shared_table(board), settings_table(board)]
    return [*tables, breaking_points(board), catalogue_table(board), cost_table(board)]


def _in_table(board: Results) -> list[str]:
    return [one["name"] for one in board.conditions if one["in_table"]]


def score_title(board: Results) -> str:
    return "partial score" if board.only else "score"


def main_table(board: Results) -> TextTable:
    names = _in_table(board)

    def cells(system: ScoredSystem) -> list[str]:
        results = [system["conditions"][name] for name in names]
        alarms = [budget_tables.alarm_rate(system)] if board.budget else []
        return [percent(system, "mean_score"), *alarms, *(percent(result, result["metric"]) for result in results)]

    header = ["matcher", score_title(board), *(["false alarms / h"] if board.budget else []), *names]
    rows = [[one["name"], *cells(one)] for one in ranked(board)]
    rows += [[one["name"], *["failed"] * (len(header) - 1)] for one in board.systems if one["status"] == "failed"]
    title = "F1 in percent, with 95% intervals; the score is its mean"
    if not board.has_counts:
        title = "By the rule of 1.1.0: recall, or for clips the top-1 rate, in percent; the score is a mean of F1"
    return TextTable(title, header, rows)


def unranked_table(board: Results) -> TextTable:
    names = _in_table(board)
    rows = [
        [
            one["name"],
            *(f"{100 * own['score']:.1f} {own['level']}" for own in (one["conditions"][name] for name in names)),
        ]
        for one in scored(board)
        if one["status"] == "unranked"
    ]
    title = "Not ranked: F1 at the level that each can give, which is an easier one"
    if not all(map(is_within_budget, scored(board))):
        title = "Not ranked: F1 beyond the budget, or at an easier level"
    return TextTable(title, ["matcher", *names], rows)


def differences(board: Results) -> TextTable:
    return paired_differences(board.comparisons, score_title(board))


def settings_table(board: Results) -> TextTable:
    rows = [
        [
            name_beside_a_cost(board, system),
            (one["setting"] or "its only one")
            + (" (chosen)" if one["setting"] == system["setting"] and one["setting"] else ""),
            "failed" if one["score"] is None else f"{100 * one['score']:.1f}",
            "none" if one["threshold"] is None else format_exactly(one["threshold"]),
            f"{one['cost']['cpu_seconds']:,.0f}" if one["cost"] else "-",
        ]
        for system in scored(board)
        for one in system["tried"]
    ]
    header = ["matcher", "setting", "score", "threshold", "CPU s"]
    return TextTable("Every setting tried, on the tuning queries", header, rows, (0, 1))


def breaking_points(board: Results) -> TextTable:
    sweeps = [one for one in board.conditions if one["sweep"]]

    def cell(result: ConditionResult, condition: ConditionSummary) -> str:
        return _span(result["curve"]) if "curve" in result and result["level"] == condition["level"] else "-"

    rows = [[one["name"], *(cell(one["conditions"][own["name"]], own) for own in sweeps)] for one in ranked(board)]
    header = ["matcher", *(one["name"] for one in sweeps)]
    return TextTable("Breaking points: where recall is 50% or more", header, rows if sweeps else [])


def _span(curve: Curve) -> str:
    if curve["breaks_at"] is None:
        return "nowhere"
    points = [format_number(round(value, 1 if abs(value) < 20 else 0)) for value in curve["breaks_at"]]
    side = "" if len(points) == 2 else "up to " if curve["rate"][0] >= 0.5 else "from "
    if not points:
        return "throughout" if min(curve["rate"]) >= 0.5 else "at both ends, not between"
    return f"{side}{' to '.join(points)} {curve['unit']}".replace(" %", "%")


def catalogue_table(board: Results) -> TextTable:
    def cells(result: ConditionResult) -> list[str]:
        alarms = result["false_alarms"] or {}
        rate, low, high = (alarms[f"negative_episodes_per_hour{end}"] for end in ("", "_low", "_high"))
        per_hour = "-" if rate is None else f"{rate:,.0f} ({low:,.0f}-{high:,.0f})"
        return [f"{result['references']:,}", percent(result, "recall"), percent(result, "precision"), per_hour]

    rows = [[one["name"], *cells(result)] for one in ranked(board) for result in one["catalogue_sizes"]]
    title = "The same queries against three catalogues; false alarms are in the queries that have no answer"
    return TextTable(title, ["matcher", "references", "recall", "precision", "false alarms / h"], rows)


def name_beside_a_cost(board: Results, system: ScoredSystem) -> str:
    return system["name"] + ("" if system["machine"] == board.machine else " (another machine)")


def cost_table(board: Results) -> TextTable:
    def cells(cost: TotalCost, dataset: str | None) -> list[str]:
        queries = sum(
            condition["queries"]
            for condition in board.conditions
            if (condition["name"] if condition["has_own_references"] else None) == dataset
        )
        megabytes = cost["index_bytes_per_hour"] and cost["index_bytes_per_hour"] / 1e6
        query_cpu = cost["cpu_seconds"] - (cost["index_cpu_seconds"] or 0)
        for_each_query = (1000 * seconds / max(queries, 1) for seconds in (query_cpu, cost["query_wall_seconds"]))
        figures = (cost["index_cpu_seconds"], cost["cpu_seconds"], *for_each_query, cost["peak_memory_mb"])
        return [
            *("-" if figure is None else f"{figure:,.0f}" for figure in figures),
            "-" if megabytes is None else f"{megabytes:.1f}",
        ]

    rows = [
        [name_beside_a_cost(board, system) + (f", on {dataset}" if dataset else ""), *cells(cost, dataset)]
        for system in scored(board)
        for dataset, cost in catalogue_costs(system["conditions"], board.conditions).items()
    ]
    header = ["matcher", "index, CPU s", "all, CPU s", "CPU ms / query", "wall ms / query", "peak MB", "index, MB / h"]
    return TextTable("Cost of the chosen setting, without tuning", header, rows)


def condition_tables(board: Results, condition: ConditionSummary) -> list[TextTable]:
    """F1 with its recall and precision; and papers' hit rates by length, if the condition has them."""
    results = {system["name"]: system["conditions"][condition["name"]] for system in ranked(board)}
    rows = [
        [name, *(percent(own, rate) for rate in ("score", "recall", "precision"))]
        for name, own in results.items()
        if own["level"] == condition["level"]
    ]
    tables = [
        TextTable(f"In percent, at the {condition['level']} level", ["matcher", "F1", "recall", "precision"], rows)
    ]
    everyones = {system["name"]: system["conditions"][condition["name"]].get("lengths") for system in scored(board)}
    if by_length := {name: lengths for name, lengths in everyones.items() if lengths}:
        header = ["matcher", *(length.replace("s", " s") for length in next(iter(by_length.values())))]
        for rank in (1, 3, 10):
            rows = [
                [name, *(percent(own, f"top{rank}") for own in lengths.values())] for name, lengths in by_length.items()
            ]
            tables.append(
                TextTable(f"Top-{rank} hit rate, of every candidate however weak; not in the score", header, rows)
            )
    return tables


def sounds_note(board: Results) -> str:
    by_origin = {
        origin: [kind for kind, own in board.sounds.items() if own == origin] for origin in ("recorded", "synthetic")
    }
    return " ".join(f"{origin.capitalize()}: {', '.join(kinds)}." for origin, kinds in by_origin.items() if kinds)


def tuning_note(board: Results) -> str:
    if board.budget and "|tuning:none" in board.signature:
        return "Not tuned: each matcher has its first setting, and the lowest threshold that keeps the budget."
    if board.budget:
        return (
            "Each matcher has the one setting and the one threshold that did best on other queries within the budget."
        )
    if "|tuning:none" in board.signature:
        return "Not tuned: each matcher has its first setting, and its answers are taken as given."
    return "Each matcher has the one setting and the one threshold that did best on other queries."


def tracks_note(board: Results) -> str:
    """Say how many tracks each figure of the table rests on."""
    counts = [f"{one['name']} {one['tracks']:,}" for one in board.conditions if one["in_table"] and "tracks" in one]
    return f"Tracks behind each figure: {', '.join(counts)}." if counts else ""


def origins_note(board: Results) -> str:
    joined = [f"{one['name']} from {one['origin']}" for one in scored(board) if one["origin"]]
    return f"Not run here, but taken as reported: {', '.join(joined)}." if joined else ""
