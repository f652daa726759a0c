"""Fitting one table under several row weights, in one compiled call."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from sklearn import exceptions

from gsopt import solution
from gsopt._numerics import divide
from gsopt._tree import Node, static
from gsopt.groups import Groups
from gsopt.operators import Operator, as_operator
from gsopt.operators._matrices import Dense
from gsopt.operators._views import Scaled, centred
from gsopt.problems import best_subset, path, penalized
from gsopt.problems._path import first_lam
from gsopt.solution import ADVICE, Solution, Status

#: Smaller tables are padded to this many rows and groups, so that they share one compiled solver.
ROWS, GROUPS = 320, 32


class ConvergenceWarning(exceptions.ConvergenceWarning, solution.ConvergenceWarning):
    """A filter for either library's warning catches it."""


class Options(NamedTuple):
    loss: Any
    intercept: bool
    standardize: bool
    tol: Any
    max_steps: Any


class Table(Node):
    """The data, padded with rows of weight 0 and with groups of zero columns."""

    A: Operator
    b: Any
    groups: Groups
    penalty: Any
    method: Any
    options: Options = static()

    @classmethod
    def padded(
        cls,
        X: Any,
        b: np.ndarray,
        groups: Groups,
        penalty: Any,
        method: Any,
        options: Options,
        widen: bool,
    ) -> "Table":
        m, n = X.shape
        # Rounding up by at most 3% lets the folds of a grid search share a shape too.
        grain = 2 ** max(0, m.bit_length() - 6)
        rows, size = -(-m // grain) * grain, groups._largest
        small = m <= ROWS and n <= ROWS
        extra = max(0, GROUPS - groups.count) * (small and widen and size <= 8)
        shape = (ROWS if small else rows, n + extra * size)
        if sparse.issparse(X) and not small:
            X = sparse.coo_array(X)
            X = sparse.coo_array((X.data, (X.row, X.col)), shape)
        elif shape != X.shape or sparse.issparse(X):
            X = X.toarray() if sparse.issparse(X) else X
            X = np.pad(X, ((0, shape[0] - m), (0, shape[1] - n)))

        penalty = penalty and penalty._for(groups, X.dtype)
        if extra:
            ids = np.arange(n) // size if groups._ids is None else groups._ids
            groups = Groups(np.append(ids, groups.count + np.arange(extra * size) // size))
            if penalty and penalty.weights is not None:
                weights = np.pad(penalty.weights, (0, extra), constant_values=1)
                penalty = penalty._replace(weights=weights)
        b = np.resize(b, (shape[0], *b.shape[1:])).astype(X.dtype)
        return cls(as_operator(X), b, groups._replace(_names=None), penalty, method, options)

    def pad(self, weights: np.ndarray) -> np.ndarray:
        """Rows of weights, one per fold, for the padded table."""
        padding = ((0, 0), (0, len(self.b) - weights.shape[1]))
        return np.pad(weights, padding).astype(self.b.dtype)

    def loss(self, weights: Array) -> tuple[Any, Array]:
        """The training loss, and the factor on each column in it."""
        A, shares = self.A, weights / weights.sum()
        scale = jnp.ones(A.shape[1], weights.dtype)
        if self.options.standardize:
            scale = divide(1, jnp.sqrt(centred(A, shares)._energies(shares)), 1)
            A = Dense(A.matrix * scale) if isinstance(A, Dense) else Scaled(A, scale)
        # Without a penalty the mean changes nothing, and a criterion needs the counts.
        weights = shares if self.penalty else weights
        intercept = self.options.intercept
        return self.options.loss(A, self.b, sample_weight=weights, intercept=intercept), scale

    def solve(self, weights: Array, setting: Any) -> Solution:
        """At one s or lam, or along an array of them."""
        loss, scale = self.loss(weights)
        rest = {"method": self.method, "tol": self.options.tol, "max_steps": self.options.max_steps}
        if getattr(setting, "ndim", 0):
            grid = {"lams" if self.penalty else "s": setting}
            fit = path(loss, self.groups, self.penalty, **grid, **rest)
        elif self.penalty:
            fit = penalized(loss, self.groups, self.penalty, **rest)
        else:
            fit = best_subset(loss, self.groups, setting, **rest)
        return fit._replace(x=fit.x * scale.reshape(-1, *[1] * (self.b.ndim - 1)))


fit_once = jax.jit(Table.solve)


@jax.jit
def largest_lam(table: Table, weights: Array) -> Array:
    return first_lam(table.loss(weights)[0], table.groups, table.penalty)


@partial(jax.jit, static_argnums=4)
def fit_folds(
    table: Table, train: Array, test: Array, grid: Array, together: bool
) -> tuple[Solution, Array]:
    """Each fold's path and its mean test losses. A CPU is quicker one fold after another."""

    def fold(weights: tuple[Array, Array]) -> tuple[Solution, Array]:
        fits, shares = table.solve(weights[0], grid), weights[1] / weights[1].sum()
        loss = table.options.loss(table.A, table.b, sample_weight=shares)
        return fits, jax.vmap(loss)(fits.x, fits.intercept)

    return jax.vmap(fold)((train, test)) if together else lax.map(fold, (train, test))


def warn_unconverged(statuses: Any, subject: str) -> None:
    if failed := [Status(status) for status in np.ravel(statuses) if status]:
        message = f"{subject} did not converge: {ADVICE[failed[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
