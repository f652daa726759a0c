"""Choosing s or lam by cross-validation."""

import copy
import warnings
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from gsopt.criteria import _Criterion
from gsopt.estimators import _folds
from gsopt.estimators._linear import Linear, Sample, parameters
from gsopt.estimators._report import entry_points
from gsopt.estimators._scoring import Fold
from gsopt.groups._layouts import owners_of
from gsopt.groups._overlap import latent_parts
from gsopt.inputs._checks import check_choice
from gsopt.problems._path import as_lams, lam_ratios
from gsopt.runtime._progress import progress_bar

TIE = 1e-9  # mean losses this close, relatively, are equally good
#: The most times that the grid of lams goes on by its own length, and the share of all that the
#: test loss has fallen which the last such stretch must have brought.
EXTENSIONS = 4
GAIN = 1e-3
WIDE_SCALES = 100  # a ratio of standard deviations


class Folds(NamedTuple):
    #: The row weights, by fold. The last fold is the whole table.
    train: np.ndarray
    test: np.ndarray
    rows: list[np.ndarray]  # those that each real fold holds out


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
        folds = self._split(table, sample)
        grid = s if self.lams is None else as_lams(self.lams)
        own_grid = grid is None
        if s is None:
            self._warn_of_scales(table, sample)
        if own_grid:
            grid = lam_ratios(self.num, self.min_ratio) * table.largest_lam(sample.weights)
        fits, losses = self._tried(table, sample, folds, grid)
        for _ in range(EXTENSIONS * (own_grid and self.num > 1 and self.min_ratio < 1)):
            if not _still_improves(grid, losses, self.num):
                break
            further = grid[-1] * (grid[1] / grid[0]) ** np.arange(1, self.num + 1)
            more_fits, more_losses = self._tried(table, sample, folds, further)
            fits = jax.tree.map(lambda *parts: np.concatenate(parts, 1), fits, more_fits)
            losses = np.concatenate([losses, more_losses])
            grid = np.concatenate([grid, further])
        if s is None and _still_improves(grid, losses, self.num):
            warnings.warn(
                f"the score still improves at the least lam that was tried, {grid.min():.3g}; "
                "give smaller lams, or set standardize=True",
                stacklevel=5,
            )
        self.path_ = jax.tree.map(lambda field: field[-1].copy(), fits)
        self.cv_losses_ = losses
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

    def _entered(self) -> np.ndarray:
        by_lam = hasattr(self, "lams_")
        grid = np.asarray(self.lams_ if by_lam else self.s, float)
        return entry_points(grid, self.path_.support, by_lam)

    def _tried(
        self, table: _folds.Table, sample: Sample, folds: Folds, grid: Any
    ) -> tuple[Any, np.ndarray]:
        """The fits by fold and point of the grid, and the test losses by point and fold."""
        scorer = self._scorer()
        with progress_bar(self.progress, len(folds.train) * len(grid)):
            fits = table.fit(folds.train, grid, together=jax.default_backend() != "cpu")

        def judge(fold: int) -> Any:
            path = jax.tree.map(lambda field: field[fold], fits)
            if scorer is None:
                return self._test_losses(table, sample, folds.train[fold], folds.test[fold], path)
            return -self._scores(Fold(scorer, sample, folds.rows[fold]), table, path)

        return fits, np.transpose([judge(fold) for fold in range(len(folds.rows))])

    def _warn_of_scales(self, table: _folds.Table, sample: Sample) -> None:
        if self.standardize:
            return
        spreads = np.zeros(table.groups.count)
        parts, copies = latent_parts(table.groups)
        np.maximum.at(spreads, owners_of(parts), np.sqrt(table.variances(sample.weights))[copies])
        varying = np.flatnonzero(spreads)
        if len(varying) and spreads.max() > WIDE_SCALES * spreads[varying].min():
            widest = table.groups.labels[spreads.argmax()]
            narrowest = table.groups.labels[varying[spreads[varying].argmin()]]
            ratio = spreads.max() / spreads[varying].min()
            warnings.warn(
                f"group {widest!r} varies {ratio:,.0f} times as much as {narrowest!r}, and the "
                "penalty favours it for that alone; set standardize=True",
                stacklevel=6,
            )

    def _scorer(self) -> Any:
        return get_scorer(self.scoring)

    def _split(self, table: _folds.Table, sample: Sample) -> Folds:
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
        return Folds(train, test, [every[rows] for _, rows in splits])

    def _scores(self, fold: Fold, table: _folds.Table, path: Any) -> np.ndarray:
        model = copy.copy(self)
        model._held = {name: values[fold.rows] for name, values in fold.sample.extras.items()}

        def score(place: int) -> float:
            fit = jax.tree.map(lambda field: field[place], path)
            return fold.score(model._adopt(fit, table.groups, fold.sample.y))

        return np.array([score(place) for place in range(len(path.x))])

    def _choice(self, order: np.ndarray) -> int:
        """The first in that order, which is the sparsest, of the models that are good enough."""
        losses = _scored(self.cv_losses_)[order]
        means = _means(losses)
        if not np.isfinite(means).any():
            raise ValueError("some fold has no finite test loss or score at any point of the grid")
        margin, folds = TIE * abs(means.min()), losses.shape[1]
        if self.rule == "1se":
            if folds < 2:
                raise ValueError('rule="1se" needs at least two folds')
            margin += losses[means.argmin()].std(ddof=1) / folds**0.5
        return order[np.argmax(means <= means.min() + margin)]


def _scored(losses: np.ndarray) -> np.ndarray:
    """Without the folds that no model can be scored on, such as those with no events."""
    usable = ~np.isnan(losses).all(0)
    return losses[:, usable] if usable.any() else losses


def _means(losses: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_scored(losses).mean(1), nan=np.inf, posinf=np.inf)


def _still_improves(lams: np.ndarray, losses: np.ndarray, stretch: int) -> bool:
    """Whether the least lam is best, and the last so many have brought a real gain."""
    means = _means(losses)[np.argsort(-lams)]
    if len(means) < 2 or not lams.min() or not means[-1] < means[:-1].min() - TIE * abs(means[-1]):
        return False
    return bool(means[max(len(means) - stretch - 1, 0)] - means[-1] > GAIN * (means[0] - means[-1]))
