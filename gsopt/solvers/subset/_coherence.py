"""Columns that are much alike, among which the least loss is a poor guide."""

import typing

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._numerics import count_of, dot, squared
from gsopt.losses._base import Loss, Point
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._table import Table

PROBES = 9  # columns, evenly spaced
NEAR_COPY = 0.9  # a correlation
#: One prior serves all groups only if none has so many times the mean energy of the others.
LOUDEST = 100


def has_near_copies(problem: Problem) -> Array:
    """Whether most columns of a table have one in another group."""
    table = Table.of(problem)
    owners = table.groups.expand(jnp.arange(table.groups.count))
    columns = table.groups.width(problem.live)  # padding comes last
    probes = (2 * jnp.arange(PROBES) + 1) * columns // (2 * PROBES)
    correlations = squared(dot(table.A[:, probes].conj().T, table.A))
    copies = (correlations > NEAR_COPY**2) & (owners != owners[probes, None])
    return 2 * count_of(count_of(copies) > 0) > PROBES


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
