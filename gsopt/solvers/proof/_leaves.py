"""Scoring many whole supports at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree
from gsopt.linalg._forms import largest_forms
from gsopt.linalg._numerics import dot
from gsopt.runtime._programs import compiled
from gsopt.solvers.proof._squares import Squares

#: Up to this many columns, their Gram matrix is stored.
STORED = 2048
#: A batch of supports takes about so many multiplications.
BATCH_WORK = 2**24


class _Moments(Pytree):
    """Of columns of unit norm, their ridge included. A last column is 0."""

    gram: Any  # or None
    rows: Any  # A', if there is no Gram matrix
    correlations: Any

    @compiled
    def gains(self, columns: Any) -> Array:
        """At least c' inv(G) c / 2, for each row of columns."""
        if self.gram is None:
            rows = self.rows[columns]
            blocks = dot(rows, rows.mT).transpose(1, 2, 0)
        else:
            blocks = self.gram[columns.T[:, None], columns.T]
        return largest_forms(blocks, jnp.asarray(self.correlations)[columns.T][:, None]) / 2


class Leaves:
    def __init__(self, squares: Squares, members: int) -> None:
        """For supports of so many groups."""
        self.squares = squares
        lengths = np.sqrt(np.sum(squares.A**2, 0) + squares.ridge)
        rows = np.divide(squares.A, lengths, np.zeros_like(squares.A), where=lengths > 0).T
        rows = np.vstack([rows, np.zeros(len(squares.A))])
        stored = len(rows) <= STORED
        gram = jnp.asarray(rows @ rows.T) if stored else None
        self.moments = _Moments(gram, None if stored else jnp.asarray(rows), rows @ squares.b)
        self.width = int(np.sort(squares.sizes)[::-1][:members].sum())
        work = self.width**2 * (self.width + (0 if stored else len(squares.A)))
        self.batch = int(np.clip(BATCH_WORK // work, 1, 1024))

    def lower_bounds(self, supports: np.ndarray) -> np.ndarray:
        """On the objective of each row of groups. It is -inf where columns nearly repeat."""
        sizes = self.squares.sizes
        ranks = np.arange(sizes.max())
        absent = len(self.moments.correlations) - 1
        gains = []
        batch = self.batch if 2 * len(supports) > self.batch else max(self.batch // 8, 1)
        for start in range(0, len(supports), batch):
            some = supports[np.arange(start, start + batch).clip(max=len(supports) - 1)]
            columns = (sizes.cumsum() - sizes)[some][..., None] + ranks
            columns = np.where(ranks < sizes[some][..., None], columns, absent)
            packed = np.sort(columns.reshape(len(some), -1))[:, : self.width]
            gains.append(self.moments.gains(packed.astype(np.int32)))
        return self.squares.b @ self.squares.b / 2 - np.concatenate(gains)[: len(supports)]
