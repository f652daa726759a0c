"""A lam for each group, and the manual's conversions from other libraries' parameters."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn import linear_model

import gsopt
from gsopt import losses, penalties, solvers
from gsopt.estimators import GroupSparseRegressor

pytestmark = pytest.mark.usefixtures("x64")
RNG, M = np.random.default_rng(0), 80
SIZES = np.array([1, 3, 2, 4, 2, 1, 3])
LABELS = np.repeat(np.arange(7), SIZES)
#: grpreg works on groups with A_g' A_g = m I.
A = np.hstack([np.linalg.qr(RNG.normal(size=(M, size)))[0] * M**0.5 for size in SIZES])
B = A @ (np.array([1, 0.3, 0, 0.2, 0, 0.25, 0.1])[LABELS]) + 0.1 * RNG.normal(size=M)
TASKS = np.column_stack([B, A[:, 0] - B])
with jax.enable_x64(True):
    LOSS = losses.LeastSquares(A, B)
    MEAN_LOSS = losses.LeastSquares(A, B, sample_weight=np.full(M, 1 / M))
ALPHA = 0.12
EXACT = {"fit_intercept": False, "tol": 1e-12}
EVERY = [getattr(penalties, name) for name in penalties.__all__ if name != "Penalty"]


def assert_close(fit, expected):
    np.testing.assert_allclose(fit.x, expected, atol=2e-5)


def test_scikit_learn():
    lasso = penalties.GroupLasso(ALPHA * M)
    assert_close(
        gsopt.penalized(LOSS, 1, lasso), linear_model.Lasso(ALPHA, **EXACT).fit(A, B).coef_
    )
    tasks = linear_model.MultiTaskLasso(ALPHA, **EXACT).fit(A, TASKS)
    assert_close(gsopt.penalized(losses.LeastSquares(A, TASKS), 1, lasso), tasks.coef_.T)
    net = linear_model.ElasticNet(ALPHA, l1_ratio=0.3, **EXACT).fit(A, B)
    assert_close(gsopt.penalized(LOSS, 1, penalties.GroupElasticNet(ALPHA * M, 0.3)), net.coef_)
    ridge = linear_model.Ridge(5.0, fit_intercept=False).fit(A, B)
    assert_close(gsopt.best_subset(LOSS, LABELS, 7, ridge=5.0), ridge.coef_)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")
def test_scikit_learns_logistic_regression():
    theirs = linear_model.LogisticRegression("l1", C=0.25, solver="liblinear", **EXACT)
    fit = gsopt.penalized(losses.Logistic(A, B > 0), 1, penalties.GroupLasso(1 / 0.25))
    assert_close(fit, theirs.fit(A, B > 0).coef_[0])


def test_adelie():
    """Against its objective: a mean loss, and groups weighed by the roots of their sizes."""
    x = cp.Variable(len(LABELS))
    blocks = [x[np.flatnonzero(g == LABELS)] for g in range(7)]
    costs = cp.hstack([0.7 * cp.norm(v) + 0.3 * cp.sum_squares(v) / 2 for v in blocks])
    objective = cp.sum_squares(A @ x - B) / (2 * M) + ALPHA * np.sqrt(SIZES) @ costs
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    penalty = penalties.GroupElasticNet(ALPHA * M, 0.7, weights=np.sqrt(SIZES))
    assert_close(gsopt.penalized(LOSS, LABELS, penalty), x.value)


def soft(t, lam):
    return max(t - lam, 0)


def firm(t, lam, gamma=3):
    return soft(t, lam) / (1 - 1 / gamma) if t <= gamma * lam else t


def clipped(t, lam, gamma=4):
    if t <= 2 * lam:
        return soft(t, lam)
    return soft(t, gamma * lam / (gamma - 1)) / (1 - 1 / (gamma - 1)) if t <= gamma * lam else t


@pytest.mark.parametrize(
    ("kind", "options", "threshold"),
    [
        ("GroupLasso", {}, soft),
        ("GroupMCP", {"gamma": 3}, firm),
        ("GroupSCAD", {"gamma": 4}, clipped),
    ],
)
def test_grpreg(kind, options, threshold):
    """Against its algorithm, the group descent of Breheny and Huang (2015)."""
    x = np.zeros(len(LABELS))
    for g in list(range(7)) * 200:
        z = x[g == LABELS] + (B - A @ x) @ A[:, g == LABELS] / M
        length = np.linalg.norm(z)
        x[g == LABELS] = z / length * threshold(length, ALPHA * SIZES[g] ** 0.5)
    penalty = getattr(penalties, kind)(ALPHA * np.sqrt(SIZES), **options)
    assert_close(gsopt.penalized(MEAN_LOSS, LABELS, penalty), x)
    assert_close(jax.jit(lambda p: gsopt.penalized(MEAN_LOSS, LABELS, p))(penalty), x)
    assert_close(gsopt.penalized(MEAN_LOSS, LABELS, penalty, method=solvers.IRL1()), x)
    assert_close(gsopt.path(MEAN_LOSS, LABELS, penalty, lams=[1.0]), x[None])
    model = GroupSparseRegressor(LABELS, penalty=penalty, fit_intercept=False).fit(A, B)
    np.testing.assert_allclose(model.coef_, x, atol=2e-5)


@pytest.mark.parametrize("kind", EVERY, ids=lambda kind: kind.__name__)
def test_each_group_is_treated_as_its_own_lam_would_treat_it(kind):
    lams = np.array([0.2, 0.0, 0.9])
    z = np.array([0.5, -0.6, 0.3, 0.1, 1.5, 1.0])
    options = {"s": 0} if kind is penalties.GroupTrimmed else {}
    alone = [kind(lam, **options) for lam in lams]
    parts = list(zip(alone, z.reshape(3, 2), strict=True))
    for given in (lams, dict(enumerate(lams))):
        penalty = kind(given, **options)
        assert penalty.value(z, 2) == pytest.approx(sum(float(p.value(v, 2)) for p, v in parts))
        np.testing.assert_allclose(penalty.prox(z, 2), np.hstack([p.prox(v, 2) for p, v in parts]))


def test_a_lam_per_group_has_a_derivative():
    def fitted(lams):
        return gsopt.penalized(MEAN_LOSS, LABELS, penalties.GroupMCP(lams)).x.sum()

    lams = ALPHA * np.sqrt(SIZES)
    step = 1e-5 * RNG.normal(size=7)
    change = (fitted(lams + step) - fitted(lams - step)) / 2
    assert jax.grad(fitted)(lams) @ step == pytest.approx(float(change), rel=1e-3)


def test_bad_lams_are_refused():
    with pytest.raises(ValueError, match="lam needs one entry per group, 7"):
        gsopt.penalized(LOSS, LABELS, penalties.GroupMCP([1.0, 2.0]))
    with pytest.raises(ValueError, match="lam must be finite and not negative"):
        penalties.GroupMCP([1.0, -2.0])
