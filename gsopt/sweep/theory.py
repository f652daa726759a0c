"""Noiseless phase transitions for Gaussian matrices, as n grows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gsopt._checks import check_range

__all__ = ["amp_threshold", "l21_threshold"]


def l21_threshold(m_over_n: Any, group_size: int) -> np.ndarray:
    """The largest ts/m that the minimum l_{2,1} norm recovers, from the statistical dimension.

    >>> round(float(l21_threshold(0.5, 4)), 2)
    0.51
    """
    squares = _chi_squared(group_size)
    levels = np.linspace(0, np.sqrt(squares.max()) + 1, 400)[:, None]
    overshoot = np.mean(np.maximum(np.sqrt(squares) - levels, 0) ** 2, axis=1)

    def needed(active: float) -> float:
        dimension = active * (group_size + levels[:, 0] ** 2) + (1 - active) * overshoot
        return dimension.min() / group_size

    return _invert(needed, m_over_n)


def amp_threshold(m_over_n: Any, group_size: int) -> np.ndarray:
    """The largest ts/m that Bayes-optimal AMP recovers for Gaussian amplitudes.

    State evolution reaches 0 if m/n exceeds mmse(v) / v at every noise variance v.
    """
    squares = _chi_squared(group_size)
    v = np.geomspace(1e-4, 1e2, 150)[:, None]
    evidence = squares / (2 * v) - group_size / 2 * np.log1p(1 / v)

    def needed(active: float) -> float:
        missed = (1 - np.tanh((evidence + np.log(active / (1 - active))) / 2)) / 2
        lost = np.mean(missed * squares, axis=1, keepdims=True) / group_size
        return max(active, np.max(active * (v + lost) / (v * (1 + v))))

    return _invert(needed, m_over_n)


def _chi_squared(group_size: int) -> np.ndarray:
    """Equally likely values of a Gaussian group's squared norm."""
    from scipy.special import chdtri

    check_range(group_size, "group_size", "[1, inf)", whole=True)
    return chdtri(group_size, (np.arange(4000) + 0.5) / 4000)


def _invert(needed: Callable[[float], float], m_over_n: Any) -> np.ndarray:
    """From the m/n that each active fraction needs, to the ts/m at each m/n."""
    active = np.sin(np.linspace(0.02, np.pi / 2 - 1e-3, 80)) ** 2
    ratios = np.array([needed(fraction) for fraction in active])
    return np.interp(m_over_n, ratios, active / ratios) / np.maximum(m_over_n, 1)
