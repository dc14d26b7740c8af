#!/usr/bin/env python3
"""Check two predictions about false alarms on real music, and print Markdown tables.

`holds` asks whether the thresholds of a finished run keep their rates on other unknown music. `scaling` predicts the
false alarms of a catalogue from those of a tenth of it, as `--catalogue-size` does.
"""

import argparse
from pathlib import Path

import pandas as pd
from measuring import row, table

import afbench
from afbench.dataset.layout import Layout, audio_by_id
from afbench.generation.planning.recipe import read_recipes
from afbench.leaderboard.budget import Budget
from afbench.leaderboard.datasets import Dataset
from afbench.leaderboard.false_alarms import count_false_alarms
from afbench.leaderboard.naming import matches_folder
from afbench.leaderboard.suite import Condition
from afbench.matchers.staging import DatasetAudio
from afbench.reporting.budget_tables import alarm_rate, rate_with_interval
from afbench.reporting.leaderboard_tables import ranked
from afbench.scoring.budget import Alarms, Rate

SCALING_SUITE = """
name = "scaling"
version = 1
sample_rate = 22050
mono = true
false_alarms_per_hour = 5
negative_hours = 2
[[conditions]]
name = "clean"
chunks = 64
profile = { chunks = { shortest = 10, longest = 10, per_query = 1, extra_per_query = 0 } }
"""
RATES_OF_THE_TENTH = (1, 5, 20)  # false alarms an hour, at which the thresholds are set


def alarms_of(out: Path, matcher: str) -> Alarms:
    """Return the false alarms of a matcher that has one setting, in the finished run `out`."""
    outputs = {}
    for folder in sorted((out / "datasets").glob("[!.]*.negatives")):
        layout = Layout.of(folder)
        seconds = {recipe.query_id: recipe.seconds for recipe in read_recipes(layout.recipe)}
        dataset = Dataset(Condition(name=folder.name, chunks=1), "", folder, "", DatasetAudio.of(layout), seconds)
        (outputs[dataset],) = matches_folder(out, matcher).glob(f"tuning/*/{folder.name}.csv")
    return count_false_alarms(outputs, Budget(5), out).alarms


def in_words(rate: Rate, scale: float = 1) -> str:
    """Write a rate with its interval."""
    return rate_with_interval(rate.per_hour, rate.low, rate.high, scale)


def holds(run: Path, unknown: Path, out: Path, matchers: list[str]) -> None:
    """Print each matcher's rate in `run`, and its rate at the same threshold on the `unknown` music."""
    out.mkdir(parents=True, exist_ok=True)
    board, tracks = afbench.Leaderboard.load(run), pd.read_csv(run / "distinct.csv", dtype={"track_id": str})
    references = audio_by_id(Layout.of(run / board.conditions[0]["dataset"]).references)
    tracks[tracks["track_id"].isin(references)].to_csv(out / "catalogue.csv", index=False)
    again = afbench.run(out / "catalogue.csv", out / "run", matchers=matchers, only="cafe", negatives_dir=unknown)
    print(f"{again.budget}\n")
    table("matcher", "threshold", "false alarms an hour in the run", "on the other music")
    for system in ranked(board):
        rate = alarms_of(out / "run", system["name"]).rate_at(system["threshold"])
        row(system["name"], str(system["threshold"]), alarm_rate(system), in_words(rate))


def scaling(music: Path, unknown: Path, out: Path, matchers: list[str]) -> None:
    """Print the rates that a random tenth of the `music` predicts for all of it, and those that are measured."""
    out.mkdir(parents=True, exist_ok=True)
    (suite := out / "suite.toml").write_text(SCALING_SUITE)
    whole = afbench.run(music, out / "whole", matchers=matchers, suite=suite, negatives_dir=unknown)
    tracks = pd.read_csv(out / "whole" / "distinct.csv", dtype={"track_id": str})
    tracks.sample(frac=0.1, random_state=1).to_csv(out / "tenth.csv", index=False)
    tenth = afbench.run(out / "tenth.csv", out / "tenth", matchers=matchers, suite=suite, negatives_dir=unknown)
    scale = (whole.references or 0) / (tenth.references or 1)
    print(f"{whole.budget}\n{tenth.budget}\n{tracks['track_duration'].sum() / 3600:.1f} h of references\n")
    table(
        "matcher",
        "threshold",
        "false alarms an hour, a tenth",
        "predicted for all",
        "measured for all",
        "predicted / measured",
    )
    for name in (system["name"] for system in ranked(whole)):
        of_tenth, of_whole = alarms_of(out / "tenth", name), alarms_of(out / "whole", name)
        for threshold in dict.fromkeys(map(of_tenth.threshold_for, RATES_OF_THE_TENTH)):
            seen, measured = of_tenth.rate_at(threshold), of_whole.rate_at(threshold)
            error = f"{scale * seen.per_hour / measured.per_hour:#.2g}".rstrip(".") if measured.alarms else "-"
            row(name, str(threshold).lower(), in_words(seen), in_words(seen, scale), in_words(measured), error)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["holds", "scaling"])
    parser.add_argument("source", type=Path, help="A run's folder for holds, and music for scaling.")
    parser.add_argument("unknown", type=Path, help="A folder of music that is not in the catalogue.")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--matcher", action="append", required=True)
    given = parser.parse_args()
    {"holds": holds, "scaling": scaling}[given.check](given.source, given.unknown, given.out, given.matcher)
