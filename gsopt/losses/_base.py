"""What solvers ask of a loss, and the parts that losses of A x + intercept share."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_array, as_finite, check_flag, enforce, float_dtype, is_traced
from gsopt._numerics import centre
from gsopt._tree import Node, Rule, static
from gsopt.operators import Dense, Operator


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
    def _operator(self) -> Operator:
        return self.A if isinstance(self.A, Operator) else Dense(jnp.asarray(self.A))

    @abc.abstractmethod
    def _fit(self, u: Array) -> tuple[Array, Array]:
        """The loss at prediction u, and its slope in u."""

    def _at(self, x: Array, prediction: Array | None = None) -> Point:
        u = self._operator.apply(x) if prediction is None else prediction
        value, slope = self._fit(u)
        return Point(x, u, value, self._operator.adjoint(slope))

    def _column_energies(self) -> Array:
        return self._operator.column_energies(None)

    def _centred(self) -> Self:
        """The same function of x, in a form that rounds less."""
        return self

    def _intercept_at(self, u: Array) -> Array:
        return jnp.zeros((), u.dtype)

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

    def __post_init__(self) -> None:
        check_flag(self.intercept, "intercept")
        A, b = as_array(self.A, "A"), as_array(self.b, "b")
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A must be a nonempty (m, n) matrix, but has shape {A.shape}")
        b_sets_dtype = not self._discrete and not isinstance(self.b, list | tuple)
        dtype = float_dtype(A, b) if b_sets_dtype else float_dtype(A)
        fields = {"A": as_finite(A, "A", dtype), "b": _per_row(b, "b", A.shape[0], dtype)}
        if self.sample_weight is not None:
            weights = as_array(self.sample_weight, "sample_weight")
            fields["sample_weight"] = _per_row(weights, "sample_weight", A.shape[0], dtype)
        vars(self).update(fields, intercept=bool(self.intercept))
        enforce(self._rules())
        # One transfer now, rather than one for every solve.
        with jax.ensure_compile_time_eval():
            vars(self)["A"] = fields["A"] if isinstance(A, jax.Array) else jax.device_put(self.A)

    def __call__(self, x: Any, intercept: Any = None) -> Array:
        """The loss at x. Left out, the intercept is the best one for x, or 0 if there is none."""
        x = as_array(x, "x")
        if x.shape != self._operator.shape[1:]:
            raise ValueError(f"x must have shape {self._operator.shape[1:]}, not {x.shape}")
        u = self._operator.apply(jnp.asarray(x, self.b.dtype))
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
        return per_row if self.sample_weight is None else self.sample_weight * per_row

    def _rows(self) -> Array:
        """The number of real equations: those of weight 0 do not count."""
        counted = self._weigh(jnp.ones_like(self.b.real)) > 0
        return counted.sum().astype(self.b.real.dtype) * (1 + jnp.iscomplexobj(self.b))

    def _mean(self, per_row: Any) -> Any:
        rows = len(self.b) if self.sample_weight is None else self.sample_weight.sum()
        return self._weigh(per_row).sum() / rows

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

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        """f(u) + f*(v) - <u, v> at v = shrink * slope: the loss's share of the duality gap."""
        u, slopes = self._profile(u)
        dual = shrink * slopes
        return self._weigh(self._terms(u) + self._conjugates(dual) - u * dual).sum()

    def _excess(self, u: Array) -> Array:
        return jnp.abs(self._fenchel_gap(u, 0.0)) if self._has_dual else super()._excess(u)

    def _column_energies(self) -> Array:
        weights = self.sample_weight
        return self._operator.column_energies(None if weights is None else jnp.asarray(weights))

    def _centred(self) -> Self:
        if not self.intercept:
            return self
        return self._replace(A=Dense(self.A).centred(self.sample_weight))


def _per_row(values: Any, name: str, rows: int, dtype: Any) -> Any:
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} needs one entry per row of A, {rows}, but has shape {values.shape}"
        )
    # A copy: later changes to the user's array must not reach a loss that has been checked.
    return as_finite((values if is_traced(values) else np.array(values)).ravel(), name, dtype)
