"""A sweep's summary, as the figures look things up in it."""

import itertools
from typing import Any

import numpy as np

from gsopt.sweep._figures.panels import MAX_PANELS, Point
from gsopt.sweep._grid import CHOICES, Cell
from gsopt.sweep._store import Folder
from gsopt.sweep._summary import Row
from gsopt.sweep._transition import Fits, Transition


class Results:
    def __init__(
        self, folder: Folder, rows: list[Row], fits: Fits, width: float | None = None
    ) -> None:
        self.width = width
        self.grid, self.labels, self.fits = folder.grid, folder.labels, fits
        self.rows = {(row["method"], self.grid.cell_of(row)): row for row in rows}
        self.adaptive = "precision" in folder.identity["run"]
        self.sparsity = "s" if "s" in self.grid.axes else "ts_over_m"
        self.height = "m" if "m" in self.grid.axes else "m_over_n"
        bound = folder.identity["run"].get("success")
        self.success = (
            f"share with relative error < {bound:g}" if bound else "share of exact supports"
        )

    def values(self, label: str, cells: list[Cell], name: str) -> np.ndarray:
        """A column of the summary. It is NaN where no trial has run."""
        return np.array([self.rows.get((label, cell), {}).get(name, np.nan) for cell in cells])

    def fit(self, label: str, cell: Cell) -> Transition:
        return self.fits.get((label, cell.line), (0, Transition()))[1]

    def along(self, axis: str, rest: Point) -> tuple[np.ndarray, list[Cell]]:
        """The cells along an axis, each once and at its true place, however that was rounded."""
        places: dict[Cell, Any] = {}
        for value in self.grid.axes[axis]:
            cell = self.grid.cell(rest | {axis: value})
            places[cell] = {"ts_over_m": cell.ts_over_m, "m_over_n": cell.m / cell.n}.get(
                axis, value
            )
        return np.array(list(places.values())), list(places)

    def best_axis(self, first: str, never: str = "") -> str:
        """That one if it varies, and else one that does, numbers before names."""
        others = sorted(self.grid.varying, key=lambda key: (key != first, key in CHOICES))
        return next((key for key in others if key != never), first)

    def slices(self, *drawn: str, most: int = MAX_PANELS) -> list[Point]:
        """Settings of the axes that are not drawn, thinned evenly if there are many."""
        keys = [key for key in self.grid.varying if key not in drawn]
        points = list(itertools.product(*(self.grid.axes[key] for key in keys)))
        picks = np.linspace(0, len(points) - 1, min(len(points), most)).round().astype(int)
        return [dict(zip(keys, points[pick], strict=True)) for pick in picks]
