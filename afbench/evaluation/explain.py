"""The `explain` stage."""

import difflib
from dataclasses import dataclass

from afbench.common.errors import AfbenchError, some
from afbench.common.files import PathLike
from afbench.evaluation.evaluate import scorable
from afbench.evaluation.inputs import load_matches
from afbench.evaluation.rules import Rules
from afbench.evaluation.truth import load_truth
from afbench.scoring.account import Entry, query_accounts
from afbench.scoring.case import make_case
from afbench.scoring.intervals import TICKS
from afbench.tables.ids import counterparts
from afbench.tables.reader import Source


@dataclass(frozen=True)
class Explanation:
    query_id: str
    accounts: dict[str, list[Entry]]
    unit: float  # the seconds in each of the entries' units


def explain(
    annotations: Source | None, matches: Source, dataset: PathLike | None, query_id: str, rules: Rules
) -> Explanation:
    annotated, _ = load_truth(annotations, dataset, times=True)
    matched = rules.kept(load_matches(annotated, matches))
    scorable(["seconds"], annotated, matched)
    case = make_case(annotated, matched, rules.unit)
    known = case.query_ids.tolist()
    query_id = counterparts([query_id], known, "The query").get(query_id, query_id)
    if query_id not in known:
        like = difflib.get_close_matches(query_id, known[:10_000]) or known
        raise AfbenchError(f"Neither file has the query {query_id!r}; choose one such as {some(like[:3]) or 'none'}.")
    return Explanation(query_id, query_accounts(case, known.index(query_id), rules.pex_compat), rules.unit / TICKS)
