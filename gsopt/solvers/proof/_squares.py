"""Least squares in float64 on the host, and the form in which a proof bounds it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(np.float64).eps)
#: Of the least eigenvalue, the share that is moved into the ridge.
BORROWED = 0.95
ROUNDING_ULPS = 16
#: With less ridge than this beside unit columns, a relaxation bounds next to nothing.
LEAST_RIDGE = 1e-7


class Squares(NamedTuple):
    """|A x - b|^2 / 2 + ridge |x|^2 / 2, with each group's columns side by side."""

    A: np.ndarray
    b: np.ndarray
    ridge: float
    sizes: np.ndarray

    @property
    def spans(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise([0, *self.sizes.cumsum()])))

    def fit(self, members: Sequence[int] | np.ndarray) -> tuple[float, np.ndarray]:
        """The least objective on these groups, and its x, by a method that copes with any rank."""
        used = np.isin(np.arange(len(self.sizes)), members).repeat(self.sizes)
        design = np.vstack([self.A[:, used], self.ridge**0.5 * np.eye(used.sum())])
        target = np.append(self.b, np.zeros(used.sum()))
        lengths = np.linalg.norm(design, axis=0)
        lengths[lengths == 0] = 1
        x = np.zeros(len(used))
        x[used] = np.linalg.lstsq(design / lengths, target)[0] / lengths
        return float(np.sum((design @ x[used] - target) ** 2) / 2), x


class Ridged(NamedTuple):
    """The same objective in other coefficients: |A z - b|^2 / 2 + L |z|^2 / 2 + constant.

    The rows of A are orthogonal, and its columns about of unit size.
    """

    A: Any
    b: Any
    L: Any
    constant: Any  # less all that rounding may have added

    @classmethod
    def of(cls, squares: Squares) -> "Ridged | None":
        """None if no ridge can be had."""
        rows, columns = squares.A.shape
        return _from_tall(squares) if rows >= columns else _from_wide(squares)


def _from_wide(squares: Squares) -> Ridged | None:
    energy = np.sum(squares.A**2) / squares.A.shape[1]
    if squares.ridge <= LEAST_RIDGE * energy:
        return None
    turn = np.linalg.eigh(squares.A @ squares.A.T)[1].T
    L = squares.ridge / energy
    rounding = ROUNDING_ULPS * EPS * len(turn) * (squares.b @ squares.b) / min(L, 1) ** 0.5
    return Ridged(turn @ squares.A / energy**0.5, turn @ squares.b, L, -rounding)


def _from_tall(squares: Squares) -> Ridged | None:
    """Whiten each group of Q = A'A + ridge I, and take A as a root of Q - L I."""
    Q = squares.A.T @ squares.A
    Q[np.diag_indices_from(Q)] += squares.ridge
    c = squares.b @ squares.A
    condition = 1.0
    idle = np.zeros(len(Q), bool)
    for span in squares.spans:
        lengths = np.sqrt(np.diag(Q)[span])
        units = np.divide(1, lengths, np.zeros_like(lengths), where=lengths > 0)
        values, turn = np.linalg.eigh(Q[span, span] * units * units[:, None])
        whitener = units[:, None] * turn
        # A direction that is null, as the sum of a factor's dummies is, takes no part.
        idle[span] = values < LEAST_RIDGE
        if not _is_null(squares, span, whitener[:, idle[span]]):
            return None
        whitener *= np.where(idle[span], 0, values.clip(LEAST_RIDGE) ** -0.5)
        condition = max(condition, 1 / values[~idle[span]].min(initial=1))
        Q[span] = whitener.T @ Q[span]
        Q[:, span] = Q[:, span] @ whitener
        c[span] = c[span] @ whitener
    Q[idle, idle] = 1
    values, turn = np.linalg.eigh(Q)
    if values[0] < LEAST_RIDGE:
        return None
    L = BORROWED * values[0]
    roots = np.sqrt(values - L)
    b = c @ turn / roots
    rounding = ROUNDING_ULPS * EPS * condition * values[-1] * (b @ b) / L
    return Ridged(roots[:, None] * turn.T, b, L, (squares.b @ squares.b - b @ b) / 2 - rounding)


def _is_null(squares: Squares, span: slice, directions: np.ndarray) -> bool:
    if not directions.size:
        return True
    sizes = np.linalg.norm(squares.A[:, span] @ directions, axis=0)
    return not squares.ridge and bool(sizes.max() < EPS * max(len(squares.A), ROUNDING_ULPS))
