"""A certificate holds in any units, and a row of weight 0 is absent."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gsopt
from gsopt import losses, penalties
from tests.support import quietly

RNG, M = np.random.default_rng(0), 60
A = np.column_stack([np.ones(M), RNG.normal(size=(M, 7))])
U = A[:, 1] - 0.5 * A[:, 2]
REALS, AMOUNTS = U + 0.3 * RNG.normal(size=M), RNG.gamma(3, np.exp(U) / 3)
LABELS, CLASSES = U + RNG.logistic(size=M) > 0, np.digitize(U + RNG.logistic(size=M), [-1, 1])
FIRST_IS_FREE = np.array([0] + [1] * 7)
#: For b times c: the loss, the power of c by which it grows, and whether c is a shift of log(b).
SCALED = {
    "LeastSquares": (lambda A, c, **k: losses.LeastSquares(A, c * REALS, **k), 2, False),
    "Huber": (lambda A, c, **k: losses.Huber(A, c * REALS, c / 2, **k), 2, False),
    "Cauchy": (lambda A, c, **k: losses.Cauchy(A, c * REALS, 2 * c, **k), 0, False),
    "Poisson": (lambda A, c, **k: losses.Poisson(A, c * AMOUNTS, **k), 1, True),
    "Tweedie": (lambda A, c, **k: losses.Tweedie(A, c * AMOUNTS, 1.5, **k), 0.5, True),
    "Gamma": (lambda A, c, **k: losses.Tweedie(A, c * AMOUNTS, 2, **k), 0, True),
    "Logistic": (lambda A, c, **k: losses.Logistic(A, LABELS, **k), 0, True),
    "Cox": (lambda A, c, **k: losses.Cox(A, c / AMOUNTS, np.ones(M), **k), 0, True),
}


def slopes(name, subset, scale=1.0, shift=0.0, unit=1.0):
    """The fit of the other columns in the first units, if it is called converged."""
    make, power, logarithmic = SCALED[name]
    size = 1 if logarithmic else scale
    loss = make(A * np.append(unit, np.ones(7)), scale, offset=np.full(M, shift * size))
    penalty = penalties.GroupLasso(3 * scale**power / size, weights=FIRST_IS_FREE)
    with quietly():
        if subset:
            fit = gsopt.best_subset(loss, 1, 2, always=[0])
        else:
            fit = gsopt.penalized(loss, 1, penalty)
    return np.asarray(fit.x[1:]) / size if fit.converged else None


plain_slopes = functools.cache(slopes)


@pytest.mark.parametrize("subset", [False, True], ids=["penalized", "best_subset"])
@pytest.mark.parametrize("name", SCALED)
@settings(max_examples=10)
@given(st.integers(-6, 6), st.sampled_from([0, -14, 14, 30]), st.integers(-3, 3))
def test_other_units_give_the_same_fit_or_another_status(name, subset, decades, shift, unit):
    found = slopes(name, subset, 10.0**decades, shift, 10.0**unit)
    if found is not None:
        np.testing.assert_allclose(found, plain_slopes(name, subset), atol=0.03)


@pytest.mark.parametrize(
    ("name", "change"),
    [("Gamma", {"scale": 1e6}), ("Poisson", {"shift": np.log(1e6)}), ("Huber", {"scale": 1e-4})],
)
@pytest.mark.parametrize("subset", [False, True], ids=["penalized", "best_subset"])
def test_a_million_times_the_amounts_still_converge(name, change, subset):
    found = slopes(name, subset, **change)
    assert found is not None
    np.testing.assert_allclose(found, plain_slopes(name, subset), atol=0.01)


def test_so_do_a_billion_in_double_precision(x64):
    np.testing.assert_allclose(slopes("Gamma", False, 1e9), slopes("Gamma", False), atol=1e-5)


KINDS = {
    "LeastSquares": (losses.LeastSquares, REALS),
    "Tukey": (functools.partial(losses.Tukey, delta=4.0), REALS),
    "Poisson": (losses.Poisson, AMOUNTS),
    "Tweedie": (losses.Tweedie, AMOUNTS),
    "Logistic": (losses.Logistic, LABELS),
    "Multinomial": (losses.Multinomial, CLASSES),
    "Cox": (lambda A, b, **k: losses.Cox(A, b, np.ones(len(b)), **k), 1 / AMOUNTS),
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("entry", [999, -1e30, np.nan])
def test_a_row_of_weight_0_is_absent(name, entry):
    kind, b = KINDS[name]
    wild = np.vstack([np.full(8, entry), A[1:]])
    lasso = penalties.GroupLasso(3.0)
    fit = gsopt.penalized(kind(wild, b, sample_weight=np.arange(M) > 0), 1, lasso)
    expected = gsopt.penalized(kind(A[1:], b[1:]), 1, lasso)
    np.testing.assert_allclose(fit.x, expected.x, atol=5e-3)


def test_a_rounded_gram_matrix_is_taken_in_double_precision(x64):
    wide = RNG.normal(size=(40, 60))
    b = wide[:, :4].sum(1) + 0.1 * RNG.normal(size=40)
    rounded = losses.Quadratic(np.round(wide.T @ wide, 6), np.round(b @ wide, 6))
    expected = gsopt.best_subset(losses.LeastSquares(wide, b), 4, 1)
    np.testing.assert_allclose(gsopt.best_subset(rounded, 4, 1).x, expected.x, atol=1e-4)
    with pytest.raises(ValueError, match="positive semidefinite"):
        losses.Quadratic(wide.T @ wide - np.eye(60), b @ wide)
