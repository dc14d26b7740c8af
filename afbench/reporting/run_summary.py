"""Build the short result that `afbench run` prints in text format.

The result starts with the verdict, which says which matcher is best. It continues with one table of matchers, any
change from a matcher's previous version, and the caveats that affect how far the result can be trusted. All other
tables are in `report.html` and in the other output formats.

In this module, `board` holds the results of a run, and `system` is one matcher's record in those results.
"""

from pathlib import Path

from afbench.common.errors import plural
from afbench.leaderboard.results import Results
from afbench.reporting import budget_tables, captions, change_tables, leaderboard_tables
from afbench.reporting.play_tables import play_tables
from afbench.reporting.tables import TextTable, format_threshold, percent


def run_summary(board: Results, out: Path) -> tuple[list[str], list[TextTable], list[str]]:
    """Return the introductory paragraphs, the tables and the closing paragraphs for the run in the folder `out`."""
    introduction = [board.verdict]
    tables = [_result_table(board), *play_tables(board)]
    for change in board.changes:
        introduction.append(change_tables.describe_change(change, is_brief=True))
        if change["is_new"]:
            tables.append(change_tables.conditions_table(change, only_significant=True))
    notes = [
        *_failure_notes(board, out),
        _settings_note(board),
        leaderboard_tables.skipped_settings_note(board),
        *_caveats(board),
        f"Open {out / 'report.html'} for plots and the results of each condition. "
        f"All the numbers are in {out / 'results.json'}.",
    ]
    return introduction, tables, list(filter(None, notes))


def _result_table(board: Results) -> TextTable:
    """Tabulate each matcher's mean F1 and threshold. With a false-alarm budget, add its false alarms and recall."""
    header = ["matcher", leaderboard_tables.mean_f1_label(board)]
    header += [*budget_tables.alarm_header(board), "threshold", "recall"] if board.budget else ["threshold"]
    rows = []
    for system in board.systems:
        if system["status"] == "failed":
            rows.append([system["name"], "failed", *["-"] * (len(header) - 2)])
            continue
        row = [system["name"], percent(system, "mean_score") if system["status"] == "ok" else "not ranked"]
        threshold = format_threshold(system["threshold"])
        if board.budget:
            row += [*budget_tables.alarm_cells(board, system), threshold, f"{100 * system['budget']['recall']:.1f}"]
        else:
            row.append(threshold)
        rows.append(row)
    conditions = plural(len(leaderboard_tables.ranked_condition_names(board)), "condition")
    rates = "F1 and recall are percentages" if board.budget else "F1 is a percentage"
    caption = captions.join(
        f"{rates}, averaged over {conditions}. A condition is one kind of query.",
        "The threshold is the lowest match score that is accepted.",
        *_special_cases(board),
        captions.INTERVALS,
    )
    return TextTable("Results for each matcher, best first", header, rows, caption=caption)


def _special_cases(board: Results) -> list[str]:
    """Return a sentence for each kind of cell in the table of results that could be misread."""
    systems = leaderboard_tables.scored(board)
    thresholds = [system["threshold"] for system in systems]
    sentences = []
    if None in thresholds:
        sentences.append('A threshold of "none" means that every match is accepted.')
    if any(threshold is not None and threshold < 0 for threshold in thresholds):
        sentences.append("Distances are negated, so for a matcher that reports distances, -0.3 means at most 0.3.")
    if board.budget and any(system["status"] == "unranked" for system in systems):
        sentences.append("The recall of a matcher that is not ranked cannot be compared with that of the others.")
    return sentences


def _failure_notes(board: Results, out: Path) -> list[str]:
    """Return a paragraph for each matcher that failed, with the first line of its error and the path of its log."""
    notes = []
    for system in board.systems:
        if system["status"] == "failed":
            first_line = system["error"].strip().partition("\n")[0]
            log_note = f"Its full log is {out / system['log']}." if system["log"] else ""
            notes.append(captions.join(f"{system['name']} failed: {first_line}", log_note))
    return notes


def _settings_note(board: Results) -> str:
    """Return a sentence that names the chosen setting of each matcher for which several settings were tried.

    The reader needs this because a matcher's threshold is valid only with the chosen setting.
    """
    choices = [
        f"{system['name']} ({system['setting']})"
        for system in leaderboard_tables.scored(board)
        if len(system["tried"]) > 1
    ]
    return f"Tuning chose these settings: {', '.join(choices)}." if choices else ""


def _caveats(board: Results) -> list[str]:
    """Return the caveats about how far the result can be trusted. A caveat that does not apply is an empty string."""
    caveats = budget_tables.budget_notes(board, is_brief=True)
    if shared_pairs := budget_tables.shared_audio_table(board).rows:
        # The results store only a limited number of matches between such tracks for each matcher. There may be more
        # pairs, so the text says "at least".
        caveats.append(
            f"Matches for at least {plural(len(shared_pairs), 'pair')} of tracks were not counted as false alarms, "
            "because the two tracks contain the same audio or are listed in the --related file."
        )
    if not leaderboard_tables.is_tuned(board):
        caveats.append(leaderboard_tables.tuning_note(board))
    caveats += [leaderboard_tables.sounds_note(board), leaderboard_tables.origins_note(board), *board.notes]
    if names := [system["name"] for system in leaderboard_tables.scored(board) if system["notes"]]:
        caveats.append(f"The report lists warnings about {', '.join(names)}.")
    return caveats
