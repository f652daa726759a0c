"""The default for `best_subset` on coherent matrices, correlated blocks and labels."""

import itertools

import jax
import numpy as np
import pytest

import gsopt
from experiments import signals
from gsopt import losses, solvers
from gsopt.problems._frame import pose
from gsopt.problems._request import make_request
from gsopt.solvers.subset._support import Support
from tests.support import instance, least_squares, quietly

FIELD = signals.lead_field(None)[0][::3, :400]


def found(fit, x, size):
    return signals.support(np.asarray(fit.x), size) == signals.support(x, size)


@pytest.mark.parametrize("size", [1, 2])
def test_sources_are_found_with_no_loss_above_the_truths(size):
    for seed in range(5):
        A, b, x, _ = signals.sources(FIELD, size, 4, 20, 0.9, seed)
        fit = gsopt.best_subset(losses.LeastSquares(A, b), size, 4)
        assert fit.objective <= 1.001 * least_squares(A[:, x.any(1)], b)


def test_a_coherent_matrix_skips_the_stages_that_cannot_work():
    places = np.linspace(0, 1, 400)
    bumps = np.exp(-(((np.linspace(0, 1, 68)[:, None] - places) / 0.03) ** 2))
    A, b, _, _ = signals.sources(bumps, 1, 4, 20, 0, 0)
    eager = gsopt.best_subset(losses.LeastSquares(A, b), 1, 4)
    assert eager.info["steps"]["AMP"] <= 100 and eager.info["steps"]["swaps"] > 0
    traced = jax.jit(gsopt.best_subset, static_argnums=1)(losses.LeastSquares(A, b), 1, 4)
    assert traced.objective == pytest.approx(float(eager.objective), rel=1e-3)


def test_no_single_swap_improves_a_search_over_all_groups(x64):
    labels = np.repeat(range(40), np.resize([1, 3, 2], 40))
    A, b, _, _ = signals.sources(FIELD[:, : len(labels)], 1, 6, 5, 0.5, 0)
    method = solvers.LocalSearch(rivals=None, patience=0)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), labels, 3, method=method)
    chosen = set(np.flatnonzero(fit.support))
    assert fit.objective == pytest.approx(least_squares(A[:, np.isin(labels, [*chosen])], b))
    for leaving, entering in itertools.product(chosen, set(labels) - chosen):
        swapped = np.isin(labels, [*chosen - {leaving}, entering])
        assert least_squares(A[:, swapped], b) > fit.objective


def test_moves_are_scored_by_the_likelihood_of_their_supports(x64):
    labels = np.repeat(range(8), [1, 3, 2, 2, 1, 3, 2, 2])
    A, b, _, _ = signals.sources(FIELD[:, :16], 1, 4, 5, 0.5, 0)
    A, noise, signal = A / np.linalg.norm(A, axis=0), 0.02, 0.3

    def score(groups):
        used = A[:, np.isin(labels, groups)]
        covariance = np.eye(len(A)) + signal / noise * used @ used.T
        volume = noise * b.shape[1] * np.linalg.slogdet(covariance)[1]
        return (np.sum(b * np.linalg.solve(covariance, b)) + volume) / 2

    request = make_request(
        "best_subset", losses.LeastSquares(A, b), labels, None, solvers.HIWT(), *[None] * 3, False
    )
    problem = pose(request.with_outlook()).problem._replace(
        ridge=np.full(16 * b.shape[1], noise / signal)
    )
    members = {1, 4, 6}
    ranking = np.isin(np.arange(8), [*members]) * 1.0
    support = Support.of(problem, ranking, 16, None, np.float64(noise)).scored(problem)
    now = score([*members])
    assert support.fit(problem)[1] == pytest.approx(now)
    outside = set(range(8)) - members
    assert support.addition()[0].change == pytest.approx(
        min(score([*members, j]) for j in outside) - now
    )
    drop, swap = support.best_of(support.exchanges())
    swaps = [score([*members - {i}, j]) for i in members for j in outside]
    assert swap.change == pytest.approx(min(swaps) - now)
    assert drop.change == pytest.approx(min(score([*members - {i}]) for i in members) - now)


def test_a_learned_covariance_recovers_what_independent_entries_cannot():
    order = np.arange(500).reshape(125, 4).T.ravel()
    counts = np.zeros(3)
    for seed in range(6):
        A, b, x, _ = signals.blocks(0.99, 22, np.inf, seed, "rotated")
        for k, method in enumerate([None, solvers.AMP()]):
            counts[k] += found(
                gsopt.best_subset(losses.LeastSquares(A, b), 4, 22, method=method), x, 4
            )
        loss, method = losses.LeastSquares(A[:, order], b), solvers.AMP(covariance=True)
        fit = gsopt.best_subset(loss, order // 4, 22, method=method)
        counts[2] += set(np.flatnonzero(fit.support)) == signals.support(x, 4)
    assert counts[0] >= 5 and counts[1] <= 1 and counts[2] >= 4


def test_a_covariance_needs_groups_of_one_size():
    loss = losses.LeastSquares(*instance()[:2])
    with pytest.raises(ValueError, match="groups of one size"):
        gsopt.best_subset(loss, np.arange(120) // 7, 3, method=solvers.AMP(covariance=True))


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_signs_give_the_true_support_though_others_separate_them_too(threshold):
    count = 0
    for seed in range(6):
        A, _, x, _ = signals.labels(400, 16, np.inf, seed)
        loss = losses.Logistic(A, A @ x > threshold, intercept=bool(threshold))
        with quietly():
            fit = gsopt.best_subset(loss, 4, 16)
        count += found(fit, x, 4)
    assert count >= 5


def test_noisy_labels_are_still_ranked_by_their_loss():
    A, b, _, _ = signals.labels(400, 3, 0.7, 0)
    loss = losses.Logistic(A, b)
    likeliest = gsopt.best_subset(loss, 4, 3, method=solvers.AMP())
    searched = gsopt.best_subset(loss, 4, 3, method=solvers.LocalSearch(), x0=likeliest.x)
    assert gsopt.best_subset(loss, 4, 3).objective <= searched.objective * (1 + 1e-5)
