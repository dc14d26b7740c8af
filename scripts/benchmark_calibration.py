#!/usr/bin/env python3
"""Measure the embedding search's false alarms at each length of query, and its recall, at one threshold.

The catalogue is the references of the datasets, which must all have the same ones. The other tracks in the music
folder are the unknown audio. The embedder is the log-mel example. The output is Markdown.
"""

import argparse
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import row, table

from afbench.audio.decode import mono
from afbench.embeddings.search import EmbeddingSearch, SearchOptions

LOG_MEL = runpy.run_path(str(Path(__file__).parents[1] / "data/examples/log_mel.py"))
HOP, WINDOW = 0.125, 1
SEARCH = EmbeddingSearch(HOP, WINDOW, SearchOptions(top=1))
LENGTHS = {"1 s": 1, "3 s": 3, "10 s": 10, "1 min": 60, "10 min": 600}
TUNING_LENGTHS = ("1 s", "3 s", "10 s")
BUDGETS = (5, 50)  # false alarms an hour


def embedded(audio: Path, folder: Path) -> dict[str, Path]:
    """Embed each file in `audio` that has no array in `folder` yet, and return the arrays' paths by id."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for path in sorted(audio.iterdir()):
        files[path.stem] = saved = folder / f"{path.stem}.npy"
        if not saved.exists():
            np.save(saved, LOG_MEL["embed"](mono(path, LOG_MEL["RATE"]), HOP))
    return files


def chance_scores(references: dict[str, Path], unknown: np.ndarray, seconds: int, hours: int) -> np.ndarray:
    """Search for evenly spaced excerpts of the `unknown` rows, and return the scores of all their matches."""
    length = round((seconds - WINDOW) / HOP) + 1
    firsts = np.linspace(0, len(unknown) - length, hours * 3600 // seconds).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        queries = {str(first): Path(folder, f"{first}.npy") for first in firsts}
        for first in firsts:
            np.save(queries[str(first)], unknown[first : first + length])
        return SEARCH.matches(references, queries)["score"].to_numpy()


def true_scores(references: dict[str, Path], dataset: Path, work: Path) -> pd.DataFrame:
    """Return each annotated pair of query and reference, with its length in seconds and its best score or NaN."""
    pair = ["query_id", "reference_id"]
    matches = SEARCH.matches(references, embedded(dataset / "queries", work / dataset.name))
    truth = pd.read_csv(dataset / "annotations.csv", dtype=dict.fromkeys(pair, str)).drop_duplicates(pair)
    truth["seconds"] = truth["query_end"] - truth["query_begin"]
    return truth.merge(matches.groupby(pair, as_index=False)[["score"]].max(), how="left", on=pair)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder with the datasets' references and other tracks")
    parser.add_argument("datasets", type=Path, nargs="+", help="one named clips is reported by length")
    parser.add_argument("--work", type=Path, required=True, help="a folder that keeps the embeddings between runs")
    parser.add_argument("--hours", type=int, default=1, help="of unknown audio, at each length")
    options = parser.parse_args()

    tracks = embedded(options.music, options.work / "music")
    references = embedded(options.datasets[0] / "references", options.work / "music")
    unknown = np.concatenate([np.load(path) for name, path in tracks.items() if name not in references])
    if (available := len(unknown) * HOP / 3600) < options.hours:
        parser.error(f"Only {available:.1f} h of the music is outside the catalogue; add more, or lower --hours.")
    chance = {name: chance_scores(references, unknown, seconds, options.hours) for name, seconds in LENGTHS.items()}
    pooled = np.sort(np.concatenate([chance[name] for name in TUNING_LENGTHS]))[::-1]
    thresholds = {budget: pooled[budget * options.hours * len(TUNING_LENGTHS)] for budget in BUDGETS}
    table("false alarms an hour", "score above", *LENGTHS)
    for budget, threshold in thresholds.items():
        rates = (f"{(scores > threshold).sum() / options.hours:.3g}" for scores in chance.values())
        row(f"budget of {budget}", threshold, *rates)

    recalls: dict[str, float] = {}
    for dataset in options.datasets:
        pairs = true_scores(references, dataset, options.work)
        is_found = pairs["score"] > thresholds[BUDGETS[0]]
        if dataset.name == "clips":
            recalls |= {f"clips, {length:g} s": found.mean() for length, found in is_found.groupby(pairs["seconds"])}
        else:
            recalls[dataset.name] = is_found.mean()
    table("recall, %", *recalls)
    row(f"budget of {BUDGETS[0]}", *(f"{100 * recall:.0f}" for recall in recalls.values()))


if __name__ == "__main__":
    main()
