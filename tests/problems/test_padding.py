"""A padded solve gives what the same solve gives at its own shape."""

import jax
import numpy as np
import pytest

import gsopt
from gsopt import criteria, losses, penalties, solvers
from gsopt.problems import _padding
from gsopt.runtime._shapes import rounded
from tests.support import instance

A, B, X = instance(m=41, n=72, s=3, noise=0.1)
RNG = np.random.default_rng(0)
LABELS = RNG.permutation(np.repeat(np.arange(20), [4] * 16 + [1, 2, 2, 3]))
ROWS, WEIGHTS = RNG.integers(0, 3, 41), np.r_[0, np.inf, RNG.uniform(1, 2, 16)]


def squares(**options):
    return losses.LeastSquares(A, B, **options)


SOLVES = {
    "subset": lambda: gsopt.best_subset(squares(), 4, 3, x0=X),
    "every group": lambda: gsopt.best_subset(squares(intercept=True), 12, 6),
    "labels": lambda: gsopt.best_subset(squares(sample_weight=ROWS, intercept=True), LABELS, 2),
    "BIC": lambda: gsopt.best_subset(squares(), 4, criteria.BIC()),
    "EBIC": lambda: gsopt.best_subset(squares(), 4, criteria.EBIC()),
    "noise level": lambda: gsopt.best_subset(squares(), 4, criteria.NoiseLevel(0.1)),
    "noise": lambda: gsopt.best_subset(squares(), 4, 9, method=solvers.OMP(noise=0.12)),
    "AMP": lambda: gsopt.best_subset(squares(), 4, 3, method=solvers.AMP(), history=True),
    "VAMP": lambda: gsopt.best_subset(squares(), 4, 3, method=solvers.VAMP(), history=True),
    "sizes": lambda: gsopt.path(squares(), 4, s=[3, 1, 2]),
    "lams": lambda: gsopt.path(squares(), 4, penalties.GroupLasso(weights=WEIGHTS), num=4),
    "IRL1": lambda: gsopt.penalized(
        squares(), 4, penalties.GroupLq(0.1), method=solvers.IRL1(), history=True
    ),
    "max norm": lambda: gsopt.penalized(losses.LrNorm(A, B, np.inf), 4, penalties.GroupLq(0.02)),
    "Poisson": lambda: gsopt.penalized(
        losses.Poisson(A, np.round(np.exp(B)), intercept=True), 4, penalties.GroupMCP(0.5)
    ),
    "several b": lambda: gsopt.penalized(
        losses.LeastSquares(A, np.c_[B, 1j * B[::-1]]), LABELS, penalties.GroupLasso(0.5)
    ),
    "budget": lambda: gsopt.constrained(losses.Huber(A, B, 0.2), 4, penalties.GroupLog(), 0.3),
}


@pytest.mark.parametrize("name", SOLVES)
def test_padded_and_unpadded_solves_agree(name, monkeypatch, x64):
    padded = jax.device_get(SOLVES[name]())
    monkeypatch.setattr(_padding, "MAX_PADDED", 0)
    plain = jax.device_get(SOLVES[name]())
    assert np.array_equal(padded.support, plain.support) and plain.support.any()
    close = {"rtol": 1e-3, "atol": 1e-3} if name == "max norm" else {"rtol": 1e-5, "atol": 1e-4}
    for field in ("x", "intercept", "objective"):
        np.testing.assert_allclose(getattr(padded, field), getattr(plain, field), **close)
    for key, entries in (plain.history or {}).items():
        np.testing.assert_allclose(padded.history[key][:3], entries[:3], rtol=1e-4)


def test_the_criteria_count_only_real_groups():
    """There are 18 groups, padded to 32. At this gamma, only the true count lets three in."""
    values = [float(gsopt.best_subset(squares(), 4, s).objective) for s in range(6)]
    plain = 41 * np.log(values) + 4 * np.arange(6) * np.log(41)
    gamma = (plain[0] - plain[3]) / (2 * 3 * np.log(24))
    best = [np.argmin(plain + 2 * gamma * np.arange(6) * np.log(count)) for count in (18, 32)]
    assert best == [3, 0]
    assert gsopt.best_subset(squares(), 4, criteria.EBIC(gamma=gamma)).support.sum() == 3


def test_there_are_few_shapes_and_they_waste_little():
    sizes = np.arange(1, 20_000)
    shapes = np.array([rounded(int(size)) for size in sizes])
    assert (shapes >= sizes).all() and (shapes[128:] < 1.3 * sizes[128:]).all()
    assert len(set(shapes)) < 30
    assert all(rounded(int(shape)) == shape for shape in set(shapes))


def test_a_users_function_sees_the_users_shapes():
    def select(z, groups, s):
        assert z.shape == (72,) and groups.count == 18
        return X.reshape(-1, 4).any(1)

    assert gsopt.best_subset(squares(), 4, 3, method=solvers.HIWT(select=select)).converged


def test_a_loss_keeps_its_own_copy_of_a():
    matrix = np.float32(A)
    loss = losses.LeastSquares(matrix, B)
    matrix[:] = np.nan
    assert gsopt.best_subset(loss, 4, 3).converged
