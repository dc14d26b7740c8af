"""Choose the paths of the files that `generate` writes."""

from pathlib import Path

import pandas as pd

from afbench.common.errors import UsageError
from afbench.common.files import PathLike
from afbench.common.outputs import Kind, check_output
from afbench.dataset.layout import TRACK_LISTS, Layout
from afbench.tables.tracks import TrackLists, as_list


def output_layout(
    out: PathLike | None, annotation_file: PathLike | None, query_dir: PathLike | None, tracks: TrackLists
) -> Layout:
    """Return the output paths of a dataset, after checking that its annotation files can safely be written."""
    if out is not None and (annotation_file or query_dir):
        raise UsageError("--out already sets the paths of the annotations and queries; use either --out, or -a and -q.")
    if out is None:
        layout = Layout(Path(annotation_file or "annotations.csv"), Path(query_dir or "queries"))
    else:
        layout = Layout.of(out)
    for table in (layout.exact, layout.annotations):
        check_output(table, Kind.ANNOTATIONS, *as_list(tracks))
    return layout


def track_list_name(layout: Layout, tracks: TrackLists) -> str | None:
    """Return the file name under which to write the dataset's own track list.

    The name is `tracks.csv`, or `fma_tracks.csv` if one of the input track lists has that name. Return None if writing
    the file would overwrite one of the input track lists in `tracks`.
    """
    plain_name, fma_name = TRACK_LISTS
    files = [Path(source) for source in as_list(tracks) if not isinstance(source, pd.DataFrame)]
    name = fma_name if any(file.name == fma_name for file in files) else plain_name
    is_the_input = any(file.resolve() == (layout.root / name).resolve() for file in files)
    return None if is_the_input else name
