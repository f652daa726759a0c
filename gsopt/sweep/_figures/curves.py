"""Curves of success, error and time, and of the 50% points."""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from gsopt.sweep._figures.panels import (
    MARKERS,
    MAX_PANELS,
    THEORY,
    add_legend,
    describe,
    lay_out,
    make_logarithmic,
    real_size,
)
from gsopt.sweep._figures.results import Results
from gsopt.sweep._grid import Cell


def curves(results: Results) -> Iterator[tuple[str, Figure]]:
    across = results.best_axis(results.sparsity)
    slices = results.slices(
        across, most=6 if results.height in results.grid.varying else MAX_PANELS
    )
    for name, column, title in (
        ("recovery", "success", results.success),
        ("error", "rel_error", "mean relative error"),
        ("time", "seconds", "seconds per solve"),
    ):
        figure, panels = lay_out(len(slices), "", across, title, results.width)
        for panel, rest in zip(panels, slices, strict=True):
            places, cells = results.along(across, rest)
            styles = zip(results.labels, itertools.cycle(MARKERS))
            lines = [_curve(panel, results, column, places, cells, *style) for style in styles]
            panel.set_title(describe(rest))
        if column == "success":
            panels[0].set_ylim(-0.03, 1.03)
        elif any(panel.dataLim.ymax > 0 for panel in panels):
            make_logarithmic(panels[0])
        add_legend(figure, lines, results.labels)
        yield name, figure


def _curve(
    panel: Any,
    results: Results,
    column: str,
    places: np.ndarray,
    cells: list[Cell],
    label: str,
    marker: str,
) -> Any:
    """Means with their band. Adaptive sampling leaves few trials in a cell, so it shows its fit."""
    mean, low, high = (results.values(label, cells, column + end) for end in ("", "_low", "_high"))
    run = ~np.isnan(mean)
    (line,) = panel.plot(places[run], mean[run], marker=marker)
    if column == "success" and results.adaptive:
        line.set(linestyle="none", alpha=0.5)
        levels = np.linspace(cells[0].ts_over_m, cells[-1].ts_over_m, 300)
        across = np.linspace(places[0], places[-1], len(levels))
        found = results.fit(label, cells[0])
        panel.plot(across, found.success(levels), c=line.get_color())
        panel.fill_between(across, *found.band(levels), color=line.get_color(), alpha=0.2, lw=0)
        return line
    # On a log axis, a band that reaches 0 is cut a decade below its mean.
    low = low if column == "success" else np.maximum(low, mean / 10)
    panel.fill_between(places[run], low[run], high[run], color=line.get_color(), alpha=0.2, lw=0)
    return line


def transition(results: Results) -> Iterator[tuple[str, Figure]]:
    if results.sparsity not in results.grid.varying:
        return
    across = results.best_axis(results.height, never=results.sparsity)
    slices = results.slices(across, results.sparsity)
    by_height = across == results.height
    up = "nonzeros per measurement at 50% success"
    figure, panels = lay_out(
        len(slices), "", "m_over_n" if by_height else across, up, results.width
    )
    for panel, rest in zip(panels, slices, strict=True):
        places, cells = results.along(across, rest)
        ratios = np.array([cell.m / cell.n for cell in cells])
        places, entries, unfitted = ratios if by_height else places, [], 0
        for label, marker in zip(results.labels, itertools.cycle(MARKERS)):
            middle, low, high = np.transpose([results.fit(label, cell)[:3] for cell in cells])
            spread = np.maximum([middle - low, high - middle], 0)
            entries.append(panel.errorbar(places, middle, spread, marker=marker, capsize=2))
            unfitted += np.isnan(middle).sum()
        for threshold, style, _ in THEORY:
            if by_height:
                smooth = np.linspace(0.01, max(1, ratios.max()), 100)
                curve = smooth, threshold(smooth, real_size(cells[0]))
            else:
                curve = places, np.array([threshold(c.m / c.n, real_size(c)) for c in cells])
            entries += panel.plot(*curve, style, c=mpl.rcParams["text.color"])
        if unfitted:
            note = f"{unfitted} without a fit; transition.csv says why"
            panel.text(0.98, 0.02, note, ha="right", size="x-small", transform=panel.transAxes)
        panel.set_title(describe(rest))
    panels[0].set_ylim(bottom=0)
    add_legend(figure, entries, [*results.labels, *(name for *_, name in THEORY)])
    yield "transition", figure
