"""What solvers ask of a loss, and the parts that losses of A x + intercept share."""

import abc
import inspect
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, Rule, static
from gsopt.inputs._checks import (
    aligned,
    arrays_of,
    as_array,
    check_flag,
    enforce,
    float_dtype,
    like,
    warn_if_blurred,
)
from gsopt.inputs._names import by_row, columns_of, in_order
from gsopt.inputs._sharding import varying_like
from gsopt.linalg._loops import while_loop
from gsopt.linalg._numerics import centre, divide, dot, find_root
from gsopt.losses._rows import as_offset, per_row, without_wild_rows
from gsopt.operators import Operator, as_operator
from gsopt.operators._base import by_column
from gsopt.operators._matrices import Dense, is_sparse
from gsopt.operators._views import centred
from gsopt.runtime._shapes import extended

CLOSED_FORMS = "slopes", "best_intercept", "conjugates", "_total", "_fenchel_gap", "_centred"

TAME = 30  # a prediction whose exponential, and its square, fit in float32


class Point(NamedTuple):
    """A loss evaluated at x."""

    x: Array
    prediction: Array
    value: Array
    gradient: Array


class DataTerm(Pytree, abc.ABC):
    """A function of the prediction u = A x.

    An intercept is minimised out inside the loss, so solvers never see it.
    """

    A: Any

    @property
    def smooth(self) -> bool:
        """Whether the loss has a continuous gradient."""
        return True

    @property
    def convex(self) -> bool:
        """Whether the loss is convex, which lets a line search trust short steps."""
        return False

    @property
    def has_dual(self) -> bool:
        """Whether `_fenchel_gap` works."""
        return False

    @property
    def has_curvatures(self) -> bool:
        """Whether it is convex, and `curvatures` gives a close quadratic model of it."""
        return False

    @abc.abstractmethod
    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        """The loss at prediction u, and its slope in u."""

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        """x, its `prediction` A x unless that is given, and the loss's `value` and `gradient`."""
        u = self.A.apply(x) if prediction is None else prediction
        value, slope = self.value_and_slope(u)
        return Point(x, u, value, self.A.adjoint(slope))

    def hessian(self, prediction: Array) -> Callable[[Array], Array]:
        """The product with the loss's Hessian in x."""
        curve = self.hessian_in_prediction(prediction)
        return lambda v: self.A.adjoint(curve(self.A.apply(v)))

    def hessian_in_prediction(self, prediction: Array) -> Callable[[Array], Array]:
        """The product with its Hessian in u."""
        return jax.linearize(lambda u: self.value_and_slope(u)[1], prediction)[1]

    def _zero_prediction(self, dtype: Any) -> Array:
        return jnp.zeros(self.A.shape[0], dtype)

    def _column_energies(self, dtype: Any) -> Array:
        return self.A.column_energies(jnp.ones(self.A.shape[0], dtype))

    def _centred(self) -> Self:
        """The same function of x, in a form that rounds less."""
        return self

    def _levelled(self) -> "DataTerm":
        """The same function less its `_constant`."""
        return self

    def _constant(self) -> Array | None:
        """What this form leaves out of the user's loss, as it would swamp all differences."""
        return None

    def _intercept_at(self, u: Array) -> Array:
        return jnp.zeros(u.shape[1:], u.dtype)

    def _intercept_of(self, x: Array) -> Array:
        return self._intercept_at(by_column(self.A.apply, x))

    def _excess(self, u: Array) -> Array:
        """About how far the loss at u lies above the least it can be."""
        return jnp.abs(self.value_and_slope(u)[0])

    def _null_prediction(self) -> Array | None:
        """The best constant prediction, for a loss at which a prediction of 0 may be absurd."""
        return None

    def _separates(self, x: Array, u: Array, scale: Array) -> Any:
        """Whether it falls for ever along x, or some part of x where `scale` is not 0."""
        return False


class Loss(DataTerm):
    """The base of all losses: sum_i sample_weight_i * term(a_i . x + intercept + offset_i, b_i).

    A subclass defines `terms`, and lists its parameters as dataclass fields. It may override
    `slopes`, `best_intercept`, `convex` and `smooth`. A convex loss that defines `conjugates` is
    certified by the duality gap. Solvers call `evaluate`.
    """

    b: Any
    _: KW_ONLY
    sample_weight: Any = None
    intercept: bool = static(default=False)
    offset: Any = None

    #: Whether b holds labels or counts, whose dtype says nothing about precision.
    _discrete: ClassVar[bool] = False
    _b_name: ClassVar[str] = "b"
    _takes_complex: ClassVar[bool] = False
    #: Whether b may have several columns.
    _takes_columns: ClassVar[bool] = False
    #: Their names, if A was a DataFrame. They are no part of the pytree, so they compile nothing.
    _columns: ClassVar[list[Any] | None] = None

    def __init_subclass__(cls) -> None:
        """A class that redefines a finished loss's terms does not inherit their closed forms."""
        super().__init_subclass__()
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Loss))
        if "terms" in vars(cls) and not inspect.isabstract(parent):
            for name in set(CLOSED_FORMS) - set(vars(cls)):
                setattr(cls, name, getattr(Loss, name))

    def __post_init__(self) -> None:
        check_flag(self.intercept, "intercept")
        A, b = self.A, by_row(self.b, "b", self.A)
        weights = by_row(self.sample_weight, "sample_weight", A, b)
        offset = by_row(self.offset, "offset", A, b, weights)
        b = self._targets(as_array(b, self._b_name, real=not self._takes_complex))
        if not (isinstance(A, Operator) or is_sparse(A) or callable(A)):
            A = as_array(A, "A", real=False)
        data = [A] if hasattr(A, "dtype") else arrays_of(A) * isinstance(A, Operator)
        b_sets_dtype = not self._discrete and not isinstance(self.b, list | tuple)
        dtype = float_dtype(*data, b) if b_sets_dtype else float_dtype(*data)
        given = A
        if weights is not None:
            A, b, offset = (without_wild_rows(part, weights) for part in (A, b, offset))
        A = as_operator(A, dtype)
        if A.is_complex and not self._takes_complex:
            raise TypeError(f"A must be real for {type(self).__name__}")
        b_dtype = np.result_type(dtype, np.complex64) if A.is_complex else like(b, dtype)
        fields = {"A": A, "b": per_row(b, self._b_name, A.shape[0], b_dtype, self._takes_columns)}
        if weights is not None:
            weights = as_array(weights, "sample_weight")
            fields["sample_weight"] = per_row(weights, "sample_weight", A.shape[0], dtype)
        if offset is not None:
            fields["offset"] = as_offset(offset, fields["b"])
        vars(self).update(fields, intercept=bool(self.intercept), _columns=columns_of(self.A))
        enforce(self._rules())
        if self.intercept:  # the fit then rests on differences between rows
            warn_if_blurred(given, "A", dtype)
            warn_if_blurred(b, "b", dtype)

    def _by_column(self, x: Any, name: str) -> Any:
        """A user's coefficients as an array, in the order of the columns of A."""
        if hasattr(x, "iloc"):
            x = in_order(x, self._columns or range(self.A.shape[1]), name, "columns")
        return as_array(x, name, real=False)

    def _targets(self, b: Any) -> Any:
        return b

    def __call__(self, x: Any, intercept: Any = None) -> Array:
        """The loss at x. Left out, the intercept is the best one for x, or 0 if there is none."""
        x, shape = self._by_column(x, "x"), (self.A.shape[1], *self.b.shape[1:])
        if x.shape != shape:
            raise ValueError(f"x must have shape {shape}, not {x.shape}")
        u = by_column(self.A.apply, jnp.asarray(x, like(x, self.b.real.dtype))) + 0 * self.b
        constant = self._intercept_at(u) if intercept is None else intercept
        return self._total(self._with_offset(u) + constant)

    def _rules(self) -> Iterator[Rule]:
        if self.sample_weight is not None:
            yield self.sample_weight >= 0, "sample_weight must not be negative"
            yield self.sample_weight.sum() > 0, "sample_weight must not be all zero"

    @abc.abstractmethod
    def terms(self, u: Array) -> Array:
        """Each row's unweighted loss, for predictions u that include the intercept and offset."""

    def slopes(self, u: Array) -> Array:
        """Each term's derivative in u. Left out, JAX finds it."""
        return jax.grad(lambda u: self.terms(u).sum())(varying_like(u, self))

    def best_intercept(self, u: Array) -> Array:
        """The constant whose addition to u makes the loss least. Left out, it is searched for."""

        def slope(c: Array) -> Array:
            return self.weighted_mean(self.slopes(u + c))

        def too_narrow(reach: Array) -> Array:
            inside = (slope(-reach) > 0) | (slope(reach) < 0)
            return lax.stop_gradient(inside.any() & (reach < jnp.inf))

        reach = while_loop(too_narrow, lambda reach: 4 * reach, jnp.ones((), u.dtype))
        return find_root(slope, -reach, reach)

    def conjugates(self, slopes: Array) -> Array:
        """Each term's convex conjugate, as a function of its slope."""
        raise TypeError(f"{type(self).__name__} has no dual")

    @property
    def has_dual(self) -> bool:
        return self.convex and type(self).conjugates is not Loss.conjugates

    def weigh(self, values: Any) -> Any:
        """Each row of an array times its sample weight."""
        if self.sample_weight is None:
            return values
        added = (1,) * (values.ndim - self.sample_weight.ndim)
        return self.sample_weight.reshape(*self.sample_weight.shape, *added) * values

    @property
    def _ordinary_b(self) -> Array:
        """b, as far as it says how large the fit is."""
        return self.b

    def equation_count(self) -> Array:
        """The number of real equations: those of weight 0 do not count."""
        counted = self.weigh(jnp.ones_like(self.b.real)) > 0
        return counted.sum().astype(self.b.real.dtype) * (1 + jnp.iscomplexobj(self.b))

    def observation_count(self) -> Array:
        """The number of real observations, with weights as repeats."""
        return self.weigh(jnp.ones_like(self.b.real)).sum() * (1 + jnp.iscomplexobj(self.b))

    def weighted_mean(self, values: Any) -> Any:
        rows = len(self.b) if self.sample_weight is None else self.sample_weight.sum(0)
        return self.weigh(values).sum(0) / rows

    def _total(self, u: Array) -> Array:
        return self.weigh(self.terms(u)).sum()

    def _with_offset(self, u: Array) -> Array:
        """Rows of weight 0 are also kept in range, as 0 times an overflow is NaN."""
        u = u if self.offset is None else u + self.offset
        if self.sample_weight is None or not self._may_overflow:
            return u
        return jnp.where(self.weigh(jnp.ones_like(u)) > 0, u, jnp.clip(u, -TAME, TAME))

    @property
    def _may_overflow(self) -> bool:
        return True

    def _intercept_at(self, u: Array) -> Array:
        if not self.intercept:
            return super()._intercept_at(u)
        return self.best_intercept(self._with_offset(u))

    def _profile(self, u: Array) -> tuple[Array, Array]:
        """u with its offset and best intercept, and the unweighted slopes there."""
        u = self._with_offset(u)
        if not self.intercept:
            return u, self.slopes(u)
        u = u + self.best_intercept(u)
        # The slopes have mean 0 at the best intercept; centring removes what rounding leaves.
        return u, centre(self.slopes(u), self.sample_weight)

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        u, slopes = self._profile(u)
        return self._total(u), self.weigh(slopes)

    def _hessian_matrix(self, u: Array) -> Array:
        """The Hessian in x as a matrix, for a dense A and one b."""
        return self._gram(self.A.as_matrix(), u)

    @property
    def ignores_shifts(self) -> bool:
        """Whether adding one number to all predictions leaves it as it is."""
        return self.intercept

    def curvatures(self, u: Array) -> Array:
        """Each row's weight in a quadratic model, at predictions that include the intercept."""
        return self._second_derivatives(self._with_offset(u))

    def _second_derivatives(self, u: Array) -> Array:
        return self.weigh(jax.jvp(self.slopes, (u,), (jnp.ones_like(u),))[1])

    def _gram(self, A: Array, u: Array) -> Array:
        curvatures = self._second_derivatives(self._profile(u)[0])
        if self.intercept:  # it follows x
            A = A - divide(dot(curvatures, A), curvatures.sum())
        return dot(A.T, curvatures[:, None] * A)

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        """f(u) + f*(v) - <u, v> at v = shrink * slope: the loss's share of the duality gap."""
        u, slopes = self._profile(u)
        dual = shrink * slopes
        return self.weigh(self.terms(u) + self.conjugates(dual) - (u * dual.conj()).real).sum()

    def _excess(self, u: Array) -> Array:
        return jnp.abs(self._fenchel_gap(u, 0.0)) if self.has_dual else super()._excess(u)

    @property
    def _has_a_level(self) -> bool:
        """Whether the size of b or the offset can put the fit far from a prediction of 0."""
        return True

    def _null_prediction(self) -> Array | None:
        if self.intercept or not (self._has_a_level and self.smooth):
            return None
        zero = jnp.zeros_like(self.b)
        return zero + lax.stop_gradient(self).best_intercept(
            lax.stop_gradient(self._with_offset(zero))
        )

    def _zero_prediction(self, dtype: Any) -> Array:
        return jnp.zeros_like(self.b)

    def _padded(self, rows: int, columns: int) -> Self:
        """On the host, with zero columns and rows of weight 0 added to a dense A.

        The new rows repeat real ones, so that no loss overflows or leaves its domain there.
        """
        given, (m, n) = np.asarray(self.A.matrix), self.A.shape
        b, offset = np.asarray(self.b), self.offset
        A = given
        if (m, n) != (rows, columns):
            order = np.arange(rows) % m
            A = aligned((rows, columns), given.dtype)
            A[:m, :n] = given
            A[:m, n:] = 0
            A[m:] = A[order[m:]]
            b = b[order]
            offset = None if offset is None else np.asarray(offset)[order]
        weights = np.ones(m, b.real.dtype) if self.sample_weight is None else self.sample_weight
        return self._replace(A=Dense(A), b=b, offset=offset, sample_weight=extended(weights, rows))

    def weights_by_row(self) -> Array:
        return self.weigh(jnp.ones(len(self.b), self.b.real.dtype))

    def _column_energies(self, dtype: Any) -> Array:
        return self.A.column_energies(self.weights_by_row())

    def _centred(self) -> Self:
        return self._replace(A=centred(self.A, self.weights_by_row())) if self.intercept else self
