"""A penalty on D x: reading `transform`, and the derivative of its solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import Pytree, unchecked
from gsopt.groups import Groups, Overlapping
from gsopt.groups._partition import widened
from gsopt.groups._tiled import tiled
from gsopt.inputs._closures import closing_over_varying
from gsopt.inputs._sharding import varying
from gsopt.linalg._linear import Pair, largest_eigenvalue, solve_saddle
from gsopt.linalg._numerics import eps
from gsopt.operators import Gradient, Operator, as_operator
from gsopt.operators._base import by_column
from gsopt.operators._views import Layout
from gsopt.penalties import GroupLasso, Penalty, SparseGroupLasso
from gsopt.penalties._base import NOT_RADIAL
from gsopt.penalties._norms import ConcavePenalty
from gsopt.penalties._transformed import Transformed
from gsopt.problems._request import Request, make_request
from gsopt.solvers import Auto
from gsopt.solvers.core._problem import Image, Problem

LINEAR_ULPS = 16  # the tolerance of the derivative's linear system


class _Flat(Pytree):
    """D, between flat real vectors."""

    D: Operator
    domain: Layout
    codomain: Layout

    def apply(self, x: Array) -> Array:
        return self.codomain.collect(by_column(self.D.apply, self.domain.expand(x)))

    def adjoint(self, y: Array) -> Array:
        return self.domain.collect(by_column(self.D.adjoint, self.codomain.expand(y)))

    def squared_norm(self, like: Array) -> Any:
        if isinstance(self.D, Gradient):
            return jnp.asarray(4 * len(self.D.axes), like.dtype)
        return largest_eigenvalue(lambda x: self.adjoint(self.apply(x)), like)


def transformed_request(
    loss: Any, groups: Any, penalty: Any, transform: Any, method: Any, *options: Any
) -> Request:
    """`options` are the further arguments of `make_request`."""
    if not isinstance(method, Auto | None):
        raise ValueError("only the default method takes a transform; leave out method")
    if not isinstance(penalty, Penalty):
        raise TypeError(f"a transform needs a penalty like GroupLasso(lam), not {penalty!r}")
    convex = penalty.convex and penalty.has_prox
    if isinstance(groups, Overlapping) or not (convex or isinstance(penalty, ConcavePenalty)):
        raise ValueError("a transform needs a partition, and a convex or a built-in penalty")
    request = make_request("penalized", loss, 1, GroupLasso(), Auto(), *options)
    if request.unknowns and (request.unknowns.complex or len(request.unknowns.leaves) > 1):
        raise ValueError("with a transform, a plain function needs one real array as x0")
    D = as_operator(transform, request.dtype)
    domain = request.layout
    if D.shape[1] != domain.shape[0]:
        raise ValueError(f"transform has {D.shape[1]} columns, but x has {domain.shape[0]} rows")
    if domain.complex and D.takes_real_only:
        raise TypeError("transform takes only a real x, but x is complex for this loss")
    codomain = Layout(None, (D.shape[0], *domain.shape[1:]), domain.complex or D.is_complex)
    if codomain.complex and not penalty.is_radial:
        raise ValueError(NOT_RADIAL)
    rows = Groups(groups, D.shape[0])
    inner = penalty.for_groups(rows, request.dtype)
    rows = tiled(widened(rows._replace(_names=None), codomain.width))
    usual = {"weights": None, "nonnegative": False, "_factors": None, "lam": inner.lam}
    whole = unchecked(Transformed, **usual, inner=inner, D=_Flat(D, domain, codomain), rows=rows)
    return request._replace(penalty=whole)


def active_rows(penalty: Transformed, image: Image) -> Array:
    inner = penalty.inner
    entrywise = (
        getattr(inner, "p", 2) < 2 or inner.nonnegative or isinstance(inner, SparseGroupLasso)
    )
    weights = jnp.ones(penalty.rows.count) if inner.weights is None else inner.weights
    free = penalty.rows.expand((weights == 0) | (penalty.lam == 0)) & (not inner.nonnegative)
    return free | (
        image.z != 0 if entrywise else penalty.rows.expand(penalty.rows.support(image.z))
    )


def kkt_residual(problem: Problem, image: Image, x: Array, y: Array) -> Pair:
    """The gradient of the Lagrangian, and the rows of D x that are held at 0 by multipliers y."""
    penalty = problem.penalty
    active = active_rows(penalty, image)
    found = penalty.D.apply(x)
    # The penalty is differentiated at the solver's z, which is exactly 0 where it should be.
    z = image.z + active * (found - lax.stop_gradient(found))
    slopes = jax.grad(penalty.on_image.total_cost)(z, penalty.rows)
    pull = penalty.D.adjoint(jnp.where(active, slopes, y))
    return problem.loss.evaluate(x).gradient + pull, jnp.where(active, 0, found)


def response(problem: Problem, image: Image, x: Array, push: Pair) -> Array:
    """The change in x that cancels a change in `kkt_residual`."""

    def conditions(pair: Pair) -> Pair:
        return kkt_residual(problem, image, *pair)

    def solve(target: Pair) -> Pair:
        tol = jnp.asarray(LINEAR_ULPS * eps(x), x.dtype)
        return solve_saddle(linear, target, x, image.y, tol)

    linear = jax.linearize(conditions, (x, image.y))[1]
    target = varying(jax.tree.map(jnp.negative, push))
    product, inverse = (closing_over_varying(each, target) for each in (linear, solve))
    return lax.custom_linear_solve(product, target, lambda _, v: inverse(v), symmetric=True)[0]
