import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gsopt
from gsopt import Status, criteria, losses, penalties, solvers
from tests.support import describe, error, exhaustive, instance, quietly, support_of

A, B, X = instance()


def logistic_fit(A, labels):
    signed = A * (2 * labels - 1)[:, None]

    def loss(x):
        return np.logaddexp(0, -signed @ x).sum(), -1 / (1 + np.exp(signed @ x)) @ signed

    return optimize.minimize(loss, np.zeros(A.shape[1]), jac=True).fun


def test_default_reaches_the_exhaustive_optimum_on_correlated_columns(x64):
    labels = np.repeat(range(9), [1, 2, 3, 2, 1, 4, 2, 3, 2])
    for seed in range(20):
        A, b, _ = instance(seed, 30, 20, 2, 4, noise=0.3, correlation=0.9)
        fit = gsopt.best_subset(losses.LeastSquares(A, b, intercept=True), labels, 1 + seed % 5)
        assert fit.objective == pytest.approx(exhaustive(A, b, labels, 1 + seed % 5))


def test_default_reaches_the_exhaustive_optimum_for_logistic_loss(x64):
    for seed in range(6):
        A, b, _ = instance(seed, 100, 14, 2, 3, noise=0.5, correlation=0.8)
        fit = gsopt.best_subset(losses.Logistic(A, b > 0, intercept=True), 2, 3)
        best = exhaustive(A, b > 0, np.arange(14) // 2, 3, logistic_fit)
        assert fit.objective == pytest.approx(best)


@pytest.mark.parametrize(("s", "correlation"), [(36, 0.0), (28, 0.7)])
def test_default_recovers_hard_signals(s, correlation):
    found = 0
    for seed in range(5):
        A, b, x = instance(seed, 200, 800, 4, s, 0.02, correlation=correlation)
        found += np.array_equal(
            gsopt.best_subset(losses.LeastSquares(A, b), 4, s).support, support_of(x)
        )
    assert found >= 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hiwt_is_exact_without_noise(dtype, x64):
    A, b, x = instance(0, 200, 800, 4, 24, 0.0, dtype)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, 24, method=solvers.HIWT())
    assert error(fit.x, x) < (1e-5 if dtype == np.float32 else 1e-9)


def by_peak(z, groups, s):
    peaks = groups.norms(z, np.inf)
    return peaks >= jnp.sort(peaks)[-s]


@pytest.mark.parametrize(
    "method",
    [
        solvers.HIWT(p=1),
        solvers.HIWT(p=1, select="top", s_growth="linear"),
        solvers.HIWT(select="hybrid"),
        solvers.HIWT(select=by_peak),
        solvers.HIWT(debias=False),
        solvers.VAMP(variances="separate"),
        solvers.AMP(components=1, shake=True),
    ],
    ids=describe,
)
def test_options_reach_the_least_squares_fit_on_the_true_support(method):
    fit = gsopt.best_subset(losses.LeastSquares(A, B), 4, 3, method=method)
    assert np.array_equal(fit.support, support_of(X))
    assert error(fit.x[X != 0], np.linalg.lstsq(A[:, X != 0], B)[0]) < 1e-4


def test_a_known_noise_level_stops_early():
    fit = gsopt.best_subset(losses.LeastSquares(A, B), 4, 10, method=solvers.OMP(noise=0.012))
    assert fit.converged
    assert np.array_equal(fit.support, support_of(X))


def test_amp_notices_divergence():
    matrix = A + 1
    with quietly():
        fit = gsopt.best_subset(losses.LeastSquares(matrix, matrix @ X), 4, 3, method=solvers.AMP())
    assert fit.steps < 10
    assert np.isfinite(fit.x).all()


def test_a_plain_function_is_a_loss():
    def f(x):
        return jnp.log(jnp.cosh(A @ x.ravel() - B)).sum()

    fit = gsopt.best_subset(f, 1, 3, x0=np.zeros((30, 4)))  # each row is a group
    assert fit.x.shape == (30, 4)
    assert error(fit.x.ravel(), X) < 0.02


def test_right_hand_sides_share_a_support():
    x = np.outer(X, [1, 0, -2]) + np.outer(X != 0, [0, 1, 1])
    fit = gsopt.best_subset(losses.LeastSquares(A, A @ x + [1, 2, 3], intercept=True), 4, 3)
    assert error(fit.x, x) < 1e-4
    np.testing.assert_allclose(fit.intercept, [1, 2, 3], atol=1e-4)


def test_multinomial_finds_the_informative_group():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 12))
    classes = np.argmax(2 * features[:, 3:6] + rng.gumbel(size=(300, 3)), 1)
    fit = gsopt.best_subset(losses.Multinomial(features, classes, intercept=True), 3, 1)
    assert fit.support.tolist() == [False, True, False, False]
    assert fit.x[3:6].argmax(1).tolist() == [0, 1, 2]


def test_overlapping_groups_give_a_union():
    windows = gsopt.Overlapping([list(range(at, at + 6)) for at in range(0, 115, 3)])
    x = np.isin(range(120), [*range(3, 12), *range(60, 66)]) * np.linspace(1, 2, 120)
    fit = gsopt.best_subset(losses.LeastSquares(A, A @ x), windows, 3)
    assert np.flatnonzero(fit.support).tolist() == [1, 2, 20]
    assert error(fit.x, x) < 1e-4


@pytest.mark.parametrize(
    "rule", [criteria.BIC(max_s=6), criteria.EBIC(), criteria.NoiseLevel(0.01)]
)
def test_rules_choose_s(rule):
    A, b, x = instance(0, 200, 40)
    assert np.array_equal(
        gsopt.best_subset(losses.LeastSquares(A, b), 4, rule).support, support_of(x)
    )


def test_a_noise_level_out_of_reach_is_reported():
    loss = losses.LeastSquares(*instance(0, 200, 40)[:2])
    with pytest.warns(gsopt.ConvergenceWarning):
        assert gsopt.best_subset(loss, 4, criteria.NoiseLevel(1e-4)).status == Status.INFEASIBLE


def test_history_and_printing():
    fit = gsopt.best_subset(losses.LeastSquares(A, B), 4, 3, method=solvers.HIWT(), history=True)
    assert np.isfinite(fit.history["loss"]).sum() == fit.steps
    assert f"converged after {fit.steps} steps, 3 of 30 groups" in repr(fit)
    assert "2 converged" in repr(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fit))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"s": 31}, "s must lie between 0 and the number of groups, 30"),
        ({"s": 2.5}, "s must be a whole number"),
        ({"s": "bic"}, "criteria.EBIC"),
        ({"x0": np.zeros(3)}, "x0 must have shape"),
        ({"tol": -1}, "tol"),
        ({"loss": (A, B)}, "loss must be like"),
        ({"loss": jnp.sum}, "x0 is needed"),
        ({"method": "HIWT"}, "method must be a solver object"),
        ({"method": solvers.IRL1()}, "These can: .*HIWT"),
        ({"loss": losses.Poisson(A, B**2), "method": solvers.AMP()}, "AMP cannot solve"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gsopt.best_subset(**{"loss": losses.LeastSquares(A, B), "groups": 4, "s": 3} | arguments)


def test_iwt_ends_at_a_fixed_point_of_the_trimmed_prox():
    penalty = penalties.GroupTrimmed(0.02, 3, p=1)
    fit = gsopt.penalized(losses.LeastSquares(A, B), 4, penalty, method=solvers.IWT())
    z = fit.x - 0.1 * (A @ fit.x - B) @ A
    np.testing.assert_allclose(penalty.prox(z, 4, 0.1), fit.x, atol=1e-4)
