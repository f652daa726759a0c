"""`vmap` gives each problem its own answer, and spends little on those that have ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsopt
from gsopt import losses, solvers
from gsopt.runtime import _batch


class Count(NamedTuple):
    left: jax.Array
    total: jax.Array

    @property
    def going(self):
        return self.left > 0


@pytest.fixture(params=["cpu", "accelerator"])
def route(request, monkeypatch):
    monkeypatch.setattr(_batch, "on_cpu", lambda: request.param == "cpu")
    monkeypatch.setattr(_batch, "CPU_SLOTS", 16)
    if request.param == "accelerator":  # a tiny one, which two problems fill
        sizes = {"SLOTS": 16, "LEAST_SLOTS": 2, "WORTHWHILE": 2}
        for name, size in sizes.items():
            monkeypatch.setattr(_batch, name, size)
    gsopt.runtime._programs._program.cache_clear()
    yield request.param
    gsopt.runtime._programs._program.cache_clear()


@pytest.mark.parametrize("size", [1, 5, 16, 50])
def test_a_loop_steps_only_a_few_problems_that_have_ended(route, size):
    slots = []

    def step(stride, count):
        jax.debug.callback(lambda _: slots.append(1), count.left)
        return Count(count.left - 1, count.total + stride)

    def run(stride, left):
        return _batch.loop(step, stride, Count(left, jnp.int32(0))).total

    lengths = np.random.default_rng(size).integers(0, 5, size, np.int32)
    lengths[size // 2] = 100
    strides = np.arange(size, dtype=np.int32) + 1
    assert (jax.vmap(run)(strides, lengths) == strides * lengths).all()
    jax.effects_barrier()
    assert lengths.sum() <= len(slots) <= 3 * lengths.sum()


def problems(counts):
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(40, 120)) / 40**0.5)
    x = [rng.normal(size=120) * (rng.permutation(60) < s).repeat(2) for s in counts]
    return A, np.float32(x) @ A.T, np.int32(counts)


@pytest.mark.parametrize("method", [None, solvers.HIWT()], ids=["default", "HIWT"])
def test_easy_and_hard_problems_in_a_batch_get_their_own_answers(route, method):
    A, b, counts = problems([0, 19, *[2, 3, 4] * 6, 19, 18])

    def solve(b, s):
        return gsopt.best_subset(losses.LeastSquares(A, b), 2, s, method=method)

    batch, alone = (
        jax.vmap(solve)(b, counts),
        [solve(*each) for each in zip(b, counts, strict=True)],
    )
    easy = counts < 5
    assert batch.converged.all() and (batch.support.sum(1) == counts).all()
    assert batch.x[easy] == pytest.approx(np.array([fit.x for fit in alone])[easy], abs=1e-3)
    assert np.median(batch.steps[~easy]) > 2 * np.median(batch.steps[easy])


def test_batches_nest_and_have_derivatives():
    A, b, _ = problems([2] * 10)
    lams = np.float32([0.01, 0.1])

    def score(b, lam):
        return gsopt.penalized(
            losses.LeastSquares(A, b), 2, gsopt.penalties.GroupLasso(lam)
        ).x.sum()

    slope = jax.grad(score, 1)
    nested = jax.vmap(jax.vmap(slope, (0, None)), (None, 0))(b, lams)
    one = jax.jit(slope)
    assert nested == pytest.approx(np.array([[one(v, lam) for v in b] for lam in lams]), abs=0.02)


def test_a_users_function_may_close_over_the_batch():
    A, b, _ = problems([2] * 4)

    def solve(b, allowed):
        def select(z, groups, s):
            return groups.norms(z) * allowed >= jnp.sort(groups.norms(z) * allowed)[-s]

        return gsopt.best_subset(
            losses.LeastSquares(A, b), 2, 2, method=solvers.HIWT(select=select)
        )

    assert jax.vmap(solve)(b, np.ones((4, 60))).objective.max() < 1e-6
