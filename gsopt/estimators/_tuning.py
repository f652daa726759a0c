"""Choosing s or lam by cross-validation."""

import copy
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from gsopt.criteria import _Criterion
from gsopt.estimators import _folds
from gsopt.estimators._linear import Linear, Sample, parameters
from gsopt.inputs._checks import check_choice
from gsopt.problems._path import as_lams, lam_ratios
from gsopt.runtime._progress import progress_bar

TIE = 1e-9  # mean losses this close, relatively, are equally good


@parameters
class Tuned(Linear):
    """A family of models defines `_test_losses`."""

    _: KW_ONLY
    lams: Any = None
    num: int = 50
    min_ratio: float = 0.01
    cv: Any = 5
    scoring: Any = None
    rule: str = "min"
    progress: bool = False

    _counts_ndim = 1

    def _fit(self, X: Any, y: Any, weights: Any, params: dict[str, Any], **extras: Any) -> Self:
        check_choice(self.rule, "rule", ("min", "1se"))
        if get_config()["enable_metadata_routing"]:
            params = dict(process_routing(self, "fit", **params)["splitter"]["split"])
        return super()._fit(X, y, weights, params, **extras)

    def get_metadata_routing(self) -> MetadataRouter:
        # Checking anything but a splitter would use up a generator.
        splitter = self.cv if hasattr(self.cv, "split") else KFold()
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=self).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=mapping)

    def _solve(self, table: _folds.Table, s: Any, sample: Sample) -> Any:
        if isinstance(s, _Criterion) or (s is not None and self.lams is not None):
            raise ValueError("cross-validation needs a list of counts as s, or a penalty and lams")
        scorer, (train, test), grid = self._scorer(), self._split(table, sample), s
        if s is None and self.lams is None:
            grid = lam_ratios(self.num, self.min_ratio) * table.largest_lam(sample.weights)
        elif s is None:
            grid = as_lams(self.lams)
        with progress_bar(self.progress, len(train) * len(grid)):
            fits = table.fit(train, grid, together=jax.default_backend() != "cpu")

        def judge(fold: int) -> Any:
            path = jax.tree.map(lambda field: field[fold], fits)
            if scorer is None:
                return self._test_losses(table, sample, train[fold], test[fold], path)
            return -self._scores(scorer, table, sample, test[fold], path)

        self.cv_losses_ = np.transpose([judge(fold) for fold in range(len(test) - 1)])
        self.cv_converged_ = fits.converged[:-1].T
        best = self._choice(np.argsort(-grid if s is None else grid))
        for earlier in ("s_", "lam_", "lams_"):
            self.__dict__.pop(earlier, None)
        if s is None:
            self.lams_, self.lam_ = grid, float(grid[best])
        else:
            self.s_ = int(grid[best])
        failed = np.flatnonzero(~self.cv_converged_.all(0)).tolist()
        _folds.warn_unconverged(
            fits.status[:-1], f"some fits in folds {failed} (see cv_converged_)"
        )
        _folds.warn_unconverged(fits.status[-1, best], "the final fit")
        return jax.tree.map(lambda field: field[-1, best], fits)

    def _scorer(self) -> Any:
        return get_scorer(self.scoring)

    def _split(self, table: _folds.Table, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The row weights for training and for testing, with a row per fold."""
        y, classes = sample.y, self._classes_to_spread(sample.y)
        labels = y if classes is None else classes
        splitter = check_cv(self.cv, labels, classifier=classes is not None)
        if not (splits := list(splitter.split(table.X, labels, **sample.for_splitter))):
            raise ValueError(
                "cv gives no splits; a generator is used up by one fit, so pass a list"
            )
        every = np.arange(len(y))  # indexing it turns a split's masks into row numbers
        counts = [[np.bincount(every[rows], minlength=len(y)) for rows in pair] for pair in splits]
        # The last fold is the whole table, so the final fit needs no call of its own.
        train, test = (
            np.array([*part, np.ones(len(y))]) * sample.weights
            for part in zip(*counts, strict=True)
        )
        for number, (fitted, held) in enumerate(zip(train, test, strict=True)):
            if not (fitted.any() and held.any()):
                raise ValueError(
                    f"fold {number} has no weight to train or test on; use fewer folds"
                )
            if is_classifier(self) and len(np.unique(y[fitted > 0])) < len(self.classes_):
                raise ValueError(
                    f"fold {number} has no training rows of some class; use fewer folds"
                )
        return train, test

    def _scores(self, scorer: Any, table: Any, sample: Sample, held: Any, path: Any) -> np.ndarray:
        rows, model = np.flatnonzero(held), copy.copy(self)
        X = _safe_indexing(indexable(sample.given)[0], rows)
        weighted = {"sample_weight": held[rows]} if np.ptp(held[rows]) else {}
        model._held = {name: values[rows] for name, values in sample.extras.items()}

        def score(place: int) -> float:
            model._adopt(jax.tree.map(lambda field: field[place], path), table.groups, sample.y)
            # Scorers take the weights as they are given, whatever metadata the user routes.
            with config_context(enable_metadata_routing=False):
                return scorer(model, X, sample.y[rows], **weighted)

        return np.array([score(place) for place in range(len(path.x))])

    def _choice(self, order: np.ndarray) -> int:
        """The first in that order, which is the sparsest, of the models that are good enough."""
        losses = self.cv_losses_[order]
        means = np.nan_to_num(losses.mean(1), nan=np.inf, posinf=np.inf)
        if not np.isfinite(means).any():
            raise ValueError("some fold has no finite test loss or score at any point of the grid")
        margin, folds = TIE * abs(means.min()), losses.shape[1]
        if self.rule == "1se":
            if folds < 2:
                raise ValueError('rule="1se" needs at least two folds')
            margin += losses[means.argmin()].std(ddof=1) / folds**0.5
        return order[np.argmax(means <= means.min() + margin)]
