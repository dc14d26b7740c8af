"""Where queries are rendered: on threads here, or on a Dask cluster that shares our storage."""

import platform
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from afbench.audio.tools import tool_versions
from afbench.common.errors import AfbenchError, first_few
from afbench.common.files import PathLike
from afbench.common.parallel import pool, usable_cores
from afbench.generation.planning.plan import Rejection
from afbench.generation.planning.recipe import Recipe
from afbench.generation.rendering.mix import render_query

_WAIT_FOR_CLUSTER = 30  # seconds


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int
    tools: Mapping[str, str]

    def submit(
        self, recipes: Sequence[Recipe], paths: Mapping[str, str], queries: Path, allow_spikes: bool
    ) -> Future[Rejection | None]:
        own_paths = {name: paths[name] for recipe in recipes for name in recipe.files}
        return self.executor.submit(_render_on_worker, recipes, own_paths, queries.absolute(), self.tools, allow_spikes)


def _render_on_worker(
    recipes: Sequence[Recipe], paths: Mapping[str, str], queries: Path, tools: Mapping[str, str], allow_spikes: bool
) -> Rejection | None:
    """What every worker runs. It checks itself each time, because a cluster's workers can join at any moment."""
    if differences := tool_differences(tools):
        raise _refusal(platform.node(), differences)
    if not queries.is_dir():
        raise AfbenchError(f"A worker cannot see {queries}; give all workers the same storage at the same paths.")
    return next(
        filter(None, (render_query(recipe, paths, queries / recipe.file_name, allow_spikes) for recipe in recipes)),
        None,
    )


def tool_differences(wanted: Mapping[str, str]) -> list[str]:
    try:
        here = tool_versions(wanted)
    except AfbenchError as error:
        return [str(error)]
    return [f"{tool} {here.get(tool)}, not {version}" for tool, version in wanted.items() if here.get(tool) != version]


def _refusal(worker: str, differences: Collection[str]) -> AfbenchError:
    problem = f"has other tools than the manifest ({first_few(list(differences))})"
    return AfbenchError(f"The worker {worker} {problem}; install the same ones there, or stop it.")


@contextmanager
def start_workers(
    tools: Mapping[str, str], threads: int | None, tmp_dir: PathLike | None, scheduler: str | None
) -> Iterator[Workers]:
    if scheduler:
        with _cluster(scheduler, tools) as workers:
            yield workers
    else:
        count = usable_cores(threads)
        with _temporary_files_in(tmp_dir), pool(count) as executor:
            yield Workers(executor, count, tools)


@contextmanager
def _cluster(address: str, tools: Mapping[str, str]) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise AfbenchError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_WAIT_FOR_CLUSTER, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AfbenchError(
            f"No Dask scheduler answers at {address}; check the address, as in tcp://HOST:8786."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_CLUSTER)
            answers = client.run(tool_differences, tools, on_error="return")
        except TimeoutError as error:
            raise AfbenchError(f"The scheduler at {address} has no workers; start some with 'dask worker'.") from error
        for worker, answer in answers.items():
            if answer and not isinstance(answer, OSError):  # one that has just died is no longer a worker
                raise _refusal(
                    worker, answer if isinstance(answer, list) else [f"afbench does not run there: {answer}"]
                )
        try:
            yield Workers(client.get_executor(pure=False), sum(client.nthreads().values()), tools)
        except (KilledWorker, CancelledError) as error:
            raise AfbenchError(f"The cluster at {address} lost a query ({error}); the same command resumes.") from error


@contextmanager
def _temporary_files_in(folder: PathLike | None) -> Iterator[None]:
    """pyrubberband takes no folder as an argument, so the default is moved for the length of the run."""
    before = tempfile.tempdir
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.tempdir = str(Path(folder).absolute())
    try:
        yield
    finally:
        tempfile.tempdir = before
