"""Bounds and proofs, against enumeration in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy import sparse

import gsopt
from experiments.benchmarks.proofs import optimum, random_problem
from gsopt import Status, losses, penalties, solvers
from gsopt.solvers.proof import _tree
from tests.support import instance, quietly

PROOF = solvers.BranchAndBound()


@pytest.fixture
def branching(monkeypatch):
    """Problems that a test can enumerate would never be branched on."""
    monkeypatch.setattr(_tree, "QUICK_ENUMERATION", 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bound_never_exceeds_the_optimum(dtype, branching):
    branched = 0
    for seed in range(36):
        A, b, labels, s, options = random_problem(seed, dtype)
        ridge = options.pop("ridge")
        with jax.enable_x64(dtype == np.float64), quietly():
            loss = losses.LeastSquares(A, b, **options)
            fit = gsopt.best_subset(loss, labels, s, ridge=ridge, method=PROOF)
        least = optimum(A, b, labels, s, ridge, **options)
        assert fit.bound <= least and fit.converged and fit.x.dtype == dtype
        assert fit.objective <= least * (1 + 2e-4) + 1e-9 and fit.bound >= least * (1 - 1e-3) - 1e-9
        branched += 0 < fit.steps < 220
    assert branched > 6


def test_a_bound_allows_for_rounding_where_x_is_huge(x64):
    A, b, labels, s, options = random_problem(1178, np.float64)
    assert options.pop("ridge") == 0
    fit = gsopt.best_subset(losses.LeastSquares(A, b, **options), labels, s, method=PROOF)
    assert abs(fit.x).max() > 1e5 and fit.converged
    assert fit.bound <= optimum(A, b, labels, s, 0, **options)


def test_it_finds_what_its_start_has_missed_in_bounded_memory(branching, monkeypatch, x64):
    A, b, _ = instance(m=40, n=48, size=2, s=8, noise=1, correlation=0.9)
    labels = np.arange(48) // 2
    monkeypatch.setattr(_tree, "MEMORY", 3000)
    offer = _tree.Search.offer
    monkeypatch.setattr(_tree.Search, "offer", lambda own, some: own.nodes and offer(own, some))
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 2, 3, ridge=0.1, always=[5], method=PROOF)
    least = min(
        optimum(A[:, np.isin(labels, [5, *rest])], b, np.zeros(8, int), 1, 0.1)
        for rest in itertools.combinations(set(range(24)) - {5}, 3)
    )
    assert fit.support[5] and fit.bound <= least <= fit.objective * (1 + 1e-12) <= least * 1.0002


def test_quadratic_sparse_and_a_path_agree(x64):
    A, b, _ = instance(m=60, n=24, noise=0.3)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, 2, method=PROOF)
    form = gsopt.best_subset(losses.Quadratic(A.T @ A, b @ A), 4, 2, method=PROOF)
    along = gsopt.path(losses.LeastSquares(sparse.csr_array(A), b), 4, s=[0, 2], method=PROOF)
    np.testing.assert_allclose([form.bound + b @ b / 2, along.bound[1]], fit.bound, rtol=1e-3)
    np.testing.assert_allclose(form.x, fit.x, atol=1e-6)
    assert along.bound[0] == pytest.approx(b @ b / 2)


HARD = losses.LeastSquares(*instance(m=60, n=120, s=20, noise=1, dtype=np.float32)[:2])


def test_nothing_is_lost_at_a_limit_or_on_ctrl_c(monkeypatch):
    def stopped(match, **options):
        with pytest.warns(gsopt.ConvergenceWarning, match=match):
            fit = gsopt.best_subset(HARD, 4, 10, ridge=0.01, **options)
        assert fit.status == Status.MAX_STEPS and 0 < fit.bound < fit.objective
        assert fit.support.sum() == 10

    stopped("out of time", method=solvers.BranchAndBound(seconds=0))
    stopped("out of steps", method=PROOF, max_steps=50)
    expanded = _tree.Search._expanded

    def interrupted(search, *given):
        if search.nodes > 20:
            raise KeyboardInterrupt
        return expanded(search, *given)

    monkeypatch.setattr(_tree.Search, "_expanded", interrupted)
    stopped("interrupted", method=PROOF)


def test_a_wide_gap_ends_the_proof_early_and_progress_shows_it(capsys):
    method = solvers.BranchAndBound(gap=0.9, progress=True)
    fit = gsopt.best_subset(HARD, 4, 10, ridge=0.01, method=method)
    assert fit.converged and 0.1 * fit.objective <= fit.bound < 0.99 * fit.objective
    assert "too high" in capsys.readouterr().err


def test_it_says_what_it_cannot_do():
    with pytest.warns(gsopt.ConvergenceWarning, match="a ridge would give one"):
        assert gsopt.best_subset(HARD, 4, 10, method=PROOF).bound == -np.inf
    with pytest.raises(ValueError, match="can only score every support"):
        jax.jit(lambda loss: gsopt.best_subset(loss, 4, 10, method=PROOF))(HARD)
    with pytest.raises(ValueError, match="one real b"):
        gsopt.best_subset(losses.Huber(np.eye(4), np.ones(4), 1.0), 2, 1, method=PROOF)
    with pytest.raises(ValueError, match="nonnegative"):
        gsopt.best_subset(HARD, 4, 2, nonnegative=True, method=PROOF)


def test_under_a_trace_it_enumerates(x64):
    problems = [random_problem(seed, np.float64) for seed in range(0, 24, 4)]
    labels = np.arange(24) // 2

    def solve(A, b):
        return gsopt.best_subset(losses.LeastSquares(A, b), 2, 3, method=PROOF)

    A, b = (np.stack([problem[k] for problem in problems]) for k in (0, 1))
    fits = jax.jit(jax.vmap(solve))(A, b)
    least = np.array([optimum(*pair, labels, 3, 0) for pair in zip(A, b, strict=True)])
    assert (fits.bound <= least).all() and fits.converged.any()
    assert (fits.bound >= 0.999 * least)[fits.converged].all()


def test_the_default_has_a_bound_once_it_has_scored_every_support():
    A, b, _ = instance(m=30, n=16, size=2, s=8, noise=1, correlation=0.9, dtype=np.float32)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 2, 3, method=solvers.Auto(effort=30))
    assert fit.info["steps"]["enumeration"] > 0
    assert 0.99 * fit.objective < fit.bound <= optimum(A, b, np.arange(16) // 2, 3, 0)
    assert gsopt.best_subset(HARD, 4, 3, method=solvers.HIWT()).bound == -np.inf


SIZES = np.array([1, 1, 2, 3, 1, 12, 2, 1, 14, 3, 2, 1, 1, 2, 2])
BLOCKS = np.arange(len(SIZES)).repeat(SIZES)


def test_no_single_move_improves_a_fit_with_prices(x64):
    A, b, _ = instance(m=40, n=48, noise=0.3, correlation=0.95)
    A = A * np.geomspace(0.01, 100, 48)
    prices = 0.1 * (2 + SIZES)
    loss = losses.LeastSquares(A, b)
    fit = gsopt.penalized(loss, BLOCKS, penalties.GroupL0(lam=prices))

    def objective(support):
        used = A[:, support[BLOCKS]]
        return np.sum((used @ np.linalg.lstsq(used, b)[0] - b) ** 2) / 2 + prices @ support

    support, one = np.asarray(fit.support), np.eye(len(SIZES), dtype=bool)
    moves = [*one, *(i | j for i in one[support] for j in one[~support])]
    assert fit.objective == pytest.approx(objective(support)) and support.any()
    assert min(objective(support ^ move) for move in moves) > fit.objective
    counts = gsopt.path(loss, BLOCKS, penalties.GroupL0(lam=prices), num=20).support.sum(1)
    assert counts[0] == 0 < counts[1] < counts[-1]


def test_large_groups_that_fill_the_rows_are_named_and_do_not_fool_recover():
    A, _, _ = instance(m=40, n=48, dtype=np.float32)
    noise = np.float32(np.random.default_rng(1).normal(size=40))
    with pytest.warns(UserWarning, match="26 columns for 40 rows"):
        gsopt.best_subset(losses.LeastSquares(A, noise), BLOCKS, 2)
    fit = gsopt.recover(losses.LeastSquares(A, 5 * A[:, 0] - 5 * A[:, 7] + noise), BLOCKS)
    assert np.flatnonzero(fit.support).tolist() == [0, 4]
    assert fit.info["found"]["marginal likelihood"]
