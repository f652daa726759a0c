"""What solvers ask of a loss, and the parts that losses of A x + intercept share."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_array, as_finite, check_flag, enforce, float_dtype, is_traced, like
from gsopt._numerics import centre, divide, dot
from gsopt._tree import Node, Rule, static
from gsopt.operators import Operator, as_operator
from gsopt.operators._base import by_column
from gsopt.operators._matrices import is_sparse
from gsopt.operators._views import centred


class Point(NamedTuple):
    """A loss evaluated at x."""

    x: Array
    prediction: Array
    value: Array
    gradient: Array


class Loss(Node, abc.ABC):
    """A function of the prediction u = A x.

    An intercept is minimised out inside the loss, so solvers never see it.
    """

    A: Any

    @property
    def _smooth(self) -> bool:
        return True

    @property
    def _has_dual(self) -> bool:
        """Whether the loss is convex and defines `_fenchel_gap`."""
        return False

    @property
    def _convex(self) -> bool:
        return self._has_dual

    @property
    def _operator(self) -> Operator:
        return self.A

    @abc.abstractmethod
    def _fit(self, u: Array) -> tuple[Array, Array]:
        """The loss at prediction u, and its slope in u."""

    def _at(self, x: Array, prediction: Array | None = None) -> Point:
        u = self._operator.apply(x) if prediction is None else prediction
        value, slope = self._fit(u)
        return Point(x, u, value, self._operator.adjoint(slope))

    def _zero_prediction(self, dtype: Any) -> Array:
        return jnp.zeros(self._operator.shape[0], dtype)

    def _column_energies(self, dtype: Any) -> Array:
        return self._operator._energies(jnp.ones(self._operator.shape[0], dtype))

    def _centred(self) -> Self:
        """The same function of x, in a form that rounds less."""
        return self

    def _intercept_at(self, u: Array) -> Array:
        return jnp.zeros(u.shape[1:], u.dtype)

    def _excess(self, u: Array) -> Array:
        """About how far the loss at u lies above the least it can be."""
        return jnp.abs(self._fit(u)[0])

    def _separates(self, u: Array) -> Array:
        """Whether the loss falls for ever as u is scaled up."""
        return jnp.array(False)


class Function(Loss):
    """A user's smooth function of x, differentiated automatically. A is the identity."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = static()

    def _fit(self, u: Array) -> tuple[Array, Array]:
        def value(flat: Array) -> Array:
            result = jnp.asarray(self.function(flat.reshape(self.shape)))
            if result.shape:
                raise ValueError(f"loss must return a scalar, but returns shape {result.shape}")
            return result.astype(u.dtype)

        return jax.value_and_grad(value)(u)


class RowLoss(Loss):
    """sum_i sample_weight_i * term(a_i . x + intercept, b_i)."""

    b: Any
    _: KW_ONLY
    sample_weight: Any = None
    intercept: bool = static(default=False)

    #: Whether b holds labels or counts, whose dtype says nothing about precision.
    _discrete: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = False
    #: Whether b may have several columns.
    _takes_columns: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_flag(self.intercept, "intercept")
        b = self._targets(as_array(self.b, "b", real=not self._takes_complex))
        A = self.A
        if not (isinstance(A, Operator) or is_sparse(A) or callable(A)):
            A = as_array(A, "A", real=False)
        data = [A] if hasattr(A, "dtype") else jax.tree.leaves(A) * isinstance(A, Operator)
        b_sets_dtype = not self._discrete and not isinstance(self.b, list | tuple)
        dtype = float_dtype(*data, b) if b_sets_dtype else float_dtype(*data)
        A = as_operator(A, dtype)
        if A._complex and not self._takes_complex:
            raise TypeError(f"A must be real for {type(self).__name__}")
        b_dtype = np.result_type(dtype, np.complex64) if A._complex else like(b, dtype)
        fields = {"A": A, "b": _per_row(b, "b", A.shape[0], b_dtype, self._takes_columns)}
        if self.sample_weight is not None:
            weights = as_array(self.sample_weight, "sample_weight")
            fields["sample_weight"] = _per_row(weights, "sample_weight", A.shape[0], dtype)
        vars(self).update(fields, intercept=bool(self.intercept))
        enforce(self._rules())

    def _targets(self, b: Any) -> Any:
        return b

    def __call__(self, x: Any, intercept: Any = None) -> Array:
        """The loss at x. Left out, the intercept is the best one for x, or 0 if there is none."""
        x, shape = as_array(x, "x", real=False), (self.A.shape[1], *self.b.shape[1:])
        if x.shape != shape:
            raise ValueError(f"x must have shape {shape}, not {x.shape}")
        u = by_column(self.A.apply, jnp.asarray(x, like(x, self.b.real.dtype))) + 0 * self.b
        return self._total(u + (self._intercept_at(u) if intercept is None else intercept))

    def _rules(self) -> Iterator[Rule]:
        if self.sample_weight is not None:
            yield self.sample_weight >= 0, "sample_weight must not be negative"
            yield self.sample_weight.sum() > 0, "sample_weight must not be all zero"

    @abc.abstractmethod
    def _terms(self, u: Array) -> Array:
        """Each row's unweighted loss; u includes the intercept."""

    @abc.abstractmethod
    def _best_intercept(self, u: Array) -> Array: ...

    def _conjugates(self, slopes: Array) -> Array:
        """Each term's convex conjugate. Losses with `_has_dual` define it."""
        raise TypeError(f"{type(self).__name__} has no dual")

    def _weigh(self, per_row: Any) -> Any:
        return per_row if self.sample_weight is None else (self.sample_weight.T * per_row.T).T

    def _rows(self) -> Array:
        """The number of real equations: those of weight 0 do not count."""
        counted = self._weigh(jnp.ones_like(self.b.real)) > 0
        return counted.sum().astype(self.b.real.dtype) * (1 + jnp.iscomplexobj(self.b))

    def _observations(self) -> Array:
        """The number of real observations, with weights as repeats."""
        return self._weigh(jnp.ones_like(self.b.real)).sum() * (1 + jnp.iscomplexobj(self.b))

    def _mean(self, per_row: Any) -> Any:
        rows = len(self.b) if self.sample_weight is None else self.sample_weight.sum(0)
        return self._weigh(per_row).sum(0) / rows

    def _total(self, u: Array) -> Array:
        return self._weigh(self._terms(u)).sum()

    def _slopes(self, u: Array) -> Array:
        return jax.grad(lambda u: self._terms(u).sum())(u)

    def _intercept_at(self, u: Array) -> Array:
        return self._best_intercept(u) if self.intercept else super()._intercept_at(u)

    def _profile(self, u: Array) -> tuple[Array, Array]:
        """u with its best intercept, and the unweighted slopes there."""
        if not self.intercept:
            return u, self._slopes(u)
        u = u + self._best_intercept(u)
        # The slopes have mean 0 at the best intercept; centring removes what rounding leaves.
        return u, centre(self._slopes(u), self.sample_weight)

    def _fit(self, u: Array) -> tuple[Array, Array]:
        u, slopes = self._profile(u)
        return self._total(u), self._weigh(slopes)

    def _hessian(self, u: Array) -> Array:
        """The Hessian in x as a matrix, for a dense A and one b."""
        A, u = self._operator._matrix(), u + self._intercept_at(u)
        bends = self._weigh(jax.jvp(self._slopes, (u,), (jnp.ones_like(u),))[1])
        if self.intercept:  # it follows x
            A = A - divide(dot(bends, A), bends.sum())
        return dot(A.T, bends[:, None] * A)

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        """f(u) + f*(v) - <u, v> at v = shrink * slope: the loss's share of the duality gap."""
        u, slopes = self._profile(u)
        dual = shrink * slopes
        return self._weigh(self._terms(u) + self._conjugates(dual) - (u * dual.conj()).real).sum()

    def _excess(self, u: Array) -> Array:
        return jnp.abs(self._fenchel_gap(u, 0.0)) if self._has_dual else super()._excess(u)

    def _zero_prediction(self, dtype: Any) -> Array:
        return jnp.zeros_like(self.b)

    def _row_weights(self) -> Array:
        return self._weigh(jnp.ones(len(self.b), self.b.real.dtype))

    def _column_energies(self, dtype: Any) -> Array:
        return self._operator._energies(self._row_weights())

    def _centred(self) -> Self:
        return self._replace(A=centred(self.A, self._row_weights())) if self.intercept else self


def _per_row(values: Any, name: str, rows: int, dtype: Any, columns: bool = False) -> Any:
    # A copy: later changes to the user's array must not reach a loss that has been checked.
    values = values if is_traced(values) else np.array(values)
    values = values[:, 0] if values.shape == (rows, 1) else values
    if values.shape[:1] != (rows,) or values.ndim > 1 + columns or not values.size:
        raise ValueError(
            f"{name} needs one entry per row of A, {rows}, but has shape {values.shape}"
        )
    return as_finite(values, name, dtype)
