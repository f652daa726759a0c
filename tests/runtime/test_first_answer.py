"""What keeps the wait for a first answer short: few kernels, few programs, and pauses."""

import contextlib
import gc
import signal
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import gsopt
from gsopt import criteria, losses, penalties, solvers
from gsopt.estimators import GroupSparseRegressorCV
from gsopt.runtime import _programs
from gsopt.solvers.core import _driver
from tests.support import compilations, instance, quietly, support_of

A, B, X = instance(dtype=np.float32)
LOSS = losses.LeastSquares(A, B)


@contextlib.contextmanager
def kernels():
    """A list that gets the kernel count of each program that the block needs, if it has any."""
    _programs._program.cache_clear()
    counts, before = [], get_backend().live_executables()
    yield counts
    for program in get_backend().live_executables():
        if not any(program is old for old in before):
            count = program.hlo_modules()[0].to_string().count(" fusion(")
            counts += [count] * (count > 0)


DEFAULTS = {
    "subset": (lambda loss: gsopt.best_subset(loss, 4, 3), 130, 150),
    "lasso": (lambda loss: gsopt.penalized(loss, 4, penalties.GroupLasso(0.1)), 100, 150),
    "mcp": (lambda loss: gsopt.penalized(loss, 4, penalties.GroupMCP(0.1)), 90, 150),
    "path": (lambda loss: gsopt.path(loss, 4, penalties.GroupLasso()), 120, 230),
    "budget": (lambda loss: gsopt.constrained(loss, 4, penalties.GroupLog(), 0.01), 150, 210),
}


@pytest.mark.parametrize("gathers", [False, True])
@pytest.mark.parametrize("name", DEFAULTS)
def test_an_easy_problem_compiles_one_small_program(name, gathers):
    solve, *bounds = DEFAULTS[name]
    matrix, b, _ = instance(m=150, n=600, dtype=np.float32) if gathers else (A, B, X)
    with kernels() as counts:
        assert not np.any(jax.device_get(solve(losses.LeastSquares(matrix, b)).status))
    assert len(counts) == (4 if name == "path" and gathers else 1)  # a room is a program
    assert 40 < sum(counts) <= bounds[gathers]


@pytest.mark.parametrize(("s", "most"), [(3, 350), (10, 520)])
def test_later_stages_are_one_more_program(s, most):
    hard = losses.LeastSquares(A, np.roll(B, 1))
    with kernels() as counts:
        eager = gsopt.best_subset(hard, 4, s)
    assert len(counts) == 2 and max(counts) <= most
    traced = jax.jit(gsopt.best_subset, static_argnums=1)(hard, 4, s)
    assert traced.objective == pytest.approx(float(eager.objective), rel=1e-4)


def test_checking_input_compiles_nothing():
    matrix, b, _ = instance(m=37, n=52)
    with compilations() as compiled:
        loss = losses.Logistic(matrix, b > 0, sample_weight=np.arange(37), intercept=True)
        penalty = penalties.GroupSCAD(0.1, weights=np.ones(13))
        with pytest.raises(ValueError, match="tol must not be negative"):
            gsopt.penalized(loss, np.arange(52) % 13, penalty, x0=np.ones(52), tol=-1)
        with pytest.raises(ValueError, match="s must lie between 0 and the number of groups, 13"):
            gsopt.best_subset(loss, 4, 14)
    assert not compiled


def test_three_hundred_shapes_share_a_few_programs():
    with compilations() as compiled:
        for rows in range(45, 75):
            for count in range(25, 35):
                matrix, b, x = instance(m=rows, n=4 * count, s=2)
                fit = gsopt.best_subset(losses.LeastSquares(matrix, b), 4, 2)
                assert np.array_equal(fit.support, support_of(x))
    assert len(compiled) <= 4 + 2  # four searches, and an empty program for each padded width


def test_estimators_share_programs_too():
    model = GroupSparseRegressorCV(4, num=5, standardize=True).fit(A, B)
    with compilations() as compiled:
        assert model.fit(A[:-3, :-8], B[:-3]).coef_.shape == (112,)
    assert not compiled


def test_only_so_many_programs_are_kept():
    def double(values):
        return 2 * values

    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(1, 2 * _programs.MAX_PROGRAMS):
        assert np.asarray(_programs.jitted(double, np.ones(size, np.float32))).sum() == 2 * size
    gc.collect()
    assert len(get_backend().live_executables()) <= before + _programs.MAX_PROGRAMS


def test_an_unknown_compiler_option_is_dropped(monkeypatch):
    monkeypatch.setitem(_programs.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert _programs.jitted(lambda x: x + 1, np.float32(1)) == 2
    assert "xla_cpu_no_such_option" in _programs._unknown_options


SOLVES = {
    "hiwt": lambda: gsopt.best_subset(LOSS, 4, 3, method=solvers.HIWT(), history=True),
    "criterion": lambda: gsopt.best_subset(LOSS, 4, criteria.EBIC(max_s=4)),
    "path": lambda: gsopt.path(LOSS, 4, penalties.GroupLasso(), num=5, history=True, max_steps=500),
    "budget": lambda: gsopt.constrained(LOSS, 4, penalties.GroupLog(), 0.01),
}


@pytest.mark.parametrize("name", SOLVES)
def test_pauses_do_not_change_the_answer(name, monkeypatch):
    whole, legs, leg = SOLVES[name](), [], _driver.leg
    for module in (_driver, gsopt.problems._solve):
        monkeypatch.setattr(module, "SMALL", 0)
    monkeypatch.setattr(_driver, "leg", lambda *given: legs.append(0) or leg(*given[:3], 2))
    with quietly():
        paused = SOLVES[name]()
    assert len(legs) > 3
    assert np.array_equal(paused.support, whole.support)
    chex.assert_trees_all_close(paused.x, whole.x, atol=2e-3)


ENDLESS = """
import signal, sys, numpy as np, gsopt
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
rng = np.random.default_rng(0)
A = rng.normal(size=(600, 3000)) + 3 * rng.normal(size=(600, 1))
loss = gsopt.losses.LeastSquares(A, rng.normal(size=600))
def path(max_steps):
    lasso = gsopt.penalties.GroupLasso()
    gsopt.path(loss, 5, lasso, num=2000, min_ratio=1e-6, tol=0, max_steps=max_steps)
def search(max_steps):
    gsopt.best_subset(loss, 5, 100, method=gsopt.solvers.Auto(effort=1000), max_steps=max_steps)
solve = globals()[sys.argv[1]]
solve(int(sys.argv[2]))
print("compiled", flush=True)
solve(10**8)
"""


@pytest.mark.parametrize(("name", "trial_steps"), [("path", "0"), ("search", "300")])
def test_ctrl_c_ends_a_solve_that_would_take_hours(name, trial_steps):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS, name, trial_steps], **pipes) as child:
        try:
            assert child.stdout.readline() == "compiled\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(3)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()
