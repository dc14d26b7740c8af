"""Build the tables and notes that present the results of `afbench run` in HTML, Markdown and LaTeX.

A run scores each matcher under several conditions, each of which is one kind of query. Matchers are ranked by their
mean F1 over the main conditions, which are those that have `in_table` set. A matcher is unranked if it exceeds the
false-alarm budget, or if a main condition's scoring level needs the times of matches and the matcher reports none.

In this module, `board` holds the results of a run, and `system` is one matcher's record in those results. The tables
about false alarms are in `budget_tables`. Those that compare a matcher with its previous version are in
`change_tables`.
"""

from afbench.common.numbers import format_number
from afbench.leaderboard.ranking import catalogue_costs
from afbench.leaderboard.results import (
    ConditionResult,
    ConditionSummary,
    Curve,
    Results,
    ScoredSystem,
    TotalCost,
    is_within_budget,
)
from afbench.reporting import budget_tables, captions
from afbench.reporting.comparison import paired_differences
from afbench.reporting.play_tables import play_tables
from afbench.reporting.tables import TextTable, format_threshold, percent


def scored(board: Results) -> list[ScoredSystem]:
    """Return the matchers that did not fail, whether or not they are ranked."""
    return [system for system in board.systems if system["status"] != "failed"]


def ranked(board: Results) -> list[ScoredSystem]:
    """Return the matchers that have a rank, starting with the best."""
    return [system for system in scored(board) if system["status"] == "ok"]


def leaderboard_tables(board: Results) -> list[TextTable]:
    """Return the tables that describe the whole run, starting with the main table. Some may have no rows."""
    return [
        main_table(board),
        unranked_table(board),
        training_data_table(board),
        differences_table(board),
        *play_tables(board),
        budget_tables.deployment_table(board),
        budget_tables.length_table(board),
        budget_tables.shared_audio_table(board),
        settings_table(board),
        breaking_points_table(board),
        catalogue_table(board),
        cost_table(board),
    ]


def ranked_condition_names(board: Results) -> list[str]:
    """Return the names of the conditions that count towards the mean F1."""
    return [condition["name"] for condition in board.conditions if condition["in_table"]]


def mean_f1_label(board: Results) -> str:
    """Return the column name for the mean F1, which is marked as partial if `--only` selected some conditions."""
    return "partial mean F1" if board.only else "mean F1"


def main_table(board: Results) -> TextTable:
    """Tabulate each ranked matcher's mean F1, false alarms and F1 in each main condition, then list any failures."""
    condition_names = ranked_condition_names(board)
    header = ["matcher", mean_f1_label(board), *(["false alarms per hour"] if board.budget else []), *condition_names]
    rows = []
    for system in ranked(board):
        results = [system["conditions"][name] for name in condition_names]
        alarm_cells = [budget_tables.alarm_rate(system)] if board.budget else []
        condition_cells = [percent(result, result["metric"]) for result in results]
        rows.append([system["name"], percent(system, "mean_score"), *alarm_cells, *condition_cells])
    for failed in board.systems:
        if failed["status"] == "failed":
            rows.append([failed["name"], *["failed"] * (len(header) - 1)])
    if not board.has_counts:
        caption = captions.join(
            "These results were scored by afbench 1.1.0. The column of each condition (one kind of query) shows "
            "recall, or the top-1 hit rate for clips, in percent. Matchers are ranked by mean F1.",
            captions.INTERVALS,
        )
        return TextTable("Results in each condition", header, rows, caption=caption)
    caption = captions.join(
        "Each row is a matcher, with the best first. The columns on the right show its F1, in percent, in each "
        "condition (one kind of query), and the mean F1 is their average.",
        captions.F1,
        "A false alarm is a match in audio that is not in the catalogue." if board.budget else "",
        captions.INTERVALS,
        skipped_settings_note(board),
    )
    return TextTable("F1 in each condition", header, rows, caption=caption)


def unranked_table(board: Results) -> TextTable:
    """Tabulate each unranked matcher's F1 in the main conditions, with the scoring level at which it was measured."""
    condition_names = ranked_condition_names(board)
    rows = []
    for system in scored(board):
        if system["status"] == "unranked":
            results = [system["conditions"][name] for name in condition_names]
            rows.append([system["name"], *(f"{100 * result['score']:.1f} {result['level']}" for result in results)])
    reason = "do not report the match times that the suite needs, so they were scored at an easier level"
    if not all(map(is_within_budget, scored(board))):
        reason = f"either exceed the false-alarm budget or {reason}"
    caption = (
        f"These matchers {reason}. Each cell shows the F1 in one condition, in percent, followed by the scoring level. "
        "The values are not comparable with those of the ranked matchers."
    )
    return TextTable("Matchers that are not ranked", ["matcher", *condition_names], rows, caption=caption)


def training_data_table(board: Results) -> TextTable:
    """Tabulate what each matcher was trained or developed on. The table is empty if no matcher states that."""
    statements = {system["name"]: " ".join(system.get("training_data", "").split()) for system in scored(board)}
    rows = [[name, text or "Not stated."] for name, text in statements.items()] if any(statements.values()) else []
    caption = (
        "A matcher has an advantage if it was trained or developed on the same music or distortions as it is tested "
        "on. afbench cannot check these statements."
    )
    return TextTable("Training data", ["matcher", "trained or developed on"], rows, (0, 1), caption)


def differences_table(board: Results) -> TextTable:
    """Tabulate the difference in mean F1 for each pair of ranked matchers."""
    return paired_differences(board.comparisons, mean_f1_label(board))


def settings_table(board: Results) -> TextTable:
    """Tabulate the mean F1, threshold and CPU time of every setting that was tried on the tuning queries."""
    rows = []
    for system in scored(board):
        for trial in system["tried"]:
            setting = trial["setting"] or "default"
            if trial["setting"] and trial["setting"] == system["setting"]:
                setting += " (chosen)"
            rows.append(
                [
                    _name_with_machine(board, system),
                    setting,
                    "failed" if trial["score"] is None else f"{100 * trial['score']:.1f}",
                    format_threshold(trial["threshold"]),
                    f"{trial['cost']['cpu_seconds']:,.0f}" if trial["cost"] else "-",
                ]
            )
        for setting in system.get("skipped_settings", ()):
            rows.append([_name_with_machine(board, system), setting, "skipped", "-", "-"])
    header = ["matcher", "setting", "mean F1", "threshold", "CPU time (s)"]
    caption = (
        "Each row is one setting (a set of parameter values) of a matcher, with its best mean F1 in percent and the "
        "threshold that gave it. These results come from the tuning queries, which are separate from the test queries "
        "that the matchers are ranked on."
    )
    return TextTable("Settings tried during tuning", header, rows, (0, 1), caption)


def breaking_points_table(board: Results) -> TextTable:
    """Tabulate, for each condition that sweeps a parameter, the range in which a matcher's recall is at least 50%."""
    sweeps = [condition for condition in board.conditions if condition["sweep"]]

    def cell(system: ScoredSystem, condition: ConditionSummary) -> str:
        result = system["conditions"][condition["name"]]
        is_comparable = "curve" in result and result["level"] == condition["level"]
        return _describe_working_range(result["curve"]) if is_comparable else "-"

    rows = [[system["name"], *(cell(system, condition) for condition in sweeps)] for system in ranked(board)]
    header = ["matcher", *(condition["name"] for condition in sweeps)]
    parameters = [f"'{sweep['name']}' varies {captions.describe_sweep(sweep['sweep'] or '')}" for sweep in sweeps]
    caption = (
        "Each cell shows the range of one parameter in which the matcher's recall is at least 50%. "
        f"Each column is a condition: {'; '.join(parameters)}."
    )
    return TextTable("Breaking points", header, rows if sweeps else [], caption=caption)


def _describe_working_range(curve: Curve) -> str:
    """Describe the values of a sweep at which recall is at least 50%, as in "from -5 dB" or "98 to 102%"."""
    if curve["breaks_at"] is None:
        return "no tested value"
    limits = [format_number(round(value, 1 if abs(value) < 20 else 0)) for value in curve["breaks_at"]]
    if not limits:
        return "all tested values" if min(curve["rate"]) >= 0.5 else "both ends, with a gap"
    if len(limits) == 2:
        prefix = ""
    elif curve["rate"][0] >= 0.5:
        prefix = "up to "
    else:
        prefix = "from "
    return f"{prefix}{' to '.join(limits)} {curve['unit']}".replace(" %", "%")


def catalogue_table(board: Results) -> TextTable:
    """Tabulate each ranked matcher's recall, precision and false alarms at each size of catalogue that was tested."""

    def cells(result: ConditionResult) -> list[str]:
        alarms = result["false_alarms"] or {}
        rate, low, high = (alarms[f"negative_episodes_per_hour{suffix}"] for suffix in ("", "_low", "_high"))
        alarm_rate = "-" if rate is None else f"{rate:,.0f} ({low:,.0f}-{high:,.0f})"
        return [f"{result['references']:,}", percent(result, "recall"), percent(result, "precision"), alarm_rate]

    rows = [[system["name"], *cells(result)] for system in ranked(board) for result in system["catalogue_sizes"]]
    header = ["matcher", "references", "recall", "precision", "false alarms per hour"]
    caption = captions.join(
        "The same queries were matched against catalogues of three sizes. Each row is one matcher with one catalogue.",
        "Recall and precision are in percent. False alarms are counted in queries whose audio is not in the catalogue.",
        captions.INTERVALS,
    )
    return TextTable("Results by catalogue size", header, rows, caption=caption)


def _name_with_machine(board: Results, system: ScoredSystem) -> str:
    """Return a matcher's name, with a remark if it ran on another machine, where its cost may not be comparable."""
    return system["name"] + ("" if system["machine"] == board.machine else " (another machine)")


def cost_table(board: Results) -> TextTable:
    """Tabulate each matcher's time, memory and index size on the test queries.

    All the conditions that afbench generates have the same catalogue, so their costs are combined into one row for each
    matcher. A dataset that the user supplies (an external dataset) has its own references, so it gets a separate row.
    """

    def cells(cost: TotalCost, external_dataset: str | None) -> list[str]:
        query_count = 0
        for condition in board.conditions:
            catalogue = condition["name"] if condition["has_own_references"] else None
            if catalogue == external_dataset:
                query_count += condition["queries"]
        index_megabytes = cost["index_bytes_per_hour"] and cost["index_bytes_per_hour"] / 1e6
        query_cpu_seconds = cost["cpu_seconds"] - (cost["index_cpu_seconds"] or 0)
        values = (
            cost["index_cpu_seconds"],
            cost["cpu_seconds"],
            1000 * query_cpu_seconds / max(query_count, 1),
            1000 * cost["query_wall_seconds"] / max(query_count, 1),
            cost["peak_memory_mb"],
        )
        return [
            *("-" if value is None else f"{value:,.0f}" for value in values),
            "-" if index_megabytes is None else f"{index_megabytes:.1f}",
        ]

    rows = [
        [_name_with_machine(board, system) + (f", on {dataset}" if dataset else ""), *cells(cost, dataset)]
        for system in scored(board)
        for dataset, cost in catalogue_costs(system["conditions"], board.conditions).items()
    ]
    header = [
        "matcher",
        "indexing CPU (s)",
        "total CPU (s)",
        "CPU per query (ms)",
        "elapsed per query (ms)",
        "peak memory (MB)",
        "index size (MB/h)",
    ]
    caption = (
        "Each row shows what one matcher used, with its chosen setting, to index the catalogue and process the test "
        "queries. Tuning is not included. The index size is in megabytes per hour of reference audio. A dash means "
        "that the value could not be measured."
    )
    return TextTable("Time and memory", header, rows, caption=caption)


def condition_tables(board: Results, condition: ConditionSummary) -> list[TextTable]:
    """Tabulate each matcher's F1, recall and precision in one condition.

    If the condition measures hit rates, add tables of the top-1, top-3 and top-10 hit rates by clip length.
    """
    rows = []
    for system in ranked(board):
        result = system["conditions"][condition["name"]]
        if result["level"] == condition["level"]:
            rows.append([system["name"], *(percent(result, rate) for rate in ("score", "recall", "precision"))])
    caption = captions.join(
        "Each row shows one matcher's results in this condition, in percent.",
        captions.describe_level(condition["level"]),
        captions.INTERVALS,
    )
    tables = [TextTable("F1, recall and precision", ["matcher", "F1", "recall", "precision"], rows, caption=caption)]

    hit_rates_by_matcher = {}
    for system in scored(board):
        if rates_by_length := system["conditions"][condition["name"]].get("lengths"):
            hit_rates_by_matcher[system["name"]] = rates_by_length
    if not hit_rates_by_matcher:
        return tables
    lengths = next(iter(hit_rates_by_matcher.values()))
    header = ["matcher", *(length.replace("s", " s") for length in lengths)]
    for rank in (1, 3, 10):
        rows = [
            [name, *(percent(rates, f"top{rank}") for rates in by_length.values())]
            for name, by_length in hit_rates_by_matcher.items()
        ]
        position = "the matcher's first candidate" if rank == 1 else f"among the matcher's first {rank} candidates"
        caption = captions.join(
            f"Each cell is the percentage of the clips of one length for which the correct reference is {position}.",
            "Hit rates ignore the threshold, and do not count towards the mean F1.",
            captions.INTERVALS,
        )
        tables.append(TextTable(f"Top-{rank} hit rate by clip length", header, rows, caption=caption))
    return tables


def sounds_note(board: Results) -> str:
    """Say whether the noise, speech, rooms and microphones that distort the queries are recorded or synthetic."""
    sentences = []
    for origin in ("recorded", "synthetic"):
        if kinds := [kind for kind, kind_origin in board.sounds.items() if kind_origin == origin]:
            listed = f"{', '.join(kinds[:-1])} and {kinds[-1]}" if len(kinds) > 1 else kinds[0]
            sentences.append(f"The queries were distorted with {origin} {listed}.")
    return " ".join(sentences)


def is_tuned(board: Results) -> bool:
    """Return whether the run chose the matchers' settings and thresholds on tuning queries."""
    return "|tuning:none" not in board.signature


def tuning_note(board: Results) -> str:
    """Say how each matcher's setting and threshold were chosen."""
    if is_tuned(board):
        goal = "the best mean F1 within the false-alarm budget" if board.budget else "the best mean F1"
        return f"Each matcher uses the setting and threshold that gave {goal} on separate tuning queries."
    threshold = "the lowest threshold that meets the false-alarm budget" if board.budget else "no threshold"
    return f"The matchers were not tuned. Each uses its first setting and {threshold}."


def skipped_settings_note(board: Results) -> str:
    """Name the settings that were left out with `--skip-setting`, if there are any."""
    skipped = [
        f"{system['name']} ({'; '.join(system['skipped_settings'])})"
        for system in scored(board)
        if system.get("skipped_settings")
    ]
    return f"These settings were skipped, and might have scored higher: {', '.join(skipped)}." if skipped else ""


def tracks_note(board: Results) -> str:
    """Say, for each main condition, how many different tracks its queries were cut from."""
    counts = [
        f"{condition['name']} {condition['tracks']:,}"
        for condition in board.conditions
        if condition["in_table"] and "tracks" in condition
    ]
    return f"The number of tracks tested in each condition is: {', '.join(counts)}." if counts else ""


def origins_note(board: Results) -> str:
    """Name the matchers whose results were copied from another run with `--against`, if there are any."""
    copied = [f"{system['name']} from {system['origin']}" for system in scored(board) if system["origin"]]
    return f"These results were copied from other runs, and not measured again: {', '.join(copied)}." if copied else ""
