"""The defaults far from Gaussian matrices, and on both sides of each threshold in their plans."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gsopt
from gsopt import losses, solvers
from tests.support import instance, least_squares, quietly, support_of


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def loss_of(A, b, labels, support):
    return least_squares(A[:, np.asarray(support)[labels]], b)


def greedy_loss(A, b, labels, s):
    """Of exact forward selection."""
    support = np.zeros(labels.max() + 1, bool)
    for _ in range(s):
        trials = support | np.eye(len(support), dtype=bool)[~support]
        support = min(trials, key=lambda trial: loss_of(A, b, labels, trial))
    return loss_of(A, b, labels, support)


@pytest.mark.parametrize("decibels", [0, 20])
def test_directions_at_an_antenna_array(decibels):
    angles = np.deg2rad(np.arange(-90, 90))
    A = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(angles)))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = np.array([60, 90, 115]) + rng.integers(-5, 6, 3)
        noise = 10 ** (-decibels / 20) * complex_normal(rng, 16, 50)
        b = A[:, truth] @ complex_normal(rng, 3, 50) + noise
        fit = gsopt.best_subset(losses.LeastSquares(A, b), 1, 3)
        assert np.abs(np.flatnonzero(fit.support) - truth).max() <= (decibels == 0)
        assert fit.objective <= 1.001 * least_squares(A[:, truth], b)


def test_one_group_more_never_fits_worse_beside_a_large_factor():
    labels = np.append(np.arange(60), np.full(64, 60))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        alike = 0.95**0.5 * rng.normal(size=(500, 1)) + 0.05**0.5 * rng.normal(size=(500, 60))
        A = np.hstack([alike, np.eye(64)[rng.integers(64, size=500)]])
        b = alike[:, :12] @ rng.normal(size=12) + 0.3 * rng.normal(size=500)
        fits = [gsopt.best_subset(losses.LeastSquares(A, b), labels, s) for s in (8, 9)]
        assert fits[1].objective <= fits[0].objective


@pytest.mark.parametrize("shape", [(1000, 1300), (1500, 1024)], ids=str)
def test_no_jump_at_512_groups(shape):
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=shape))
    loss = losses.LeastSquares(A, np.float32(A @ rng.normal(size=shape[1])) / 10)
    before, after = (float(gsopt.best_subset(loss, 1, s).objective) for s in (512, 513))
    assert after == pytest.approx(before, rel=0.15)


#: Rows, groups, the size of a group, sides and s, at the last value before some plan changes.
THRESHOLDS = {
    "rows for AMP": ((16, 40, 1, 1, 3), 0),
    "groups for AMP": ((60, 16, 2, 1, 4), 1),
    "groups for learning": ((60, 32, 2, 1, 6), 1),
    "columns for elimination": ((64, 64, 1, 1, 10), 1),
    "columns for enumeration": ((60, 160, 1, 1, 2), 1),
    "sides for learning": ((30, 40, 1, 16, 4), 3),
    "columns in a packing": ((100, 50, 4, 1, 8), 4),
    "the share of rows": ((60, 60, 2, 1, 9), 4),
}


@pytest.mark.parametrize("name", THRESHOLDS)
@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from([0, 0.9]))
def test_no_threshold_makes_the_loss_jump(name, seed, correlation):
    """On either side, it is as good as exact forward selection and as the true support."""
    sizes, axis = THRESHOLDS[name]
    for step in (0, 1):
        rows, count, size, sides, s = np.add(sizes, step * np.eye(5, dtype=int)[axis]).tolist()
        A, _, x = instance(seed, rows, count * size, size, s, correlation=correlation)
        rng = np.random.default_rng(seed + 1)
        b = A @ (x[:, None] * rng.uniform(0.5, 1, (len(x), sides)))
        b += 0.1 * rng.normal(size=b.shape)
        labels = np.arange(count * size) // size
        fit = gsopt.best_subset(losses.LeastSquares(A, b), size, s)
        truth = loss_of(A, b, labels, support_of(x, size))
        best = min(greedy_loss(A, b, labels, s), truth)
        assert loss_of(A, b, labels, fit.support) <= 1.02 * best


def test_no_jump_where_greedy_steps_give_way_to_restarts():
    A, b, _ = instance(m=200, n=800, s=20, noise=0.1, dtype=np.float32)
    loss = losses.LeastSquares(A, b)
    limits = [gsopt.plan(loss, 4, s).stages[0].steps for s in range(1, 21)]
    assert limits[0] < limits[-1]
    last = limits.count(limits[0])
    objectives = [gsopt.best_subset(loss, 4, s).objective for s in (last, last + 1)]
    assert objectives[1] < objectives[0]
    assert objectives[1] <= 1.02 * greedy_loss(A, b, np.arange(800) // 4, last + 1)


def stages_run(fit):
    return [name for name, steps in fit.info["steps"].items() if steps]


def test_an_obvious_support_ends_the_search_for_any_loss():
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(20_000, 12)))
    time = rng.exponential(np.exp(-A[:, 2] - A[:, 7]))
    for loss in (
        losses.Cox(A, time, np.ones(20_000)),
        losses.Poisson(A, np.floor(time).clip(0, 9)),
    ):
        fit = gsopt.best_subset(loss, 1, 2)
        assert np.flatnonzero(fit.support).tolist() == [2, 7]
        assert len(stages_run(fit)) == 1 and fit.steps < 100


def test_an_offset_or_a_robust_loss_keeps_message_passing():
    A, b, x = instance(m=200, n=400, s=12, dtype=np.float32)
    with quietly():
        plain = gsopt.best_subset(losses.Logistic(A, b > 0), 4, 12)
        shifted = gsopt.best_subset(losses.Logistic(A, b > 0, offset=np.zeros(200)), 4, 12)
    assert np.array_equal(plain.support, shifted.support) and stages_run(shifted)[0] == "AMP"
    b[::40] += 20
    robust = gsopt.best_subset(losses.Huber(A, b, 0.1), 4, 12)
    assert np.array_equal(robust.support, support_of(x)) and stages_run(robust)[0] == "AMP"


def test_a_tall_table_of_labels_fits_as_well_as_by_hiwt():
    rng = np.random.default_rng(0)
    A = np.float32(rng.random((3000, 400)) < 0.25)
    u = A @ (rng.normal(size=400) * np.repeat(rng.exponential(0.2, 100), 4))
    loss = losses.Logistic(A, u - u.mean() + rng.logistic(size=3000) > 0, intercept=True)
    named = gsopt.best_subset(loss, 4, 24, method=solvers.HIWT())
    assert gsopt.best_subset(loss, 4, 24).objective <= 1.0001 * named.objective


def test_very_unequal_groups_of_near_copies():
    rng = np.random.default_rng(0)
    sizes = np.append(rng.integers(1, 6, 80), [60, 150])
    labels = np.repeat(np.arange(82), sizes)
    A = rng.normal(size=(300, 82))[:, labels] + 0.3 * rng.normal(size=(300, len(labels))) > 0
    b = A[:, ::100].sum(1) + rng.normal(size=300)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), labels, 3)
    assert loss_of(A, b, labels, fit.support) <= 1.001 * greedy_loss(A, b, labels, 3)


def test_recover_beside_a_loud_group():
    for seed in range(20):
        A, _, x = instance(seed)
        x[np.flatnonzero(x)[:4]] *= 100
        b = A @ x + 0.02 * np.random.default_rng(seed + 99).normal(size=60)
        fit = gsopt.recover(losses.LeastSquares(A, b), 4)
        assert np.array_equal(fit.support, support_of(x))
        assert fit.noise == pytest.approx(0.02, rel=0.4)


def test_recover_counts_only_independent_rows():
    A, b, x = instance(m=32, noise=0.05)
    spread = np.linalg.qr(np.random.default_rng(1).normal(size=(64, 32)))[0]
    expected = gsopt.recover(losses.LeastSquares(A, b), 4)
    fit = gsopt.recover(losses.LeastSquares(spread @ A, spread @ b), 4)
    assert np.array_equal(fit.support, support_of(x))
    assert fit.noise == pytest.approx(float(expected.noise), rel=0.35)


def test_recover_uses_a_given_noise():
    A, b, _ = instance(noise=0.02)
    fits = [gsopt.recover(losses.LeastSquares(A, b), 4, noise=v) for v in (0.02, 0.3, 100)]
    assert [int(fit.support.sum()) for fit in fits] == [3, 3, 0]
    assert fits[0].std.max() < fits[1].std.max() / 5


def test_recover_more_devices_than_pilots():
    rng = np.random.default_rng(0)
    pilots, active = complex_normal(rng, 40, 400), rng.permutation(400) < 60
    b = pilots[:, active] @ complex_normal(rng, 60, 128) + 0.3 * complex_normal(rng, 40, 128)
    assert np.array_equal(gsopt.recover(losses.LeastSquares(pilots, b), 1).support, active)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_loss_that_is_straight_at_the_start(intercept):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(60, 6))
        b = A[:, 3] + 0.01 * rng.normal(size=60) + 100 * (np.arange(60) % 20 == 0)
        with quietly():
            fit = gsopt.best_subset(losses.Huber(A, b, 0.01, intercept=intercept), 1, 1)
        assert fit.x[3] == pytest.approx(1, abs=0.01)
