#!/usr/bin/env python3
"""Test whether synthetic rooms give the same hit rates as real rooms, and print a Markdown table.

The same five-second clips are rendered twice: with recorded impulse responses, and with synthetic ones that have the
same decay time and direct-to-reverberant ratio.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import row, table
from scipy.stats import binomtest

import afbench
from afbench.common.errors import capture_notes
from afbench.distortions.effect import Effect
from afbench.distortions.reverberation import Room
from afbench.generation.planning.recipe import read_recipes


def synthetic_twin(effect: Effect, seed: int) -> Effect:
    """Replace a recorded room with an equivalent synthetic room. Return any other effect unchanged."""
    if not isinstance(effect, Room) or not effect.measured:
        return effect
    decay, direct = effect.measured
    return Room(
        effect="room", decay_seconds=max(decay, 0.05), direct_db=min(max(direct, -25), 30), seed=seed, coloured=True
    )


def make_twin(real: Path, twin: Path) -> None:
    """Copy the dataset `real` to `twin`, and render its queries again with synthetic rooms."""
    shutil.copytree(real, twin, symlinks=True, ignore=shutil.ignore_patterns("queries"))
    with (twin / "recipe.jsonl").open("w", encoding="utf-8") as file:
        for seed, recipe in enumerate(read_recipes(real / "recipe.jsonl")):
            (chunk,) = recipe.chunks
            chunk = chunk.model_copy(update={"effects": [synthetic_twin(effect, seed) for effect in chunk.effects]})
            file.write(recipe.model_copy(update={"chunks": [chunk]}).line())
    afbench.render(twin, twin / "queries")


def hits(dataset: Path, matcher: str, truth: pd.DataFrame) -> pd.Series:
    """Run a matcher, and return for each query whether its highest-scoring match is the correct reference."""
    # This suppresses the note that `top` applies only to embedding matchers.
    with capture_notes():
        matches = afbench.match(dataset, dataset.with_suffix(".csv"), matcher=matcher, top=1).matches
    best = matches.sort_values("score").groupby("query_id", observed=True)["reference_id"].last().astype(str)
    return truth["query_id"].map(best.to_dict()) == truth["reference_id"]


def percent(is_hit: pd.Series) -> str:
    """Format a hit rate as a percentage with its 95% confidence interval."""
    low, high = binomtest(int(is_hit.sum()), len(is_hit)).proportion_ci()
    return f"{100 * is_hit.mean():.0f} ({100 * low:.0f}-{100 * high:.0f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", help="a track list")
    parser.add_argument("rooms", help="a folder of impulse responses")
    parser.add_argument("--matcher", action="append", required=True, help="a matcher to test; can be repeated")
    parser.add_argument("--noise-dir")
    parser.add_argument("--microphone-dir")
    parser.add_argument("--clips", type=int, default=300)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        real, twin = Path(name, "real"), Path(name, "twin")
        sounds = {
            "impulse_dir": options.rooms,
            "noise_dir": options.noise_dir,
            "microphone_dir": options.microphone_dir,
        }
        clips: dict[str, Any] = {
            "profile": "clips",
            "sweep": "length=5",
            "codec": "wav",
            "sample_rate": 16_000,
            "distractors": "all",
        }
        afbench.generate(options.tracks, real, chunks=options.clips, seed=1, **clips, **sounds)
        make_twin(real, twin)
        truth = pd.read_csv(real / "annotations.csv", dtype={"reference_id": str})
        is_far = truth["room_direct_db"] < -6
        table("matcher, rooms", "clips", "recorded", "synthetic", "p")
        for matcher in options.matcher:
            real_hits, synthetic_hits = (hits(dataset, matcher, truth) for dataset in (real, twin))
            for rooms, selected in (("near", ~is_far), ("far", is_far)):
                if selected.any():
                    synthetic_only = int((synthetic_hits & ~real_hits)[selected].sum())
                    differing = int((synthetic_hits != real_hits)[selected].sum())
                    # This is McNemar's exact test.
                    p = binomtest(synthetic_only, differing).pvalue if differing else 1
                    rates = percent(real_hits[selected]), percent(synthetic_hits[selected])
                    row(
                        f"{Path(matcher).stem}, {rooms}",
                        int(selected.sum()),
                        *rates,
                        "< 0.01" if p < 0.01 else f"{p:.2f}",
                    )
