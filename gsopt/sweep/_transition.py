"""Where success gives way: a logistic fit in ts/m, with a likelihood-ratio interval."""

from typing import Any, NamedTuple

import numpy as np

from gsopt.sweep._grid import Cell, Grid

#: The log-likelihood may fall by this much within a 95% interval.
FALL = 3.841459 / 2
#: The 50% point is sought on this many values, which close in on the interval this many times.
POINTS, ZOOMS = 81, 3
#: The slope, times the range of ts/m, is sought between these by this many bisections.
SLOPES, BISECTIONS = (1e-2, 1e6), 24
TENTH_TO_NINE_TENTHS = 2 * np.log(9)
ALL_SUCCEED, ALL_FAIL = "every trial succeeds", "every trial fails"


class Transition(NamedTuple):
    ts_over_m: float = np.nan
    ts_over_m_low: float = np.nan
    ts_over_m_high: float = np.nan
    width: float = np.nan  # from 90% success to 10%
    note: str = ""

    @property
    def precision(self) -> float:
        return (self.ts_over_m_high - self.ts_over_m_low) / 2

    def success(self, ts_over_m: Any) -> Any:
        """The fitted rate."""
        if np.isnan(self.ts_over_m):
            return {ALL_SUCCEED: 1.0, ALL_FAIL: 0.0}.get(self.note, np.nan) + 0 * ts_over_m
        return _sigmoid((self.ts_over_m - ts_over_m) * TENTH_TO_NINE_TENTHS / self.width)

    def band(self, ts_over_m: Any) -> tuple[Any, Any]:
        """The fitted rates with the 50% point at either end of its interval."""
        low = self._replace(ts_over_m=self.ts_over_m_low).success(ts_over_m)
        high = self._replace(ts_over_m=self.ts_over_m_high).success(ts_over_m)
        return low, high


def fit(levels: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> Transition:
    """From the counts at some values of ts/m. Without a fit, the note says why."""
    levels, successes, trials = (values[trials > 0] for values in (levels, successes, trials))
    if not successes.any() or (successes == trials).all():
        return Transition(note=ALL_SUCCEED if successes.any() else ALL_FAIL)
    if len(levels) == 1:
        return Transition(note="there is only one value of s")
    span = np.ptp(levels)
    reach = low, high = levels.min() - span, levels.max() + span
    for _ in range(ZOOMS):
        centres, step = np.linspace(low, high, POINTS, retstep=True)
        likelihood, _ = _profile(centres, levels, successes, trials)
        inside = centres[likelihood >= likelihood.max() - FALL]
        low, high = max(inside[0] - step, reach[0]), min(inside[-1] + step, reach[1])
    # Where no value of s has mixed outcomes, all points of a gap fit alike.
    best = centres[likelihood >= likelihood.max() - 1e-6].mean()
    best = _peak(best, step, levels, successes, trials)
    if not levels.min() <= best <= levels.max():
        return Transition(note="success does not fall through 50% within these values of s")
    width = TENTH_TO_NINE_TENTHS / _profile(np.array([best]), levels, successes, trials)[1][0]
    ends = [edge if edge not in reach else np.nan for edge in (low, high)]
    note = "too few trials to bound it" if np.isnan(ends).any() else ""
    low, high = np.maximum([ends[0] + step / 2, ends[1] - step / 2], 0).tolist()
    return Transition(float(best), low, high, float(width), note)


def _peak(near: float, step: float, *counts: np.ndarray) -> float:
    centres = np.linspace(near - step, near + step, POINTS)
    likelihood, _ = _profile(centres, *counts)
    return centres[likelihood >= likelihood.max() - 1e-9].mean()


def _profile(centres: np.ndarray, *counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each 50% point, the greatest log-likelihood and the slope that gives it."""
    levels, successes, trials = counts
    room = centres[:, None] - levels
    low, high = np.log(SLOPES)[:, None] - np.log(np.ptp(levels)) + 0 * centres
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rates = _sigmoid(np.exp(middle)[:, None] * room)
        rising = ((successes - trials * rates) * room).sum(1) >= 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    odds = np.exp(low)[:, None] * room
    return (successes * odds - trials * np.logaddexp(0, odds)).sum(1), np.exp(low)


def _sigmoid(odds: Any) -> Any:
    return (1 + np.tanh(odds / 2)) / 2


#: By method and line of the grid: the number of trials, and the fit.
Fits = dict[tuple[str, Cell], tuple[int, Transition]]


def transitions(grid: Grid, rows: list[dict[str, Any]]) -> Fits:
    """From the rows of a summary."""
    lines: dict[tuple[str, Cell], list[tuple[float, int, int]]] = {}
    for row in rows:
        cell = grid.cell_of(row)
        counts = cell.ts_over_m, round(row["success"] * row["trials"]), row["trials"]
        lines.setdefault((row["method"], cell.line), []).append(counts)
    return {
        key: (sum(trials for *_, trials in line), fit(*np.transpose(line)))
        for key, line in lines.items()
    }
