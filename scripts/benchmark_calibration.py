#!/usr/bin/env python3
"""Measure the embedding search's false-alarm rate at several query lengths, and its recall, at a fixed threshold.

The catalogue consists of the datasets' references, which must be the same in all the datasets. The remaining tracks in
the music folder serve as unknown audio, in which every match is a false alarm. The embeddings come from the log-mel
example in data/examples. The results are printed as Markdown tables.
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
# These are the allowed numbers of false alarms per hour, for each of which a threshold is chosen.
BUDGETS = (5, 50)


def embedded(audio: Path, folder: Path) -> dict[str, Path]:
    """Embed each file in `audio` unless its embeddings are already in `folder`, and return their paths by id."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for path in sorted(audio.iterdir()):
        files[path.stem] = saved = folder / f"{path.stem}.npy"
        if not saved.exists():
            np.save(saved, LOG_MEL["embed"](mono(path, LOG_MEL["RATE"]), HOP))
    return files


def chance_scores(references: dict[str, Path], unknown: np.ndarray, seconds: int, hours: int) -> np.ndarray:
    """Search for evenly spaced excerpts of the `unknown` embeddings, and return the match scores of all results."""
    length = round((seconds - WINDOW) / HOP) + 1
    start_rows = np.linspace(0, len(unknown) - length, hours * 3600 // seconds).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        queries = {str(start_row): Path(folder, f"{start_row}.npy") for start_row in start_rows}
        for start_row in start_rows:
            np.save(queries[str(start_row)], unknown[start_row : start_row + length])
        return SEARCH.matches(references, queries)["score"].to_numpy()


def true_scores(references: dict[str, Path], dataset: Path, work: Path) -> pd.DataFrame:
    """Return each annotated pair of query and reference, with its length in seconds and best match score or NaN."""
    pair = ["query_id", "reference_id"]
    matches = SEARCH.matches(references, embedded(dataset / "queries", work / dataset.name))
    truth = pd.read_csv(dataset / "annotations.csv", dtype=dict.fromkeys(pair, str)).drop_duplicates(pair)
    truth["seconds"] = truth["query_end"] - truth["query_begin"]
    return truth.merge(matches.groupby(pair, as_index=False)[["score"]].max(), how="left", on=pair)


def main() -> None:
    """Choose the thresholds on unknown audio, and print the false-alarm rates and the recalls."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder of the datasets' references and other tracks")
    parser.add_argument(
        "datasets", type=Path, nargs="+", help="dataset folders; one that is named 'clips' is reported by clip length"
    )
    parser.add_argument("--work", type=Path, required=True, help="a folder in which to cache the embeddings")
    parser.add_argument(
        "--hours", type=int, default=1, help="the hours of unknown audio to search at each query length"
    )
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
