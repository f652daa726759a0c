"""Maps over m and s: of success, of differences in it, and of the fastest method."""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gsopt.sweep._figures.panels import (
    MAX_PANELS,
    THEORY,
    Point,
    add_legend,
    describe,
    lay_out,
    own_or,
    real_size,
)
from gsopt.sweep._figures.results import Results
from gsopt.sweep._text import slug

RELIABLE = 0.9  # the rate at which a method counts as succeeding, in the map of the fastest


def maps(results: Results) -> Iterator[tuple[str, Figure]]:
    if not {results.height, results.sparsity} <= set(results.grid.varying):
        return
    for number, rest in enumerate(results.slices(results.height, results.sparsity), 1):
        suffix = f"-{number}-{slug(describe(rest))}" if rest else ""
        plane = Plane(results, rest)
        yield f"phase{suffix}", plane.phase()
        if len(results.labels) > 1:
            yield f"difference{suffix}", plane.difference()
            yield f"fastest{suffix}", plane.fastest()


class Plane:
    """A column of tiles for each m, with one tile for each s."""

    def __init__(self, results: Results, rest: Point) -> None:
        self.results, self.title, across = results, describe(rest), results.height
        columns = [
            results.along(results.sparsity, rest | {across: x}) for x in results.grid.axes[across]
        ]
        columns = list({cells[0].m: (places, cells) for places, cells in columns}.values())
        self.lines = [cells for _, cells in columns]
        xs = np.unique(results.along(across, rest)[0])
        widths = _spans(xs)
        heights = [_spans(places) for places, _ in columns]
        self.tiles = [
            [(left, low), (right, low), (right, high), (left, high)]
            for (left, right), column in zip(widths, heights, strict=True)
            for low, high in column
        ]
        # Rounding leaves the columns' ends ragged, and a gap below would look like failure.
        ends = max(column[0][0] for column in heights), np.median([c[-1][1] for c in heights])
        self.limits = {"xlim": (widths[0][0], widths[-1][1]), "ylim": ends}
        self.rates = {label: self._rates(label) for label in results.labels}
        self.meaning = "fitted " * results.adaptive + results.success

    def _rates(self, label: str) -> np.ndarray:
        if not self.results.adaptive:
            return np.concatenate(
                [self.results.values(label, line, "success") for line in self.lines]
            )
        levels = (np.array([cell.ts_over_m for cell in line]) for line in self.lines)
        fits = (self.results.fit(label, line[0]) for line in self.lines)
        return np.concatenate([fit.success(at) for fit, at in zip(fits, levels, strict=True)])

    def _seconds(self, label: str) -> np.ndarray:
        """Cells without trials get a time between those of their neighbours."""
        columns = []
        for line in self.lines:
            times = self.results.values(label, line, "seconds")
            s = np.array([c.s for c in line])
            run = times > 0
            columns.append(np.exp(np.interp(s, s[run], np.log(times[run]))) if run.any() else times)
        return np.concatenate(columns)

    def _lay_out(self, count: int) -> tuple[Figure, list[Any]]:
        results = self.results
        return lay_out(count, self.title, results.height, results.sparsity, results.width)

    def _paint(self, panel: Any, values: np.ndarray, colours: Any, *limits: float) -> Any:
        tiles = PolyCollection(self.tiles, array=values, cmap=colours, clim=limits, lw=0)
        tiles.set(antialiased=False, rasterized=True)
        panel.set(**self.limits)
        panel.grid(False)
        return panel.add_collection(tiles, autolim=False)

    def _placed(self, ratios: np.ndarray, ts_over_m: Any) -> tuple[np.ndarray, np.ndarray]:
        """Points given as m / n and ts / m, on this plane's axes."""
        cell, results = self.lines[0][0], self.results
        scale = ratios * cell.n / cell.group_size if results.sparsity == "s" else 1
        return ratios * (cell.n if results.height == "m" else 1), scale * np.asarray(ts_over_m)

    def phase(self) -> Figure:
        figure, panels = self._lay_out(len(self.rates))
        cells, smooth = [line[0] for line in self.lines], np.linspace(0.01, 1, 100)
        theory = [(f(smooth, real_size(cells[0])), style) for f, style, _ in THEORY]
        for panel, (label, rates) in zip(panels, self.rates.items(), strict=True):
            tiles = self._paint(panel, rates, own_or("image.cmap", "Blues"), 0, 1)
            ratios = np.array([cell.m / cell.n for cell in cells])
            points = np.transpose([self.results.fit(label, cell)[:3] for cell in cells])
            across, (middle, low, high) = self._placed(ratios, points)
            lines = panel.plot(across, middle, ".-", c="C1")
            panel.fill_between(across, low, high, color="C1", alpha=0.3, lw=0)
            for curve, style in theory:
                lines += panel.plot(*self._placed(smooth, curve), style, c="C3")
            panel.set_title(label)
        figure.colorbar(tiles, ax=panels, label=self.meaning)
        add_legend(
            figure, lines, ["50% success, with its 95% band", *(name for *_, name in THEORY)]
        )
        return figure

    def difference(self) -> Figure:
        pairs = list(itertools.combinations(self.rates, 2))[:MAX_PANELS]
        figure, panels = self._lay_out(len(pairs))
        for panel, (first, second) in zip(panels, pairs, strict=True):
            tiles = self._paint(panel, self.rates[first] - self.rates[second], "RdBu", -1, 1)
            panel.set_title(f"{first}\nminus {second}")
        figure.colorbar(tiles, ax=panels, label=f"difference in the {self.meaning}")
        return figure

    def fastest(self) -> Figure:
        figure, (panel,) = self._lay_out(1)
        labels = self.results.labels
        colours = mpl.colors.to_rgba_array([*(f"C{k}" for k in range(len(labels))), "0.92"])
        self._paint(
            panel, self.winners(), mpl.colors.ListedColormap(colours), -0.5, len(labels) + 0.5
        )
        panel.set_title(f"the fastest that succeeds in {RELIABLE:.0%} of trials")
        add_legend(figure, [Patch(color=colour) for colour in colours], [*labels, "none"])
        return figure

    def winners(self) -> np.ndarray:
        """By tile, the number of the fastest reliable method, or one more if there is none."""
        times = [np.where(r >= RELIABLE, self._seconds(k), np.inf) for k, r in self.rates.items()]
        return np.where(np.isinf(times).all(0), len(times), np.argmin(times, 0))


def _spans(centres: np.ndarray) -> list[tuple[float, float]]:
    """An interval around each of some rising values, up to its neighbours' intervals."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([max(centres[0], 1) / 5])
    edges = np.r_[centres[0] - steps[0] / 2, centres + np.r_[steps, steps[-1]][: len(centres)] / 2]
    return list(itertools.pairwise(edges))
