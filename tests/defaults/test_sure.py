"""`info["sure"]` tells a search that found its answer from one that gave up."""

import jax
import numpy as np
import pytest

import gsopt
from gsopt import losses, solvers
from tests.support import instance

EQUAL = np.arange(240) // 4
UNEQUAL = np.repeat(np.arange(60), np.resize([2, 7, 3], 60))
SOLVES = {
    "best_subset": gsopt.best_subset,
    "recover": lambda loss, labels, s: gsopt.recover(loss, labels),
}


@pytest.mark.parametrize("labels", [EQUAL, UNEQUAL], ids=["equal", "unequal"])
@pytest.mark.parametrize("name", SOLVES)
def test_only_right_supports_are_sure_and_easy_ones_are(name, labels):
    rng = np.random.default_rng(7)
    A = np.float32(rng.normal(size=(64, 240)) / 8)
    counts = np.repeat([3, 9, 12, 15], 10)
    truth = np.array([rng.permutation(60) < s for s in counts])
    x = truth[:, labels] * rng.choice([-1, 1], (40, 240)) * rng.uniform(1, 3, (40, 240))
    b = np.float32(x @ A.T + 0.05 * rng.normal(size=(40, 64)))
    fit = jax.vmap(lambda b, s: SOLVES[name](losses.LeastSquares(A, b), labels, s))(b, counts)
    right = (np.asarray(fit.support) == truth).all(1)
    sure = fit.info["sure"]
    assert sure[counts == 3].all()
    assert right[sure].all() and not right.all()


def test_noise_is_never_sure_though_its_fit_converges():
    A, _, _ = instance()
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=60)
        fit = gsopt.best_subset(losses.LeastSquares(A, noise), 4, 3)
        assert fit.converged and not fit.info["sure"]
        assert "in doubt" in repr(fit)


def test_a_copy_of_a_true_group_leaves_doubt():
    A, b, x = instance()
    true = np.flatnonzero(x)[:4]
    false = np.flatnonzero(x == 0)[:4]
    assert gsopt.best_subset(losses.LeastSquares(A, b), 4, 3).info["sure"]
    A[:, false] = A[:, true]
    assert not gsopt.best_subset(losses.LeastSquares(A, b), 4, 3).info["sure"]


def test_a_proof_is_as_sure_as_the_default():
    A, b, _ = instance(m=40, n=32)
    proof = solvers.BranchAndBound()
    assert gsopt.best_subset(losses.LeastSquares(A, b), 4, 3, method=proof).info["sure"]
    noise = np.random.default_rng(0).normal(size=40)
    assert not gsopt.best_subset(losses.LeastSquares(A, noise), 4, 3, method=proof).info["sure"]


def test_neighbours_of_a_loud_pulse_do_not_pass_for_faint_ones():
    """Overlapping pulses look clear to the first messages, and their refit cancels."""
    gaps = np.subtract.outer(np.linspace(0, 1, 200), np.linspace(0, 1, 128)) * 128 / 2.5
    A = np.exp(-(gaps**2) / 2) * np.cos(gaps)
    rng = np.random.default_rng(0)
    for _ in range(30):
        truth = rng.choice(np.arange(1, 31, 4), 3, replace=False)
        parts = [A[:, 4 * g : 4 * g + 4] @ rng.normal(size=4) for g in truth]
        b = sum(size * v / np.linalg.norm(v) for size, v in zip((10, 1, 1), parts, strict=True))
        b += 0.003 * rng.normal(size=200)
        fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, 3)
        assert set(np.flatnonzero(fit.support)) == set(truth) or not fit.info["sure"]
