"""Render recipes on a worker, and check that each worker has the tool versions in the dataset's manifest.

Different versions of a tool such as FFmpeg can produce different audio, which would make a dataset irreproducible.
"""

import platform
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from afbench.audio.tools import tool_versions
from afbench.common.errors import AfbenchError, first_few
from afbench.common.parallel import Workers, unseen_by_worker
from afbench.generation.planning.plan import Rejection
from afbench.generation.planning.recipe import Recipe
from afbench.generation.rendering.mix import render_queries


def render_on_worker(
    recipes: Sequence[Recipe], paths: Mapping[str, str], queries: Path, tools: Mapping[str, str], allow_spikes: bool
) -> Rejection | None:
    """Render `recipes` into the folder `queries`, after checking this worker's tools and its access to the folder.

    `tools` holds the tool versions that the dataset needs. They are checked on every call, because a worker can join a
    cluster at any time.
    """
    if differences := tool_differences(tools):
        raise _tool_mismatch_error(platform.node(), differences)
    if not queries.is_dir():
        raise unseen_by_worker(queries)
    return render_queries(recipes, paths, queries, allow_spikes)


def check_workers(workers: Workers, tools: Mapping[str, str]) -> None:
    """Raise an error, before rendering starts, if a cluster worker's tool versions differ from `tools`."""
    results = workers.client.run(tool_differences, tools, on_error="return") if workers.client else {}
    for worker, result in results.items():
        # An OSError means that the worker has just died, so it will not render anything.
        if result and not isinstance(result, OSError):
            differences = result if isinstance(result, list) else [f"afbench does not run there: {result}"]
            raise _tool_mismatch_error(worker, differences)


def tool_differences(expected: Mapping[str, str]) -> list[str]:
    """Describe each tool whose version on this machine differs from the `expected` version."""
    try:
        installed = tool_versions(expected)
    except AfbenchError as error:
        return [str(error)]
    return [
        f"{tool} {installed.get(tool)}, not {version}"
        for tool, version in expected.items()
        if installed.get(tool) != version
    ]


def _tool_mismatch_error(worker: str, differences: Collection[str]) -> AfbenchError:
    """Build the error for a worker whose tool versions differ from those in the manifest."""
    problem = f"does not have the tool versions that the dataset needs ({first_few(list(differences))})"
    return AfbenchError(f"The worker {worker} {problem}; install those versions on that worker, or stop the worker.")
