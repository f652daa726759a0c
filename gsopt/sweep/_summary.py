"""Means and 95% confidence intervals for each method and cell."""

from pathlib import Path
from typing import Any

import numpy as np

from gsopt.runtime._files import replace_file
from gsopt.sweep._store import Folder
from gsopt.sweep._text import as_cell, as_csv
from gsopt.sweep._transition import Fits

Z = 1.959964
RATES = ("success", "exact_support", "converged")
MEANS = ("rel_error", "f1", "steps", "seconds")

Row = dict[str, Any]


def summarise(folder: Folder) -> list[Row]:
    """One pass over the trials, so memory does not grow with their number."""
    cells, _, methods = folder.shape
    counts, sums, squares = np.zeros((3, methods, cells, len(RATES + MEANS)))
    for cell, method, outcomes in folder.trials():
        outcomes["converged"] = outcomes["status"] == 0
        values = np.array([outcomes[name] for name in RATES + MEANS])
        known = ~np.isnan(values)  # a trial without an answer has no error to average
        values = np.where(known, values, 0)
        counts[method, cell] += known
        sums[method, cell] += values
        squares[method, cell] += values**2

    rows = []
    for method, cell in np.argwhere(counts[..., 0]):
        row = {"method": folder.labels[method], **folder.grid.columns(folder.grid.cells[cell])}
        row["trials"] = int(counts[method, cell, 0])
        totals = (each[method, cell].tolist() for each in (counts, sums, squares))
        for name, trials, total, square in zip(RATES + MEANS, *totals, strict=True):
            mean = total / trials if trials else np.nan
            low, high = _wilson(mean, trials) if name in RATES else _normal(mean, square, trials)
            row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
        rows.append(row)
    return rows


def _wilson(rate: float, trials: int) -> tuple[float, float]:
    prior = Z * Z / trials
    spread = (prior * rate * (1 - rate) + prior * prior / 4) ** 0.5
    low, high = ((rate + prior / 2 + side * spread) / (1 + prior) for side in (-1, 1))
    return max(0.0, min(low, rate)), min(1.0, max(high, rate))


def _normal(mean: float, square: float, trials: int) -> tuple[float, float]:
    if trials < 2:
        return np.nan, np.nan
    spread = Z * (max(square / trials - mean * mean, 0) / (trials - 1)) ** 0.5
    return max(mean - spread, 0.0), mean + spread


def fitted(folder: Folder, fits: Fits) -> list[Row]:
    """The rows of `transition.csv`."""
    rows, precision = [], folder.identity["run"].get("precision", np.inf)
    for (label, line), (trials, fit) in fits.items():
        place = {key: value for key, value in folder.grid.columns(line).items() if key != "s"}
        row = {"method": label, **place, "m_over_n": line.m / line.n, "trials": trials}
        if fit.precision > precision:
            fit = fit._replace(note="wider than precision: it needs more trials or values of s")
        rows.append(row | fit._asdict())
    return rows


def save_table(path: Path, rows: list[Row]) -> None:
    def shown(value: Any) -> Any:
        if isinstance(value, str):
            return as_cell(value)
        return f"{value:.12g}" if isinstance(value, float) else value

    table = [list(rows[0]), *([shown(value) for value in row.values()] for row in rows)]
    replace_file(path, [as_csv(table)])


def transition_table(rows: list[Row]) -> str:
    """The rows of `transition.csv`, for a terminal."""
    keys = [key for key in _varying(rows) if key != "m_over_n"]
    lines = [[*keys, "trials", "50% at ts/m", "95% interval", ""]]
    for row in rows:
        numbers = "{ts_over_m:.3f} {ts_over_m_low:.3f}-{ts_over_m_high:.3f}".format(**row).split(
            " "
        )
        numbers = ["", ""] if np.isnan(row["ts_over_m"]) else numbers
        lines.append([*(str(row[key]) for key in keys), str(row["trials"]), *numbers, row["note"]])
    return aligned(lines)


def _varying(rows: list[Row]) -> list[str]:
    fields = list(rows[0])[: list(rows[0]).index("trials")]
    return [key for key in fields if key == "method" or len({row[key] for row in rows}) > 1]


def table(rows: list[Row], most: int = 60) -> str:
    """The summary for a terminal. A long one is averaged over its cells."""
    keys = _varying(rows) if len(rows) <= most else ["method"]
    pools: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        pools.setdefault(tuple(row[key] for key in keys), []).append(row)

    lines = [[*keys, "trials", "success", "95% interval", "rel_error", "converged", "ms"]]
    for place, pool in pools.items():
        trials = sum(row["trials"] for row in pool)
        success, error, converged, seconds = (
            sum(row[name] * row["trials"] for row in pool) / trials
            for name in ("success", "rel_error", "converged", "seconds")
        )
        interval = "{:.2f}-{:.2f}".format(*_wilson(success, trials))
        numbers = [f"{success:.2f}", interval, f"{error:.1e}", f"{converged:.2f}"]
        lines.append([*map(str, place), str(trials), *numbers, f"{1e3 * seconds:.1f}"])
    return aligned(lines)


def aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
