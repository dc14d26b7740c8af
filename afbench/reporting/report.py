"""Implement `afbench report`, which compares matchers on one dataset in a self-contained HTML page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Unpack

from afbench.common.errors import UsageError
from afbench.common.files import PathLike, write_text
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.dataset.archive import open_dataset
from afbench.evaluation import worst_queries
from afbench.evaluation.compare import Comparison, compare_systems, load_for_comparison, parse_budget_options
from afbench.evaluation.robustness import Curves, robustness
from afbench.evaluation.systems import Benchmark, Outputs, named_outputs
from afbench.evaluation.truth import truth_file
from afbench.reporting import comparison as tables
from afbench.reporting import figures
from afbench.reporting.clips import cut_alarm_clips, cut_clips
from afbench.reporting.pages import render_page
from afbench.reporting.summary import weakest_tags
from afbench.scoring.level import Level
from afbench.scoring.levels import LevelName
from afbench.scoring.options import ScoringKeywords, ScoringOptions, spell_out_options
from afbench.tables.reader import Source

_MAX_TAGS = 80  # The page's table of results by tag shows at most this many tags, choosing the most common.


@spell_out_options
def report(
    annotations: Source | None = None,
    matches: Outputs | None = None,
    output: PathLike | None = None,
    *,
    dataset: PathLike | None = None,
    figure_dir: PathLike | None = None,
    level: LevelName | None = None,
    metric: Literal["f_score", "recall", "precision"] | str = "f_score",
    precision: float = 0.95,
    false_alarms: str | float | None = None,
    related: PathLike | None = None,
    threads: int | None = None,
    **options: Unpack[ScoringKeywords],
) -> Path:
    """Write a self-contained HTML page that compares matchers, with tables, plots and the worst queries.

    Args:
        annotations, matches: The ground truth and each matcher's output, as in `compare`.
        output: The HTML file to write.
        dataset: A dataset's folder or zip file, as in `compare`. With a dataset, the page also has audio clips of the
            worst queries and, if `false_alarms` is set, of the highest-scoring false alarms.
        figure_dir: A folder in which to also save each plot as SVG and PNG.
        level, metric, precision, false_alarms, related: These have the same meaning as in `compare`.
        pex_compat, resolution, min_score, lower_is_better, best_claim: These have the same meaning as in `evaluate`.
        min_iou, join, windows, frame_size, review_window, tolerances, false_accept, agreement, seed: These also have
            the same meaning as in `evaluate`.
        threads: The number of workers that cut the clips. They also check whether the query and the reference of an
            apparent false alarm really contain the same audio.

    Returns:
        The path of the page.

    Example:
        >>> afbench.report(matches=["matches.csv"], output="report.html").name
        'report.html'
    """
    scoring_options = ScoringOptions.of(options)
    budget, related_pairs = parse_budget_options(false_alarms, dataset, related)
    if output is None:
        raise UsageError("No output was given; pass the path of the HTML file to write as output.")
    inputs = truth_file(annotations, dataset), dataset, related, *named_outputs(matches).values()
    check_output(output, Kind.WEB_PAGE, *inputs)
    benchmark, scoring_level = load_for_comparison(annotations, matches, dataset, level, scoring_options)
    comparison, benchmark = compare_systems(
        benchmark, scoring_level, metric, precision, dataset, budget, related_pairs, threads
    )
    write_text(output, report_page(benchmark, scoring_level, comparison, dataset, figure_dir, threads))
    return Path(output)


def report_page(
    benchmark: Benchmark,
    level: Level,
    comparison: Comparison,
    dataset: PathLike | None,
    figure_dir: PathLike | None,
    threads: int | None,
) -> str:
    """Return the HTML of the page for a comparison. If `figure_dir` is set, also save the plots in that folder."""
    timelines, results_with_errors = worst_queries.worst_answers(benchmark, level)
    clips, alarm_clips = {}, {}
    if dataset is not None:
        # If the dataset is a zip file, only the audio that the clips need is extracted.
        segments = [timeline.costliest.segment for timeline in timelines if timeline.costliest]
        needed_ids = {id_of(name) for segment in segments for name in (segment.query_id, segment.reference_id)}
        alarms_by_matcher = {system["name"]: system.get("strongest", []) for system in comparison.systems}
        for alarms in alarms_by_matcher.values():
            for alarm in alarms:
                needed_ids |= {alarm["query"], alarm["reference"]}
        with open_dataset(dataset, lambda member: id_of(member) in needed_ids) as layout:
            clips = cut_clips(timelines, layout, threads)
            alarm_clips = {name: cut_alarm_clips(alarms, layout, threads) for name, alarms in alarms_by_matcher.items()}
    scores_by_tag = comparison.systems[0]["tags"]
    tags_by_frequency = sorted(scores_by_tag, key=lambda tag: -scores_by_tag[tag]["pairs"])
    tags = sorted(tags_by_frequency[:_MAX_TAGS])
    curves = list(robustness(benchmark, level))
    weak_tags = {
        system["name"]: weakest_tags(system, system["tags"], level.found_rate) for system in comparison.systems
    }
    return render_page(
        "report.html",
        benchmark=benchmark,
        level=level,
        comparison=comparison,
        tables=tables,
        weak_tags=weak_tags,
        curves=curves,
        svgs=_plots(comparison, level, curves, tags, figure_dir),
        tags=tags,
        timelines=timelines,
        results_with_errors=results_with_errors,
        clips=clips,
        alarm_clips=alarm_clips,
        max_lanes=worst_queries.MOST_LANES,
    )


def _plots(
    comparison: Comparison, level: Level, curves: Sequence[Curves], tags: Sequence[str], figure_dir: PathLike | None
) -> dict[str, str]:
    """Return the page's plots as inline SVG, by name.

    If `figure_dir` is set, also save the plots there, together with a heat map of the tags.
    """
    names = [system["name"] for system in comparison.systems]
    with figures.styled():
        plots = {
            distortion.name: figures.robustness_figure(distortion, names, level.found_rate) for distortion in curves
        }
        if "precision" in level.headline and any(system["thresholds"] for system in comparison.systems):
            plots["precision-recall"] = figures.precision_recall_figure(comparison)
        if comparison.unannotated_audio:
            hours = comparison.unannotated_audio["hours"]
            alarm_curves = {system["name"]: system["alarm_curve"] for system in comparison.systems}
            plots["false-alarms"] = figures.alarms_figure(alarm_curves, hours, comparison.budget)
        svgs = {name: figures.inline_svg(plot) for name, plot in plots.items()}
        if figure_dir is not None:
            if tags:
                plots["tags"] = figures.heat_map_figure(comparison, tags, level.found_rate)
            for name, plot in plots.items():
                figures.save(plot, Path(figure_dir, name))
    return svgs
