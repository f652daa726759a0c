"""What the figures share: their layout, legends and theory."""

import math
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from gsopt.sweep import theory
from gsopt.sweep._grid import Cell

#: In titles and file names, and on axes.
NAMES = {"m_over_n": "m / n", "ts_over_m": "ts / m", "s": "active groups s", "snr": "SNR in dB"}
WORDS = NAMES | {
    "m": "measurements, m",
    "n": "coefficients, n",
    "m_over_n": "measurements per coefficient, m / n",
    "ts_over_m": "nonzeros per measurement, ts / m",
    "s": "active groups, s",
    "group_size": "group size, t",
    "group_spread": "spread of the group sizes",
    "within": "nonzeros per active group",
    "within_correlation": "correlation within a group",
    "correlation": "correlation of neighbouring columns",
    "density": "share of nonzeros in A",
    "noise": "standard deviation of the noise",
    "noise_type": "kind of noise",
    "rhs": "right-hand sides",
}
#: Inches: beside the panels, and for each. A narrower figure first loses columns of panels.
MARGINS = 1.6, 0.8
PANEL = 3.2, 2.9
NARROWEST_PANEL = 2.0
MAX_PANELS = 12
MARKERS = "os^vDPX*"
THEORY = (
    (theory.l21_threshold, "--", "\u2113\u2082,\u2081 theory"),
    (theory.amp_threshold, ":", "AMP state evolution"),
)

Point = dict[str, Any]


def real_size(cell: Cell) -> int:
    """How many real numbers a group holds, which is the size that theory asks for."""
    return cell.group_size * cell.rhs * (1 + (cell.signal == "complex"))


def describe(point: Point) -> str:
    return ", ".join(f"{NAMES.get(key, key)} = {value}" for key, value in point.items())


def own_or(setting: Any, usual: Any) -> Any:
    """The user's choice of a matplotlib setting, or gsopt's where they have made none."""
    own = mpl.rcParams[setting]
    return usual if own == mpl.rcParamsDefault[setting] else own


def lay_out(
    count: int, title: str, across: str, up: str, width: float | None
) -> tuple[Figure, list[Any]]:
    columns = 2 if count == 4 else min(count, 3)
    if width is None:
        width = MARGINS[0] + PANEL[0] * columns
    columns = max(1, min(columns, int(width / NARROWEST_PANEL)))
    rows = math.ceil(count / columns)
    height = max(PANEL[1] * width / (MARGINS[0] + PANEL[0] * columns), NARROWEST_PANEL)
    figure = Figure(figsize=(width, MARGINS[1] + height * rows), layout="constrained")
    if title:
        figure.suptitle(title)
    panels: list[Any] = []
    for place in range(count):
        panel = figure.add_subplot(rows, columns, place + 1, sharey=panels[0] if place else None)
        panel.set_xlabel(WORDS.get(across, across))
        panel.set_ylabel("" if place % columns else WORDS.get(up, up))
        panel.tick_params(which="both", labelleft=place % columns == 0)
        panels.append(panel)
    return figure, panels


def add_legend(figure: Figure, entries: list[Any], labels: list[str]) -> None:
    # The leading space keeps a label that starts with an underscore in the legend.
    labels = [f" {label}" for label in labels]
    columns = max(1, min(int(figure.get_figwidth() / NARROWEST_PANEL), 5))
    figure.legend(entries, labels, loc="outside lower center", ncols=columns, frameon=False)


def make_logarithmic(panel: Any) -> None:
    """Set the y axis that all panels share."""
    panel.set_yscale("log")
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(mpl.ticker.LogFormatter(minor_thresholds=(1, 0.4)))
    low, high = panel.get_ylim()
    if high > 100 * low:  # minor ticks would be a blur, and are slow to draw
        panel.minorticks_off()
