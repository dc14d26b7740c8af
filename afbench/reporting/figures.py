"""Plot results with Matplotlib, either as inline SVG for an HTML page or as SVG and PNG files for a paper."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afbench.common.files import atomic_path
from afbench.evaluation.compare import Comparison
from afbench.evaluation.results import AlarmPoint, by_name
from afbench.evaluation.robustness import Curves
from afbench.evaluation.verdict import rate_label
from afbench.reporting.tables import printable

# This is Okabe and Ito's palette, which suits colour-blind readers. Each matcher also has its own marker and dashes.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", "-.", ":")
_TEXT_COLOUR = "#1c2128"
_GRID_COLOUR = "#d8dee4"
# In an HTML page, each colour is replaced by a variable from `report.css`, so that the plots change colour when the
# page is in dark mode.
_CSS_VARIABLES = {
    _TEXT_COLOUR: "ink",
    _GRID_COLOUR: "rule",
    **{colour: f"system{index}" for index, colour in enumerate(_COLOURS)},
}
_STYLE: dict[Any, Any] = {
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), _TEXT_COLOUR),
    "font.size": 10.5,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": _GRID_COLOUR,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "afbench",
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
# Sizes are in inches. The main plot shows recall against false alarms. It is larger than the others, but small enough
# that its text stays legible when the plot is shrunk to the width of a phone.
_DEFAULT_SIZE = (4.6, 3.3)
_MAIN_PLOT_SIZE = (6.0, 3.9)


@contextmanager
def styled() -> Iterator[None]:
    """Apply afbench's plot style within a `with` block, in which figures must be both created and saved.

    The user's Matplotlib settings are ignored inside the block and restored afterwards. Python's `UserWarning` is
    suppressed, because Matplotlib issues one for every character that its font lacks, and a matcher's name can contain
    any character.
    """
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore", category=UserWarning):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def _line_styles() -> Iterator[dict[str, Any]]:
    """Yield an endless sequence of line styles, one for each matcher, as keyword arguments for `Axes.plot`."""
    for colour, marker, dash in zip(*map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False):
        yield {"color": colour, "marker": marker, "linestyle": dash, "markersize": 4.5, "linewidth": 1.4}


def _shorten(name: str) -> str:
    """Shorten a label to at most 24 characters by replacing its middle with an ellipsis."""
    return printable(name if len(name) <= 24 else name[:11] + "…" + name[-12:])


def _new_figure(x_label: str, y_label: str, size: tuple[float, float] = _DEFAULT_SIZE) -> tuple[Figure, Axes]:
    """Create a figure with one pair of axes, whose vertical axis spans 0 to 100%."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label, ylim=(-3, 103))
    axes.grid(axis="y")
    return figure, axes


def _add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> Figure:
    """Add a legend of matchers' names above the plot, and return the figure."""
    figure.legend(
        handles,
        list(map(_shorten, names)),
        loc="outside upper center",
        ncols=2 if max(map(len, names), default=0) > 12 else 3,
        columnspacing=1,
        fontsize=9.5,
    )
    return figure


def robustness_figure(curves: Curves, names: Sequence[str], rate: str, line: float | None = None) -> Figure:
    """Plot a metric, such as recall, against the strength of one distortion, with bars for confidence intervals.

    Args:
        curves: The values of the distortion, and each matcher's result at those values.
        names: The names of all the matchers, including any that have no curve. A matcher's line style depends on its
            position in this list, so the style is the same in every plot.
        rate: The name of the metric, for the label of the vertical axis.
        line: A value of the metric, from 0 to 1, to mark with a dotted horizontal line.
    """
    x_label = f"{curves.title} ({curves.unit})" if curves.unit else curves.title
    figure, axes = _new_figure(x_label, f"{rate_label(rate).capitalize()} (%)")
    x_values = np.array(curves.values)
    _set_x_scale(axes, curves)
    if line is not None:
        axes.axhline(100 * line, color=_TEXT_COLOUR, linestyle=":", linewidth=0.8)

    # Each matcher's bars are shifted sideways a little, so that they do not hide each other.
    transform = axes.xaxis.get_transform()
    positions = transform.transform(x_values)
    bar_spacing = min(0.006 * np.ptp(positions), 0.5 / len(names) * np.diff(positions).min())
    handles = {}
    for index, (name, style) in enumerate(zip(names, _line_styles(), strict=False)):
        if name in curves.lines:
            percentages = 100 * curves.lines[name]
            bar_offset = (index - (len(names) - 1) / 2) * bar_spacing
            bar_x = transform.inverted().transform(positions + bar_offset)
            axes.vlines(bar_x, percentages["low"], percentages["high"], color=style["color"], alpha=0.3, lw=1.5)
            (handles[name],) = axes.plot(x_values, percentages["rate"], **style)
    return _add_legend(figure, list(handles.values()), list(handles))


def _set_x_scale(axes: Axes, curves: Curves) -> None:
    """Make the horizontal axis logarithmic if it covers a wide range of tempo, speed or pitch.

    Halving and doubling the tempo are equally large changes, so they should be equally far from 100%. A dataset that
    varies the pitch shift over a wide range has most of its points near zero, so it gets a scale that is logarithmic on
    both sides of zero.
    """
    lowest, highest = min(curves.values), max(curves.values)
    largest_shift = max(-lowest, highest)
    if curves.name in ("tempo", "speed") and highest > 1.6 * lowest > 0:
        axes.set_xscale("log")
        ticks = [
            tick for tick in (10, 25, 35, 50, 70, 100, 140, 200, 280, 400) if 0.95 * lowest <= tick <= 1.05 * highest
        ]
    elif (
        curves.name == "pitch"
        and curves.is_sweep
        and largest_shift > 10 * np.diff(curves.values).min() > 0
        and largest_shift > 300
    ):
        axes.set_xscale("symlog", linthresh=30, linscale=0.5)
        ticks = [tick for tick in (-1200, -200, -30, 0, 30, 200, 1200) if lowest <= tick <= highest]
    else:
        return
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()


def alarms_figure(curves: Mapping[str, Sequence[AlarmPoint]], hours: float, budget: float | None) -> Figure:
    """Plot each matcher's recall against its false alarms per hour.

    Args:
        curves: For each matcher, the points of its curve, from the strictest threshold to the loosest.
        hours: The length of the audio in which false alarms were counted. The lowest rate above zero that can be
            measured is `1 / hours`. The horizontal axis is logarithmic above that rate, and linear from there to zero.
        budget: The allowed false alarms per hour, which is marked with a dotted vertical line, or None.
    """
    figure, axes = _new_figure("False alarms per hour", "Recall (%)", _MAIN_PLOT_SIZE)
    lowest_rate = 1 / hours
    measured_rates = [point["false_alarms_per_hour"] for points in curves.values() for point in points]
    highest_rate = max(10 * lowest_rate, 2 * (budget or 0), *measured_rates)
    axes.set_xscale("symlog", linthresh=lowest_rate, linscale=0.4)
    handles = []
    for points, style in zip(curves.values(), _line_styles(), strict=False):
        rates = [point["false_alarms_per_hour"] for point in points]
        percentages = [100 * point["recall"] for point in points]
        handles += axes.plot(rates, percentages, **style, markevery=[0, -1], drawstyle="steps-post", clip_on=False)
    if budget is not None:
        axes.axvline(budget, color=_TEXT_COLOUR, linestyle=":", linewidth=0.8)
        axes.annotate("budget", (budget, 0), xytext=(3, 0), textcoords="offset points", fontsize=9, color=_TEXT_COLOUR)
    powers_of_ten = 10.0 ** np.arange(np.ceil(np.log10(lowest_rate)), np.floor(np.log10(1.3 * highest_rate)) + 1)
    axes.set_xticks([0, *powers_of_ten], ["0", *(f"{power:,g}" for power in powers_of_ten)])
    axes.set_xlim(0, 1.3 * highest_rate)
    axes.minorticks_off()
    return _add_legend(figure, handles, list(curves))


def cost_figure(points: Mapping[str, Sequence[tuple[float, float]]], queries: str) -> Figure:
    """Plot mean F1 against running time, with a line through the points that have a higher F1 than all faster ones.

    Args:
        points: For each matcher, the running time in seconds and the mean F1 of each of its settings.
        queries: A phrase for the queries that were timed, such as "the test queries", for the axis label.
    """
    figure, axes = _new_figure(f"Running time on {queries} (s)", "Mean F1 (%)")
    handles = []
    for matcher_points, style in zip(points.values(), _line_styles(), strict=False):
        times = [seconds for seconds, _ in matcher_points]
        percentages = [100 * mean_f1 for _, mean_f1 in matcher_points]
        handles += axes.plot(times, percentages, color=style["color"], marker=style["marker"], linestyle="", ms=7)
    all_points = [point for matcher_points in points.values() for point in matcher_points]
    best_points = frontier(all_points)
    best_times = [seconds for seconds, _ in best_points]
    best_percentages = [100 * mean_f1 for _, mean_f1 in best_points]
    axes.step(best_times, best_percentages, where="post", color=_TEXT_COLOUR, lw=0.8, zorder=1)
    axes.set_xlim(0, 1.1 * max(1, *(seconds for seconds, _ in all_points)))
    return _add_legend(figure, handles, list(points))


def frontier(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return the Pareto frontier of (cost, mean F1) points: those with a higher F1 than every cheaper point.

    The cheapest point comes first.
    """
    best: list[tuple[float, float]] = []
    for cost, mean_f1 in sorted(points, key=lambda point: (point[0], -point[1])):
        if not best or mean_f1 > best[-1][1]:
            best.append((cost, mean_f1))
    return best


def precision_recall_figure(comparison: Comparison) -> Figure:
    """Plot each matcher's precision against its recall. A matcher that reports no match scores is a single point."""
    figure, axes = _new_figure("Recall (%)", "Precision (%)")
    handles = []
    lowest_precision = 100.0
    for system, style in zip(comparison.systems, _line_styles(), strict=False):
        points = system["thresholds"]["curve"] if system["thresholds"] else [by_name(system)]
        recalls = [100 * point["recall"] for point in points]
        precisions = [100 * point["precision"] for point in points]
        handles += axes.plot(recalls, precisions, markevery=[0], **style)
        lowest_precision = min(lowest_precision, *precisions)
    y_range = max(100 - lowest_precision, 10)
    axes.set(xlim=(0, 102), ylim=(100 - 1.1 * y_range, 100 + 0.05 * y_range))
    return _add_legend(figure, handles, [system["name"] for system in comparison.systems])


def heat_map_figure(comparison: Comparison, tags: Sequence[str], rate: str) -> Figure:
    """Plot the metric `rate`, such as recall, as a heat map with a row for each tag and a column for each matcher."""
    systems = comparison.systems
    percentages = np.array([[100 * by_name(system["tags"][tag])[rate] for system in systems] for tag in tags])
    figure = Figure(figsize=(2.4 + 0.9 * len(systems), 1.4 + 0.2 * len(tags)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(percentages, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    axes.set_xticks(range(len(systems)), [_shorten(system["name"]) for system in systems], rotation=30)
    axes.set_yticks(range(len(tags)), list(map(_shorten, tags)))
    axes.set_title(f"{rate_label(rate).capitalize()} (%)")
    for (row, column), value in np.ndenumerate(percentages):
        axes.text(column, row, f"{value:.0f}", ha="center", va="center", color="white" if value > 60 else _TEXT_COLOUR)
    return figure


def inline_svg(figure: Figure) -> str:
    """Return a figure as an `<svg>` element that fills the available width and uses the page's CSS colours."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", transparent=True, metadata=_NO_METADATA)
    document = buffer.getvalue()

    def restyle_tag(match: re.Match[str]) -> str:
        # Remove the fixed size of the root element, and the ids of groups, which would clash between plots on a page.
        tag = re.sub(r'(?<=<g) id="[^"]*"|(?<=<svg).*?(?= viewBox)', "", match[0], flags=re.DOTALL)
        return re.sub("|".join(_CSS_VARIABLES), lambda colour: f"var(--{_CSS_VARIABLES[colour[0]]})", tag)

    svg = document[document.index("<svg") :]
    svg = re.sub(r"<style.*?</style>", "", svg, flags=re.DOTALL)
    return re.sub(r"<[^>]*>", restyle_tag, svg)


def save(figure: Figure, stem: Path) -> None:
    """Save a figure as both SVG and PNG, at the path `stem` with the corresponding suffix."""
    for file_format, metadata in (("svg", _NO_METADATA), ("png", {"Software": None})):
        with atomic_path(stem.with_suffix(f".{file_format}")) as temporary_path:
            figure.savefig(temporary_path, format=file_format, dpi=300, metadata=metadata)
