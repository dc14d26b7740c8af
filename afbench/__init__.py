"""Measure how good an audio fingerprinting system is. Only the names in `__all__` are public."""

import importlib
from typing import TYPE_CHECKING

from afbench.common.errors import AfbenchError
from afbench.common.version import VERSION as __version__

if TYPE_CHECKING:
    from afbench.corpus.filtering import filter_tracks
    from afbench.corpus.fma import list_fma_tracks
    from afbench.corpus.listing import list_tracks
    from afbench.dataset.linking import link
    from afbench.dataset.packaging import package
    from afbench.evaluation.compare import compare
    from afbench.evaluation.evaluate import evaluate
    from afbench.evaluation.timeline import timeline
    from afbench.generation.again import render
    from afbench.generation.generate import generate
    from afbench.matchers.match import match
    from afbench.matchers.outputs import convert
    from afbench.reporting.report import report
    from afbench.verification.verify import verify

__all__ = [
    "AfbenchError",
    "__version__",
    "compare",
    "convert",
    "evaluate",
    "filter_tracks",
    "generate",
    "link",
    "list_fma_tracks",
    "list_tracks",
    "match",
    "package",
    "render",
    "report",
    "timeline",
    "verify",
]

# Loaded on first use, so that scoring pays for no audio code and `--help` for nothing at all.
_HOMES = {
    "evaluate": "evaluation.evaluate",
    "filter_tracks": "corpus.filtering",
    "generate": "generation.generate",
    "link": "dataset.linking",
    "list_fma_tracks": "corpus.fma",
    "list_tracks": "corpus.listing",
    "convert": "matchers.outputs",
    "match": "matchers.match",
    "verify": "verification.verify",
    "timeline": "evaluation.timeline",
    "compare": "evaluation.compare",
    "report": "reporting.report",
    "render": "generation.again",
    "package": "dataset.packaging",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'afbench' has no attribute {name!r}")
        return getattr(importlib.import_module(f"afbench.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
