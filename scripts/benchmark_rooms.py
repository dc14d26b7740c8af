#!/usr/bin/env python3
"""Do synthetic rooms give the hit rates of real ones? Prints Markdown.

The same five-second clips go through recorded rooms, and through synthetic ones of the same decay and directness.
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
    if not isinstance(effect, Room) or not effect.measured:
        return effect
    decay, direct = effect.measured
    return Room(
        effect="room", decay_seconds=max(decay, 0.05), direct_db=min(max(direct, -25), 30), seed=seed, coloured=True
    )


def make_twin(real: Path, twin: Path) -> None:
    shutil.copytree(real, twin, symlinks=True, ignore=shutil.ignore_patterns("queries"))
    with (twin / "recipe.jsonl").open("w", encoding="utf-8") as file:
        for seed, recipe in enumerate(read_recipes(real / "recipe.jsonl")):
            (chunk,) = recipe.chunks
            chunk = chunk.model_copy(update={"effects": [synthetic_twin(effect, seed) for effect in chunk.effects]})
            file.write(recipe.model_copy(update={"chunks": [chunk]}).line())
    afbench.render(twin, twin / "queries")


def hits(dataset: Path, matcher: str, truth: pd.DataFrame) -> pd.Series:
    """Whether each query's claim with the highest score names its reference."""
    with capture_notes():  # that `top` applies only to embeddings
        matches = afbench.match(dataset, dataset.with_suffix(".csv"), matcher=matcher, top=1).matches
    best = matches.sort_values("score").groupby("query_id", observed=True)["reference_id"].last().astype(str)
    return truth["query_id"].map(best.to_dict()) == truth["reference_id"]


def percent(found: pd.Series) -> str:
    low, high = binomtest(int(found.sum()), len(found)).proportion_ci()
    return f"{100 * found.mean():.0f} ({100 * low:.0f}-{100 * high:.0f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", help="a track list")
    parser.add_argument("rooms", help="a folder of impulse responses")
    parser.add_argument("--matcher", action="append", required=True, help="can be repeated")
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
            in_real, in_twin = (hits(dataset, matcher, truth) for dataset in (real, twin))
            for rooms, own in (("near", ~is_far), ("far", is_far)):
                if own.any():
                    lost, differing = int((in_twin & ~in_real)[own].sum()), int((in_twin != in_real)[own].sum())
                    p = binomtest(lost, differing).pvalue if differing else 1  # McNemar's exact test
                    rates = percent(in_real[own]), percent(in_twin[own])
                    row(f"{Path(matcher).stem}, {rooms}", int(own.sum()), *rates, "< 0.01" if p < 0.01 else f"{p:.2f}")
