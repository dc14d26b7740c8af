"""The `report` stage: one HTML file that needs nothing else."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from afbench.common.files import PathLike, write_text
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.dataset.archive import open_dataset
from afbench.evaluation.compare import Comparison, compare_field
from afbench.evaluation.robustness import robustness
from afbench.evaluation.rules import Rules
from afbench.evaluation.systems import Outputs, load_field, named
from afbench.evaluation.truth import truth_file
from afbench.reporting import comparison as grids
from afbench.reporting import figures, worst
from afbench.reporting.summary import percent
from afbench.tables.reader import Source
from afbench.tables.writer import format_number

_MOST_TAGS = 80
_ENOUGH_PAIRS = 3  # for a tag to be named as a weakness


def report(
    annotations: Source | None,
    matches: Outputs,
    output: PathLike,
    *,
    dataset: PathLike | None = None,
    figure_dir: PathLike | None = None,
    level: str | None = None,
    metric: str = "f_score",
    precision: float = 0.95,
    pex_compat: bool = False,
    resolution: float | None = None,
    min_score: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Path:
    """Write a page that compares matchers, and return its path. The scoring options are those of `compare`.

    With `dataset`, the worst queries have clips to listen to. With `figure_dir`, each plot is saved as SVG and PNG.
    """
    check_output(output, Kind.WEB_PAGE, truth_file(annotations, dataset), dataset, *named(matches).values())
    field = load_field(annotations, matches, dataset, level, Rules(pex_compat, resolution, min_score))
    comparison = compare_field(field, metric, precision, seed)
    rows, faulty = worst.worst_rows(field)
    clips = {}
    if dataset is not None:
        needed = {id_of(name) for row in rows if row.culprit for name in (row.query, row.culprit.reference)}
        with open_dataset(dataset, lambda member: id_of(member) in needed) as layout:
            clips = worst.clips(rows, layout, threads)
    names, every_tag = [system["name"] for system in comparison.systems], comparison.systems[0]["tags"]
    tags = sorted(sorted(every_tag, key=lambda tag: -every_tag[tag]["pairs"])[:_MOST_TAGS])
    axes = list(robustness(field, seed))
    with figures.styled():
        plots = {axis.name: figures.robustness_figure(axis, names) for axis in axes}
        if any(system["thresholds"] for system in comparison.systems):
            plots["precision-recall"] = figures.curves_figure(comparison)
        svgs = {name: figures.inline_svg(plot) for name, plot in plots.items()}
        if figure_dir is not None:
            for name, plot in (plots | ({"tags": figures.heat_map_figure(comparison, tags)} if tags else {})).items():
                figures.save(plot, Path(figure_dir, name))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("afbench.reporting", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": lambda value: format_number(round(value, 3)), "percent": percent}
    page = environment.get_template("report.html").render(
        comparison=comparison,
        grids=grids,
        weaknesses=_weaknesses(comparison, tags),
        field=field,
        axes=axes,
        svgs=svgs,
        tags=tags,
        rows=rows,
        faulty=faulty,
        clips=clips,
        limits=worst,
    )
    write_text(output, page)
    return Path(output)


def _weaknesses(comparison: Comparison, tags: Sequence[str]) -> dict[str, list[tuple[str, Any]]]:
    """For each system, the distortions under which its recall falls furthest below its own total."""
    distortions = [
        tag for tag in tags if not tag.startswith(("merge_", "sweep:")) and not tag.endswith((":exact", ":none"))
    ]
    found = {}
    for system in comparison.systems:
        rows = [(tag, system["tags"][tag]) for tag in distortions]
        weak = [
            (tag, row) for tag, row in rows if row["pairs"] >= _ENOUGH_PAIRS and row["recall"] < system["recall"] - 0.02
        ]
        found[system["name"]] = sorted(weak, key=lambda item: (item[1]["recall"], -item[1]["pairs"]))[:4]
    return found
