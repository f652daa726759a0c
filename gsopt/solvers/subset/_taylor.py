"""Any smooth loss on a support, by its second-order model at the fit there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index, Profile
from gsopt.linalg._curvature import images_of_units
from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._numerics import dot, eps
from gsopt.linalg._ranking import leaders
from gsopt.losses._base import Point
from gsopt.operators._columns import can_gather, columns_as_rows
from gsopt.operators._views import Scaled
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._exchanges import Factors, diagonal_blocks, ridged
from gsopt.solvers.subset._packing import Classes, Packing, class_shapes, take
from gsopt.solvers.subset._restrictions import restricted_refit

RIDGE_ULPS = 20  # lets repeated columns and empty places through


class Taylor(Pytree):
    """With the members' Hessian as R' R, their rows of the Hessian H give Q' A = inv(R') H."""

    index: Index
    factors: Factors
    x: Array
    value: Array
    profile: Profile = static()

    @classmethod
    def of(
        cls, problem: Problem, index: Index, profile: Profile, capacity: int, listed: int
    ) -> "Taylor":
        """It lists so many groups: the members, and those of largest gradient."""
        shapes = class_shapes(profile, listed)
        places = sum(size * count for size, count in shapes)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, problem.tol.dtype)

        blank = Factors(
            classes=Classes(jnp.zeros(listed, jnp.int32), jnp.zeros(places, jnp.int32), shapes),
            duals=zeros(capacity, capacity),
            used=np.True_,
            coordinates=zeros(capacity, 1),
            images=zeros(capacity, places),
            slopes=zeros(1, places),
            blocks=[zeros(size, size, count) for size, count in shapes],
            ridges=[zeros(count) for _, count in shapes],
        )
        return cls(index, blank, problem.start.x, problem.start.value, profile)

    @property
    def capacity(self) -> int:
        return len(self.factors.duals)

    def refitted(self, problem: Problem, packing: Packing, support: Array, kept: Array) -> "Taylor":
        point = restricted_refit(problem, problem.groups.keep(self.x, support), support)
        listed = _strongest(problem, point, support, len(self.factors.classes.groups))
        classes = Classes.of(self.index, listed, self.profile)
        members = _places_of(packing.columns, classes, problem.groups.n)
        rows, grams = _hessian(problem, point, members, classes)

        ridge = jnp.zeros_like(point.x) if problem.ridge is None else problem.ridge
        own = take(rows, members, axis=1) + jnp.diag(take(ridge, packing.columns))
        rounding = RIDGE_ULPS * eps(own) * jnp.maximum(jnp.diag(own).max(), problem.curvature)
        half = jnp.nan_to_num(inverse_factor(own, rounding))  # 0 where the loss is not convex
        images = dot(half, rows)
        added = classes.split(take(ridge + rounding, classes.columns))
        blocks, ridges = zip(*map(ridged, grams, added), strict=True)
        explained = _own_products(classes, images.T, images.T)
        gradient = problem.feasible(point) - ridge * point.x
        factors = Factors(
            classes=classes,
            duals=half,
            used=np.True_,
            coordinates=dot(half, dot(own, take(point.x, packing.columns)))[:, None],
            images=images,
            slopes=-take(gradient, classes.columns)[None],
            blocks=list(map(jnp.subtract, blocks, explained)),
            ridges=list(ridges),
        )
        return self._replace(factors=factors, x=point.x, value=point.value)

    def fit(self, problem: Problem, packing: Packing) -> tuple[Array, Array]:
        return self.x, self.value


def _own_products(classes: Classes, left: Array, right: Array) -> list[Array]:
    """Of each group's rows in the two, which have a row per place."""
    pairs = zip(classes.split(left.T), classes.split(right.T), strict=True)
    return [diagonal_blocks(first.T, second.T) for first, second in pairs]


def _strongest(problem: Problem, point: Point, support: Array, listed: int) -> Array:
    count = problem.groups.count
    order = jnp.arange(count, dtype=jnp.int32)
    if listed < count:
        strength = jnp.where(problem.live, problem.groups.norms(problem.feasible(point)), -1)
        order = leaders(jnp.where(support, jnp.inf, strength), listed)[1]
    return jnp.where(take(problem.live, order), order, count)


def _places_of(columns: Array, classes: Classes, n: int) -> Array:
    """Where the listed groups hold these columns. An empty one gets a place past the end."""
    none = len(classes.columns)
    places = jnp.arange(none, dtype=jnp.int32)
    by_column = jnp.full(n, none, jnp.int32).at[classes.columns].set(places, mode="drop")
    return take(by_column, columns, none)


def _hessian(
    problem: Problem, point: Point, members: Array, classes: Classes
) -> tuple[Array, list[Array]]:
    """The rows at the members' places, over all places; and each listed group's own block."""
    loss = problem.loss
    if problem.nonnegative:  # the model holds the zeros that would turn negative
        movable = (point.x > 0) | (point.gradient < 0)
        loss = loss._replace(A=Scaled(loss.A, movable.astype(point.x.dtype)))
    if can_gather(loss.A):
        columns = columns_as_rows(loss.A, classes.columns)
        curved = jax.vmap(loss.hessian_in_prediction(point.prediction))(columns)
        return dot(take(columns, members), curved.T), _own_products(classes, columns, curved)
    product = loss.hessian(point.prediction)
    rows = images_of_units(
        lambda v: take(product(v), classes.columns), point.x.size, point.x.dtype, classes.columns
    )
    ranks = classes.split(jnp.arange(len(classes.columns)))
    return take(rows, members), [rows[part[:, None], part] for part in ranks]
