"""What a worker does with a recipe, and that its tools are those of the manifest."""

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
    """It checks its tools each time, because a cluster's workers can join at any moment."""
    if differences := tool_differences(tools):
        raise _refusal(platform.node(), differences)
    if not queries.is_dir():
        raise unseen_by_worker(queries)
    return render_queries(recipes, paths, queries, allow_spikes)


def check_workers(workers: Workers, tools: Mapping[str, str]) -> None:
    """Refuse, before any work, a cluster's workers that have other tools."""
    answers = workers.client.run(tool_differences, tools, on_error="return") if workers.client else {}
    for worker, answer in answers.items():
        if answer and not isinstance(answer, OSError):  # one that has just died is no longer a worker
            raise _refusal(worker, answer if isinstance(answer, list) else [f"afbench does not run there: {answer}"])


def tool_differences(wanted: Mapping[str, str]) -> list[str]:
    try:
        here = tool_versions(wanted)
    except AfbenchError as error:
        return [str(error)]
    return [f"{tool} {here.get(tool)}, not {version}" for tool, version in wanted.items() if here.get(tool) != version]


def _refusal(worker: str, differences: Collection[str]) -> AfbenchError:
    problem = f"has other tools than the manifest ({first_few(list(differences))})"
    return AfbenchError(f"The worker {worker} {problem}; install the same ones there, or stop it.")
