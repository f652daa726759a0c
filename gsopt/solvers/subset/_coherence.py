"""Columns that are much alike, among which the least loss is a poor guide."""

import typing

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.linalg._numerics import count_of, divide, dot, squared
from gsopt.losses._base import Loss, Point
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._table import Table

PROBES = 9  # columns, evenly spaced
NEAR_COPY = 0.9  # a correlation
ROUNDING = 0.02  # by which a squared correlation may pass 1
#: One prior serves all groups only if none has so many times the mean energy of the others.
LOUDEST = 100
ELLIPTICAL = 2.5  # times the mean of the test of sphericity


def has_near_copies(problem: Problem) -> Array:
    """Whether most columns have one in another group."""
    of_probes = _table_correlations if Table.applies(problem) else _hessian_correlations
    return 2 * count_of(of_probes(problem) > NEAR_COPY**2) > PROBES


def _probes(groups: Groups, live: Array) -> tuple[Array, Array]:
    """Some columns, and for each of them whether a column belongs to another group."""
    owners = groups.expand(jnp.arange(groups.count))
    columns = groups.width(live)  # padding comes last
    probes = (2 * jnp.arange(PROBES) + 1) * columns // (2 * PROBES)
    return probes, owners != owners[probes, None]


def _table_correlations(problem: Problem) -> Array:
    """Each probe's largest squared correlation with a column of another group."""
    table = Table.of(problem)
    probes, foreign = _probes(table.groups, problem.live)
    return (squared(dot(table.A[:, probes].conj().T, table.A)) * foreign).max(1)


def _hessian_correlations(problem: Problem) -> Array:
    """The same by H_ij^2 / (H_ii H_jj) at the start, or 0 where the loss is not convex there."""
    product = problem.loss.hessian(problem.start.prediction)

    def row_of(column: Array) -> Array:
        return product(jax.nn.one_hot(column, problem.groups.n, dtype=problem.tol.dtype))

    def correlation(probe: Array, foreign: Array) -> Array:
        row = row_of(probe)
        nearest = jnp.argmax(jnp.abs(row) * foreign)
        share = row[nearest] ** 2 / (row[probe] * row_of(nearest)[nearest])
        return jnp.where((row[probe] > 0) & (share < 1 + ROUNDING), share, 0)

    return jax.vmap(correlation)(*_probes(problem.groups, problem.live))


def variances_at(problem: Problem, fit: Point) -> tuple[Array, Array]:
    """Of the noise and of an active coefficient, as a least-squares fit suggests them."""
    rows = typing.cast(Loss, problem.loss).equation_count()
    used = jnp.maximum(problem.groups.width(problem.groups.support(fit.x)), 1).astype(rows.dtype)
    noise = 2 * fit.value / jnp.maximum(rows - used, 1)
    return noise, jnp.maximum(2 * problem.loss_scale - rows * noise, noise) / used


def has_a_loud_group(problem: Problem, x: Array) -> Array:
    energies = problem.groups.sum(x * x)
    others = (energies.sum() - energies.max()) / jnp.maximum(problem.s - 1, 1)
    return (others > 0) & (energies.max() > LOUDEST * others)


def is_elliptical(samples: Array, count: Array) -> Array:
    """John's test of sphericity, for `count` independent columns and any number of zero ones.

    With C their second moments in t dimensions, t tr(C^2) / tr(C)^2 - 1 has a mean of about
    (t - 1) / count if no direction is favoured.
    """
    size = len(samples)
    shorter = samples if size <= samples.shape[1] else samples.T
    moments = dot(shorter, shorter.conj().T)
    excess = size * squared(divide(moments, jnp.trace(moments).real)).sum() - 1
    return excess * count > ELLIPTICAL * (size - 1)
