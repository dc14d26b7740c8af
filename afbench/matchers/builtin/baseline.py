"""afbench's own matcher."""

from afbench.baseline.version import code_version
from afbench.matchers.program import Job, Program, own_module


def program(job: Job) -> Program:
    where = ["--scheduler", job.scheduler] if job.scheduler else []
    index = own_module("afbench.baseline", "{index}", "{reference_list}", "{threads}", *where)
    query = own_module("afbench.baseline", "{index}", "{query_list}", "{threads}", "--output", "{output}", *where)
    query = [*query, "--weak-answers"] if job.weak_answers else query
    return Program(
        "baseline",
        query,
        index,
        form="csv",
        version=code_version(),
        reuse=True,
        only_reads=True,
        uses_a_cluster=True,
    )
