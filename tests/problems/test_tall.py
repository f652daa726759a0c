"""The second-order route for tall tables, against KKT conditions and the first-order route."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import gsopt
from gsopt import Status, losses, penalties, solvers
from gsopt.operators import as_operator
from gsopt.operators._moments import is_tall, moments
from tests.support import assert_lowers, error, quietly

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
M, N = 4200, 64
A = RNG.normal(size=(M, N)) + RNG.normal(size=(M, 1))
X = 0.3 * RNG.normal(size=N) * (np.arange(N) < 12)
WEIGHTS, OFFSET = RNG.integers(0, 3, M) * 1.0, RNG.normal(size=M) / 3
#: The loss, its mean function, and b.
FAMILIES = {
    "squares": (losses.LeastSquares, lambda u: u, A @ X + RNG.normal(size=M)),
    "logistic": (losses.Logistic, expit, 1.0 * (RNG.random(M) < expit(A @ X - 1))),
    "poisson": (losses.Poisson, np.exp, 1.0 * RNG.poisson(np.exp(A @ X + OFFSET))),
}
LAMS = RNG.permutation(np.geomspace(3000, 3, 11))
FREE_FIRST = np.append(0.0, RNG.uniform(0.5, 2, N // 4 - 1))


def loss_of(name, A=A, b=None):
    kind, _, usual = FAMILIES[name]
    b = usual if b is None else b
    return kind(A, b.astype(A.dtype), sample_weight=WEIGHTS, offset=OFFSET, intercept=True)


def path(loss, weights=FREE_FIRST, lams=LAMS, **options):
    return gsopt.path(loss, 4, penalties.GroupLasso(weights=weights), lams=lams, **options)


def violation(slopes, A, x, lams):
    """Of the KKT conditions, in units of the gradient."""
    pull, x = -(slopes @ A).reshape(-1, 4), np.reshape(x, (-1, 4))
    sizes = np.linalg.norm(x, axis=1)
    off = np.linalg.norm(pull - x * (lams / np.where(sizes > 0, sizes, 1))[:, None], axis=1)
    return max(np.where(sizes > 0, off, off - lams).max(), abs(slopes.sum()))


@pytest.mark.parametrize("centred", [False, True])
def test_moments_are_those_of_numpy_over_uneven_chunks(centred):
    rng = np.random.default_rng(1)
    table, b = rng.normal(size=(7001, 301)) + 1e6 * centred, rng.normal(size=(7001, 2))
    table[:, 5], weights = 0.1, rng.random(7001)
    b -= np.average(b, 0, weights)
    gram, cross = moments(as_operator(table), weights, centred, b)
    table -= centred * np.average(table, 0, weights)
    np.testing.assert_allclose(gram, weights * table.T @ table, atol=1e-6)
    np.testing.assert_allclose(cross, weights * table.T @ b, atol=1e-6)
    assert gram[5].any() != centred


@pytest.mark.parametrize("name", FAMILIES)
def test_every_point_of_a_path_meets_the_kkt_conditions(name):
    _, mean, b = FAMILIES[name]
    loss = loss_of(name)
    fits = path(loss)
    assert is_tall(loss.A) and len(set(fits.support.sum(1).tolist())) > 3
    for x, intercept, lam, objective in zip(
        fits.x, fits.intercept, LAMS, fits.objective, strict=True
    ):
        slopes = WEIGHTS * (mean(A @ x + intercept + OFFSET) - b)
        assert violation(slopes, A, x, lam * FREE_FIRST) < 1e-3
        cost = penalties.GroupLasso(lam, weights=FREE_FIRST).value(x, 4)
        np.testing.assert_allclose(objective, loss(x) + cost)


@pytest.mark.parametrize("name", ["squares", "poisson"])
def test_shifted_constant_and_repeated_columns_change_no_objective(name):
    plain = A.copy()
    plain[:, 20], plain[:, 24:28] = 0, plain[:, :4]
    fits, shifted = (path(loss_of(name, plain + shift)) for shift in (0, 1e6 * np.arange(N)))
    np.testing.assert_allclose(shifted.objective, fits.objective, rtol=1e-7)
    assert not shifted.x[:, 20].any()


def test_an_unpenalised_fit_of_huge_counts_is_that_of_statsmodels():
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(2 * A @ X))
    fit = gsopt.penalized(losses.Poisson(A, counts), 4, penalties.GroupLasso(0.0), tol=1e-13)
    expected = sm.GLM(counts, A, sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(fit.x, expected.params, atol=1e-6)


def test_a_hessian_of_some_columns_grows_with_the_support():
    rng = np.random.default_rng(1)
    wide = rng.normal(size=(2100, 512))
    b = rng.random(2100) < expit(wide[:, :64] @ X)
    loss, lasso = losses.Logistic(wide, b, intercept=True), penalties.GroupLasso()
    fits = gsopt.path(loss, 4, lasso, num=30, min_ratio=0.05, history=True, max_steps=50, tol=1e-12)
    widths = 4 * fits.support.sum(1)
    assert widths[0] == 0 and widths[-1] > 256 and ((widths > 128) & (widths < 256)).any()
    for x, intercept, lam in zip(fits.x, fits.intercept, np.asarray(fits.lam), strict=True):
        slopes = expit(wide @ x + intercept) - b
        assert violation(slopes, wide, x, np.full(128, lam)) < 1e-3
    last = fits.history["objective"][np.arange(30), fits.steps - 1]
    np.testing.assert_allclose(last, fits.objective)


def test_float32_keeps_the_answer_where_the_gram_matrix_loses_it():
    rng = np.random.default_rng(1)
    turn = np.linalg.qr(rng.normal(size=(N, N)))[0]
    table = np.float32(A * np.geomspace(1, 1e-4, N) @ turn)
    b = np.float32(table @ X + 0.01 * rng.normal(size=M))
    lams = np.geomspace(100, 0.1, 11)
    rough, exact = (path(loss_of("squares", table.astype(t), b + OFFSET), None, lams) for t in "fd")
    assert rough.x.dtype == np.float32
    loss = loss_of("squares", np.float64(table), b + OFFSET)
    reached = [
        loss(x) + lam * penalties.GroupLasso().value(x, 4)
        for x, lam in zip(rough.x, lams, strict=True)
    ]
    assert (np.array(reached) - exact.objective).max() < 1e-5 * loss(0 * X)


def test_a_path_that_cannot_end_well_says_so():
    with quietly():
        short = path(loss_of("logistic"), max_steps=1, tol=0)
        idle = path(loss_of("logistic"), max_steps=0)
        separated = path(loss_of("logistic", b=1.0 * (A[:, 0] > 0)))
    assert (short.status == Status.MAX_STEPS).all() and (short.steps == 1).all()
    assert (idle.status == Status.MAX_STEPS).all() and not idle.x.any()
    assert (separated.status == Status.UNBOUNDED).all()


@pytest.mark.parametrize("name", ["squares", "poisson"])
def test_batches_and_derivatives_are_those_of_a_first_order_method(name):
    def score(lam, method=None):
        net = penalties.GroupElasticNet(lam, nonnegative=True)
        return gsopt.penalized(loss_of(name), 4, net, method=method, tol=1e-14).x @ np.arange(N)

    lams = np.array([30.0, 300.0])
    values, slopes = jax.vmap(jax.value_and_grad(score))(lams)
    sides = [[score(lam + h, solvers.PGM()) for lam in lams] for h in (-0.1, 0.1)]
    assert error(values, np.mean(sides, 0)) < 1e-4
    assert error(slopes, np.diff(sides, axis=0)[0] / 0.2) < 1e-2


def test_it_lowers_for_accelerators():
    def solve(A, b):
        return path(losses.Logistic(A, b, intercept=True)).x

    with jax.enable_x64(False):
        assert_lowers(solve, np.float32(A), FAMILIES["logistic"][2] > 0)


def test_every_point_of_a_very_long_path_has_its_intercept():
    _, mean, b = FAMILIES["poisson"]
    fits = path(loss_of("poisson"), lams=np.geomspace(3000, 300, 1003))
    means = mean(fits.x @ A.T + fits.intercept[:, None] + OFFSET)
    np.testing.assert_allclose(means @ WEIGHTS, b @ WEIGHTS)
