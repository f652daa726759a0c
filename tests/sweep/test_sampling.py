"""The logistic fit and adaptive sampling, on trials that are coin flips with known chances."""

import numpy as np
import pytest
from scipy import optimize, special

from gsopt.sweep._config import Config
from gsopt.sweep._records import MISSING
from gsopt.sweep._sampling import rounds
from gsopt.sweep._transition import fit

LEVELS = np.linspace(0.1, 0.9, 17)


def chances(levels, middle=0.52, scale=0.03):
    return special.expit((middle - levels) / scale)


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_is_the_maximum_likelihood_with_its_ratio_interval(seed):
    trials = np.full(len(LEVELS), 30)
    wins = np.random.default_rng(seed).binomial(trials, chances(LEVELS))

    def deviance(middle, log_scale):
        odds = (middle - LEVELS) / np.exp(log_scale)
        return -2 * np.sum(
            wins * special.log_expit(odds) + (trials - wins) * special.log_expit(-odds)
        )

    best = optimize.minimize(lambda v: deviance(*v), [0.5, -3], method="Nelder-Mead", tol=1e-9)
    found = fit(LEVELS, wins, trials)
    assert found.ts_over_m == pytest.approx(best.x[0], abs=1e-4)
    assert found.width == pytest.approx(2 * np.log(9) * np.exp(best.x[1]), rel=0.01)
    for end in (found.ts_over_m_low, found.ts_over_m_high):
        least = optimize.minimize_scalar(lambda v, end=end: deviance(end, v), (-4, -3)).fun
        assert least - best.fun == pytest.approx(3.84, abs=0.2)


@pytest.mark.parametrize(
    ("wins", "note"),
    [
        ([9, 9, 9], "every trial succeeds"),
        ([0, 0, 0], "every trial fails"),
        ([9, 9, 8], "not fall"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(wins, note):
    found = fit(LEVELS[:3], np.array(wins), np.full(3, 9))
    assert note in found.note and np.isnan(found[:4]).all()


def test_a_clean_step_lies_between_its_two_cells():
    found = fit(LEVELS[:4], np.array([20, 20, 0, 0]), np.full(4, 20))
    assert found[:3] == pytest.approx((0.175, 0.15, 0.2), abs=2e-3)


def sampled(chance, seed, outcomes=None, limit=None):
    instance = {"n": 400, "m": 200, "group_size": 4, "s": {"start": 1, "stop": 50}}
    run = {"sampling": "adaptive", "precision": 0.01}
    config = Config({"instance": instance, "run": run, "method": [{"solver": "OMP"}]})
    levels = np.arange(1, 51) / 50
    flips = np.random.default_rng(seed).random(config.shape) < chance(levels)[:, None, None]
    outcomes = np.full(config.shape, MISSING) if outcomes is None else outcomes
    for number, todo in enumerate(rounds(config, outcomes, np.zeros(50))):
        assert (outcomes[todo] == MISSING).all()
        if number == limit:  # killed halfway through a round
            todo[:, ::2] = False
        outcomes[todo] = flips[todo]
        if number == limit:
            break
    return outcomes, fit(levels, (outcomes == 1).sum((1, 2)), (outcomes != MISSING).sum((1, 2)))


def test_the_interval_is_as_narrow_as_asked_and_covers_the_truth():
    runs = [sampled(chances, seed) for seed in range(60)]
    assert max(found.precision for _, found in runs) <= 0.01
    assert sum(found.ts_over_m_low <= 0.52 <= found.ts_over_m_high for _, found in runs) >= 54
    # Trials at the 50% point alone would need (2 * 1.96 * 0.03 / 0.01)^2 = 138.
    assert np.mean([(outcomes != MISSING).sum() for outcomes, _ in runs]) < 2 * 138


def test_a_resumed_run_makes_the_same_choices():
    resumed = sampled(chances, 0, sampled(chances, 0, limit=7)[0])[0]
    assert (resumed == sampled(chances, 0)[0]).all()


@pytest.mark.parametrize("middle", [-1, 0.51, 2])
def test_it_soon_ends_where_there_is_nothing_to_narrow(middle):
    outcomes, _ = sampled(lambda levels: 1.0 * (levels < middle), 0)
    assert (outcomes != MISSING).sum() < 80


def test_the_limit_counts_only_trials_that_may_be_drawn():
    instance = {"n": 4000, "group_size": 1, "m": list(range(100, 2100, 100))}
    tables = {
        "instance": instance | {"s": {"start": 1, "stop": 2000, "step": 1}},
        "run": {"sampling": "adaptive"},
        "method": [{"solver": name} for name in ("OMP", "HTP", "HIWT")],
    }
    assert len(Config(tables).methods) == 3
    with pytest.raises(ValueError, match="past the limit of 100,000,000"):
        Config(tables | {"run": {"trials": 2000}})
