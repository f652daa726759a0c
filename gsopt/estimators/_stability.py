"""Stability selection."""

import math
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted

from gsopt.estimators import _folds
from gsopt.estimators._linear import Linear, parameters
from gsopt.estimators._report import as_frame
from gsopt.estimators._tuning import Tuned
from gsopt.inputs._checks import check_range

#: lam is chosen along the paths of this many halves, on a grid of these shares of their first lam.
PILOTS = 2
GRID = np.geomspace(1, 0.02, 48).reshape(3, -1)
AT_ONCE = 64  # halves


@parameters
class StabilitySelection(SelectorMixin, MetaEstimatorMixin, BaseEstimator):
    """Keep the groups that `estimator` selects on most random halves of the rows.

    The halves come in complementary pairs (Shah and Samworth, 2013), and keep the shares of classes
    and of events. If a half selects q of p groups on average, and false groups are exchangeable and
    no likelier than by chance, at most q^2 / ((2 threshold - 1) p) false groups are expected
    (Meinshausen and Buhlmann, 2010).

    Args:
        estimator: One of gsopt's linear models, with its `s` or `penalty`. If it has neither, or
            has CV in its name, the count or the lam is instead set to aim at `false_groups`.
        resamples: The number of halves, which is even.
        threshold: The share of the halves that must select a group, above 0.5.
        false_groups: The bound to aim at.
        random_state: As in scikit-learn.

    Attributes:
        frequencies_: For each group, the share of the halves that select it.
        false_groups_: The bound on the expected number of false groups among those selected.
        group_names_: Each group's name.
        group_support_: For each group, whether it is selected.
        selected_groups_: The names of the groups that are selected.
        s_: The count that each half was fitted at, or None with a penalty.
        lam_: The lam that each half was fitted at, or None with a count.
    """

    estimator: Any
    resamples: int = 100
    _: KW_ONLY
    threshold: float = 0.75
    false_groups: float = 1.0
    random_state: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.target_tags = get_tags(self.estimator).target_tags
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **extras: Any) -> Self:
        """`extras` are the estimator's `offset` or `strata`."""
        self._check()
        model = self._model = clone(self.estimator)
        table, s, sample = model._prepared(X, y, sample_weight, {}, **extras)
        halves = self._halves(sample.weights, model._classes_to_spread(sample.y))
        forced = model._forced(table)
        free = max(int(np.sum(~forced)), 1)
        with _folds.precision_for(table.X):
            if isinstance(model, Tuned) or (model.s is None and model.penalty is None):
                aim = max(math.sqrt(self.false_groups * (2 * self.threshold - 1) * free), 1)
                s = None if s is None else min(int(aim), free)
                table = _aimed(table, halves, aim + forced.sum()) if s is None else table
            supports = _supports(table, halves, s)
        self.s_ = s
        self.lam_ = None if table.penalty is None else table.penalty.lam
        self.frequencies_ = supports.mean(0)
        q = self.frequencies_[~forced].sum()
        self.false_groups_ = float(q * q / ((2 * self.threshold - 1) * free))
        model._select(self.frequencies_ >= self.threshold, table.groups)
        shared = "group_names_", "group_support_", "selected_groups_", "n_features_in_"
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            {k: v for k, v in vars(model).items() if k in (*shared, "feature_names_in_")}
        )
        return self

    def _check(self) -> None:
        if not isinstance(self.estimator, Linear):
            raise TypeError(
                f"estimator must be like GroupSparseRegressor(), not {self.estimator!r}"
            )
        check_range(self.resamples, "resamples", "[2, 100000]", whole=True)
        if self.resamples % 2:
            raise ValueError("resamples must be even, as the halves come in pairs")
        check_range(self.threshold, "threshold", "(0.5, 1]")
        check_range(self.false_groups, "false_groups", "(0, inf)")

    def _halves(self, weights: np.ndarray, classes: Any) -> "_Halves":
        rows = np.flatnonzero(weights)
        classes = np.zeros(len(rows)) if classes is None else np.asarray(classes)[rows]
        classes, counts = np.unique(classes, return_inverse=True, return_counts=True)[1:]
        if counts.min() < 2:
            raise ValueError("stability selection needs two samples, and two of each class")
        seeds = check_random_state(self.random_state).randint(2**31, size=self.resamples // 2)
        return _Halves(weights, rows, classes, seeds)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self._model.get_support()

    def transform(self, X: Any) -> Any:
        """The columns of the selected groups."""
        check_is_fitted(self)
        self._model._sklearn_output_config = getattr(self, "_sklearn_output_config", {})
        return self._model.transform(X)

    def report(self) -> Any:
        """A frame with each group's size, its frequency, and whether it is selected."""
        check_is_fitted(self)
        sizes = np.array(list(map(len, self._model._members)))
        columns = {"size": sizes, "frequency": self.frequencies_, "selected": self.group_support_}
        return as_frame(self.group_names_, columns, self._model._library)


class _Halves:
    """Row weights, which are made a few at a time."""

    def __init__(self, weights: Any, rows: Any, classes: Any, seeds: np.ndarray) -> None:
        self.weights = weights
        self.rows = rows
        self.classes = classes
        self.seeds = seeds

    def __len__(self) -> int:
        return 2 * len(self.seeds)

    def some(self, start: int, count: int) -> np.ndarray:
        halves = []
        for seed in self.seeds[start // 2 : (start + count) // 2]:
            shuffle = np.random.default_rng(seed).random(len(self.rows))
            dealt = self.rows[np.lexsort((shuffle, self.classes))]
            for hand in (dealt[::2], dealt[1::2]):
                halves.append(self.weights * np.bincount(hand, minlength=len(self.weights)))
        return np.array(halves)


def _aimed(table: _folds.Table, halves: _Halves, count: float) -> _folds.Table:
    """At the least lam at which the first halves select at most so many groups on average."""
    pilots = halves.some(0, PILOTS)
    first = lam = max(map(table.largest_lam, pilots))
    for shares in GRID:
        counts = table.fit(pilots, first * shares).support.sum(2).mean(0)
        within = np.cumprod(counts <= count).astype(bool)
        lam = (first * shares[within]).min(initial=lam)
        if not within.all():
            break
    penalty = table.penalty.for_groups(table.parts, np.float64)
    return table._replace(penalty=penalty._replace(lam=np.asarray(lam)))


def _supports(table: _folds.Table, halves: _Halves, s: Any) -> np.ndarray:
    together = jax.default_backend() != "cpu"
    supports = []
    for start in range(0, len(halves), AT_ONCE):
        fits = table.fit(halves.some(start, AT_ONCE), s, together)
        _folds.warn_unconverged(fits.status, "the fits of some halves")
        supports.append(fits.support)
    return np.concatenate(supports)
