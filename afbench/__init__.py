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
    from afbench.dataset.recordings import import_recordings
    from afbench.embeddings.hit_rates import HitRates, hit_rates
    from afbench.evaluation.compare import Comparison, compare
    from afbench.evaluation.evaluate import Evaluation, evaluate
    from afbench.evaluation.explain import Explanation, explain
    from afbench.evaluation.timeline import timeline
    from afbench.formats.converting import convert, convert_matches
    from afbench.formats.labels import export_labels
    from afbench.generation.generate import GeneratedDataset, generate
    from afbench.generation.rerender import render
    from afbench.leaderboard.results import Leaderboard
    from afbench.matchers.cost import Cost
    from afbench.matchers.match import MatcherRun, match
    from afbench.matchers.python_adapters import Matcher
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
    "convert_matches",
    "evaluate",
    "explain",
    "export_labels",
    "filter_tracks",
    "generate",
    "hit_rates",
    "import_recordings",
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
    "corpus.filtering": ("FilteredTracks", "filter_tracks"),
    "corpus.fma": ("list_fma_tracks",),
    "corpus.listing": ("list_tracks",),
    "dataset.linking": ("link",),
    "dataset.packaging": ("package",),
    "dataset.recordings": ("import_recordings",),
    "embeddings.hit_rates": ("HitRates", "hit_rates"),
    "evaluation.compare": ("Comparison", "compare"),
    "evaluation.evaluate": ("Evaluation", "evaluate"),
    "evaluation.explain": ("Explanation", "explain"),
    "evaluation.timeline": ("timeline",),
    "formats.converting": ("convert", "convert_matches"),
    "formats.labels": ("export_labels",),
    "generation.generate": ("GeneratedDataset", "generate"),
    "generation.rerender": ("render",),
    "leaderboard.results": ("Leaderboard",),
    "matchers.cost": ("Cost",),
    "matchers.match": ("MatcherRun", "match"),
    "matchers.python_adapters": ("Matcher",),
    "pipelines.run": ("run",),
    "reporting.report": ("report",),
    "scoring.level_scores": ("LevelScores",),
    "verification.verify": ("Verification", "verify"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home in (home for home, names in _HOMES.items() if name in names):
            return getattr(importlib.import_module(f"afbench.{home}"), name)
        raise AttributeError(f"module 'afbench' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
