"""The report's plots, for the page and for a paper."""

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
from afbench.evaluation.results import by_name
from afbench.evaluation.robustness import Curves
from afbench.evaluation.verdict import rate_label
from afbench.reporting.tables import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Each system also has its own marker and dash.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKERS, _DASHES = "osD^vPX", ("-", "--", "-.", ":")
_INK, _RULE = "#1c2128", "#d8dee4"
_ON_PAGE = {_INK: "ink", _RULE: "rule"} | {colour: f"system{at}" for at, colour in enumerate(_COLOURS)}
_STYLE: dict[Any, Any] = {
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), _INK),
    "font.size": 10.5,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": _RULE,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "afbench",
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures inside this. The user's own settings are left out, and left alone."""
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore", category=UserWarning):  # of missing glyphs
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def _pens() -> Iterator[dict[str, Any]]:
    for colour, marker, dash in zip(*map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False):
        yield {"color": colour, "marker": marker, "linestyle": dash, "markersize": 4.5, "linewidth": 1.4}


def _short(name: str) -> str:
    return printable(name if len(name) <= 24 else name[:11] + "…" + name[-12:])


def _plot(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.6, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=across, ylabel=up, ylim=(-3, 103))
    axes.grid(axis="y")
    return figure, axes


def _legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> Figure:
    figure.legend(
        handles,
        list(map(_short, names)),
        loc="outside upper center",
        ncols=2 if max(map(len, names), default=0) > 12 else 3,
        columnspacing=1,
        fontsize=9.5,
    )
    return figure


def robustness_figure(curves: Curves, names: Sequence[str], rate: str, line: float | None = None) -> Figure:
    """The curves of those of `names` that have one, and a dotted `line`. Each name keeps its pen."""
    figure, axes = _plot(f"{curves.title}, {curves.unit}".rstrip(", "), f"{rate_label(rate).capitalize()}, %")
    places, handles = np.array(curves.values), {}
    _scale(axes, curves)
    if line is not None:
        axes.axhline(100 * line, color=_INK, linestyle=":", linewidth=0.8)
    scale = axes.xaxis.get_transform()
    drawn = scale.transform(places)
    dodge = min(0.006 * np.ptp(drawn), 0.5 / len(names) * np.diff(drawn).min())  # so that bars do not hide each other
    for at, (name, pen) in enumerate(zip(names, _pens(), strict=False)):
        if name in curves.lines:
            own, shifted = 100 * curves.lines[name], drawn + (at - (len(names) - 1) / 2) * dodge
            axes.vlines(
                scale.inverted().transform(shifted), own["low"], own["high"], color=pen["color"], alpha=0.3, lw=1.5
            )
            (handles[name],) = axes.plot(places, own["rate"], **pen)
    return _legend(figure, list(handles.values()), list(handles))


def _scale(axes: Axes, curves: Curves) -> None:
    """Half and double the tempo are equal changes. A wide sweep of pitch has most of its points near zero."""
    lowest, highest = min(curves.values), max(curves.values)
    if curves.name in ("tempo", "speed") and highest > 1.6 * lowest > 0:
        axes.set_xscale("log")
        ticks = [
            tick for tick in (10, 25, 35, 50, 70, 100, 140, 200, 280, 400) if 0.95 * lowest <= tick <= 1.05 * highest
        ]
    elif (
        curves.name == "pitch"
        and curves.is_sweep
        and max(-lowest, highest) > 10 * np.diff(curves.values).min() > 0
        and max(-lowest, highest) > 300
    ):
        axes.set_xscale("symlog", linthresh=30, linscale=0.5)
        ticks = [tick for tick in (-1200, -200, -30, 0, 30, 200, 1200) if lowest <= tick <= highest]
    else:
        return
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()


def alarms_figure(
    curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], hours: float, budget: float | None
) -> Figure:
    """Plot recall against false alarms an hour. `curves` has both, for each system, from its highest threshold down.

    The axis is logarithmic from one false alarm in the `hours` that were heard, and has a place for none at its left.
    """
    figure, axes = _plot("False alarms an hour", "Recall, %")
    least = 1 / hours
    most = max(10 * least, 2 * (budget or 0), *(rate for rates, _ in curves.values() for rate in rates))
    axes.set_xscale("symlog", linthresh=least, linscale=0.4)
    handles = []
    for (rates, recalls), pen in zip(curves.values(), _pens(), strict=False):
        percent = 100 * np.array(recalls)
        handles += axes.plot(rates, percent, **pen, markevery=[0, -1], drawstyle="steps-post", clip_on=False)
    if budget is not None:
        axes.axvline(budget, color=_INK, linestyle=":", linewidth=0.8)
        axes.annotate("budget", (budget, 0), xytext=(3, 0), textcoords="offset points", fontsize=9, color=_INK)
    powers = 10.0 ** np.arange(np.ceil(np.log10(least)), np.floor(np.log10(1.3 * most)) + 1)
    axes.set_xticks([0, *powers], ["0", *(f"{power:,g}" for power in powers)])
    axes.set_xlim(0, 1.3 * most)
    axes.minorticks_off()
    return _legend(figure, handles, list(curves))


def cost_figure(points: Mapping[str, Sequence[tuple[float, float]]], queries: str) -> Figure:
    """`points` has the seconds and the score of each setting, for each system. A line joins the frontier."""
    figure, axes = _plot(f"Seconds, with {queries}", "Score, %")
    handles = []
    for own, pen in zip(points.values(), _pens(), strict=False):
        seconds, scores = [cost for cost, _ in own], [100 * score for _, score in own]
        handles += axes.plot(seconds, scores, color=pen["color"], marker=pen["marker"], linestyle="", ms=7)
    best = frontier([point for own in points.values() for point in own])
    axes.step(
        [cost for cost, _ in best], [100 * score for _, score in best], where="post", color=_INK, lw=0.8, zorder=1
    )
    axes.set_xlim(0, 1.1 * max(1, *(cost for own in points.values() for cost, _ in own)))
    return _legend(figure, handles, list(points))


def frontier(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Of points that are a cost and a score, those that score more than every cheaper one; the cheapest first."""
    best: list[tuple[float, float]] = []
    for cost, score in sorted(points, key=lambda point: (point[0], -point[1])):
        if not best or score > best[-1][1]:
            best.append((cost, score))
    return best


def curves_figure(comparison: Comparison) -> Figure:
    """A matcher with no score is one point."""
    figure, axes = _plot("Recall, %", "Precision, %")
    handles, lowest = [], 100.0
    for system, pen in zip(comparison.systems, _pens(), strict=False):
        points = system["thresholds"]["curve"] if system["thresholds"] else [by_name(system)]
        recall, precision = ([100 * point[name] for point in points] for name in ("recall", "precision"))
        handles += axes.plot(recall, precision, markevery=[0], **pen)
        lowest = min(lowest, *precision)
    span = max(100 - lowest, 10)
    axes.set(xlim=(0, 102), ylim=(100 - 1.1 * span, 100 + 0.05 * span))
    return _legend(figure, handles, [system["name"] for system in comparison.systems])


def heat_map_figure(comparison: Comparison, tags: Sequence[str], rate: str) -> Figure:
    recall = np.array([[100 * by_name(system["tags"][tag])[rate] for system in comparison.systems] for tag in tags])
    figure = Figure(figsize=(2.4 + 0.9 * recall.shape[1], 1.4 + 0.2 * len(tags)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(recall, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    axes.set_xticks(range(recall.shape[1]), [_short(system["name"]) for system in comparison.systems], rotation=30)
    axes.set_yticks(range(len(tags)), list(map(_short, tags)))
    axes.set_title(f"{rate_label(rate).capitalize()}, %")
    for (row, column), value in np.ndenumerate(recall):
        axes.text(column, row, f"{value:.0f}", ha="center", va="center", color="white" if value > 60 else _INK)
    return figure


def inline_svg(figure: Figure) -> str:
    """For the page: it takes the width that it is given, and its colours from the style sheet."""
    text = io.StringIO()
    figure.savefig(text, format="svg", transparent=True, metadata=_NO_METADATA)
    svg = text.getvalue()

    def restyled(tag: re.Match[str]) -> str:
        own = re.sub(r'(?<=<g) id="[^"]*"|(?<=<svg).*?(?= viewBox)', "", tag[0], flags=re.DOTALL)
        return re.sub("|".join(_ON_PAGE), lambda colour: f"var(--{_ON_PAGE[colour[0]]})", own)

    return re.sub(r"<[^>]*>", restyled, re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], flags=re.DOTALL))


def save(figure: Figure, stem: Path) -> None:
    for kind, metadata in (("svg", _NO_METADATA), ("png", {"Software": None})):
        with atomic_path(stem.with_suffix(f".{kind}")) as draft:
            figure.savefig(draft, format=kind, dpi=300, metadata=metadata)
