"""A plain function as the loss: units, closures, saddles, pytrees, complex x and criteria."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsopt
from experiments.benchmarks.functions import lorenz, small_net
from gsopt import criteria, losses, penalties
from tests.support import compilations, instance, quietly, support_of

A, B, X = instance(dtype=np.float32)
ZERO = np.zeros(A.shape[1], np.float32)


def squares_of(A, b):
    return lambda x: jnp.sum(jnp.abs(A @ x - b) ** 2) / 2


@pytest.mark.parametrize("seed", range(10))
def test_a_function_finds_the_lorenz_terms_that_least_squares_finds(seed):
    instance, matrix, b = lorenz(seed)
    with quietly():
        expected = gsopt.best_subset(losses.LeastSquares(matrix, b), 4, 7)
        fit = gsopt.best_subset(instance.loss, 4, 7, x0=instance.x0)
    assert np.array_equal(fit.support, expected.support)
    assert np.array_equal(fit.support, instance.truth)
    assert fit.objective == pytest.approx(float(expected.objective), rel=0.01)


def test_the_units_of_x_change_nothing():
    units = np.float32(10 ** np.random.default_rng(0).uniform(-3, 3, len(ZERO)))
    fit = gsopt.best_subset(squares_of(A * units, B), 4, 3, x0=ZERO)
    expected = gsopt.best_subset(losses.LeastSquares(A, B), 4, 3)
    assert fit.converged
    chex.assert_trees_all_close(fit.x * units, expected.x, atol=1e-2)


def test_a_new_closure_compiles_nothing():
    gsopt.best_subset(squares_of(A, B), 4, 3, x0=ZERO)
    other, b, x = instance(seed=1, dtype=np.float32)
    with compilations() as compiled:
        fit = gsopt.best_subset(squares_of(other, b), 4, 3, x0=ZERO)
    assert not compiled
    assert np.array_equal(fit.support, support_of(x))


@pytest.mark.parametrize("problem", ["best_subset", "penalized"])
def test_phase_retrieval_leaves_the_maximum_at_zero(problem):
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(200, 24)))
    truth = np.float32(np.arange(24) // 4 == 2)
    b = (rows @ truth) ** 2
    setting = 1 if problem == "best_subset" else penalties.GroupMCP(0.5)
    fit = getattr(gsopt, problem)(
        lambda x: jnp.mean(((rows @ x) ** 2 - b) ** 2), 4, setting, x0=0 * truth
    )
    assert np.abs(fit.x) == pytest.approx(truth, abs=1e-2)


def test_x0_may_be_complex():
    rng = np.random.default_rng(0)
    matrix = np.complex64(rng.normal(size=(30, 40, 2)) @ [1, 1j])
    b = matrix[:, 8:12] @ np.complex64([1, 1j, -1, 2j]) + np.float32(0.01 * rng.normal(size=30))
    start = np.zeros(40, np.complex64)
    for solve, setting in [(gsopt.best_subset, 1), (gsopt.penalized, penalties.GroupLasso(5.0))]:
        expected = solve(losses.LeastSquares(matrix, b), 4, setting)
        fit = solve(squares_of(matrix, b), 4, setting, x0=start)
        chex.assert_trees_all_close(fit.x, expected.x, atol=5e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_leaves_that_no_group_names_are_free(wrap):
    def solve(b):
        def loss(p):
            return jnp.sum((A @ p["layer"]["w"].ravel() + p["bias"] - b) ** 2) / 2

        start = {"layer": {"w": ZERO.reshape(-1, 4)}, "bias": 0.0}
        return gsopt.penalized(loss, {"layer/w": 0}, penalties.GroupLasso(0.5), x0=start)

    fit = wrap(solve)(B + 3)
    expected = gsopt.penalized(
        losses.LeastSquares(A, B + 3, intercept=True), 4, penalties.GroupLasso(0.5), tol=1e-6
    )
    assert np.array_equal(fit.support, expected.support)
    assert fit.x["bias"] == pytest.approx(float(expected.intercept), abs=1e-2)
    chex.assert_trees_all_close(fit.x["layer"]["w"].ravel(), expected.x, atol=1e-2)


def test_a_criterion_needs_the_rows_of_a_function():
    def minus_log_likelihood(x):
        return squares_of(A, B)(x) / 0.1**2

    with pytest.raises((TypeError, ValueError), match="rows"):
        gsopt.best_subset(minus_log_likelihood, 4, criteria.EBIC(), x0=ZERO)
    with quietly():
        fit = gsopt.best_subset(
            minus_log_likelihood, 4, criteria.EBIC(rows=len(A), max_s=6), x0=ZERO
        )
    assert np.array_equal(fit.support, support_of(X))


def test_the_inputs_of_a_small_net():
    """Over 50 seeds it finds four fifths of them, and chance would find a tenth."""
    found = 0
    for seed in range(6):
        loss, groups, start, truth = small_net(seed)
        with quietly():
            fit = gsopt.best_subset(loss, groups, 5, x0=start)
        found += np.sum(fit.support & truth)
    assert found >= 21
    assert np.array_equal(np.any(fit.x["W"], 1), fit.support)
    assert fit.steps < 2000


def test_an_empty_subclass_gets_what_its_base_gets():
    class Mine(losses.Logistic):
        pass

    rng = np.random.default_rng(0)
    tall = np.float32(rng.normal(size=(9000, 32)))
    labels = tall[:, 0] + rng.normal(size=9000) > 0
    lasso = functools.partial(gsopt.penalized, groups=4, penalty=penalties.GroupLasso(50.0))
    assert lasso(Mine(tall, labels)).steps == lasso(losses.Logistic(tall, labels)).steps < 15
    gsopt.penalized(Mine(A, B > 0), 4, penalties.GroupLasso(0.5))
    with compilations() as compiled:
        gsopt.penalized(Mine(A[1:], B[1:] > 0), 4, penalties.GroupLasso(0.5))
    assert not compiled
