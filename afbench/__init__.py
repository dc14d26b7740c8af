"""Measure how good an audio fingerprinting system is. Only the names in `__all__` are public."""

import importlib
from typing import TYPE_CHECKING

from afbench.common.errors import AfbenchError
from afbench.common.version import VERSION as __version__

if TYPE_CHECKING:
    from afbench.corpus.filtering import FilteredTracks, filter_tracks
    from afbench.corpus.fma import list_fma_tracks
    from afbench.corpus.listing import list_tracks
    from afbench.dataset.linking import link
    from afbench.dataset.packaging import package
    from afbench.embeddings.hit_rates import HitRates, hit_rates
    from afbench.evaluation.compare import Comparison, compare
    from afbench.evaluation.evaluate import Evaluation, evaluate
    from afbench.evaluation.explain import Explanation, explain
    from afbench.evaluation.timeline import timeline
    from afbench.formats.reading import convert
    from afbench.generation.generate import GeneratedDataset, generate
    from afbench.generation.rerender import render
    from afbench.leaderboard.results import Leaderboard
    from afbench.matchers.cost import Cost
    from afbench.matchers.in_process import Matcher
    from afbench.matchers.match import MatcherRun, match
    from afbench.pipelines.run import run
    from afbench.reporting.report import report
    from afbench.scoring.level_scores import LevelScores
    from afbench.verification.verify import Verification, verify

__all__ = [
    "AfbenchError",
    "Comparison",
    "Cost",
    "Evaluation",
    "Explanation",
    "FilteredTracks",
    "GeneratedDataset",
    "HitRates",
    "Leaderboard",
    "LevelScores",
    "Matcher",
    "MatcherRun",
    "Verification",
    "__version__",
    "compare",
    "convert",
    "evaluate",
    "explain",
    "filter_tracks",
    "generate",
    "hit_rates",
    "link",
    "list_fma_tracks",
    "list_tracks",
    "match",
    "package",
    "render",
    "report",
    "run",
    "timeline",
    "verify",
]

# Loaded on first use, so that scoring pays for no audio code and `--help` for nothing at all.
_HOMES = {
    "Comparison": "evaluation.compare",
    "Cost": "matchers.cost",
    "Evaluation": "evaluation.evaluate",
    "Explanation": "evaluation.explain",
    "FilteredTracks": "corpus.filtering",
    "GeneratedDataset": "generation.generate",
    "HitRates": "embeddings.hit_rates",
    "Leaderboard": "leaderboard.results",
    "LevelScores": "scoring.level_scores",
    "Matcher": "matchers.in_process",
    "MatcherRun": "matchers.match",
    "Verification": "verification.verify",
    "compare": "evaluation.compare",
    "convert": "formats.reading",
    "evaluate": "evaluation.evaluate",
    "explain": "evaluation.explain",
    "filter_tracks": "corpus.filtering",
    "generate": "generation.generate",
    "hit_rates": "embeddings.hit_rates",
    "link": "dataset.linking",
    "list_fma_tracks": "corpus.fma",
    "list_tracks": "corpus.listing",
    "match": "matchers.match",
    "package": "dataset.packaging",
    "render": "generation.rerender",
    "report": "reporting.report",
    "run": "pipelines.run",
    "timeline": "evaluation.timeline",
    "verify": "verification.verify",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'afbench' has no attribute {name!r}")
        return getattr(importlib.import_module(f"afbench.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
