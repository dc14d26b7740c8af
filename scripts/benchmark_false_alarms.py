#!/usr/bin/env python3
"""Check two predictions about false alarms on real music, and print Markdown tables.

A false alarm is a match in music that is not in the catalogue. There are two checks:

- `holds` tests whether the thresholds of a finished run give the same false-alarm rates on different unknown music.
- `scaling` tests whether the false-alarm rate of a whole catalogue can be predicted from a tenth of it, which is the
  kind of extrapolation that `--catalogue-size` makes.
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
# The thresholds are set so that a tenth of the catalogue has these numbers of false alarms per hour.
RATES_OF_THE_TENTH = (1, 5, 20)


def alarms_of(out: Path, matcher: str) -> Alarms:
    """Load a matcher's false alarms from the finished run in the folder `out`. The matcher must have one setting."""
    outputs = {}
    for folder in sorted((out / "datasets").glob("[!.]*.negatives")):
        layout = Layout.of(folder)
        seconds = {recipe.query_id: recipe.seconds for recipe in read_recipes(layout.recipe)}
        dataset = Dataset(Condition(name=folder.name, chunks=1), "", folder, "", DatasetAudio.of(layout), seconds)
        (outputs[dataset],) = matches_folder(out, matcher).glob(f"tuning/*/{folder.name}.csv")
    return count_false_alarms(outputs, Budget(5), out).alarms


def format_rate(rate: Rate, scale: float = 1) -> str:
    """Format a false-alarm rate and its confidence interval, multiplied by `scale`."""
    return rate_with_interval(rate.per_hour, rate.low, rate.high, scale)


def holds(run: Path, unknown: Path, out: Path, matchers: list[str]) -> None:
    """Print each matcher's false-alarm rate in `run`, and its rate at the same threshold on the `unknown` music."""
    out.mkdir(parents=True, exist_ok=True)
    board = afbench.Leaderboard.load(run)
    tracks = pd.read_csv(run / "distinct.csv", dtype={"track_id": str})
    references = audio_by_id(Layout.of(run / board.conditions[0]["dataset"]).references)
    tracks[tracks["track_id"].isin(references)].to_csv(out / "catalogue.csv", index=False)
    rerun = afbench.run(out / "catalogue.csv", out / "run", matchers=matchers, only="cafe", negatives_dir=unknown)
    print(f"{rerun.budget}\n")
    table("matcher", "threshold", "false alarms an hour in the run", "on the other music")
    for system in ranked(board):
        rate = alarms_of(out / "run", system["name"]).rate_at(system["threshold"])
        row(system["name"], str(system["threshold"]), alarm_rate(system), format_rate(rate))


def scaling(music: Path, unknown: Path, out: Path, matchers: list[str]) -> None:
    """Print the false-alarm rates predicted from a random tenth of `music`, and those measured on all of it."""
    out.mkdir(parents=True, exist_ok=True)
    suite = out / "suite.toml"
    suite.write_text(SCALING_SUITE)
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
        tenth_alarms, whole_alarms = alarms_of(out / "tenth", name), alarms_of(out / "whole", name)
        for threshold in dict.fromkeys(map(tenth_alarms.threshold_for, RATES_OF_THE_TENTH)):
            tenth_rate, whole_rate = tenth_alarms.rate_at(threshold), whole_alarms.rate_at(threshold)
            ratio = (
                f"{scale * tenth_rate.per_hour / whole_rate.per_hour:#.2g}".rstrip(".") if whole_rate.alarms else "-"
            )
            row(
                name,
                str(threshold).lower(),
                format_rate(tenth_rate),
                format_rate(tenth_rate, scale),
                format_rate(whole_rate),
                ratio,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["holds", "scaling"])
    parser.add_argument("source", type=Path, help="A run's folder for 'holds', or the music for 'scaling'.")
    parser.add_argument("unknown", type=Path, help="A folder of music that is not in the catalogue.")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--matcher", action="append", required=True)
    options = parser.parse_args()
    check = holds if options.check == "holds" else scaling
    check(options.source, options.unknown, options.out, options.matcher)
