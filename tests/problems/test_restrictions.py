"""`always`, `ridge` and `nonnegative`, against a search over all supports."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import gsopt
from gsopt import criteria, losses, penalties, solvers
from tests.support import error, instance

pytestmark = pytest.mark.usefixtures("x64")

LABELS = np.arange(24) // 3
CASES = [
    {"always": [1, 6]},
    {"ridge": 0.5},
    {"nonnegative": True},
    {"always": [2], "ridge": 0.1, "nonnegative": True},
]


def table(seed):
    A, b, _ = instance(seed, 40, 24, 3, 4, noise=0.5, correlation=0.7)
    return A * np.geomspace(0.3, 3, 24), b


def least(A, b, s, always=(), ridge=0, nonnegative=False):
    def fit(chosen):
        columns = np.vstack([A, ridge**0.5 * np.eye(24)])[:, np.isin(LABELS, [*always, *chosen])]
        target = np.append(b, np.zeros(24))
        x = (optimize.nnls if nonnegative else np.linalg.lstsq)(columns, target)[0]
        return np.sum((columns @ x - target) ** 2) / 2

    return min(map(fit, itertools.combinations(set(LABELS) - set(always), s)))


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_the_default_finds_the_best_support(case):
    for seed, s in itertools.product(range(6), (1, 3, 6)):
        A, b = table(seed)
        fit = gsopt.best_subset(losses.LeastSquares(A, b), 3, s, **case)
        assert fit.objective == pytest.approx(least(A, b, s, **case)), (seed, s)
        value = np.sum((A @ fit.x - b) ** 2) + case.get("ridge", 0) * fit.x @ fit.x
        assert fit.objective == pytest.approx(value / 2)
        assert np.delete(np.asarray(fit.support), case.get("always", [])).sum() <= s
        assert fit.x.min() >= 0 or "nonnegative" not in case


def test_paths_criteria_and_the_local_search_obey():
    (A, b), case = table(0), CASES[-1]
    loss, expected = losses.LeastSquares(A, b), [least(A, b, s, **case) for s in range(3)]
    np.testing.assert_allclose(gsopt.path(loss, 3, s=range(3), **case).objective, expected)
    fit = gsopt.best_subset(loss, 3, 2, method=solvers.LocalSearch(), **case)
    assert fit.objective == pytest.approx(expected[2])
    noise = losses.LeastSquares(A, np.random.default_rng(0).normal(size=40))
    fit = gsopt.best_subset(noise, 3, criteria.EBIC(), always=[1, 6])
    assert np.flatnonzero(fit.support).tolist() == [1, 6]


def test_a_ridge_bounds_separable_labels():
    A, _ = table(0)
    labels = A[:, :3].sum(1) > 0
    fit = gsopt.best_subset(losses.Logistic(A, labels, intercept=True), 3, 1, ridge=0.1)
    expected = LogisticRegression(C=10, tol=1e-12, solver="newton-cg").fit(A[:, :3], labels)
    assert fit.converged and error(fit.x[:3], expected.coef_[0]) < 1e-6


def test_a_wide_nonnegative_signal_is_recovered():
    A, _, x = instance(0, 200, 800, 4, 25, dtype=np.float32)
    spare, b = np.flatnonzero(x == 0)[0] // 4, np.float32(A @ abs(x))
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, 25, always=[spare], nonnegative=True)
    assert error(fit.x, abs(x)) < 1e-4 and fit.x.min() == 0


def test_derivatives_are_finite_differences():
    A, b = table(1)

    def score(ridge):
        loss = losses.LeastSquares(A, b + ridge)
        fit = gsopt.best_subset(loss, 3, 2, always=[2], ridge=ridge, nonnegative=True)
        return fit.x @ np.arange(24) + fit.objective

    expected = (score(0.1 + 1e-5) - score(0.1 - 1e-5)) / 2e-5
    assert jax.grad(score)(0.1) == pytest.approx(float(expected), rel=1e-5)


def test_always_takes_labels_masks_and_the_names_of_lone_columns():
    A, b = table(0)
    loss, names = losses.LeastSquares(A, b), np.array(list("hgfedcba"))
    for always in ("g", ["g"], {"g"}, np.arange(8) == 6, pd.Series(names == "g", names)):
        fit = gsopt.best_subset(loss, names[LABELS], 0, always=always)
        assert np.flatnonzero(fit.x).tolist() == [3, 4, 5]
    named = losses.LeastSquares(pd.DataFrame(A[:, :8], columns=names), b)
    assert np.flatnonzero(gsopt.best_subset(named, 1, 0, always=["g"]).x).tolist() == [1]


def test_bad_restrictions_are_named():
    loss, names = losses.LeastSquares(*table(0)), np.array(["age", "sex"]).repeat(12)
    for options, message in (
        ({"always": ["Sex"]}, "no group's label; did you mean 'sex'"),
        ({"always": [True]}, "a bool for each of 2"),
        ({"ridge": -1}, "ridge must be finite"),
        ({"ridge": 1, "method": solvers.OMP()}, "ridge. These can: Auto, Branch.*, LocalS"),
    ):
        with pytest.raises(ValueError, match=message):
            gsopt.best_subset(loss, names, 1, **options)
    with pytest.raises(ValueError, match="for a path over s"):
        gsopt.path(loss, 3, penalties.GroupLasso(), always=[0])
