"""This stub lists the public names. `__init__.py` reads the list and imports each name when it is first used."""

from .common.errors import AfbenchError
from .corpus.downloading.download import Download, download
from .corpus.filtering import FilteredTracks, filter_tracks
from .corpus.fma import list_fma_tracks
from .corpus.track_lists import list_tracks
from .dataset.linking import link
from .dataset.packaging import package
from .dataset.recordings import import_recordings
from .embeddings.hit_rates import HitRates, hit_rates
from .evaluation.compare import Comparison, compare
from .evaluation.evaluate import Evaluation, evaluate
from .evaluation.explain import Explanation, explain
from .evaluation.timeline import timeline
from .formats.converting import convert, convert_matches
from .formats.labels import export_labels
from .generation.generate import GeneratedDataset, generate
from .generation.rerender import render
from .matchers.cost import Cost
from .matchers.match import MatcherRun, match
from .matchers.python_adapters import Matcher
from .pipelines.run import run
from .reporting.leaderboard import Leaderboard
from .reporting.report import report
from .rerecording.playback import Playback, playback
from .rerecording.rerecord import RerecordedDataset, rerecord
from .scoring.level_scores import LevelScores
from .verification.verify import Verification, verify

__version__: str

__all__ = [
    "AfbenchError",
    "Comparison",
    "Cost",
    "Download",
    "Evaluation",
    "Explanation",
    "FilteredTracks",
    "GeneratedDataset",
    "HitRates",
    "Leaderboard",
    "LevelScores",
    "Matcher",
    "MatcherRun",
    "Playback",
    "RerecordedDataset",
    "Verification",
    "__version__",
    "compare",
    "convert",
    "convert_matches",
    "download",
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
    "playback",
    "render",
    "report",
    "rerecord",
    "run",
    "timeline",
    "verify",
]
