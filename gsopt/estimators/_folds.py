"""Fitting one table under one or several row weights."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from sklearn import exceptions
from sklearn.utils.sparsefuncs import mean_variance_axis

from gsopt import solution
from gsopt.groups import Groups, Overlapping
from gsopt.groups._overlap import latent_parts
from gsopt.operators import as_operator
from gsopt.operators._views import Scaled
from gsopt.problems import best_subset, path, penalized
from gsopt.problems._path import first_lam
from gsopt.problems._solve import unannounced
from gsopt.solution import ADVICE, Solution, Status

CONSTANT = 1e-13  # a sparse column's spread over its size, when it is only rounding


class ConvergenceWarning(exceptions.ConvergenceWarning, solution.ConvergenceWarning):
    """A filter for either library's warning catches it."""


class Table(NamedTuple):
    """The data and the model. All work outside the solves is in NumPy, and so compiles nothing."""

    X: Any
    b: np.ndarray
    groups: Groups | Overlapping
    kind: Any  # of loss
    penalty: Any
    intercept: bool
    standardize: bool
    options: dict[str, Any]  # of the solve

    @property
    def parts(self) -> Groups:
        """A partition with the groups' labels and sizes."""
        return latent_parts(self.groups)[0]

    def scale(self, weights: np.ndarray) -> np.ndarray | None:
        """The factor that gives each column unit variance, if that is wanted."""
        if not self.standardize:
            return None
        variances = self.variances(weights)
        return (np.where(variances > 0, variances, 1) ** -0.5).astype(self.X.dtype)

    def variances(self, weights: np.ndarray) -> np.ndarray:
        if sparse.issparse(self.X):
            variances = mean_variance_axis(self.X.tocsc().astype(float), 0, weights)[1]
            sizes = abs(self.X).max(0).toarray().ravel().astype(float)
            variances[variances < (CONSTANT * sizes) ** 2] = 0
        else:
            shifted = self.X - self.X[weights.argmax()]  # so a constant column is exactly 0
            shifted -= np.average(shifted, 0, weights)
            variances = np.average(np.square(shifted, dtype=float), 0, weights)
        return variances

    def loss(self, weights: Any, scale: Any) -> Any:
        A = self.X
        if scale is not None:
            A = Scaled(as_operator(A), scale) if sparse.issparse(A) else A * scale
        # Without a penalty the mean changes nothing, and a criterion needs the counts.
        weights = weights / weights.sum() if self.penalty else weights
        return self.kind(A, self.b, sample_weight=weights, intercept=self.intercept)

    def largest_lam(self, weights: np.ndarray) -> float:
        return float(first_lam(self.loss(weights, self.scale(weights)), self.groups, self.penalty))

    def fit(self, weights: np.ndarray, setting: Any, together: bool = False) -> Solution:
        """For each row of weights: the fit at one s or lam, or along an array of them.

        A CPU is quicker one row after another, and an accelerator with all `together`.
        """

        def solve(weights: Any, scale: Any) -> Solution:
            loss = self.loss(weights, scale)
            if getattr(setting, "ndim", 0):
                grid = {"lams" if self.penalty else "s": setting}
                return path(loss, self.groups, self.penalty, **grid, **self.options)
            if self.penalty:
                return penalized(loss, self.groups, self.penalty, **self.options)
            return best_subset(loss, self.groups, setting, **self.options)

        scales: Any = [self.scale(row) for row in weights]
        if together:
            fits = jax.device_get(jax.vmap(solve)(weights, _stacked(scales)))
        else:
            with unannounced():
                fits = _stacked(list(map(solve, weights, scales)))
        if not self.standardize:
            return fits
        before = (1,) * getattr(setting, "ndim", 0)
        after = (1,) * (self.b.ndim - 1)
        return fits._replace(x=fits.x * np.reshape(scales, (len(scales), *before, -1, *after)))


def precision_for(X: Any) -> Any:
    """A context in which JAX keeps the dtype of X, except on a TPU, which lacks float64."""
    return jax.enable_x64(X.dtype == np.float64 and jax.default_backend() != "tpu")


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def warn_unconverged(statuses: Any, subject: str) -> None:
    if failed := [Status(status) for status in np.ravel(statuses) if status]:
        message = f"{subject} did not converge: {ADVICE[failed[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
