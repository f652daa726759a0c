"""`recover`, against the true signal and against the posterior that knows the support."""

import jax
import numpy as np
import pytest
from scipy import fft, sparse

import gsopt
from gsopt import Status, losses, operators
from gsopt.defaults import _recovery
from tests.support import assert_lowers, error, instance, quietly, support_of

A, B, X = instance(noise=0.02)
#: So few groups that sparse Bayesian learning runs alone.
TALL, WIDE = instance(1, 200, 40, noise=0.05), instance(2, 30, 60, s=2, noise=0)


def recover(A, b, groups=4, **options):
    return jax.device_get(gsopt.recover(losses.LeastSquares(A, b), groups, **options))


@pytest.mark.parametrize(("problem", "noise"), [((A, B, X), 0.02), (TALL, 0.05)])
def test_it_matches_the_oracle_that_knows_the_support(problem, noise):
    (A, b, x), fit = problem, recover(*problem[:2])
    used = A[:, x != 0]
    assert fit.converged and np.array_equal(fit.support, support_of(x))
    assert fit.noise == pytest.approx(noise, rel=0.25)
    assert error(fit.x[x != 0], np.linalg.lstsq(used, b)[0]) < 0.02
    deviations = fit.noise * np.sqrt(np.diag(np.linalg.inv(used.T @ used)))
    np.testing.assert_allclose(fit.std[x != 0], deviations, rtol=0.2)
    assert fit.std[x == 0].max() < deviations.max()


def test_float32_keeps_its_digits_without_noise():
    fit = recover(*WIDE[:2])
    assert fit.converged and error(fit.x, WIDE[2]) < 1e-4


def test_units_do_not_matter():
    scales = np.geomspace(1e-3, 1e3, 120)
    fit, scaled = recover(A, B), recover(A * scales, 1e5 * B)
    assert error(scaled.x * scales / 1e5, fit.x) < 1e-3
    assert error(scaled.std * scales / 1e5, fit.std) < 1e-2


def test_a_known_noise_level_is_used():
    fit = recover(*TALL[:2], noise=0.2)
    assert fit.noise == pytest.approx(0.2)
    assert fit.std.max() == pytest.approx(4 * recover(*TALL[:2]).std.max(), rel=0.25)


def test_weights_an_intercept_and_labels():
    (A, b, x), order = TALL, np.random.default_rng(0).permutation(40)
    weights = np.arange(200) % 5 > 0
    loss = losses.LeastSquares(
        A[:, order], np.where(weights, b + 7, 99), sample_weight=weights, intercept=True
    )
    fit = gsopt.recover(loss, order // 4)
    assert np.array_equal(fit.support, support_of(x)) and error(fit.x, x[order]) < 0.06
    assert fit.intercept == pytest.approx(7, abs=0.02)


def test_a_group_of_dummies_counts_though_its_columns_add_up_to_the_intercept():
    rng = np.random.default_rng(0)
    dummies = np.eye(3)[rng.integers(3, size=(200, 5))].reshape(200, 15)
    b = dummies[:, 3:6] @ [1, 2, 4] + 0.1 * rng.normal(size=200)
    fit = gsopt.recover(losses.LeastSquares(dummies, b, intercept=True), 3)
    assert np.flatnonzero(fit.support).tolist() == [1]


@pytest.mark.parametrize("kind", ["complex", "complex b", "real FFT", "sparse"])
def test_forms_of_data_with_two_right_hand_sides(kind):
    rng = np.random.default_rng(0)
    x = (WIDE[2] != 0)[:, None] * (rng.normal(size=(60, 2, 2)) @ [1, 1j])
    x = x if "complex" in kind else x.real
    A = {
        "complex": WIDE[0] + 1j * rng.normal(size=(30, 60)) / 5,
        "complex b": WIDE[0],
        "real FFT": operators.FFT(rng.random(60) < 0.5, real=True),
        "sparse": sparse.csr_array(WIDE[0] * (rng.random((30, 60)) < 0.7)),
    }[kind]
    b = np.asarray(A @ x)
    noise = rng.normal(size=(*b.shape, 2)) @ ([0.5**0.5, 0.5**0.5 * 1j] if b.imag.any() else [1, 0])
    fit = recover(A, b + 0.01 * noise)
    assert np.array_equal(fit.support, support_of(x)) and error(fit.x, x) < 0.03
    assert fit.std.shape == x.shape and np.isrealobj(fit.std)
    assert 0.5 < np.linalg.norm(fit.x - x) / np.linalg.norm(fit.std) < 2
    assert 0.005 < fit.noise < 0.015


def test_a_fading_signal_beats_every_best_subset_and_every_ridge_fit():
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = fft.dct(rng.normal(size=120).cumsum(), norm="ortho")
        A, _, _ = instance(seed)
        loss = losses.LeastSquares(A, A @ x)
        fits = [gsopt.best_subset(loss, 4, s).x for s in (2, 4, 6, 8, 10)]
        fits += [A.T @ np.linalg.solve(A @ A.T + lam * np.eye(60), A @ x) for lam in (0, 0.1)]
        errors.append([error(v, x) for v in (gsopt.recover(loss, 4).x, *fits)])
    assert np.mean(errors, 0).argmin() == 0


def test_correlated_columns_defeat_message_passing_but_not_recover():
    A, b, x = instance(noise=0.02, correlation=0.9)
    fit = recover(A, b)
    assert fit.converged and np.array_equal(fit.support, support_of(x))


def test_no_signal_gives_no_support():
    assert not recover(A, np.random.default_rng(0).normal(size=60)).support.any()
    nothing = recover(A, 0 * B)
    assert nothing.converged and not (nothing.x.any() or nothing.std.any() or nothing.noise)


def test_jit_and_vmap_agree_with_eager_calls():
    fading = A @ (np.cos(np.arange(120)) / (1 + np.arange(120)) ** 1.5)
    bs = np.stack([B, fading, 0 * B, np.nan * B])
    fits = jax.jit(jax.vmap(lambda b: gsopt.recover(losses.LeastSquares(A, b), 4)))(bs)
    assert fits.status.tolist() == [0, 0, 0, Status.NONFINITE]
    for k in range(3):
        eager = recover(A, bs[k])
        np.testing.assert_allclose(fits.x[k], eager.x, atol=2e-3)
        np.testing.assert_allclose(fits.std[k], eager.std, atol=2e-3)


def test_it_lowers_for_accelerators():
    assert_lowers(lambda A, b: gsopt.recover(losses.LeastSquares(A, b), 4), A, B)


def test_an_unfinished_fit_says_so(monkeypatch):
    with pytest.warns(gsopt.ConvergenceWarning, match="recover did not converge"):
        assert recover(*TALL[:2], max_steps=3).status == Status.MAX_STEPS
    monkeypatch.setattr(_recovery, "MOST_ENTRIES", 0)  # which leaves message passing alone
    with quietly():
        assert not recover(*instance(m=20, correlation=0.99)[:2]).converged


def test_bad_arguments():
    loss = losses.LeastSquares(A, B)
    with pytest.raises(TypeError, match="needs the LeastSquares loss, not Huber"):
        gsopt.recover(losses.Huber(A, B), 4)
    with pytest.raises(TypeError, match="do not overlap"):
        gsopt.recover(loss, gsopt.Overlapping([range(80), range(40, 120)]))
    with pytest.raises(ValueError, match="noise must be finite and not negative"):
        gsopt.recover(loss, 4, noise=-1)
    with pytest.raises(TypeError, match="recover has no derivative"):
        jax.grad(lambda b: gsopt.recover(losses.LeastSquares(WIDE[0], b), 4).x.sum())(WIDE[1])


def test_a_sweep_scores_its_support(tmp_path):
    config = {
        "instance": {"n": 40, "m": 100, "group_size": 4, "s": 3, "noise": 0.01},
        "run": {"trials": 4, "success": "exact_support"},
        "method": [{"solver": "recover"}],
    }
    (row,) = gsopt.sweep.run(config, tmp_path, progress=False, figures=False)
    assert row["success"] == 1 and 0 < row["rel_error"] < 0.03


def faint_devices(seed):
    """A tenth of 200 rows of x are active, and eight noisy snapshots see them."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 200)) / np.sqrt(40)
    active = rng.permutation(200) < 20
    b = A[:, active] @ rng.normal(size=(20, 8)) + rng.normal(0, 0.35, (40, 8))
    return A, b, active


def test_faint_groups_are_kept_with_probabilities_that_come_true():
    """Sampling under the true prior finds four fifths of them."""
    problems = [faint_devices(seed) for seed in range(6)]
    fits = [recover(A, b, 1) for A, b, _ in problems]
    active = np.array([problem[2] for problem in problems])
    chances = np.array([fit.probability for fit in fits])
    assert np.array_equal(chances > 0.5, [fit.support for fit in fits])
    assert ((chances > 0.5) & active).sum(1).min() >= 10
    assert active[chances > 0.9].mean() > 0.9 and active[chances < 0.1].mean() < 0.04
    assert 0.25 < active[(chances > 0.1) & (chances < 0.9)].mean() < 0.75


def test_a_rate_moves_the_probabilities_its_way():
    A, b, _ = faint_devices(0)
    few, many = (recover(A, b, 1, rate=rate).probability.sum() for rate in (0.02, 0.3))
    assert few < recover(A, b, 1).probability.sum() < many


@pytest.mark.parametrize("rate", [0, 1, -0.1, np.nan])
def test_a_rate_must_be_a_share(rate):
    with pytest.raises(ValueError, match="rate"):
        recover(A, B, rate=rate)
