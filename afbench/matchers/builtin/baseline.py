"""Run afbench's own baseline matcher, which is implemented in `afbench.baseline`."""

from afbench.baseline.version import code_version
from afbench.matchers.program import Job, Program, module_step


def program(job: Job) -> Program:
    """Return the `Program` that runs the baseline matcher, locally or on the job's cluster."""
    cluster_options = ["--scheduler", job.scheduler] if job.scheduler else []
    index = module_step("afbench.baseline", "{index}", "{reference_list}", "{threads}", *cluster_options)
    query = module_step(
        "afbench.baseline", "{index}", "{query_list}", "{threads}", "--output", "{output}", *cluster_options
    )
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
