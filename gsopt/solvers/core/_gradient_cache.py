"""Checking that groups stay zero without a product with all of A."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._loops import NONE, batch_max, cond
from gsopt.linalg._numerics import divide, dot, eps, norm
from gsopt.losses._base import Loss, Point
from gsopt.operators._columns import can_gather
from gsopt.solvers.core._problem import Problem

DEPTH = 10  # products that are remembered
#: Below this many entries of A, a product costs less than the attempt to spare it.
SMALL = 1_000_000
#: A bound must lie this far below entering, or the next lam would gather its group for nothing.
MARGIN = 0.9
BASIS_ULPS = 100  # the rounding in the remembered products


class GradientCache(NamedTuple):
    """Orthonormal past slopes of the loss, and their products with A^T.

    Along a path the slope stays near their span. The part within it has a known product, and
    Cauchy-Schwarz bounds that of the rest.
    """

    basis: Array
    images: Array
    used: Any

    @classmethod
    def empty(cls, problem: Problem) -> "GradientCache | None":
        """None where it does not apply or does not pay."""
        operator, dtype = problem.loss.A, problem.start.x.dtype
        rows, columns = operator.shape
        if not (problem.penalty.is_radial and can_gather(operator)) or rows * columns < SMALL:
            return None
        return cls(jnp.zeros((DEPTH, rows), dtype), jnp.zeros((DEPTH, columns), dtype), NONE)

    def complete(
        self, problem: Problem, part: Point, chosen: Array
    ) -> tuple[Point, "GradientCache"]:
        """`part`, whose gradient covers the chosen groups, with a gradient for the others.

        Theirs is exact, unless a convex penalty provably keeps them all at zero. Then it is an
        estimate stretched to an upper bound on each norm, so no certificate can be too kind.
        """
        loss, groups, penalty = problem.loss, problem.groups, problem.penalty
        assert isinstance(loss, Loss)
        root = jnp.sqrt(loss.weights_by_row())  # the metric measures columns under these weights
        slope = divide(loss.value_and_slope(part.prediction)[1], root)
        shares = jnp.where(jnp.arange(DEPTH) < self.used, dot(self.basis, slope), 0)
        estimate, rest = dot(shares, self.images), slope - dot(shares, self.basis)
        length, norms = norm(rest), groups.norms(estimate)
        unknown = length + BASIS_ULPS * eps(rest) * norm(slope)
        doubt = jnp.sqrt(groups.sizes * problem.metric) * unknown
        bound = estimate * groups.expand(1 + divide(doubt.astype(rest.dtype), norms))
        unsure = (norms == 0) | groups.support(penalty.proximal_step(bound, groups, MARGIN))
        needed = batch_max((unsure & ~chosen).any())

        direction = divide(rest, length)
        image = cond(needed, lambda: loss.A.adjoint(root * direction), lambda: 0 * estimate)
        others = jnp.where(needed, estimate + length * image, bound)
        # What is written counts only once `used` has moved past it.
        basis = self.basis.at[self.used].set(direction)
        images = self.images.at[self.used].set(image)
        cache = GradientCache(basis, images, (self.used + needed) % DEPTH)
        gradient = jnp.where(groups.expand(chosen), part.gradient, others)
        return part._replace(gradient=gradient), cache
