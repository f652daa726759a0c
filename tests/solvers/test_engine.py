"""The step search, on a loss whose curvature is known."""

import jax.numpy as jnp
import numpy as np
import pytest

from gsopt import losses
from gsopt.solvers._engine import LONGEST_LEAP, PLAIN, begin, try_step
from gsopt.solvers._hiwt import PACE

CURVATURE = 100.0


def step(guess, pace):
    loss = losses.LeastSquares(CURVATURE**0.5 * np.eye(3, dtype=np.float32), np.ones(3, np.float32))
    search = begin(loss._at(jnp.zeros(3)), jnp.zeros(()), jnp.float32(guess))
    return try_step(loss, search, lambda z, _: (z, jnp.zeros(())), pace=pace)


@pytest.mark.parametrize(
    ("pace", "guess", "accepted", "expected"),
    [
        (PLAIN, 200, True, CURVATURE),
        (PLAIN, 2, False, 4),
        (PACE, 200, True, PACE.damping * CURVATURE),
        (PACE, 2, False, CURVATURE / 2),
        (PACE, 40, False, 80),
        (PACE, 0.01, False, 0.01 * LONGEST_LEAP),
    ],
)
def test_next_curvature(pace, guess, accepted, expected):
    search = step(guess, pace)
    assert search.accepted == accepted
    assert search.curvature == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("pace", [PLAIN, PACE])
def test_a_step_that_overflows_is_rejected_and_shortened(pace):
    search = step(1e-30, pace)
    assert not search.accepted
    assert 1e-30 < search.curvature < 1e-27
