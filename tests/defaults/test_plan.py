"""`gsopt.plan` and `Solution.info` tell what would run, and what did."""

import jax
import numpy as np
import pytest

import gsopt
from gsopt import losses, penalties, solvers
from gsopt.defaults import _penalized, _recovery, _subset_stages
from gsopt.defaults._rounds import Stage
from tests.support import compilations, instance
from tests.test_docs import ROOT

A, B, _ = instance(dtype=np.float32, correlation=0.8)
LOSS = losses.LeastSquares(A, B)
NOISE = np.float32(np.random.default_rng(1).normal(size=60))
CALLS = {
    "best_subset": {"s": 3},
    "recover": {},
    "penalized": {"penalty": penalties.GroupLasso(0.1)},
    "constrained": {"penalty": penalties.GroupLog(), "budget": 0.01},
}


@pytest.mark.parametrize("kind", CALLS)
def test_a_solve_runs_stages_of_its_plan(kind):
    plan = gsopt.plan(LOSS, 4, **CALLS[kind])
    fit = getattr(gsopt, kind)(LOSS, 4, **CALLS[kind])
    assert list(fit.info["steps"]) == [stage.name for stage in plan.stages]
    assert sum(fit.info["steps"].values()) == fit.steps
    assert sum(fit.info["found"].values()) == 1
    assert str(plan).startswith(f"{kind} for least squares, 60 x 120 in 30 groups")
    assert plan.stages[0].reason in str(plan) and plan.stages[0].cost > A.size


def test_no_stage_overruns_its_steps_and_effort_buys_more():
    loss = losses.LeastSquares(A, NOISE)
    steps = []
    for method in (solvers.Auto(), solvers.Auto(effort=30)):
        fit = gsopt.best_subset(loss, 4, 5, method=method)
        for stage in gsopt.plan(loss, 4, 5, method=method).stages:
            assert stage.steps is None or fit.info["steps"][stage.name] <= stage.steps
        steps.append(fit.steps)
    assert steps[0] < steps[1]


def test_info_is_per_problem_under_vmap():
    def solve(b):
        return gsopt.best_subset(losses.LeastSquares(A, b), 4, 3)

    batch = jax.vmap(solve)(np.stack([B, NOISE])).info
    alone = solve(B).info
    assert jax.tree.map(lambda field: field[0], batch) == alone
    assert alone["found"]["swaps"] and not alone["by_likelihood"]
    assert batch["steps"]["swaps"][1] > alone["steps"]["swaps"]


def test_a_first_pass_ends_the_search_only_if_it_is_sure():
    matrix, b, _ = instance(dtype=np.float32)
    info = gsopt.best_subset(losses.LeastSquares(matrix, b), 4, 3).info
    assert info["found"]["AMP"] and info["sure"] and info["steps"]["swaps"] == 0
    loss = losses.LeastSquares(matrix, NOISE)
    fit = gsopt.best_subset(loss, 4, 3)
    assert fit.info["steps"]["AMP"] > 0 and fit.info["found"]["swaps"] and not fit.info["sure"]
    assert sum(fit.info["steps"].values()) == fit.steps
    traced = jax.jit(gsopt.best_subset, static_argnums=1)(loss, 4, 3)
    assert np.array_equal(fit.support, traced.support)


def test_a_named_method_is_one_stage():
    method = solvers.OMP()
    fit = gsopt.best_subset(LOSS, 4, 3, method=method)
    assert [stage.name for stage in gsopt.plan(LOSS, 4, 3, method=method).stages] == ["OMP"]
    assert fit.info["steps"] == {"OMP": fit.steps} and fit.info["found"] == {"OMP": True}


def test_a_plan_for_a_new_s_compiles_nothing():
    gsopt.plan(LOSS, 4, 3)
    with compilations() as compiled:
        gsopt.plan(LOSS, 4, 4)
    assert not compiled


def test_bad_arguments():
    with pytest.raises(ValueError, match="either s, or a penalty"):
        gsopt.plan(LOSS, 4, 3, penalty=penalties.GroupLasso())
    with pytest.raises(TypeError, match="concrete arguments"):
        jax.jit(lambda b: gsopt.plan(losses.LeastSquares(A, b), 4, 3))(B)


def test_the_manual_has_a_row_for_every_stage():
    known = [*vars(_subset_stages).values(), *vars(_recovery).values()]
    names = {stage.name for stage in known if isinstance(stage, Stage)}
    names |= {row.name for row in _penalized.PENALIZED + _penalized.CONSTRAINED}
    manual = (ROOT / "docs/defaults.md").read_text()
    assert len(names) > 12 and not [name for name in names if f"\n| {name} |" not in manual]


def test_no_effort_leaves_the_first_stage_alone():
    A, b, x = instance(m=200, n=800, s=20, dtype=np.float32)
    method = gsopt.solvers.Auto(effort=0)
    fit = jax.jit(lambda b: gsopt.best_subset(losses.LeastSquares(A, b), 4, 20, method=method))(b)
    assert list(fit.info["steps"]) == ["AMP"]
    assert fit.converged and np.array_equal(fit.x != 0, x != 0)


def test_a_large_table_of_labels_gets_greedy_swaps_only_with_more_effort():
    """Each of their steps would cost about as much as a whole run of HIWT."""
    rng = np.random.default_rng(0)
    loss = losses.Logistic(
        rng.standard_normal((10_000, 1200), np.float32), rng.random(10_000) < 0.5
    )

    def greedy_steps(effort):
        plan = gsopt.plan(loss, 20, 25, method=solvers.Auto(effort=effort))
        return {stage.name: stage.steps for stage in plan.stages}["swaps"]

    assert greedy_steps(1) == 0 and greedy_steps(10) > 25


def test_a_long_elimination_compiles_no_swaps(monkeypatch):
    monkeypatch.setattr(_subset_stages, "first_walk", None)
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1500, 700))
    x = rng.uniform(1, 2, 700) * (rng.permutation(700) < 300)
    gram = table.T @ table
    fit = gsopt.best_subset(losses.Quadratic(gram, gram @ x), 1, 300)
    assert fit.converged and fit.info["found"]["elimination"]
    assert np.array_equal(fit.support, x != 0)
