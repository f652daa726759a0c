"""Offsets, Tweedie, Cox and Quadratic, against statsmodels, CVXPY and their definitions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import gsopt
from gsopt import Status, criteria, losses, penalties, solvers
from tests.support import assert_lowers, error, group_norms, instance, minimise, quietly

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
M, N = 120, 12
A, X = RNG.normal(size=(M, N)), np.repeat([0.4, 0, -0.3, 0], 3)
OFFSET, WEIGHTS, STRATA = RNG.normal(size=M) / 2, RNG.integers(0, 4, M), RNG.integers(0, 3, M)
MEAN = np.exp(A @ X + OFFSET)
COUNTS, AMOUNTS = RNG.poisson(MEAN), RNG.gamma(3, MEAN / 3)
TIME, EVENT = np.ceil(4 * RNG.exponential(1 / MEAN)), RNG.random(M) < 0.75
LOG = sm.families.links.Log()
MODELS = {
    "Poisson": (losses.Poisson, COUNTS, sm.families.Poisson()),
    "Logistic": (losses.Logistic, COUNTS > 0, sm.families.Binomial()),
    "LeastSquares": (losses.LeastSquares, AMOUNTS, sm.families.Gaussian()),
    "Tweedie": (losses.Tweedie, COUNTS * AMOUNTS, sm.families.Tweedie(LOG, 1.5)),
    "Gamma": (lambda *a, **k: losses.Tweedie(*a, 2, **k), AMOUNTS, sm.families.Gamma(LOG)),
}
NEW = {
    "Tweedie": lambda A, t=0: losses.Tweedie(A, AMOUNTS, offset=OFFSET * (1 + t), intercept=True),
    "Cox": lambda A, t=0: losses.Cox(A, TIME, EVENT, offset=OFFSET * (1 + t)),
    "Quadratic": lambda A, t=0: losses.Quadratic(A.T @ A + t * np.eye(N), np.log(MEAN) @ A),
}


@pytest.mark.parametrize("name", MODELS)
def test_unpenalised_fits_are_those_of_statsmodels(name):
    kind, b, family = MODELS[name]
    loss = kind(A, b, offset=OFFSET, sample_weight=WEIGHTS, intercept=True)
    model = sm.GLM(1.0 * b, sm.add_constant(A), family, offset=OFFSET, freq_weights=WEIGHTS)
    expected = model.fit(tol=1e-14)
    fit = gsopt.best_subset(loss, 3, 4)
    np.testing.assert_allclose(np.append(fit.intercept, fit.x), expected.params, atol=1e-7)
    assert loss(fit.x) == pytest.approx(fit.objective) == loss(fit.x, fit.intercept)
    if name in ("Tweedie", "Gamma"):
        assert 2 * fit.objective == pytest.approx(expected.deviance)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("strata", [None, STRATA], ids=["one", "three"])
def test_cox_is_that_of_statsmodels(ties, strata):
    model = sm.PHReg(TIME, A, 1 * EVENT, strata=strata, offset=OFFSET, ties=ties)
    expected = model.fit(tol=1e-13)
    fit = gsopt.best_subset(losses.Cox(A, TIME, EVENT, ties, strata, offset=OFFSET), 3, 4)
    np.testing.assert_allclose(fit.x, expected.params, atol=1e-7)
    assert fit.objective == pytest.approx(-expected.llf)


def partial_likelihood(u, weights, ties):
    total = 0
    for stratum, time in set(zip(STRATA[EVENT], TIME[EVENT], strict=True)):
        alive = (stratum == STRATA) & (time <= TIME) & (weights > 0)
        tied, hazards = alive & EVENT & (time == TIME), weights * np.exp(u)
        for gone in np.arange(tied.sum()) / max(tied.sum(), 1) * (ties == "efron"):
            total += weights[tied].mean() * np.log(
                hazards[alive].sum() - gone * hazards[tied].sum()
            )
        total -= weights[tied] @ u[tied]
    return total


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weighted_cox_is_its_definition(ties):
    weights, labels = WEIGHTS * 0.7, np.array(["a", "b", "c"])[STRATA]
    loss = losses.Cox(A, TIME, EVENT, ties, labels, sample_weight=weights, offset=OFFSET + 900)
    assert loss(X) == pytest.approx(partial_likelihood(A @ X + OFFSET, weights, ties))


def test_whole_weights_are_repeats_for_breslow():
    rows = np.repeat(np.arange(M), WEIGHTS)
    weighted = losses.Cox(A, TIME, EVENT, "breslow", sample_weight=WEIGHTS)
    repeated = losses.Cox(A[rows], TIME[rows], EVENT[rows], "breslow")
    assert weighted(X) == pytest.approx(repeated(X))


@pytest.mark.parametrize("name", ["Poisson", "Tweedie", "Cox", "Quadratic"])
def test_group_lassos_are_those_of_cvxpy(name):
    x, b = cp.Variable(N), COUNTS * AMOUNTS
    u = A @ x + OFFSET
    if name == "Poisson":
        loss, value = losses.Poisson(A, COUNTS, offset=OFFSET), cp.sum(cp.exp(u)) - COUNTS @ u
    elif name == "Tweedie":
        loss = losses.Tweedie(A, b, offset=OFFSET)
        value = 2 * cp.sum(cp.exp(u / 2)) + 2 * b @ cp.exp(-u / 2) - 4 * np.sqrt(b).sum()
    elif name == "Cox":
        loss = losses.Cox(A, TIME, EVENT, "breslow", offset=OFFSET)
        times, ties = np.unique(TIME[EVENT], return_counts=True)
        value = ties @ cp.hstack([cp.log_sum_exp(u[time <= TIME]) for time in times]) - EVENT @ u
    else:
        H, c = A[:8].T @ A[:8], 20 * b[:8] @ A[:8]  # singular
        loss, value = losses.Quadratic(H, c), cp.sum_squares(A[:8] @ x) / 2 - c @ x
    least = minimise(value + 20 * cp.sum(group_norms(x, 3)))
    fits = gsopt.path(loss, 3, penalties.GroupLasso(), lams=[40, 20])
    assert fits.objective[1] == pytest.approx(least, rel=1e-6) and fits.x[1].any()
    np.testing.assert_allclose(fits.x[1], x.value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", NEW)
def test_derivatives_are_finite_differences(name):
    def score(t):
        fit = gsopt.penalized(NEW[name](A, t), 3, penalties.GroupLasso(5.0), tol=1e-12)
        return fit.x @ np.arange(N) + fit.objective

    expected = (score(0.5 + 1e-4) - score(0.5 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(score)(0.5), expected, rtol=1e-4)


@pytest.mark.parametrize("name", NEW)
def test_awkward_columns(name):
    table = A * np.geomspace(1e-3, 1e3, N)
    table[:, 3], table[:, 10] = 0, table[:, 9]
    fit = gsopt.best_subset(NEW[name](table), 3, 2)
    assert fit.support.tolist() == [True, False, True, False]
    whole = gsopt.best_subset(NEW[name](table), 3, 4)
    assert whole.converged and whole.x[3] == 0 and whole.objective <= fit.objective
    with jax.enable_x64(False):
        single = gsopt.best_subset(NEW[name](table), 3, 2)
        assert single.x.dtype == np.float32 and error(single.x, np.asarray(fit.x)) < 1e-3


@pytest.mark.parametrize("name", ["Tweedie", "Cox"])
def test_criteria_and_sparse_tables(name):
    fit = gsopt.best_subset(NEW[name](A), 3, criteria.BIC())
    assert fit.support.tolist() == [True, False, True, False]
    assert error(gsopt.best_subset(NEW[name](sparse.csr_array(A)), 3, 2).x, fit.x) < 1e-7


@pytest.mark.parametrize("name", NEW)
def test_lowers_for_accelerators(name):
    with jax.enable_x64(False):
        lasso = penalties.GroupLasso(5.0)
        assert_lowers(lambda loss: gsopt.penalized(loss, 3, lasso).x, NEW[name](np.float32(A)))


def test_a_level_without_events_has_no_best_coefficient():
    table = A.copy()
    table[:, 0] = ~EVENT & (np.arange(M) < 40)
    for loss in (losses.Cox(table, TIME, EVENT), losses.Tweedie(table, AMOUNTS * EVENT)):
        with quietly():
            assert gsopt.best_subset(loss, 3, 4).status == Status.UNBOUNDED


def test_a_bad_problem_leaves_its_batch_alone():
    def solve(time):
        return gsopt.penalized(losses.Cox(A, time, EVENT), 3, penalties.GroupLasso(5.0))

    fits = jax.vmap(solve)(jnp.stack([TIME, -TIME]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID]
    assert error(fits.x[0], solve(TIME).x) < 1e-7


def test_quadratic_is_least_squares():
    A, b, _ = instance()
    B = np.column_stack([b, 2 * b])
    quadratic, squares = losses.Quadratic(A.T @ A, A.T @ B), losses.LeastSquares(A, B)
    ours, theirs = (gsopt.best_subset(loss, 4, 3) for loss in (quadratic, squares))
    assert error(ours.x, theirs.x) < 1e-8
    assert ours.objective == pytest.approx(theirs.objective - (B**2).sum() / 2) == quadratic(ours.x)
    within = gsopt.constrained(quadratic, 4, penalties.GroupLasso(), 0.9 * ours.objective)
    assert quadratic(within.x) == pytest.approx(0.9 * ours.objective)


def test_offsets_of_several_columns():
    rng = np.random.default_rng(1)
    labels, shift = np.arange(M) % 3, rng.normal(size=(N, 3))
    plain, shifted = (losses.Multinomial(A, labels, offset=each) for each in (None, A @ shift))
    assert shifted(0 * shift) == pytest.approx(plain(shift))
    assert losses.Huber(A, A[:, :2], offset=OFFSET)(0 * shift[:, :2]) == pytest.approx(
        losses.Huber(A, A[:, :2] - OFFSET[:, None])(0 * shift[:, :2])
    )


def test_named_rows_and_columns_are_aligned():
    frame = pd.DataFrame(A, [f"row {k}" for k in range(M)], list("abcdefghijkl"))
    time, event, strata, offset = (
        pd.Series(values, frame.index).sample(frac=1, random_state=seed)
        for seed, values in enumerate((TIME, EVENT, STRATA, OFFSET))
    )
    named = losses.Cox(frame, time, event, strata=strata, offset=offset)
    assert named(X) == pytest.approx(losses.Cox(A, TIME, EVENT, strata=STRATA, offset=OFFSET)(X))
    named = losses.Quadratic((frame.T @ frame)[::-1], pd.Series(X, frame.columns)[::-1])
    assert named(X) == pytest.approx(X @ A.T @ A @ X / 2 - X @ X)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Cox(A, TIME, 0 * EVENT), "no events"),
        (lambda: losses.Cox(A, -TIME, EVENT), "time must not be negative"),
        (lambda: losses.Cox(A, TIME * np.nan, EVENT), "time holds NaN"),
        (lambda: losses.Cox(A, TIME, 1 + EVENT), "event must be 1"),
        (lambda: losses.Cox(A, TIME, EVENT[1:]), "event needs one entry per row"),
        (lambda: losses.Cox(A, TIME, EVENT, "exact"), "ties must be one of"),
        (lambda: losses.Cox(A, TIME, EVENT, strata=[None] * M), "missing label"),
        (lambda: losses.Tweedie(A, -AMOUNTS), "not negative"),
        (lambda: losses.Tweedie(A, COUNTS, 2), "positive for Gamma"),
        (lambda: losses.Tweedie(A, AMOUNTS, 3), "power must lie"),
        (lambda: losses.Poisson(A, COUNTS, offset=np.full(M, -np.inf)), "exposure of 0"),
        (lambda: losses.Poisson(A, COUNTS, offset=A), "offset needs one entry"),
        (lambda: losses.Quadratic(A, X), "square"),
        (lambda: losses.Quadratic(A[:N] + 9 * np.eye(N), X), "symmetric"),
        (lambda: losses.Quadratic(A.T @ A - 100 * np.eye(N), X), "semidefinite"),
        (lambda: losses.Quadratic(A[:3].T @ A[:3], X), "range of H"),
        (lambda: gsopt.best_subset(NEW["Quadratic"](A), 3, criteria.BIC()), "needs the rows"),
        (lambda: gsopt.best_subset(NEW["Cox"](A), 3, 1, method=solvers.AMP()), "These can"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
