"""No option of a solver is ignored."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsopt
from gsopt import losses, penalties, solvers
from gsopt.problems._request import METHODS
from tests.support import describe, instance, quietly, support_of

#: Hard enough that every part of a method gets to work.
A, B, _ = instance(m=60, n=240, s=12, noise=0.05, dtype=np.float32)
LQ, LOG = penalties.GroupLq(0.002), penalties.GroupLog()
PROBLEMS = {
    "IWT": (gsopt.penalized, penalties.GroupTrimmed(0.2, 8, p=1)),
    **dict.fromkeys(["PGM", "IRL1", "InISSAPL"], (gsopt.penalized, LQ)),
    **dict.fromkeys(["GIR", "SPA"], (gsopt.constrained, LOG, 0.1)),
}
HIWT = {"p": 1, "select": "hybrid", "lam_start": 0.1, "lam_growth": 4, "tol_start": 0.1}
HIWT |= {"tol_decay": 0.9, "s_start": 1, "s_growth": "linear", "debias": False, "noise": 0.5}
OTHER_VALUES = {
    "Auto": {"effort": 3},
    "HIWT": HIWT,
    "IWT": {"select": "top"},
    "AMP": {"components": 1, "damping": 0.5, "patience": 2, "shake": True, "covariance": True},
    "VAMP": {"components": 1, "damping": 0.8, "patience": 2, "variances": "separate"},
    "LocalSearch": {"rivals": 2, "patience": 2},
    "OMP": {"noise": 0.5},
    "HTP": {"noise": 0.5, "step": 3.0},
    "GPDASC": {"noise": 0.5, "decay": 0.9, "inner_steps": 1},
    "PGM": {"s": 3},
    "IRL1": {"screening": "gap_safe", "working_set": True, "decay": 0.5},
    "InISSAPL": {"beta": 1.0, "inner_tol": 1e-4, "inner": "working_set"},
    "GIR": {"bregman": lambda v: 1e4 * jnp.sum(v * v), "beta": 5.0},
    "SPA": {"weight": 100.0, "width": 0.1, "growth": 2.0, "multipliers": True},
}


@functools.cache
def course(name, convex=False, **options):
    """The steps of a solve, and all that it records."""
    solve, *arguments = PROBLEMS.get(name, (gsopt.best_subset, 12))
    groups = 1 if name == "IRL1" else 4  # its working set starts with 100 groups
    arguments = [penalties.GroupLasso(0.05)] if convex else arguments
    with quietly():
        method, loss = getattr(solvers, name)(**options), losses.LeastSquares(A, B)
        fit = solve(loss, groups, *arguments, method=method, history=True, max_steps=20_000)
    return int(fit.steps), jax.tree.leaves(jax.device_get((fit.x, fit.history)))


def differ(first, second):
    """By more than rounding, which merely compiling another program can change."""

    def close(a, b):
        size = np.nan_to_num(np.abs(a), posinf=0).max()
        return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3 * size, equal_nan=True)

    return first[0] != second[0] or not all(map(close, first[1], second[1]))


def test_the_same_options_take_the_same_course():
    assert not differ(course("HIWT", p=2), course("HIWT"))


def test_every_option_is_tried():
    tried = OTHER_VALUES | {"BranchAndBound": {"gap", "seconds", "progress"}}  # in test_proofs.py
    for name in {"Auto", *METHODS}:
        fields = {field.name for field in dataclasses.fields(getattr(solvers, name))}
        assert fields == set(tried[name])


@pytest.mark.parametrize(
    ("name", "option"),
    [
        pytest.param(name, option, marks=pytest.mark.xdist_group(name))
        for name, options in OTHER_VALUES.items()
        for option in options
    ],
    ids=describe,
)
def test_an_option_changes_the_course_of_a_solve(name, option):
    convex = option == "working_set"  # only then do so many groups ask to enter at once
    changed = course(name, convex, **{option: OTHER_VALUES[name][option]})
    assert differ(changed, course(name, convex))


def test_a_users_rule_chooses_the_spared_groups():
    method = solvers.IWT(select=lambda z, groups, s: jnp.arange(groups.count) < s)
    fit = gsopt.penalized(
        losses.LeastSquares(A, B), 4, penalties.GroupTrimmed(99, 2), method=method
    )
    assert np.flatnonzero(fit.support).tolist() == [0, 1]


def test_a_known_noise_level_stops_hiwt_short_of_too_large_an_s():
    A, b, x = instance(m=60, n=240, s=2, dtype=np.float32)
    loss = losses.LeastSquares(A, b)
    fit = gsopt.best_subset(loss, 4, 8, method=solvers.HIWT(noise=0.015, lam_start=0.3))
    assert fit.converged and np.array_equal(fit.support, support_of(x))
    # From the usual small lam, the count doubles before any iterate is sparse enough to be tested.
    fit = gsopt.best_subset(loss, 4, 8, method=solvers.HIWT(noise=0.015))
    assert fit.converged and fit.support[support_of(x)].all() and fit.support.sum() < 8
