"""Functions may close over anything, also over a part of a batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsopt
from gsopt import losses, penalties
from tests.support import instance

A, B, _ = instance(m=12, n=8, size=2, s=1, dtype=np.float32)
BS = np.stack([B, -2 * B, np.roll(B, 1)])
SOLVES = {
    "penalized": lambda loss, **x0: gsopt.penalized(loss, 2, penalties.GroupLasso(0.1), **x0),
    "best_subset": lambda loss, **x0: gsopt.best_subset(loss, 2, 1, **x0),
}
each_solve = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


def assert_like_a_loop(batched, function, values):
    chex.assert_trees_all_close(batched(values), np.stack([*map(function, values)]), atol=2e-3)


@each_solve
def test_vmap_over_a_function_that_closes_over_b(solve):
    def fit(b):
        return solve(lambda x: jnp.sum((A @ x - b) ** 2), x0=np.zeros(8, np.float32)).x

    assert_like_a_loop(jax.vmap(fit), fit, BS)


@each_solve
def test_jit_of_vmap_over_a_mask(solve):
    def fit(mask):
        return solve(lambda x: jnp.where(mask, (A @ x - B) ** 2, 0).sum(), x0=jnp.zeros(8)).x

    assert_like_a_loop(jax.jit(jax.vmap(fit)), fit, np.arange(12) % 3 != np.arange(3)[:, None])


@each_solve
def test_vmap_over_a_number_in_phi(solve):
    def fit(k):
        return solve(losses.Robust(A, B, lambda t: jnp.log1p(k * t))).x

    assert_like_a_loop(jax.vmap(fit), fit, np.float32([0.5, 1, 2]))


@each_solve
def test_a_batch_of_none(solve):
    fits = jax.vmap(lambda b: solve(losses.LeastSquares(A, b)))(BS[:0])
    assert fits.x.shape == (0, 8) and fits.support.shape == (0, 4) and fits.status.shape == (0,)
