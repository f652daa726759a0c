"""A batch of attempts gives each problem what a plain loop over its own would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gsopt.runtime import _attempts
from gsopt.runtime._attempts import Attempt, best_of, few_at_a_time

MOST = 6


@pytest.fixture(params=["cpu", "accelerator"])
def route(request, monkeypatch):
    monkeypatch.setattr(_attempts, "on_cpu", lambda: request.param == "cpu")
    monkeypatch.setattr(_attempts, "FACTORISATIONS", 3)


def costs_of(size):
    """A fifth of the attempts succeed, but at most one for each problem."""
    rng = np.random.default_rng(size)
    costs = np.float32(rng.normal(size=(size, MOST)))
    costs[np.arange(MOST) == rng.integers(0, 2 * MOST, (size, 1))] = -np.inf
    return costs, rng.integers(0, MOST + 1, size, np.int32)


@pytest.mark.parametrize("size", [1, 7, 50])
def test_each_problem_gets_the_best_of_its_own_attempts(route, size):
    def solve(costs, count):
        def attempt(number):
            cost = few_at_a_time(lambda: costs[number], number)
            return Attempt(number + 1, jnp.int32(1), cost)

        return best_of(attempt, count)

    costs, counts = costs_of(size)
    pairs = list(zip(costs, counts, strict=True))
    expected = [row[:count].argmin() + 1 if count else 0 for row, count in pairs]
    chosen, steps = jax.vmap(solve)(costs, counts)
    assert chosen.tolist() == expected
    assert (chosen <= steps).all() and (steps <= counts).all()
    assert [jax.jit(solve)(*pair)[0] for pair in pairs[:5]] == expected[:5]


def test_one_hard_problem_does_not_hold_up_a_batch():
    slots = []

    def solve(count):
        def attempt(number):
            jax.debug.callback(lambda _: slots.append(1), number)
            return Attempt(number, jnp.int32(1), -number.astype(np.float32))

        return best_of(attempt, count)[0]

    counts = np.int32([100] + [1] * 199)
    assert (jax.vmap(solve)(counts) == counts - 1).all()
    jax.effects_barrier()
    assert counts.sum() <= len(slots) <= 1.2 * counts.sum()
