"""One problem gives one fit, whatever its format, precision, offsets and units."""

import itertools

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse, special

import gsopt
from gsopt import criteria, losses, operators, penalties
from gsopt.estimators import GroupSparseRegressor
from tests.support import error, exhaustive, quietly

FORMS = {
    "dense": np.asarray,
    "csr": sparse.csr_array,
    "coo": sparse.coo_array,
    "bcoo": BCOO.fromdense,
    "operator": lambda A: operators.Function(lambda x: A @ x, A.shape[1], dtype=A.dtype),
}


def table(seed, m=400, n=8):
    """Gaussian columns, the first of them whole numbers, and a signal on the first three."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    A[:, 0] = rng.integers(-4, 5, m)
    return rng, A, A[:, 0] / 2 + A[:, 1] - A[:, 2] / 2


def responses(rng, signal):
    noisy = signal + 0.3 * rng.normal(size=len(signal))
    return {
        losses.LeastSquares: noisy,
        losses.Huber: noisy,
        losses.Logistic: 1.0 * (rng.random(len(signal)) < special.expit(2 * signal)),
        losses.Poisson: 1.0 * rng.poisson(np.exp(signal / 2)),
    }


@pytest.mark.parametrize(
    ("kind", "form"),
    [(losses.LeastSquares, form) for form in FORMS]
    + list(itertools.product([losses.Huber, losses.Logistic, losses.Poisson], ["dense", "csr"])),
)
def test_formats_offsets_and_units_leave_the_best_subset_alone(kind, form):
    for seed in range(4):
        rng, A, signal = table(seed)
        b, units = responses(rng, signal)[kind], np.append(1, 10.0 ** rng.integers(-2, 3, 7))
        with jax.enable_x64():
            expected = gsopt.best_subset(kind(A, b, intercept=True), 1, 3)
        moved = np.float32((A + np.append(2020, rng.uniform(-50, 50, 7))) * units)
        found = gsopt.best_subset(kind(FORMS[form](moved), np.float32(b), intercept=True), 1, 3)
        assert found.converged and np.flatnonzero(found.support).tolist() == [0, 1, 2]
        assert error(np.asarray(found.x) * units, np.asarray(expected.x)) < 5e-3
        assert float(found.objective) == pytest.approx(float(expected.objective), rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_formats_and_offsets_leave_the_lasso_alone(form):
    for seed in range(4):
        rng, A, signal = table(seed)
        b, lasso = responses(rng, signal)[losses.LeastSquares], penalties.GroupLasso(20.0)
        with jax.enable_x64():
            expected = gsopt.penalized(losses.LeastSquares(A, b, intercept=True), 2, lasso)
        moved = FORMS[form](np.float32(A + np.append(2020, rng.uniform(-50, 50, 7))))
        found = gsopt.penalized(losses.LeastSquares(moved, np.float32(b), intercept=True), 2, lasso)
        assert found.converged and error(found.x, np.asarray(expected.x)) < 5e-3


@pytest.mark.parametrize("rows", [400, 40_000])  # a small sparse table is made dense
def test_standardizing_keeps_a_narrow_sparse_column(rows):
    rng, A, signal = table(0, rows)
    A[:, 1] = 40.7 + 0.02 * A[:, 1]
    X, y = np.float32(A), signal + 0.1 * rng.normal(size=rows)
    expected = GroupSparseRegressor(standardize=True).fit(A, y)
    found = GroupSparseRegressor(standardize=True).fit(sparse.csr_array(X), y)
    assert error(found.coef_, expected.coef_) < 5e-3 and found.score(X, y) > 0.98


@pytest.mark.parametrize("counts", [1e4, 1e6, 1e8])
def test_large_counts_do_not_swamp_a_criterion(counts):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(300, 12))
    b = rng.poisson(counts * np.exp(A[:, :3].sum(1) * 3 / np.sqrt(counts)))
    loss = losses.Poisson(np.float32(A), np.float32(b), intercept=True)
    with quietly():  # at 1e8, float32 cannot certify so faint a signal
        fit = gsopt.best_subset(loss, 1, criteria.BIC())
    # At such counts the deviance is that of least squares on the standardized counts.
    z = (b - b.mean()) / np.sqrt(counts)
    bics = [2 * exhaustive(A, z, np.arange(12), s) + s * np.log(300) for s in range(7)]
    assert fit.support[:3].all() and fit.support.sum() == np.argmin(bics)
    assert fit.converged or counts == 1e8


def test_huge_outliers_do_not_swamp_a_robust_search():
    rng, A, signal = table(0)
    b = signal + 0.1 * rng.normal(size=400)
    b[:4] = [1e9, -1e9, 1e9, 1e8]
    fit = gsopt.best_subset(losses.Huber(np.float32(A), np.float32(b), intercept=True), 1, 3)
    assert error(fit.x, np.array([0.5, 1, -0.5, 0, 0, 0, 0, 0])) < 0.05


def test_the_lasso_on_timestamps_converges():
    rng, A, signal = table(0)
    A[:, 3] = 1.7e9 + rng.uniform(0, 3e7, 400)
    b, lasso = signal + 0.3 * rng.normal(size=400), penalties.GroupLasso(10.0)
    found = gsopt.penalized(losses.LeastSquares(np.float32(A), b, intercept=True), 1, lasso)
    centred, spread = A - A.mean(0), A.std(0)

    def split(z):  # positive and negative parts of the standardized coefficients
        x = (z[:8] - z[8:]) / spread
        return np.sum((centred @ x - b + b.mean()) ** 2) / 2 + 10 * (z[:8] + z[8:]) @ (1 / spread)

    best = optimize.minimize(split, np.zeros(16), bounds=[(0, None)] * 16).fun
    assert found.converged and float(found.objective) == pytest.approx(best, rel=1e-4)


def test_a_column_that_float32_blurs_is_named():
    _, A, signal = table(0)
    A[:, 3] += 1e9
    with pytest.warns(UserWarning, match="column 3 of A varies too little"):
        losses.LeastSquares(A, signal, intercept=True)


@pytest.mark.parametrize("kind", [losses.Logistic, losses.Poisson])
def test_quasi_separation_is_reported(kind):
    rng, A, _ = table(0)
    A[:, 0] = np.arange(400) < 120
    b = responses(rng, A[:, 1])[kind]
    b[:120] = 0
    with pytest.warns(gsopt.ConvergenceWarning, match="separable"):
        fit = gsopt.best_subset(kind(np.float32(A), b, intercept=True), 1, 2)
    assert fit.status == gsopt.Status.UNBOUNDED
