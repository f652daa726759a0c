"""What is predicted: amounts and classes. Each family gives the loss, its b, and predictions."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse, special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import mean_tweedie_deviance, r2_score
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from gsopt import losses
from gsopt.estimators._linear import Linear, Sample, parameters, row_weights, with_offset
from gsopt.inputs._checks import check_choice
from gsopt.inputs._names import by_row

LOSSES = "squared_error", "huber", "poisson", "gamma", "tweedie"


@parameters
class _RowByRow(Linear):
    """A family whose loss is a sum of `_terms`, one for each row."""

    _: KW_ONLY
    fit_intercept: bool = True

    def _test_losses(self, table: Any, sample: Sample, _: Any, held: Any, path: Any) -> np.ndarray:
        rows = np.flatnonzero(held)
        offset = sample.extras.get("offset")
        X, b = (table.X.tocsr() if sparse.issparse(table.X) else table.X)[rows], table.b[rows]
        scores = X @ np.moveaxis(path.x, 0, 1).reshape(X.shape[1], -1)
        scores = np.moveaxis(
            scores.reshape(len(rows), *path.intercept.shape) + path.intercept, 1, 0
        )
        offset = None if offset is None else offset[rows]
        terms = [self._terms(with_offset(one, offset), b) for one in scores]
        return np.average(terms, 1, held[rows])

    def _mean_loss(self, table: Any, sample: Sample, scores: np.ndarray) -> float:
        terms = self._terms(with_offset(scores, sample.extras.get("offset")), table.b)
        return float(np.average(np.where(sample.weights > 0, terms, 0), 0, sample.weights))


@parameters
class Regression(RegressorMixin, _RowByRow):
    _: KW_ONLY
    loss: str = "squared_error"
    power: float = 1.5
    delta: float = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._power is None
        tags.target_tags.positive_only = self._power is not None
        return tags

    @property
    def _power(self) -> float | None:
        """Of the variance, for the losses with a log link."""
        powers = {"poisson": 1, "gamma": 2, "tweedie": self.power}
        return powers.get(self.loss) if isinstance(self.loss, str) else None

    def _targets(self, sample: Sample) -> tuple[Any, np.ndarray]:
        check_choice(self.loss, "loss", LOSSES)
        b = check_array(sample.y, ensure_2d=False, dtype=float, input_name="y")
        kind: Callable[..., losses.Loss] = (
            losses.Poisson if self.loss == "poisson" else losses.LeastSquares
        )
        if self.loss == "huber":
            kind = partial(losses.Huber, delta=self.delta)
        elif self.loss in ("gamma", "tweedie"):
            kind = partial(losses.Tweedie, power=cast(float, self._power))
        if self._power is not None and (b.min() < 0 or b.min() == 0 == 2 - self._power):
            allowed = "be positive" if self._power == 2 else "not be negative"
            raise ValueError(f"y must {allowed} for loss={self.loss!r}")
        return partial(kind, **sample.extras), b[:, 0] if b.shape[1:] == (1,) else b

    def _terms(self, scores: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Half the deviance, or Huber's loss."""
        power, delta = self._power, self.delta if self.loss == "huber" else np.inf
        if power is None:
            return special.huber(delta, scores - b).reshape(len(b), -1).sum(1)
        amounts = np.where(b > 0, b, 1)
        ratios = np.exp(scores) / amounts
        apart = special.boxcox(ratios, 2 - power) - special.boxcox(ratios, 1 - power)
        at_zero = ratios ** (2 - power) / (2 - power) if power < 2 else 0
        return np.where(b > 0, amounts ** (2 - power) * apart, at_zero)

    def _classes_to_spread(self, y: np.ndarray) -> None:
        return None

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean of y. Without the offset, a model of counts gives the rate per unit exposure."""
        scores = self._linear(X, offset)
        return scores if self._power is None else np.exp(scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R squared. With a log link, the share that is explained of the deviance which an
        intercept and the offset leave."""
        y, weights = by_row(y, "y", X), by_row(sample_weight, "sample_weight", X, y)
        mean, power = self.predict(X, offset), self._power
        if power is None:
            return r2_score(y, mean, sample_weight=weights)
        deviance = partial(mean_tweedie_deviance, y, sample_weight=weights, power=power)
        left = deviance(mean)
        exposure = np.exp(with_offset(0 * mean, self._offset(X, offset)))
        trust = row_weights(weights, len(mean)) * exposure ** (2 - power)
        return 1 - left / deviance(exposure * np.average(np.ravel(y) / exposure, weights=trust))


@parameters
class Classification(ClassifierMixin, _RowByRow):
    _: KW_ONLY
    class_weight: Any = None

    def _reweighted(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        if self.class_weight != "balanced":
            return weights * compute_sample_weight(self.class_weight, y)
        labels = np.unique(y, return_inverse=True)[1]
        totals = np.bincount(labels, weights)
        return weights * totals[totals > 0].mean() / np.where(totals > 0, totals, 1)[labels]

    def _targets(self, sample: Sample) -> tuple[Any, np.ndarray]:
        y, weights = sample.y, sample.weights
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class; a classifier needs two")
        # Rows of weight 0 may be of a class that is otherwise absent; any label does for them.
        labels = np.searchsorted(self.classes_, y) * (weights > 0)
        if len(self.classes_) == 2:
            return losses.Logistic, labels
        return losses.Multinomial, labels[:, None] == np.arange(len(self.classes_))

    def _terms(self, scores: np.ndarray, b: np.ndarray) -> np.ndarray:
        if b.ndim == 1:
            return -special.log_expit((2 * b - 1) * scores)
        return -(b * special.log_softmax(scores, axis=1)).sum(1)

    def _classes_to_spread(self, y: np.ndarray) -> np.ndarray:
        return y

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        scores = np.hstack([0 * scores, scores]) if len(self.classes_) == 2 else scores
        return special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]
