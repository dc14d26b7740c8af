"""Sweeps whose ids tell a matcher which queries share an excerpt, as those of afbench 1.1.0 and before do."""

from afbench.dataset.layout import Layout
from afbench.dataset.manifest import read_manifest
from afbench.tables.columns import QUERY_COLUMNS
from afbench.tables.segments import read_annotations

REVEALING_IDS = (
    "is a sweep in which neighbouring ids share an excerpt, so a matcher can copy the answer of an easy query to a "
    "hard one. Its ids cannot be changed; run its 'afbench generate' command with a new --out, which shuffles them."
)  # follows the dataset's name


def ids_reveal_excerpts(layout: Layout) -> bool:
    """Whether this is a sweep whose ids run through all the values of one excerpt, then those of the next.

    The manifest says whether ids were shuffled; failing that, the annotations show it. Of a blind dataset, which has
    neither, nothing is known, and the answer is False.
    """
    manifest = read_manifest(layout.manifest)
    if manifest and (manifest.has_shuffled_ids or not manifest.settings.get("sweep")):
        return False
    if not layout.annotations.is_file():
        return False
    annotations = read_annotations(layout.annotations, QUERY_COLUMNS, times=False)
    if "sweep" not in annotations:
        return False
    in_order = [value for _, value in sorted(zip(annotations["query_id"], annotations["sweep"], strict=True))]
    values = list(dict.fromkeys(in_order))
    return len(values) > 1 and in_order == values * (len(in_order) // len(values))
