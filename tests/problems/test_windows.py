"""Paths that solve many lams at once on a working set, against NumPy and a first-order method."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import gsopt
from gsopt import losses, penalties, solvers
from gsopt.linalg._inverse import inverse
from tests.support import error

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
M, N = 70, 300
A = RNG.normal(size=(M, N)) + RNG.normal(size=(M, 1))
U = A[:, :10] @ RNG.normal(size=10) / 3
LABELS = RNG.permutation(np.minimum(RNG.geometric(0.03, N), 60))
WEIGHTS = RNG.integers(0, 3, M) * 1.0
NOISY = U + RNG.normal(size=M)
OPTIONS = {"sample_weight": WEIGHTS, "intercept": True}
LOSSES = {
    "squares": lambda: losses.LeastSquares(A, NOISY, **OPTIONS),
    "logistic": lambda: losses.Logistic(A, NOISY > 0, **OPTIONS),
    "counts": lambda: losses.Poisson(A, np.round(1000 * expit(NOISY))),
    "huber": lambda: losses.Huber(A, NOISY**3, 2.0, **OPTIONS),
    "cox": lambda: losses.Cox(A, np.exp(-NOISY), np.arange(M) % 4 > 0),
}


@pytest.mark.parametrize("size", [1, 31, 70, 300])
def test_the_inverse_is_that_of_numpy(size):
    matrix = A[:, :size].T @ A[:, :size] + 0.1 * np.eye(size)
    assert error(inverse(jax.numpy.asarray(matrix)), np.linalg.inv(matrix)) < 1e-9


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("squares", penalties.SparseGroupLasso(nonnegative=True)),
        ("logistic", penalties.GroupLasso()),
        ("counts", penalties.GroupElasticNet()),
        ("huber", penalties.GroupLasso()),
        ("cox", penalties.GroupLasso()),
    ],
)
def test_no_first_order_step_improves_a_path(name, penalty):
    loss = LOSSES[name]()
    fits = gsopt.path(loss, LABELS, penalty, num=20, min_ratio=0.05)
    assert list(fits.info["steps"]) == ["Newton"] and fits.converged.all()
    for place in (1, 10, 19):
        there = penalty._replace(lam=np.asarray(fits.lam[place]))
        other = gsopt.penalized(
            loss, LABELS, there, method=solvers.PGM(), tol=1e-7, max_steps=10**6
        )
        assert fits.objective[place] <= other.objective + 1e-8 * abs(other.objective)
        reached = loss(fits.x[place]) + there.value(fits.x[place], LABELS)
        np.testing.assert_allclose(fits.objective[place], reached)


def test_the_certificate_bounds_the_duality_gap_of_numpy():
    fits = gsopt.path(losses.LeastSquares(A, NOISY), 3, penalties.GroupLasso(), tol=1e-4)
    x, lams = np.asarray(fits.x), np.asarray(fits.lam)

    def norms(rows):
        return np.linalg.norm(rows.reshape(50, -1, 3), axis=2)

    residuals = NOISY - x @ A.T
    duals = residuals * np.minimum(1, lams / norms(residuals @ A).max(1))[:, None]
    primal = (residuals**2).sum(1) / 2 + lams * norms(x).sum(1)
    gaps = (primal - duals @ NOISY + (duals**2).sum(1) / 2) / (NOISY @ NOISY / 2)
    np.testing.assert_allclose(fits.optimality, gaps, atol=1e-12)


def test_overlapping_groups_are_those_of_copied_columns():
    lists = [np.arange(at, at + 20) for at in range(0, N - 10, 10)]
    lasso, copied = penalties.GroupLasso(), A[:, np.concatenate(lists)]
    ours = gsopt.path(losses.LeastSquares(A, NOISY), gsopt.Overlapping(lists), lasso, num=20)
    theirs = gsopt.path(losses.LeastSquares(copied, NOISY), 20, lasso, num=20)
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-8)


def test_a_batch_of_resamples_makes_no_matrix_for_each():
    def solve(table, weights):
        loss = losses.LeastSquares(table, NOISY, sample_weight=weights, intercept=True)
        return gsopt.path(loss, 3, penalties.GroupLasso(), lams=np.array([20.0, 5.0])).objective

    def memory(count):
        program = jax.jit(jax.vmap(solve, (None, 0))).lower(A, halves[:count]).compile()
        return program, program.memory_analysis().temp_size_in_bytes

    halves = 1.0 * (RNG.random((64, M)) < 0.5)
    program, used = memory(64)
    assert used - memory(2)[1] < 5 * A.nbytes
    np.testing.assert_allclose(program(A, halves)[-1], solve(A, halves[-1]), rtol=1e-8)


def test_one_solve_on_a_large_wide_table_takes_a_few_newton_steps():
    """Its groups overlap and its columns are alike, so first-order steps would be thousands."""
    groups = gsopt.Overlapping([np.arange(start, start + 60) for start in range(0, N - 60, 3)])
    loss = losses.Logistic(A[:, : N - 3], NOISY > 0, intercept=True)
    fit = gsopt.penalized(loss, groups, penalties.GroupLasso(8.0))
    assert fit.converged and fit.support.any() and fit.info["steps"]["Newton"] < 20
    traced = jax.jit(lambda loss: gsopt.penalized(loss, groups, penalties.GroupLasso(8.0)))(loss)
    assert list(traced.info["steps"]) == ["Continuation"]
    np.testing.assert_allclose(fit.objective, traced.objective, 1e-8)


@pytest.mark.parametrize(
    ("rows", "size", "kind", "method"),
    [
        (512, 4, losses.LeastSquares, "Continuation"),
        (128, 2, losses.LeastSquares, "Newton"),
        (512, 1, losses.LeastSquares, "Newton"),
        (512, 32, losses.LeastSquares, "Newton"),
        (512, 4, losses.Logistic, "Newton"),
    ],
)
def test_first_order_steps_are_kept_where_they_are_few_and_inverses_dear(rows, size, kind, method):
    loss = kind(RNG.normal(size=(rows, 4096)), np.arange(rows) % 2.0)
    assert method in str(gsopt.plan(loss, size, penalty=penalties.GroupLasso()))
