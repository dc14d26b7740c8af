"""Where `generate` puts its files."""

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
    if out is not None and (annotation_file or query_dir):
        raise UsageError("--out places the annotations and the queries itself; leave out -a and -q, or --out.")
    if out is None:
        layout = Layout(Path(annotation_file or "annotations.csv"), Path(query_dir or "queries"))
    else:
        layout = Layout.of(out)
    for table in (layout.exact, layout.annotations):
        check_output(table, Kind.ANNOTATIONS, *as_list(tracks))
    return layout


def own_track_list(layout: Layout, tracks: TrackLists) -> str | None:
    """The name of the track list to write into the dataset; None if the user's list is already there."""
    plain_name, fma_name = TRACK_LISTS
    files = [Path(source) for source in as_list(tracks) if not isinstance(source, pd.DataFrame)]
    name = fma_name if any(file.name == fma_name for file in files) else plain_name
    is_the_input = any(file.resolve() == (layout.root / name).resolve() for file in files)
    return None if is_the_input else name
