"""Detect sweep datasets whose query ids reveal which queries share an excerpt.

A sweep makes several queries from each excerpt, one for each value of a parameter such as tempo. Up to version 1.1.0,
afbench numbered those queries consecutively. A matcher could therefore identify a mildly distorted query, and copy the
answer to its heavily distorted neighbours. Later versions shuffle the ids.
"""

from afbench.dataset.layout import Layout
from afbench.dataset.manifest import read_manifest
from afbench.tables.columns import QUERY_COLUMNS
from afbench.tables.segments import read_annotations

# Callers put the dataset's name in front of this message.
REVEALING_IDS = (
    "is a sweep in which neighbouring ids share an excerpt, so a matcher can copy the answer of an easy query to a "
    "hard one. The ids of an existing dataset cannot be changed; to get shuffled ids, repeat the 'afbench generate' "
    "command with a new --out."
)


def ids_reveal_excerpts(layout: Layout) -> bool:
    """Return whether the dataset is a sweep in which the queries of each excerpt have consecutive ids.

    The result is False if the manifest shows that the ids were shuffled or that there is no sweep. Otherwise, the
    annotations are sorted by query id, and the result is True if the sweep values repeat in a cycle, such as 90, 100,
    110, 90, 100, 110. The result is False for a blind dataset, which is published without a manifest or annotations.
    """
    manifest = read_manifest(layout.manifest)
    if manifest and (manifest.has_shuffled_ids or not manifest.settings.get("sweep")):
        return False
    if not layout.annotations.is_file():
        return False
    annotations = read_annotations(layout.annotations, QUERY_COLUMNS, times=False)
    if "sweep" not in annotations:
        return False
    rows_by_id = sorted(zip(annotations["query_id"], annotations["sweep"], strict=True))
    values_in_id_order = [value for _, value in rows_by_id]
    distinct_values = list(dict.fromkeys(values_in_id_order))
    if len(distinct_values) <= 1:
        return False
    excerpt_count = len(values_in_id_order) // len(distinct_values)
    return values_in_id_order == distinct_values * excerpt_count
