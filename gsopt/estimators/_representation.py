"""Classification by sparse representation."""

import numbers
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.preprocessing import normalize
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from gsopt.estimators._columns import as_fitted
from gsopt.estimators._folds import precision_for, warn_unconverged
from gsopt.groups import Groups
from gsopt.inputs._checks import check_range
from gsopt.inputs._names import by_row, columns_of
from gsopt.linalg._numerics import divide, dot, norm
from gsopt.losses import LeastSquares
from gsopt.penalties import GroupTrimmed
from gsopt.problems import penalized
from gsopt.solvers import IWT

BATCH = 32


class SparseRepresentationClassifier(ClassifierMixin, BaseEstimator):
    """Writes a sample as a sum of training samples, and picks the class whose part fits it best.

    The training samples of a class form a group, and all samples are scaled to unit norm. Each
    code minimises least squares + `GroupTrimmed(lam, s)` by `IWT(select=select)` (Jiang et al.).
    A class scores what its part of the code leaves of the sample, over the size of that part.

    Args:
        s: The number of classes to leave unpenalised or, as a float, their share.
        lam: The penalty on the other classes.
        select: As for `solvers.IWT`.
        tol, max_steps: As for `gsopt.penalized`. tol is lam / 2 by default, up to 0.01: a class at
            the edge of the hybrid selection may flip for ever, and moves the residual by that much.
    """

    def __init__(
        self,
        s: float = 0.1,
        *,
        lam: float = 0.002,
        select: Any = "hybrid",
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.s, self.lam, self.select, self.tol, self.max_steps = s, lam, select, tol, max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # in two dimensions, any class spans every sample
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        self._columns = columns_of(X)
        X, y = validate_data(self, X, by_row(y, "y", X), dtype=(np.float64, np.float32))
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        count, whole = len(self.classes_), isinstance(self.s, numbers.Integral)
        check_range(self.s, "s", f"[0, {count if whole else 1}]")
        self._penalty = GroupTrimmed(self.lam, self.s if whole else round(self.s * count))
        self._method = IWT(select=self.select)
        order = np.argsort(labels, kind="stable")
        self.dictionary_, self._labels = normalize(X[order]).T, labels[order]
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = as_fitted(X, self._columns)
        X = normalize(validate_data(self, X, reset=False, dtype=self.dictionary_.dtype))
        batches = np.resize(X, (-(-len(X) // BATCH), BATCH, X.shape[1]))
        tol = min(self.lam / 2, 0.01) if self.tol is None else self.tol
        options = (self._penalty, self._method, tol, self.max_steps)
        with precision_for(X):
            A, groups = jnp.asarray(self.dictionary_), Groups(self._labels)
            parts = [_residuals(batch, A, groups, *options) for batch in batches]
        residuals, statuses = (np.concatenate(part)[: len(X)] for part in zip(*parts, strict=True))
        warn_unconverged(statuses, f"the codes of {np.count_nonzero(statuses)} samples")
        return self.classes_[residuals.argmin(1)]


@jax.jit
@partial(jax.vmap, in_axes=(0, *[None] * 6))
def _residuals(
    sample: Array, A: Array, groups: Groups, penalty: Any, method: IWT, tol: Any, max_steps: Any
) -> tuple[Array, Array]:
    loss = LeastSquares(A, sample)
    fit = penalized(loss, groups, penalty, method=method, tol=tol, max_steps=max_steps)

    def left_by(label: Array) -> Array:
        part = groups.keep(fit.x, jnp.arange(groups.count) == label)
        return divide(norm(dot(A, part) - sample), norm(part), jnp.inf)

    return lax.map(left_by, jnp.arange(groups.count)), fit.status
