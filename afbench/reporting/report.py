"""The `report` stage: one HTML file that needs nothing else."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Unpack

from afbench.common.errors import UsageError
from afbench.common.files import PathLike, write_text
from afbench.common.names import id_of
from afbench.common.outputs import Kind, check_output
from afbench.dataset.archive import open_dataset
from afbench.evaluation import worst_queries
from afbench.evaluation.compare import Comparison, budget_of, compare_systems, load_for_comparison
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

_MOST_TAGS = 80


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
    """Write one self-contained web page that compares matchers.

    Args:
        annotations, matches: As in `compare`.
        output: The HTML file to write.
        dataset: As in `compare`. It also adds clips of the worst queries and, with a budget, of the strongest false
            alarms.
        figure_dir: Also save each plot here, as SVG and PNG.
        level, metric, precision, false_alarms, related: As in `compare`.
        pex_compat, resolution, min_score, lower_is_better, best_claim: As in `evaluate`.
        min_iou, windows, frame_size, review_window, tolerances, false_accept, agreement, seed: As in `evaluate`.
        threads: How many workers cut the clips and check for shared audio.

    Returns:
        The path of the page.

    Example:
        >>> afbench.report(matches=["matches.csv"], output="report.html").name
        'report.html'
    """
    rules = ScoringOptions.of(options)
    budget, pairs = budget_of(false_alarms, dataset, related)
    if output is None:
        raise UsageError("No output was given; name the HTML file to write.")
    inputs = truth_file(annotations, dataset), dataset, related, *named_outputs(matches).values()
    check_output(output, Kind.WEB_PAGE, *inputs)
    benchmark, chosen = load_for_comparison(annotations, matches, dataset, level, rules)
    comparison, benchmark = compare_systems(benchmark, chosen, metric, precision, dataset, budget, pairs, threads)
    write_text(output, report_page(benchmark, chosen, comparison, dataset, figure_dir, threads))
    return Path(output)


def report_page(
    benchmark: Benchmark,
    level: Level,
    comparison: Comparison,
    dataset: PathLike | None,
    figure_dir: PathLike | None,
    threads: int | None,
) -> str:
    answers, faulty = worst_queries.worst_answers(benchmark, level)
    clips, alarm_clips = {}, {}
    if dataset is not None:
        segments = [answer.costliest.segment for answer in answers if answer.costliest]
        needed = {id_of(name) for segment in segments for name in (segment.query_id, segment.reference_id)}
        strongest = {system["name"]: system.get("strongest", []) for system in comparison.systems}
        needed |= {
            name for alarms in strongest.values() for alarm in alarms for name in (alarm["query"], alarm["reference"])
        }
        with open_dataset(dataset, lambda member: id_of(member) in needed) as layout:
            clips = cut_clips(answers, layout, threads)
            alarm_clips = {name: cut_alarm_clips(alarms, layout, threads) for name, alarms in strongest.items()}
    every_tag = comparison.systems[0]["tags"]
    tags = sorted(sorted(every_tag, key=lambda tag: -every_tag[tag]["pairs"])[:_MOST_TAGS])
    curves = list(robustness(benchmark, level))
    return render_page(
        "report.html",
        benchmark=benchmark,
        level=level,
        comparison=comparison,
        tables=tables,
        weaknesses={one["name"]: weakest_tags(one, one["tags"], level.found_rate) for one in comparison.systems},
        curves=curves,
        svgs=_plots(comparison, level, curves, tags, figure_dir),
        tags=tags,
        answers=answers,
        faulty=faulty,
        clips=clips,
        alarm_clips=alarm_clips,
        most_lanes=worst_queries.MOST_LANES,
    )


def _alarm_curves(comparison: Comparison) -> dict[str, tuple[list[float], list[float]]]:
    """Return each matcher's false alarms an hour and its recalls, from its highest threshold down."""
    return {
        system["name"]: (
            [point["false_alarms_per_hour"] for point in system["alarm_curve"]],
            [point["recall"] for point in system["alarm_curve"]],
        )
        for system in comparison.systems
    }


def _plots(
    comparison: Comparison, level: Level, curves: Sequence[Curves], tags: Sequence[str], figure_dir: PathLike | None
) -> dict[str, str]:
    """Each plot as SVG for the page, by name."""
    names = [system["name"] for system in comparison.systems]
    with figures.styled():
        plots = {one.name: figures.robustness_figure(one, names, level.found_rate) for one in curves}
        if "precision" in level.headline and any(system["thresholds"] for system in comparison.systems):
            plots["precision-recall"] = figures.curves_figure(comparison)
        if comparison.unannotated_audio:
            hours = comparison.unannotated_audio["hours"]
            plots["false-alarms"] = figures.alarms_figure(_alarm_curves(comparison), hours, comparison.budget)
        svgs = {name: figures.inline_svg(plot) for name, plot in plots.items()}
        if figure_dir is not None:
            plots |= {"tags": figures.heat_map_figure(comparison, tags, level.found_rate)} if tags else {}
            for name, plot in plots.items():
                figures.save(plot, Path(figure_dir, name))
    return svgs
