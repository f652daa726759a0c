"""Penalties on D x, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import sparse

import gsopt
from gsopt import losses, penalties
from gsopt.operators import Gradient
from tests.support import assert_lowers, error, minimise

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
SHAPE, N = (5, 6), 30
IMAGE = np.zeros(SHAPE)
IMAGE[1:4, 2:] = 1
A = RNG.normal(size=(20, N))
B = A @ IMAGE.ravel() + 0.1 * RNG.normal(size=20)
PIXELS = np.tile(np.arange(N), 2)
STEPS = np.repeat([[0.0, 1.0], [2.0, 0.0], [1.0, 1.5]], 10, 0) + 0.1 * RNG.normal(size=(N, 2))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("axes", [None, -1, (2, 0)])
def test_gradient_takes_the_differences_of_numpy(axes, periodic):
    x, D = RNG.normal(size=(3, 1, 4)), Gradient((3, 1, 4), axes, periodic)
    ends = [np.diff(x, 1, k, append=x.take([0 if periodic else -1], k)) for k in D.axes]
    np.testing.assert_allclose(D @ x.ravel(), np.ravel(ends))
    np.testing.assert_allclose(D.H @ np.eye(D.shape[0]), (D @ np.eye(12)).T)


@pytest.mark.parametrize("kind", ["real", "complex", "logistic"])
def test_total_variation_is_that_of_cvxpy(kind):
    D = Gradient(SHAPE)
    matrix = np.asarray(D @ np.eye(N))
    table = A + 1j * A[::-1] if kind == "complex" else A
    x = cp.Variable(N, complex=kind == "complex")
    variation = sum(cp.norm(matrix[k::N] @ x) for k in range(N))
    if kind == "logistic":
        signs = np.sign(B)
        loss, misfit = losses.Logistic(A, signs), cp.sum(cp.logistic(-cp.multiply(signs, A @ x)))
    else:
        loss, misfit = losses.LeastSquares(table, B), cp.sum_squares(table @ x - B) / 2
    fit = gsopt.penalized(loss, PIXELS, penalties.GroupLasso(0.5), transform=D)
    assert fit.objective == pytest.approx(minimise(misfit + 0.5 * variation), rel=1e-6)
    assert error(fit.x, x.value) < 1e-3
    sizes = np.linalg.norm((matrix @ fit.x).reshape(2, N), axis=0)
    assert sizes[~fit.support].max() < 1e-7 < sizes[fit.support].min()


def test_series_share_their_change_points_along_a_path():
    loss = losses.LeastSquares(np.eye(N), STEPS)
    D = sparse.csr_array(np.diff(np.eye(N), axis=0))
    fits = gsopt.path(loss, 1, penalties.GroupLasso(), transform=D, num=8)
    first = np.linalg.norm(np.cumsum(STEPS - STEPS.mean(0), 0), axis=1).max()
    assert first <= fits.lam[0] <= 1.02 * first
    assert not fits.support[0].any() and fits.support[1].any() and fits.x.shape == (8, N, 2)


@pytest.mark.parametrize("penalty", [penalties.GroupMCP(0.4), penalties.GroupLq(0.5)], ids=type)
def test_a_concave_penalty_finds_the_steps(penalty):
    fit = gsopt.penalized(losses.LeastSquares(np.eye(N), STEPS), 1, penalty, transform=Gradient(N))
    assert np.flatnonzero(fit.support).tolist() == [9, 19]
    means = STEPS.reshape(3, 10, 2).mean(1).repeat(10, 0)
    assert error(fit.x, means) < (1e-6 if isinstance(penalty, penalties.GroupMCP) else 0.03)


def test_a_sign_constraint_gives_a_monotone_fit():
    from sklearn.isotonic import isotonic_regression

    rising = penalties.GroupLasso(0.0, nonnegative=True)
    loss = losses.LeastSquares(np.eye(N), STEPS[:, 0])
    fit = gsopt.penalized(loss, 1, rising, transform=Gradient(N))
    np.testing.assert_allclose(fit.x, isotonic_regression(STEPS[:, 0]), atol=1e-6)


def test_batches_and_derivatives_match_finite_differences():
    matrix = np.asarray(Gradient(SHAPE) @ np.eye(N))

    @jax.jit
    def score(given):
        lam, factor, stretch = given
        loss, D = losses.LeastSquares(A, factor * B), matrix * (1 + stretch * PIXELS[:, None] / N)
        fit = gsopt.penalized(loss, PIXELS, penalties.GroupLasso(lam), transform=D, tol=1e-13)
        return fit.x @ np.cos(np.arange(N)) + fit.objective

    point, moves = np.array([0.5, 1.0, 0.1]), 1e-5 * np.eye(3)
    values = jax.vmap(score)(np.vstack([point + moves, point - moves]))
    np.testing.assert_allclose(jax.grad(score)(point), (values[:3] - values[3:]) / 2e-5, rtol=2e-3)


def test_it_lowers_and_names_bad_input():
    def solve(b, transform=None, groups=PIXELS, **options):
        loss, lasso = losses.LeastSquares(np.float32(A), b), penalties.GroupLasso(0.5)
        return gsopt.penalized(
            loss, groups, lasso, transform=transform or Gradient(SHAPE), **options
        ).x

    with jax.enable_x64(False):
        assert_lowers(solve, np.float32(B))
    for options, message in (
        ({"transform": Gradient(7)}, "7 columns"),
        ({"groups": np.arange(N)}, "there are 60"),
        ({"method": gsopt.solvers.PGM()}, "leave out method"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(B, **options)
