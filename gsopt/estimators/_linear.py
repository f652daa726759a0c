"""What all linear models share: reading the table, fitting it, and reporting the fit."""

import dataclasses
import itertools
import traceback
import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple, Self, cast, dataclass_transform

import jax
import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from gsopt.criteria import _Criterion
from gsopt.estimators import _folds
from gsopt.estimators._columns import as_fitted, groups_from, inputs_behind, read_groups
from gsopt.estimators._factors import Factors
from gsopt.estimators._frames import DATE, DURATION, is_frame, selected
from gsopt.estimators._report import as_frame, coefficient_table, library_of, losses_without
from gsopt.groups import Groups
from gsopt.groups._layouts import owners_of
from gsopt.groups._overlap import latent_parts, members_of
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import as_count, check_choice, check_flag, enforce
from gsopt.inputs._names import by_row, columns_of
from gsopt.penalties import GroupLasso
from gsopt.penalties._base import Penalty
from gsopt.problems._crowding import crowding
from gsopt.problems._restrictions import group_mask
from gsopt.runtime._shapes import MAX_PADDED

TABLE: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": (np.float64, np.float32)}
#: For a table whose missing entries `_check_finite` then names.
UNCHECKED = TABLE | {"ensure_all_finite": False}
NAMED = 5  # columns, at most, in a message
USUAL_PENALTY = GroupLasso(0.01)


@dataclass_transform()
def parameters(cls: Any) -> Any:
    """Writes the plain `__init__` that scikit-learn wants, from the annotated names."""
    return dataclasses.dataclass(cls, repr=False, eq=False)


class Sample(NamedTuple):
    """The arguments of `fit`, in one row order."""

    given: Any  # X, before it is encoded
    y: Any
    weights: np.ndarray  # with the class weights
    extras: dict[str, Any]  # further arguments of the loss
    for_splitter: dict[str, Any]
    #: y and `sample_weight` as they were given, for scorers.
    given_y: Any
    given_weights: np.ndarray | None


@parameters
class Linear(SelectorMixin, BaseEstimator):
    """A family of models defines `_targets`, which gives the loss and its b."""

    groups: Any = None
    _: KW_ONLY
    s: Any = None
    penalty: Any = None
    always: Any = None
    group_weights: str | None = None
    standardize: bool = False
    method: Any = None
    tol: float | None = None
    max_steps: int | None = None

    _counts_ndim = 0  # of s
    #: A scorer cannot pass an offset or strata, so cross-validation leaves the held-out rows' here.
    _held = cast(Mapping[str, Any], {})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. Keys like `penalty__lam` reach into the penalty."""
        inner = {key: params.pop(key) for key in list(params) if key.startswith("penalty__")}
        super().set_params(**params)
        if inner:
            changes = {key.removeprefix("penalty__"): value for key, value in inner.items()}
            penalty = self.penalty or USUAL_PENALTY
            for name in changes:
                check_choice(name, "a penalty's parameter", vars(penalty))
            self.penalty = dataclasses.replace(penalty, **changes)  # type: ignore[type-var]
        return self

    def _fit(self, X: Any, y: Any, weights: Any, params: dict[str, Any], **extras: Any) -> Self:
        table, s, sample = self._prepared(X, y, weights, params, **extras)
        with _folds.precision_for(table.X):
            fit = self._solve(table, s, sample)
            self._adopt(fit, table.groups, sample.y)
            mean_loss = partial(self._mean_loss, table, sample)
            self._dropped = losses_without(table.X, sample.weights, fit, self._members, mean_loss)
        return self

    def _prepared(
        self, X: Any, y: Any, weights: Any, params: dict[str, Any], **extras: Any
    ) -> tuple[_folds.Table, Any, Sample]:
        """The table, the count of groups if there is one, and the rest of the data."""
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.standardize, "standardize")
        check_choice(self.group_weights, "group_weights", (None, "sqrt"))
        if self.s is not None and self.penalty is not None:
            raise ValueError("give s or penalty, not both")
        if not isinstance(self.penalty, Penalty | None):
            raise TypeError(
                f"penalty must be like gsopt.penalties.GroupLasso(lam): {self.penalty!r}"
            )
        given, y, weights = X, by_row(y, "y", X), by_row(weights, "sample_weight", X, y)
        extras, params = (
            {name: by_row(value, name, X, y) for name, value in named.items()}
            for named in (extras, params)
        )
        given_y = y
        self._library = library_of(X)
        X, y, groups = self._read(X, self._outcomes(y))
        parts = latent_parts(groups)[0]
        self._check_finite(X)
        extras = {name: np.asarray(value) for name, value in extras.items() if value is not None}
        self._needs_offset = "offset" in extras
        given_weights = None if weights is None else row_weights(weights, len(y))
        weights = self._reweighted(y, row_weights(weights, len(y)))
        sample = Sample(given, y, weights, extras, params, given_y, given_weights)
        loss, b = self._targets(sample)

        s = self.s
        if s is not None and not isinstance(s, _Criterion):
            s = as_count(s, "s", ndim=self._counts_ndim)
            enforce([count_rule(s, parts)])
        always = None if self.always is None else group_mask(self.always, parts)
        penalty = self._weighted_penalty(parts, always) if s is None else None
        if sparse.issparse(X) and X.shape[0] * X.shape[1] <= MAX_PADDED:
            X = X.toarray()  # so that it shares the programs of dense tables
        options = {"method": self.method, "tol": self.tol, "max_steps": self.max_steps}
        options |= {} if penalty else {"always": always}
        model = loss, penalty, self.fit_intercept, self.standardize, options
        return _folds.Table(X, b.astype(X.dtype), groups, *model), s, sample

    def _forced(self, table: _folds.Table) -> np.ndarray:
        return group_mask([] if self.always is None else self.always, table.parts)

    def _check_finite(self, table: Any) -> None:
        entries = table.tocoo().data if sparse.issparse(table) else table
        if np.isfinite(entries.sum()) or (finite := np.isfinite(entries)).all():
            return
        wrong = (
            table.tocoo().col[~finite] if sparse.issparse(table) else np.flatnonzero(~finite.all(0))
        )
        names = [repr(self.coef_names_[place]) for place in np.unique(wrong)]
        more = f" and {len(names) - NAMED} more" * (len(names) > NAMED)
        raise ValueError(
            "Input X contains NaN, a missing time or infinity, in column "
            f"{', '.join(names[:NAMED])}{more}; fill in or drop such entries"
        )

    def _outcomes(self, y: Any) -> Any:
        return y

    def _takes_columns(self) -> bool:
        """Whether y may have several."""
        return self.__sklearn_tags__().target_tags.multi_output

    def _reweighted(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights

    def _weighted_penalty(self, groups: Groups, always: Any) -> Penalty:
        penalty = self.penalty or USUAL_PENALTY
        if always is None and self.group_weights is None:
            return penalty
        penalty = penalty.for_groups(groups, np.float64)
        own = penalty.weights
        weights = np.ones(groups.count) if own is None else np.asarray(own)
        if self.group_weights:
            weights = weights * np.sqrt(np.bincount(owners_of(groups)))
        return penalty._replace(weights=weights if always is None else np.where(always, 0, weights))

    def _read(self, X: Any, y: Any) -> tuple[Any, np.ndarray, Any]:
        """The table to fit, with its factors encoded, or as a transformer in `groups` makes it."""
        options = UNCHECKED | {"multi_output": self._takes_columns()}
        self._columns, self._factors = columns_of(X), None
        self.__dict__.pop("transformer_", None)
        if hasattr(self.groups, "fit_transform"):
            validate_data(self, X, y, skip_check_array=True)
            self.transformer_ = clone(self.groups)
            X, y = check_X_y(self.transformer_.fit_transform(X, y), y, **options)
            self.coef_names_ = list(self.transformer_.get_feature_names_out())
            return X, y, Groups(groups_from(self.transformer_))
        self._factors = Factors.of(X)
        if self._factors is None:
            X, y = validate_data(self, X, y, **options)
            self.coef_names_ = self._columns or [f"x{k}" for k in range(X.shape[1])]
            return X, y, read_groups(self.groups, X.shape[1], self._columns)
        validate_data(self, X, y, skip_check_array=True)
        groups = self._factors.widened(read_groups(self.groups, X.shape[1], self._columns))
        self.coef_names_ = self._factors.names
        X, y = check_X_y(self._factors.encode(X), y, **options)
        return X, y, groups

    def _solve(self, table: _folds.Table, s: Any, sample: Sample) -> Any:
        fit = jax.tree.map(lambda field: field[0], table.fit(sample.weights[None], s))
        _folds.warn_unconverged(fit.status, "the fit")
        if s is None:
            return fit
        if message := crowding(table.X.shape, table.b, table.parts, fit.support.sum(), fit):
            warnings.warn(message, stacklevel=4)
        return fit

    def _adopt(self, fit: Any, groups: Any, y: np.ndarray) -> Self:
        self.coef_ = fit.x.T.copy()
        self.intercept_ = fit.intercept.copy()[()]
        if self._has_outputs(y):
            self.coef_ = np.atleast_2d(self.coef_)
            self.intercept_ = np.atleast_1d(self.intercept_)
        self.n_iter_ = int(fit.steps)
        return self._select(fit.support, groups)

    def _select(self, support: np.ndarray, groups: Any) -> Self:
        self.group_names_ = list(groups.labels)
        self.group_support_ = support.copy()
        self.selected_groups_ = list(itertools.compress(self.group_names_, support))
        self._groups = groups
        return self

    @property
    def _members(self) -> list[np.ndarray]:
        return members_of(self._groups)

    def _has_outputs(self, y: np.ndarray) -> bool:
        """Whether `coef_` has a row for each."""
        return is_classifier(self) or y.ndim == 2

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        parts, copies = latent_parts(self._groups)
        used = np.bincount(copies, self.group_support_[owners_of(parts)]) > 0
        if hasattr(self, "transformer_"):
            return inputs_behind(self.transformer_, used)
        return used if self._factors is None else self._factors.inputs_behind(used)

    def _linear(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self)
        offset = self._offset(X, offset)
        X = as_fitted(X, self._columns)
        if hasattr(self, "transformer_"):
            X = check_array(self.transformer_.transform(X), **UNCHECKED)
        elif self._factors is not None and (is_frame(X) or not self._factors.plain):
            validate_data(self, X, reset=False, skip_check_array=True)
            X = check_array(self._factors.encode(X), **UNCHECKED)
        else:
            _refuse_other_kinds(X)
            X = validate_data(self, X, reset=False, **UNCHECKED)
        self._check_finite(X)
        return with_offset(X @ self.coef_.T + self.intercept_, offset)

    def _offset(self, X: Any, offset: Any) -> Any:
        if offset is not None:
            return by_row(offset, "offset", X)
        if getattr(self, "_needs_offset", False) and not self._held and _is_being_scored():
            warnings.warn(
                "the model was fitted with an offset, but is scored without one. Pass offset to "
                "score, route it with set_score_request, or use an estimator with CV in its name",
                stacklevel=4,
            )
        return self._held.get("offset")

    def transform(self, X: Any) -> Any:
        """The columns of the selected groups. As a frame, they keep their dtypes."""
        check_is_fitted(self)
        X = as_fitted(X, self._columns)
        if not is_frame(X):
            return super().transform(X)
        settings = getattr(self, "_sklearn_output_config", {})
        library = settings.get("transform", get_config()["transform_output"])
        validate_data(self, X, reset=False, skip_check_array=True)  # a level may be missing
        return selected(X, self.get_support(), library)

    def summary(self) -> str:
        """A table of the selected groups' coefficients by name, with a column for each output."""
        check_is_fitted(self)
        return coefficient_table(self, self._members)

    def report(self) -> Any:
        """A frame with a row for each group, in the library that X came in, or else in pandas.

        Its columns are `group`, `size`, `selected`, the `norm` of its coefficients, `entered` and
        `loss_if_dropped`. `entered` is the largest lam, or the least s, at which a CV estimator's
        path holds the group, and otherwise NaN. The last is the mean training loss with the group's
        columns held at their means, and nothing refitted.
        """
        check_is_fitted(self)
        members = self._members
        squares = (np.atleast_2d(self.coef_) ** 2).sum(0)
        columns = {
            "size": np.array(list(map(len, members))),
            "selected": self.group_support_,
            "norm": np.sqrt([squares[own].sum() for own in members]) * self.group_support_,
            "entered": self._entered(),
            "loss_if_dropped": self._dropped,
        }
        return as_frame(self.group_names_, columns, self._library)

    def _entered(self) -> np.ndarray:
        return np.full(len(self.group_names_), np.nan)


def _refuse_other_kinds(X: Any) -> None:
    """For a model that was fitted on numbers. NumPy would read dates in their own units."""
    factors = Factors.of(X)
    for name, kind in zip(factors.columns, factors.kinds, strict=True) if factors else ():
        if kind in (DATE, DURATION):
            raise TypeError(f"column {name!r} holds {kind}, but was fitted as numbers")


def _is_being_scored() -> bool:
    """Scorers call `predict` as a user would, for whom the rate without an offset is of use."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(
        frame.f_globals.get("__name__", "").startswith("sklearn.metrics")
        or (frame.f_code.co_name == "score" and isinstance(frame.f_locals.get("self"), Linear))
        for frame in frames
    )


def with_offset(scores: np.ndarray, offset: Any) -> np.ndarray:
    if offset is None:
        return scores
    offset = np.asarray(offset, scores.dtype)
    if offset.shape not in (scores.shape, scores.shape[:1], (len(scores), 1)):
        raise ValueError(f"offset has shape {offset.shape}, but X has {len(scores)} rows")
    return scores + offset.reshape(len(scores), *(-1,) * (scores.ndim - 1))


def row_weights(given: Any, rows: int) -> np.ndarray:
    given = 1 if given is None else given
    given = np.full(rows, given) if np.isscalar(given) else given
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, nor every weight zero")
    return weights
