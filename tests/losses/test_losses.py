import numpy as np
import pytest
from scipy import optimize, special

from gsopt import losses
from tests.support import instance

A, B, X = instance(m=20, n=8, s=1, noise=0.3)
WEIGHTS = np.linspace(0.5, 2, 20)
COUNTS = np.arange(20) % 4

FORMULAS = {
    "squares": (losses.LeastSquares, B, (), lambda u, b: (u - b) ** 2 / 2),
    "logistic": (losses.Logistic, B > 0, (), lambda u, b: np.log1p(np.exp(u)) - b * u),
    "poisson": (losses.Poisson, COUNTS, (), lambda u, b: np.exp(u) - b * u),
    "huber": (losses.Huber, B, (0.2,), lambda u, b: special.huber(0.2, u - b)),
    "cauchy": (losses.Cauchy, B, (0.5,), lambda u, b: np.log1p(4 * (u - b) ** 2)),
    "tukey": (losses.Tukey, B, (1.0,), lambda u, b: (1 - (1 - (u - b) ** 2).clip(0) ** 3) / 6),
    "l1": (losses.LrNorm, B, (1,), lambda u, b: abs(u - b)),
    "l3": (losses.LrNorm, B, (3,), lambda u, b: abs(u - b) ** 3 / 3),
    "own": (losses.Robust, B, (lambda t: t / (1 + t),), lambda u, b: 1 - 1 / (1 + (u - b) ** 2)),
}


@pytest.mark.parametrize(("kind", "b", "extra", "terms"), FORMULAS.values(), ids=FORMULAS)
def test_value_and_best_intercept(kind, b, extra, terms, x64):
    assert kind(A, b, *extra)(X) == pytest.approx(terms(A @ X, b).sum())
    best = optimize.minimize_scalar(lambda c: WEIGHTS @ terms(A @ X + c, b), (-0.1, 0.1), tol=1e-12)
    loss = kind(A, b, *extra, sample_weight=WEIGHTS, intercept=True)
    assert loss(X) == pytest.approx(best.fun)
    assert loss(X, 0.3) == pytest.approx(WEIGHTS @ terms(A @ X + 0.3, b))


def test_max_norm(x64):
    assert losses.LrNorm(A, B, np.inf)(X) == pytest.approx(abs(A @ X - B).max())
    assert losses.LrNorm(A, B, np.inf, intercept=True)(X) == pytest.approx(np.ptp(A @ X - B) / 2)


def test_multinomial(x64):
    x = np.random.default_rng(0).normal(size=(8, 4))

    def total(c):
        return -WEIGHTS @ special.log_softmax(A @ x + c, axis=1)[np.arange(20), COUNTS]

    loss = losses.Multinomial(A, 10 * COUNTS, sample_weight=WEIGHTS, intercept=True)
    assert loss(x) == pytest.approx(optimize.minimize(total, np.zeros(4)).fun)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.LeastSquares(A, B[:5]), "b needs one entry per row"),
        (lambda: losses.LeastSquares(A[0], B), "A must be a nonempty"),
        (lambda: losses.LeastSquares(A, ["x"] * 20), "b must hold"),
        (lambda: losses.LeastSquares(A, B, sample_weight=-WEIGHTS), "sample_weight"),
        (lambda: losses.Logistic(A, COUNTS), "labels"),
        (lambda: losses.Logistic(A, 0 * COUNTS, intercept=True), "one class"),
        (lambda: losses.Poisson(A, -COUNTS), "counts"),
        (lambda: losses.Huber(A, B, 0), "delta"),
        (lambda: losses.LrNorm(A, B, 0.5), "r must"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
