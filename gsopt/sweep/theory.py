"""Noiseless phase transitions for Gaussian matrices, as n grows."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gsopt.inputs._checks import check_range

__all__ = ["amp_threshold", "l21_threshold"]

#: The fractions of active groups at which the curves are computed.
ACTIVE = np.sin(np.linspace(0.02, np.pi / 2 - 1e-3, 80)) ** 2


def l21_threshold(m_over_n: Any, group_size: int) -> np.ndarray:
    """The largest ts/m that the minimum l_{2,1} norm recovers, from the statistical dimension.

    >>> round(float(l21_threshold(0.5, 4)), 2)
    0.51
    """
    return _invert(_l21_needs, m_over_n, group_size)


@functools.lru_cache
def _l21_needs(group_size: int) -> list[float]:
    squares = _chi_squared(group_size)
    levels = np.linspace(0, np.sqrt(squares.max()) + 1, 400)[:, None]
    overshoot = np.mean(np.maximum(np.sqrt(squares) - levels, 0) ** 2, axis=1)

    def needed(active: float) -> float:
        dimension = active * (group_size + levels[:, 0] ** 2) + (1 - active) * overshoot
        return dimension.min() / group_size

    return list(map(needed, ACTIVE))


def amp_threshold(m_over_n: Any, group_size: int) -> np.ndarray:
    """The largest ts/m that Bayes-optimal AMP recovers for Gaussian amplitudes.

    State evolution reaches 0 if m/n exceeds mmse(v) / v at every noise variance v.
    """
    return _invert(_amp_needs, m_over_n, group_size)


@functools.lru_cache
def _amp_needs(group_size: int) -> list[float]:
    squares = _chi_squared(group_size)
    v = np.geomspace(1e-4, 1e2, 150)[:, None]
    evidence = squares / (2 * v) - group_size / 2 * np.log1p(1 / v)
    odds = np.exp(np.minimum(evidence, 100))

    def needed(active: float) -> float:
        missed = 1 / (1 + active / (1 - active) * odds)
        lost = missed @ squares[:, None] / (len(squares) * group_size)
        return max(active, np.max(active * (v + lost) / (v * (1 + v))))

    return list(map(needed, ACTIVE))


def _chi_squared(group_size: int) -> np.ndarray:
    """Equally likely values of a Gaussian group's squared norm."""
    from scipy.special import chdtri

    return chdtri(group_size, (np.arange(4000) + 0.5) / 4000)


def _invert(needs: Callable[[int], list[float]], m_over_n: Any, group_size: int) -> np.ndarray:
    """From the m/n that each active fraction needs, to the ts/m at each m/n."""
    check_range(group_size, "group_size", "[1, inf)", whole=True)
    ratios = needs(int(group_size))
    return np.interp(m_over_n, ratios, ACTIVE / ratios) / np.maximum(m_over_n, 1)
